"""Adaptive inflation: widens the forecast while the innovations are larger than its spread and the noise predict.

Widening departs from Bayes' rule, so it is allowed for only two causes. Outliers are not one of them, since real data
have outliers, even in clusters.

- The ensemble is so small that sampling error may have reduced its spread. This cause vanishes with more members.
- The forecast lags the data: its innovations stay large and keep their sign. The model then has too little process
  noise, or the filter has lost track, and the run warns of it. This is the whiteness test of Mehra (1970), in the form
  of a cumulative sum (Page, 1954).

If either holds, the squared standardised innovations are summed over recent cycles. The factor on the forecast's
variance grows with the part of that sum that chance cannot explain.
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

#: Innovations are clipped at this many standard deviations, so that one outlier cannot cause widening.
LARGEST_INNOVATION = 3.0
# Two successive innovations beyond this many standard deviations count toward a lag even if their signs differ, as they
# may when the filter has lost track of a chaotic model.
FAR_INNOVATION = 5.0
# Page's cumulative sum: each cycle adds the product of two successive innovations, less the allowance. A sum above the
# threshold is a lag. That takes five innovations in a row beyond three deviations, or ten beyond two.
LAG_ALLOWANCE, LAG_THRESHOLD = 1.0, 25.0

#: The weight of the past in the sums that set the factor. They cover about the last seven cycles.
FORGETTING = 0.85
#: The summed excess is ignored up to this many of its standard deviations. Higher gives fewer false alarms, but reacts
#: later.
SIGNIFICANCE = 3.0
# A further margin on the summed excess, because a sum of few squares has a longer right tail than a Gaussian.
SKEW = 6.0
# The fraction of the excess that one cycle corrects. The sums remember an excess for several cycles, so correcting all
# of it each time would overshoot.
RESPONSE = 0.3
# The cap on one cycle's factor on the variance. Higher catches up faster, but can overshoot further.
MOST_VARIANCE_FACTOR = 4.0
# Sampling error calls for a `NOTICEABLE` factor now and then. If more than the `OCCASIONAL` share of the last thirty or
# so cycles needed one, the model is at fault.
NOTICEABLE, OCCASIONAL = 1.05, 0.5
SHARE_FORGETTING = 0.97


class Widening(NamedTuple):
    #: The factor on the forecast's anomalies, or None if they stay as they are.
    factor: float | None = None
    #: True if the cause is a forecast that lags the data, and not a small ensemble.
    follows_lag: bool = False
    #: False if all widening is off, including the local widening that an update localised by distance does itself.
    is_allowed: bool = True


NOT_WIDENED = Widening(is_allowed=False)


def widening_for(context: Context) -> Widening:
    """Decide how much to widen this cycle's forecast, and update the running sums."""
    state, (n, d) = context.state, context.forecast.members.shape
    # A covariance that is pooled over many cycles has almost no sampling error, however few the members are.
    is_small = n < ENOUGH_PER_STATE * d and not pooling.holds(state)
    lagging = _lagging_components(context) if not is_small else np.empty(0, dtype=int)
    if not is_small and not (len(lagging) and context.likelihood.gaussian_form()):
        state.innovation_sums = InnovationSums()
        return Widening()

    factor = math.sqrt(_variance_factor(context, has_lasted=not is_small))
    if factor == 1:
        return Widening()
    if state.lag_evidence is not None:
        # Widening shrinks the innovations, which would end the alarm too soon. So hold the lagging sums at their cap.
        state.lag_evidence[lagging] = 2 * LAG_THRESHOLD
    return Widening(factor, follows_lag=not is_small)


def overrides_model(widening: Widening, applied: float, state: AdaptiveMemory) -> bool:
    """True if this cycle's widening points to a fault of the model, which more members would not cure.

    `applied` is the factor that the update used. The call also updates the running fraction of widened cycles.
    """
    is_noticeable = applied > NOTICEABLE
    state.widened_share = SHARE_FORGETTING * state.widened_share + (1 - SHARE_FORGETTING) * is_noticeable
    return widening.follows_lag or (is_noticeable and state.widened_share > OCCASIONAL)


def widened(prior: Ensemble, widening: Widening, context: Context) -> Ensemble:
    """The prior, widened only in the states that the observations seem to depend on.

    The innovations say nothing about the spread of the other states.
    """
    if widening.factor is None:
        return prior
    return prior.widened(np.where(relevance.likely_relevant(context), widening.factor, 1.0))


def _lagging_components(context: Context) -> Array:
    """Update the whiteness test, and return the indices of the observed components that fail it.

    The innovations are standardised by the members' simulated observations, so the noise may have any distribution.
    """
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
    """Add this row's innovations to the running sums, and return the factor on the forecast's variance.

    `has_lasted` means that a lag has been going on for some cycles. Empty sums then start as if every earlier row had
    been like this one, so that widening begins at once.
    """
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
    """The part of a summed `excess` that chance cannot explain, given its `variance`. Negative if there is none."""
    return excess - SIGNIFICANCE * np.sqrt(variance) - SKEW


def variance_factor(excess: Array, sensitivity: Array | float) -> Array:
    """The factor on the forecast's variance that corrects the fraction `RESPONSE` of the `excess`, up to a cap."""
    return np.minimum(1 + RESPONSE * np.maximum(excess, 0) / np.maximum(sensitivity, 1e-12), MOST_VARIANCE_FACTOR)
