"""The density of an observation under a forecast.

A misfit (n, q) is each member's error in units of Gaussian noise. Its functions leave out the noise's density at 0.
"""

import math

import numpy as np

from ccdm_runner.arrays import Array, mean_row
from ccdm_runner.numerics.kalman import independent_log_density
from ccdm_runner.weights import effective_size, for_covariance, log_total, normalised

# A mean of densities is good to about a third once this many members share it.
FEWEST_IN_EFFECT = 8
# The shares of the forecast's deviation that are tried for the kernels. At 1 they would be one Gaussian.
KERNEL_WIDTHS = (0.1, 0.2, 0.4, 0.7)


def log_mean(logs: Array, weights: Array | None) -> tuple[float, float]:
    """The logarithm of the members' mean density, from their own (n,), and the number of members that share it."""
    largest = float(logs.max())
    if largest == -math.inf:
        return largest, 0.0
    shares = np.exp(logs - largest) * (1 / len(logs) if weights is None else weights)
    total = float(np.add.reduce(shares))
    return largest + math.log(total), total**2 / max(float(shares @ shares), 1e-300)


def log_density_by_members(logs: Array, errors: Array, weights: Array | None) -> float:
    """For noise of any form. Too few members make the mean too low, so a Gaussian through their draws may serve.

    `errors` (n, q) is one draw of each member, less the observed values.
    """
    by_weights, in_effect = log_mean(logs, weights)
    # A tenth of the draws' variance stands for the noise, which keeps their covariance invertible.
    if in_effect >= FEWEST_IN_EFFECT or not (noise := errors.var(axis=0) / 10).all():
        return by_weights
    mean = np.average(errors, axis=0, weights=weights)
    misfit = (mean + math.sqrt(0.9) * (errors - mean)) / np.sqrt(noise)
    return max(by_weights, gaussian_log_density(misfit, weights) - 0.5 * float(np.log(2 * math.pi * noise).sum()))


def gaussian_log_density(misfit: Array, weights: Array | None = None) -> float:
    """For a Gaussian forecast. Without two members for each component, the components count as independent."""
    n, q = misfit.shape
    mean = mean_row(misfit) if weights is None else weights @ misfit
    anomalies = misfit - mean
    weighted = anomalies / (n - 1) if weights is None else for_covariance(weights)[:, None] * anomalies
    if q == 1 or n < 2 * q:
        return independent_log_density(mean, np.vecdot(anomalies.T, weighted.T))
    # With the mean as a further row, one factorisation gives the determinant and the whitened mean.
    bordered = np.eye(q + 1)
    bordered[:q, :q] += anomalies.T @ weighted
    bordered[q, :q], bordered[q, q] = mean, 1e300
    root = np.linalg.cholesky(bordered)
    whitened = root[q, :q]
    return -float(0.5 * (whitened @ whitened) + np.add.reduce(np.log(root.diagonal()[:q])))


def kernel_log_density(misfit: Array, weights: Array) -> float:
    """For a forecast of any shape that is too sparse for the noise: the narrowest kernels that bridge its gaps."""
    mean = weights @ misfit
    anomalies = misfit - mean
    spreads, axes = np.linalg.eigh(anomalies.T @ (weights[:, None] * anomalies))
    for width in KERNEL_WIDTHS:
        # The centres move inwards, so that the kernels add no variance.
        centres, variances = (mean + np.sqrt(1 - width**2) * anomalies) @ axes, 1 + width**2 * spreads.clip(min=0)
        terms = np.log(weights) - 0.5 * (centres**2 @ (1 / variances) + np.log(variances).sum())
        if effective_size(normalised(terms)) >= FEWEST_IN_EFFECT:
            return log_total(terms)
    return gaussian_log_density(misfit, weights)
