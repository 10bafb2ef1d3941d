"""Whether simulating again can gain anything, found out by a few trial simulations of the last segment.

It mends the error of treating the model as linear across the ensemble. So the model must be nonlinear, by enough to
show beside its process noise, and that noise must be small or else additive.
"""

import math
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, mean_row
from ccdm_runner.filters.adaptive.context import Context
from ccdm_runner.filters.adaptive.gaussianity import looks_gaussian, too_few_to_tell
from ccdm_runner.filters.adaptive.mixture import LEAST_PER_STATE
from ccdm_runner.filters.adaptive.resimulation.budget import Budget
from ccdm_runner.filters.adaptive.state import ResimulationTests
from ccdm_runner.filters.adaptive.tempering import IGNORED_NONLINEARITY
from ccdm_runner.model.domain import whole_states
from ccdm_runner.propagation.trajectories import CHECKED_MEMBERS, Trajectories, is_negligible
from ccdm_runner.weights import reweighted

# Simulating again gains nothing with this many members for each state, or with this average effective sample size.
PLENTY_PER_STATE, PLENTY_SIZE = 40, 80
FORGETTING = 0.9
# The trial simulates the last segment up to this many times.
TRIAL_COST = 3
# Shares of the forecast's variance. Below the first, the nonlinearity is the rounding of single precision. Below the
# second, it is too slight even after many segments.
LINEAR, SLIGHT = 1e-9, 1e-5
# Noise with this share of the variance leaves too little to the earlier state.
DOMINANT_NOISE = 0.5
# The variance of the nonlinearity must be this share of the noise's.
NONLINEARITY_TO_NOISE = 0.02
# Noise counts as additive if no more than this share of it changes along with the earlier state.
STATE_DEPENDENT = 0.25
# While the answer stays the same, the wait between trials grows up to this many updates.
LONGEST_WAIT = 64
# With fewer members that did not fail, a trial says nothing.
FEWEST_SOUND = 4


class _Finding(NamedTuple):
    is_beneficial: bool
    noise_is_additive: bool = False
    #: The factor on the wait, if the finding is the same as the last.
    backoff: int = 2


def is_beneficial(context: Context, budget: Budget) -> bool:
    """Whether to simulate again in this cycle. If so, the last segment now carries any noise that matters."""
    forecast, state, trajectories = context.forecast, context.state, budget.trajectories
    n, d = forecast.members.shape
    if not trajectories.new_intervals or n >= PLENTY_PER_STATE * d or not forecast.is_equal or _has_counts(context):
        return False
    # With members enough to show another shape than a Gaussian's, one pass can follow it.
    if has_many := not too_few_to_tell(n, d):
        earlier = forecast.of(trajectories.segments[0].start)
        passes, state.departure_of_earlier = looks_gaussian(earlier, state.departure_of_earlier)
        if not passes:
            return False

    tests, from_centre = state.resimulation_tests, None
    if tests.waited >= tests.wait:
        if not budget.affords(TRIAL_COST):
            return False
        finding = _trial(trajectories, from_centre := trajectories.noise_of_last_segment())
        is_same = finding.is_beneficial == tests.is_beneficial
        wait = min(max(tests.wait, 1) * finding.backoff, LONGEST_WAIT) if is_same else 2
        tests = ResimulationTests(finding.is_beneficial, finding.noise_is_additive, wait)
    state.resimulation_tests = tests._replace(waited=tests.waited + 1)

    if (
        not tests.is_beneficial
        or (has_many and _suits_one_pass(context))
        or not budget.affords(1 + CHECKED_MEMBERS / n)
    ):
        return False
    if not trajectories.noise_matters():
        return True
    if not tests.noise_is_additive or (from_centre is None and not budget.affords(2)):
        return False
    trajectories.carry_noise(trajectories.noise_of_last_segment() if from_centre is None else from_centre)
    return True


def mean_share(variances: Array, members: Array) -> float:
    """The mean ratio of `variances` (d,) to the members' own, over the states that vary by more than rounding."""
    own = members.var(axis=0)
    varies = own > (1e-12 * members[0]) ** 2
    return float(np.mean(variances[varies] / own[varies])) if varies.any() else 0.0


def _has_counts(context: Context) -> bool:
    """Whether some state varies in whole numbers, which cannot be moved a little."""
    members = context.forecast.members
    whole = np.union1d(whole_states(members), context.observation.domain.integers)
    return bool(np.ptp(members[:, whole], axis=0).any())


def _suits_one_pass(context: Context) -> bool:
    """Whether weights and kernels would do better than Kalman updates: for other noise, mild weights, or two modes."""
    forecast, state = context.forecast, context.state
    if (gaussian := context.likelihood.gaussian_form()) is None:
        return True
    size, before = reweighted(None, gaussian.forecast_log_likelihood()).size, state.usual_size
    state.usual_size = size if math.isnan(before) else FORGETTING * before + (1 - FORGETTING) * size
    if state.usual_size >= max(PLENTY_SIZE, LEAST_PER_STATE * forecast.members.shape[1]):
        return True
    # An observation that no slope explains, such as a square or a size, may make two modes.
    states, misfit = forecast.root / (np.sqrt(forecast.variance) + 1e-150), forecast.of(gaussian.forecast_misfit).root
    unexplained = ((misfit - states @ np.linalg.lstsq(states, misfit, rcond=1e-10)[0]) ** 2).sum(axis=0)
    return bool((unexplained > np.maximum((misfit**2).sum(axis=0) / 2, IGNORED_NONLINEARITY)).any())


def _trial(trajectories: Trajectories, from_centre: Array) -> _Finding:
    """`from_centre` is what `noise_of_last_segment` gave."""
    start, end = trajectories.segments[-1].start, trajectories.end
    # A replaced member's forecast had the random numbers of another row.
    own = trajectories.segments[-1].rows == np.arange(len(end))

    def mean_square(values: Array, rows: Array = own) -> Array:
        sound = values[rows & ~np.isnan(values[:, 0])]
        return mean_row(sound**2) if len(sound) >= FEWEST_SOUND else np.full(end.shape[1], np.nan)

    # Here and below, a NaN from too many failures fails the comparison.
    noise = mean_square(from_centre - np.roll(from_centre, 1, axis=0)) / 2
    if not (noise_share := mean_share(noise, end)) < DOMINANT_NOISE:
        return _Finding(False)
    halfway = trajectories.last_segment_from((start + trajectories.central_member()) / 2)
    nonlinearity = mean_share(mean_square(2 * (end - 2 * halfway + from_centre)), end)
    if not nonlinearity > max(SLIGHT, NONLINEARITY_TO_NOISE * noise_share):
        return _Finding(False, backoff=4 if nonlinearity < LINEAR else 2)
    if noise_share < LINEAR:
        return _Finding(True)

    # With additive noise, a start has the same effect under its neighbour's random numbers. Four draws enter this.
    swapped = trajectories.last_segment_from(np.roll(start, 1, axis=0))
    change = mean_square(swapped - from_centre - np.roll(end - from_centre, 1, axis=0), own & np.roll(own, 1)) / 4
    is_additive = is_negligible(change - STATE_DEPENDENT * noise, start, end)
    return _Finding(is_additive or is_negligible(noise, start, end), is_additive)
