"""Adaptive inflation: widens the forecast while the innovations are larger than it allows.

That departs from Bayes' rule, so it needs a cause. Outliers are none, since real data have them, even in clusters.
There are two causes:

- The ensemble is so small that sampling error may have taken its spread. That vanishes with more members.
- The forecast lags the data: its innovations stay large and on one side (Mehra's test of whiteness). The model then has
  too little process noise, or has lost track. The run warns of that.
"""

import math
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, sums_of_squares
from ccdm_runner.filters.adaptive import pooling, relevance
from ccdm_runner.filters.adaptive.context import Context
from ccdm_runner.filters.adaptive.state import AdaptiveMemory, InnovationSums
from ccdm_runner.numerics.ensemble import Ensemble
from ccdm_runner.numerics.kalman import smaller_gram

# With this many members for each state, sampling error is too small to call for widening.
ENOUGH_PER_STATE = 10

#: No innovation counts for more than this many standard deviations, so one outlier is no evidence.
LARGEST_INNOVATION = 3.0
# Two innovations in a row that are both beyond this count as a lag whatever their signs, as when chaos has lost track.
FAR_INNOVATION = 5.0
# Page's cumulative sum: each cycle adds the product of two successive innovations, less the allowance. A sum above the
# threshold is a lag. That takes five innovations in a row beyond three deviations, or ten beyond two.
LAG_ALLOWANCE, LAG_THRESHOLD = 1.0, 25.0

#: The sums that set the factor cover about the last seven cycles.
FORGETTING = 0.85
#: Their excess counts from this many standard deviations of chance.
SIGNIFICANCE = 3.0
# While few values are in it, the sum is skewed, and must be larger by this much.
SKEW = 6.0
# The share of the excess that one cycle corrects, since the sums remember it for several.
RESPONSE = 0.3
MOST_VARIANCE_FACTOR = 4.0
# Sampling error calls for a `NOTICEABLE` factor now and then. If more than the `OCCASIONAL` share of the last thirty or
# so cycles needed one, the model is at fault.
NOTICEABLE, OCCASIONAL = 1.05, 0.5
SHARE_FORGETTING = 0.97


class Widening(NamedTuple):
    #: On the forecast's anomalies, or None if they stay as they are.
    factor: float | None = None
    #: Whether its cause is a forecast that lags the data.
    follows_lag: bool = False
    #: Whether a field may be widened where it has fallen behind locally.
    is_allowed: bool = True


NOT_WIDENED = Widening(is_allowed=False)


def widening_for(context: Context) -> Widening:
    state, (n, d) = context.state, context.forecast.members.shape
    # A pooled covariance has next to no sampling error.
    is_small = n < ENOUGH_PER_STATE * d and not pooling.holds(state)
    lagging = _lagging_components(context) if not is_small else np.empty(0, dtype=int)
    if not is_small and not (len(lagging) and context.likelihood.gaussian_form()):
        state.innovation_sums = InnovationSums()
        return Widening()

    factor = math.sqrt(_variance_factor(context, has_lasted=not is_small))
    if factor == 1:
        return Widening()
    if state.lag_evidence is not None:
        # Widening hides the lag that called for it.
        state.lag_evidence[lagging] = 2 * LAG_THRESHOLD
    return Widening(factor, follows_lag=not is_small)


def overrides_model(widening: Widening, applied: float, state: AdaptiveMemory) -> bool:
    """Whether more members would not make this cycle's widening unnecessary. `applied` is the factor that it had."""
    is_noticeable = applied > NOTICEABLE
    state.widened_share = SHARE_FORGETTING * state.widened_share + (1 - SHARE_FORGETTING) * is_noticeable
    return widening.follows_lag or (is_noticeable and state.widened_share > OCCASIONAL)


def widened(prior: Ensemble, widening: Widening, context: Context) -> Ensemble:
    """Innovations say nothing of the spread of a state that they do not depend on."""
    if widening.factor is None:
        return prior
    return prior.widened(np.where(relevance.likely_relevant(context), widening.factor, 1.0))


def _lagging_components(context: Context) -> Array:
    """By the loop's own draws, so that it holds for noise of any law."""
    state, observation = context.state, context.observation
    last_innovations, evidence, present = state.last_innovations, state.lag_evidence, observation.present
    if last_innovations is None or evidence is None:
        state.last_innovations, state.lag_evidence = last_innovations, evidence = np.zeros((2, len(observation.row)))
    predicted = context.forecast.of(observation.predicted)
    now, before = (
        (observation.values - predicted.mean) / np.sqrt(predicted.variance + 1e-300),
        last_innovations[present],
    )
    last_innovations[present] = now
    sizes = np.abs((now, before))
    products = np.multiply(*np.minimum(sizes, LARGEST_INNOVATION))
    products = np.where(np.minimum(*sizes) < FAR_INNOVATION, np.copysign(products, now * before), products)
    evidence[present] = sums = np.minimum(
        np.maximum(evidence[present] + products - LAG_ALLOWANCE, 0), 2 * LAG_THRESHOLD
    )
    return present[sums > LAG_THRESHOLD]


def _variance_factor(context: Context, has_lasted: bool) -> float:
    """Adds this row to the sums. If it `has_lasted` and they are empty, they start as if every row had been like it."""
    misfit = context.forecast.of(context.misfit_model().forecast_misfit)
    signal = misfit.root
    spread = sums_of_squares(signal)
    excess, sensitivity = excess_and_sensitivity(misfit.mean, spread)
    # Correlated innovations raise the variance of the statistic.
    gram = smaller_gram(signal / np.sqrt(1 + spread))
    variance = 2 * (len(spread) + np.vdot(gram, gram) - sensitivity @ sensitivity)
    row, decay = np.array([excess.sum(), variance, sensitivity.sum()]), FORGETTING ** np.array([1, 2, 1])
    past = context.state.innovation_sums
    sums = InnovationSums(*(row / (1 - decay) if has_lasted and not past.variance else decay * past + row))
    context.state.innovation_sums = sums
    return float(variance_factor(beyond_chance(sums.excess, sums.variance), sums.sensitivity))


def excess_and_sensitivity(innovation: Array, spread: Array) -> tuple[Array, Array]:
    """The terms (m,) of `InnovationSums`, from the innovations and the forecast's variances in units of the noise."""
    return np.minimum(innovation**2 / (1 + spread), LARGEST_INNOVATION**2) - 1, spread / (1 + spread)


def beyond_chance(excess: Array | float, variance: Array | float) -> Array:
    return excess - SIGNIFICANCE * np.sqrt(variance) - SKEW


def variance_factor(excess: Array, sensitivity: Array | float) -> Array:
    return np.minimum(1 + RESPONSE * np.maximum(excess, 0) / np.maximum(sensitivity, 1e-12), MOST_VARIANCE_FACTOR)
