"""A running test of whether the forecast is Gaussian: Page's cumulative sum of its skewness and kurtosis."""

import math

import numpy as np

from ccdm_runner.filters.adaptive.context import Context
from ccdm_runner.filters.adaptive.mixture import LEAST_PER_STATE
from ccdm_runner.model.domain import category_states
from ccdm_runner.numerics.ensemble import Ensemble
from ccdm_runner.numerics.moments import chi_squared_deviations, whitening

# Each cycle adds its z-score, less the allowance. A sum above the threshold rejects the Gaussian.
ALLOWANCE, THRESHOLD = 1.0, 5.0
# With this cap on the sum, even a clear departure is forgotten after some dozens of cycles without another.
MOST_EVIDENCE = 30.0


def too_few_to_tell(n: int, d: int) -> bool:
    """Whether n members can describe nothing but a Gaussian."""
    return n <= LEAST_PER_STATE * d


def is_linear_gaussian(context: Context) -> bool:
    """Whether the states and the noise are Gaussian, and the observation is so too, and therefore linear."""
    forecast, state = context.forecast, context.state
    # No one cycle could outweigh so much evidence, so this one is taken for typical without a test.
    if state.departure_of_states > MOST_EVIDENCE - THRESHOLD:
        state.departure_of_states -= ALLOWANCE
        return False
    if category_states(forecast.members):
        return False
    passes, state.departure_of_states = looks_gaussian(forecast, state.departure_of_states)
    if not passes or not (gaussian := context.likelihood.gaussian_form()):
        return False
    passes, state.departure_of_misfit = looks_gaussian(forecast.of(gaussian.forecast_misfit), state.departure_of_misfit)
    return passes


def looks_gaussian(values: Ensemble, evidence: float) -> tuple[bool, float]:
    """Whether the values pass, given the `evidence` against those of earlier cycles; and the new evidence."""
    evidence = min(max(evidence + _departure(values) - ALLOWANCE, 0.0), MOST_EVIDENCE)
    return evidence < THRESHOLD and not _has_bimodal_component(values), evidence


def _has_bimodal_component(values: Ensemble) -> bool:
    """By a kurtosis that is far too low. The principal axes can mix such a component with others and hide it."""
    squares = values.anomalies.T**2
    variances, fourth = squares @ values.weights, (squares * squares) @ values.weights
    least_kurtosis = 3 * math.exp(-THRESHOLD * math.sqrt(_log_kurtosis_variance(values.size)))
    return bool((fourth < least_kurtosis * variances**2).any())


def _log_kurtosis_variance(n: float) -> float:
    """The kurtosis is far from normal in a small sample, and its logarithm less so."""
    return 8 / (3 * (n + 27))


def _departure(values: Ensemble) -> float:
    """In standard deviations of chance, along the principal axes, where a curve shows best."""
    n, weights = values.size, values.weights
    centred = values.anomalies.T
    scores = whitening(centred * weights @ centred.T).T @ centred
    if not len(scores) or n < 5:
        return 0.0
    squares = scores * scores
    weighted = squares * weights
    skewness, kurtosis = np.vecdot(weighted, scores), np.vecdot(weighted, squares)
    skew_variance = 6 * (n - 2) / ((n + 1) * (n + 3))
    log_variance = _log_kurtosis_variance(n)
    log_kurtosis = np.log(kurtosis * (n + 1) / (3 * (n - 1))) + log_variance / 2
    statistic = skewness @ skewness / skew_variance + log_kurtosis @ log_kurtosis / log_variance
    return chi_squared_deviations(statistic, 2 * len(scores))
