"""Multiplicative noise, which is Gaussian in the logarithm."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.noise.base import Argument, GaussianNoise


@dataclass(frozen=True, repr=False)
class LogNormal(GaussianNoise):
    """The logarithm of a value is Gaussian, with mean log m and deviation `sd`. So m is the value's median.

    `correlation_time` is as for `Normal`.

    Example:
        >>> from ccdm_runner.noise import LogNormal
        >>> LogNormal(0.1)
        LogNormal(sd=0.1)
    """

    sd: Argument
    correlation_time: Argument = None
    support: ClassVar[str] = "values above 0"
    lowest: ClassVar[float] = 0

    def can_give(self, values: Array) -> Array:
        return values > 0

    def standardised(self, values: Array, mean: Array) -> Array:
        # A filter's update can take a mean below 0. It then counts as 0, from which every value is infinitely far.
        return np.log(values / np.maximum(mean, 0)) / self.sd

    def log_scale(self, values: Array, mean: Array) -> Array:
        return np.log(self.sd * values)

    def value_at(self, errors: Array, mean: Array) -> Array:
        return np.maximum(mean, 0) * np.exp(self.sd * errors)

    def narrowed(self, factor: Array, mean: Array) -> "LogNormal":
        return LogNormal.of_arrays(sd=factor * self.sd)

    def moments(self, mean: Array) -> tuple[Array, Array]:
        expected = mean * np.exp(self.sd**2 / 2)
        return expected, expected**2 * np.expm1(self.sd**2)
