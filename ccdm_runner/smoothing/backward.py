"""Backward simulation: draws whole paths, from the last cycle back to the first."""

from collections.abc import Iterator

import numpy as np

from ccdm_runner.arrays import Array, Stream, generator
from ccdm_runner.model.conserved_totals import MOST_SEARCHED_STATES, conserved_totals
from ccdm_runner.model.definition import Model
from ccdm_runner.model.domain import Domain
from ccdm_runner.numerics.circles import nearest_turn, unwrapped
from ccdm_runner.numerics.ensemble import Ensemble
from ccdm_runner.smoothing.archive import Archive, ArchivedCycle
from ccdm_runner.smoothing.backward_kernel import BackwardKernel, CycleSampler
from ccdm_runner.smoothing.transitions import Standardised, Transitions
from ccdm_runner.weights import equally_weighted

# An update of this many of the forecast's deviations is beyond chance, also in a long record of many states.
JUMP = 6.0


def paths(
    archive: Archive, is_kalman: Array, model: Model, domain: Domain, seed: int
) -> Iterator[tuple[ArchivedCycle, Array]]:
    """Each cycle, the last first, with n equally likely states (n, d). Rows with one index form a path.

    `is_kalman` (K,) marks the updates that took the forecast as Gaussian. The regression holds for them however far
    they move the state, so they make no jump.
    """
    cycles = len(is_kalman)
    later = archive.step(cycles)
    # Shuffled, so that some of the paths are a fair sample of all.
    states = generator(seed, Stream.SMOOTH, cycles).permutation(equally_weighted(later.members, later.weights))
    yield later, states
    if cycles == 1:
        return

    def sample(count: int) -> Iterator[tuple[Transitions, Ensemble]]:
        """The middles of `count` equal stretches of the record."""
        for k in np.unique(1 + ((np.arange(count) + 0.5) * (cycles - 1) / count).astype(int)):
            yield _cycle(archive.step(k), archive.step(k + 1), domain)

    kernel = BackwardKernel.learned(sample, archive.n, archive.d, model, generator(seed, Stream.SMOOTH, 0))
    totals = _likely_totals(sample, archive.n, archive.d)
    for k in range(cycles - 1, 0, -1):
        step, rng = archive.step(k), generator(seed, Stream.SMOOTH, k)
        pairs, analysis = _cycle(step, later, domain)
        jumps = np.zeros(archive.d) if is_kalman[k] else _jumps(pairs, analysis)
        drawn = kernel.draw(pairs, _in_forecast_turn(states, pairs, domain), jumps, rng)
        drawn = domain.restored(domain.reflected(drawn), Ensemble(pairs.before, pairs.weights), rng, totals)
        later, states = step, domain.wrapped(drawn)
        yield step, states


def _likely_totals(sample: CycleSampler, n: int, d: int) -> list[Array]:
    """For members too few to show a conserved total in one cycle: those that several cycles show."""
    if not 1 < n <= d + 1 or d > MOST_SEARCHED_STATES:
        return []
    differences = [pairs.before[1:] - pairs.before[0] for pairs, _ in sample(2 * d // (n - 1) + 1)]
    return [conserved_totals(np.vstack(differences))]


def _jumps(pairs: Transitions, analysis: Ensemble) -> Array:
    """How many deviations (d,) the update moved each state that it took far beyond all the members; else 0.

    No member made such a jump, so the regression would explain it by moving the earlier states too.
    """
    forecast = Standardised.of(pairs.after, pairs.weights)
    moved = forecast.like(analysis.mean)
    beyond = (moved < forecast.values.min(axis=0)) | (moved > forecast.values.max(axis=0))
    return np.where(beyond & (np.abs(moved) > JUMP), moved, 0)


def _cycle(step: ArchivedCycle, later: ArchivedCycle, domain: Domain) -> tuple[Transitions, Ensemble]:
    """The forecast from one step to the next, and the analysis that the filter made of it."""
    pairs = _pairs(step, later, domain)
    return pairs, Ensemble(_in_forecast_turn(later.members, pairs, domain), later.weights)


def _pairs(step: ArchivedCycle, later: ArchivedCycle, domain: Domain) -> Transitions:
    """With angles on a line."""
    before, after, weights = step.members[later.sources], later.forecast, step.weights
    if domain.periods is None:
        return Transitions(before, after, weights)
    before, after = domain.unwrapped(before, weights), domain.unwrapped(after, weights)
    # An angle that is known less well than its change is cut where its forecast is, so that no pair is torn apart.
    change = unwrapped(before - after, domain.periods, weights)
    follows = change.var(axis=0) < before.var(axis=0)
    return Transitions(np.where(follows, nearest_turn(before, after + change, domain.periods), before), after, weights)


def _in_forecast_turn(states: Array, pairs: Transitions, domain: Domain) -> Array:
    if domain.periods is None:
        return states
    return nearest_turn(states, (pairs.after.min(axis=0) + pairs.after.max(axis=0)) / 2, domain.periods)
