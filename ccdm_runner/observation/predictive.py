"""The predictive density: that of a row under its forecast. The sum of its logarithms is the data's log-likelihood."""

import math

import numpy as np

from ccdm_runner.arrays import Array, mean_row
from ccdm_runner.errors import InputError, ModelError
from ccdm_runner.numerics.ensemble import Ensemble
from ccdm_runner.numerics.kalman import independent_log_density
from ccdm_runner.numerics.kernels import ConditionedKernels
from ccdm_runner.observation.identify import identify
from ccdm_runner.observation.protocol import ObservationModel
from ccdm_runner.observation.sampler import Sampler
from ccdm_runner.observation.stated import from_mean_and_covariance, states_noise
from ccdm_runner.weights import for_covariance, reweighted

# A mean of densities is good to about a third at this effective sample size.
LEAST_SIZE = 8
# The shares of the forecast's deviation that are tried for the kernels. At 1 they would be one Gaussian.
KERNEL_WIDTHS = (0.1, 0.2, 0.4, 0.7)


def row_log_likelihood(sampler: Sampler, weights: Array | None) -> float:
    """For a filter that does not work it out by itself. NaN if the model fails, which must not stop that filter."""
    try:
        with np.errstate(all="ignore"):
            if states_noise(sampler) and _has_too_many_components(sampler):
                gaussian = from_mean_and_covariance(sampler)
                return gaussian.log_peak + one_gaussian_log_density(gaussian.forecast_misfit, weights)
            return log_predictive_density(identify(sampler), weights)
    except (InputError, ModelError, np.linalg.LinAlgError):
        return math.nan


def log_predictive_density(model: ObservationModel, weights: Array | None) -> float:
    """The members' mean density. Where that rests on too few of them it is too low, and the forecast is smoothed."""
    _, log_mean, size = reweighted(weights, model.forecast_log_density())
    if size >= LEAST_SIZE or model.sampler.observation.is_censored:
        return log_mean
    if (gaussian := model.gaussian_form()) is None:
        observation = model.sampler.observation
        return max(log_mean, _through_the_draws(observation.predicted - observation.values, weights))
    if not _has_too_many_components(model.sampler):
        misfit = Ensemble.weighted(gaussian.forecast_misfit, weights)
        kernels = ConditionedKernels(
            misfit, KERNEL_WIDTHS, LEAST_SIZE, np.sqrt(misfit.weights)[:, None] * misfit.anomalies
        )
        if kernels.size >= LEAST_SIZE:
            return gaussian.log_peak + kernels.log_evidence
    return gaussian.log_peak + one_gaussian_log_density(gaussian.forecast_misfit, weights)


def _has_too_many_components(sampler: Sampler) -> bool:
    """Each component about halves the members that fit a row."""
    return len(sampler.observation.values) > math.log2(len(sampler.members) / (2 * LEAST_SIZE))


def _through_the_draws(errors: Array, weights: Array | None) -> float:
    """By a Gaussian through one draw of each member, less the observed values: `errors` (n, q)."""
    # A tenth of the draws' variance stands for the noise, which keeps their covariance invertible.
    if not (noise := errors.var(axis=0) / 10).all():
        return -math.inf
    mean = np.average(errors, axis=0, weights=weights)
    misfit = (mean + math.sqrt(0.9) * (errors - mean)) / np.sqrt(noise)
    return one_gaussian_log_density(misfit, weights) - 0.5 * float(np.log(2 * math.pi * noise).sum())


def one_gaussian_log_density(misfit: Array, weights: Array | None = None) -> float:
    """For a Gaussian forecast of the misfit (n, q), relative to the noise's density at 0.

    Without two members for each component, the components count as independent.
    """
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
