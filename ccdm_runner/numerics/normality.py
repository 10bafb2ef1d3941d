"""Tests of whether draws of noise are Gaussian, and whether their components are correlated."""

import math
from typing import Any, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, sums_of_squares

# With more components than this, correlations between their noises are not looked for.
MOST_CORRELATED = 300
# The Jarque-Bera statistic, which Gaussian noise exceeds in fewer than one of 10,000 tries.
GAUSSIAN_LIMIT = 40.0


class PowerSums(NamedTuple):
    size: float = 0.0
    first: float = 0.0
    second: float = 0.0
    third: float = 0.0
    fourth: float = 0.0


def gaussian_law(draws: Array) -> tuple[Array, Array] | None:
    """The mean (q,) of draws (count, q) and their `covariance_if_correlated`, if they pass for Gaussian."""
    count, q = draws.shape
    # Measured from a draw, so that a component without noise has a variance of exactly 0.
    centred = np.array((draws - draws[0]).T, order="C")
    shift = centred.sum(axis=1) / count
    centred -= shift[:, None]
    squares = centred * centred
    variance = squares.sum(axis=1) / count
    noisy = variance > 0
    unit = np.where(noisy, variance, 1.0)
    squares /= unit[:, None]
    skew = np.vecdot(squares, centred) / (count * np.sqrt(unit))
    excess = np.vecdot(squares, squares) / count - 3 * noisy
    scores = count / 6 * (skew**2 + excess**2 / 4)
    limit = GAUSSIAN_LIMIT + 10 * math.log(1 + q)
    # Among very many components, one has a far draw by chance, and that alone gives it this score. Tails that they
    # share still show in the mean score, which for Gaussian noise is 2 at most.
    by_one_draw = (2 * math.log(100 * count * q)) ** 4 / (24 * count) if q > MOST_CORRELATED else 0.0
    if scores.max() > limit + by_one_draw or scores.mean() > 2 + limit / math.sqrt(q):
        return None
    return draws[0] + shift, covariance_if_correlated(centred.T)


def covariance_if_correlated(centred: Array) -> Array:
    """The variances (q,) of centred draws, or their covariance (q, q) if some clearly go together."""
    count, q = centred.shape
    if not 1 < q <= min(MOST_CORRELATED, count // 3):
        return sums_of_squares(centred) / (count - 1)
    covariance = centred.T @ centred / (count - 1)
    variances = covariance.diagonal()
    scale = np.maximum(np.sqrt(variances), 1e-150)
    scores = (covariance / np.outer(scale, scale) - np.diag(variances > 0)) ** 2 * count
    pairs = q * (q - 1) / 2
    one_stands_out = scores.max() > 16 + 2 * math.log(pairs)
    many_together = scores.sum() / 2 > pairs + 6 * math.sqrt(2 * pairs) + 10
    return covariance if one_stands_out or many_together else variances


def with_residuals(sums: PowerSums, residuals: Array) -> PowerSums:
    flat = residuals.ravel()
    squares = flat * flat
    added: tuple[Any, ...] = len(flat), flat.sum(), flat @ flat, squares @ flat, squares @ squares
    return PowerSums(*(total + more for total, more in zip(sums, added, strict=True)))


def are_standard_normal(sums: PowerSums) -> bool:
    """Whether the first four moments of the values in the sums are those of N(0, 1)."""
    # Six deviations, and the variance of a hundred more values, allow for the skew of the higher powers.
    moments = zip(sums[1:], (0, 1, 0, 3), (1, 2, 15, 96), strict=True)
    return all(
        abs(total - sums.size * mean) < 6 * math.sqrt((sums.size + 100) * variance) for total, mean, variance in moments
    )


def fits_lognormal_better(draws: Array) -> Array:
    """Which components (q,) of draws (count, q) a lognormal law fits better than a normal one."""
    usable = (draws.min(axis=0) > 0) & (draws[:8] % 1).any(axis=0) & (draws[0] != draws[1])
    if usable.any():
        positive = np.array(draws.T[usable], order="C")
        logs = np.log(positive)
        usable[usable] = logs.std(axis=1) * np.exp(logs.mean(axis=1)) < positive.std(axis=1)
    return usable


def logs_where(in_logarithms: Array, values: Array) -> Array:
    """Values (..., q), with the components that are `in_logarithms` (q,) replaced by their logarithms."""
    return np.where(in_logarithms, np.log(np.maximum(values, 1e-300)), values) if in_logarithms.any() else values
