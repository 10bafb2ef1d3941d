"""Counts that vary more than Poisson's, as reported cases do."""

from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.noise.base import Argument, CountNoise
from ccdm_runner.noise.poisson import poisson_draws


@dataclass(frozen=True, repr=False)
class NegativeBinomial(CountNoise):
    """A value is a count with mean m and variance m + m² / dispersion. A mean below 0 counts as 0.

    Example:
        >>> from ccdm_runner.noise import NegativeBinomial
        >>> NegativeBinomial("k")
        NegativeBinomial(dispersion='k')
    """

    dispersion: Argument

    def log_density(self, values: Array, mean: Array) -> Array:
        from scipy.special import betaln, xlogy

        mean, size = np.maximum(mean, 0), self.dispersion
        # With the beta function, the binomial coefficient keeps its digits at a vast dispersion.
        log_coefficient = -betaln(size, values + 1) - np.log(size + values)
        return log_coefficient - size * np.log1p(mean / size) + xlogy(values, mean / (size + mean))

    def draw(self, mean: Array, rng: Generator) -> Array:
        return poisson_draws(mean * rng.gamma(self.dispersion, 1 / self.dispersion, np.shape(mean)), rng)

    def moments(self, mean: Array) -> tuple[Array, Array]:
        positive = np.maximum(mean, 0)
        return mean, positive + positive**2 / self.dispersion

    def tails(self, counts: Array, mean: Array) -> tuple[Array, Array]:
        from scipy.special import betainc

        mean, size = np.maximum(mean, 0), self.dispersion
        return betainc(size, counts + 1, size / (size + mean)), betainc(counts + 1, size, mean / (size + mean))
