"""The density of noise of any continuous law, from draws of it.

Each component is mapped to a Gaussian by its quantiles, which follows heavy tails and hard edges alike. What dependence
is left between the components is described by kernels on the mapped draws.
"""

import math

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.numerics.kernels import log_kernel_density
from ccdm_runner.numerics.normality import covariance_if_correlated

# The outermost quantiles have this many draws beyond them. From there on the map is straight.
OUTER_DRAWS = 3
# The kernels cost this many numbers for each value. With this many draws their blur is already slight.
MOST_KERNELS = 3000


class NoiseDensity:
    def __init__(self, draws: Array) -> None:
        from scipy.special import ndtr, ndtri

        count, q = draws.shape
        reach = -ndtri(min(OUTER_DRAWS / count, 0.25))
        # The spacing shrinks at the rate that balances a density estimate's blur against its noise.
        self._scores = np.linspace(-reach, reach, 2 * math.ceil(reach * count**0.2 / 1.5) + 1)
        self._quantiles = np.sort(draws.T, axis=1)[:, (ndtr(self._scores) * count).astype(int)]
        self._slopes = np.diff(self._scores) / np.maximum(np.diff(self._quantiles), 1e-150)
        self._joint: Array | None = None
        if q > 1:
            mapped = self._mapped(draws[:MOST_KERNELS])[0]
            sizes = np.abs(mapped)
            if any(covariance_if_correlated(part - part.mean(axis=0)).ndim == 2 for part in (mapped, sizes)):
                self._joint = mapped

    def log_density(self, values: Array) -> Array:
        """(n,), of values (n, q)."""
        mapped, log_slopes = self._mapped(values)
        if self._joint is None:
            log_mapped = -0.5 * np.einsum("ij,ij->i", mapped, mapped)
        else:
            count, q = self._joint.shape
            log_mapped = log_kernel_density(mapped, self._joint, width=count ** (-1 / (q + 4)))
        return log_mapped + log_slopes.sum(axis=1) - 0.5 * values.shape[1] * math.log(2 * math.pi)

    def _mapped(self, values: Array) -> tuple[Array, Array]:
        """The normal scores (n, q), and the logarithm of the map's slope there."""
        mapped, log_slopes = np.empty_like(values), np.empty_like(values)
        middles = (self._scores[1:] + self._scores[:-1]) / 2
        for j, (column, quantiles, slopes) in enumerate(zip(values.T, self._quantiles, self._slopes, strict=True)):
            beyond = column - column.clip(quantiles[0], quantiles[-1])
            mapped[:, j] = np.interp(column, quantiles, self._scores) + beyond * slopes[np.where(beyond < 0, 0, -1)]
            log_slopes[:, j] = np.interp(mapped[:, j], middles, np.log(slopes))
        return mapped.clip(-1e100, 1e100), log_slopes
