"""The backward kernel, p(state | next state, data so far), and the choice of its approximation from the run itself."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.model.coordinates import checked_coordinates, has_coordinates
from ccdm_runner.model.definition import Model
from ccdm_runner.numerics.ensemble import Ensemble
from ccdm_runner.numerics.linear_dynamics import MOST_STATES, LinearDynamics, can_be_pooled
from ccdm_runner.smoothing.localised_regression import BLOCK, MOST_NEIGHBOURS, Localisation, most_correlated, nearest
from ccdm_runner.smoothing.markov_chain import MarkovChain
from ccdm_runner.smoothing.piecewise_regression import draw_piecewise, find_cut
from ccdm_runner.smoothing.pooled_dynamics import pooled_dynamics, with_exact_moments
from ccdm_runner.smoothing.regression import BackwardRegression, fewest_members
from ccdm_runner.smoothing.transitions import Standardised, Transitions, shuffled_sample
from ccdm_runner.weights import effective_size

# The cycles from which the dynamics and the localisation are learned. With this many, chance is known to a tenth.
LEARNING_CYCLES = 200
# The cycles that choose the regression and the ridge.
TRIAL_CYCLES = 25
# The most numbers of past cycles that are in memory at once.
NUMBERS_HELD = 2**25
# Trying every pair also finds correlations that reach far, but with more states than this it is most of the cost.
MOST_SEARCHED = 2000
# The full regression must cut the localised one's squared error to this share, since its intervals allow for less.
CLEARLY_BETTER = 0.6
# Squared errors below this, relative to the state's variance, count as none.
EXACT = 1e-8

#: Gives up to so many cycles, evenly spread over the record: each one's pairs, and the filter's members that followed.
CycleSampler = Callable[[int], Iterator[tuple[Transitions, Ensemble]]]


def workspace(n: int, d: int) -> int:
    """The count of numbers that the backward pass holds, beyond a few copies of the ensemble."""
    held = min(NUMBERS_HELD, 2 * n * d * LEARNING_CYCLES)
    localised = d * (min(d, MOST_NEIGHBOURS) + 2) ** 2 + 4 * min(BLOCK, n * d**3)
    return 8 * n * d + held * (3 if d <= MOST_STATES else 1) + localised + (40 * d * (n + d) if n > d else 0)


@dataclass(frozen=True)
class BackwardKernel:
    """A cycle takes the first of these that applies to it, and else the piecewise regression on all the states."""

    chain: MarkovChain | None
    dynamics: LinearDynamics | None
    localisation: Localisation | None
    #: The noise that the filter's updates add as a rule, such as a kernel's. It acts like the model's own.
    ridge: float = 0.0

    @classmethod
    def learned(cls, sample: CycleSampler, n: int, d: int, model: Model, rng: Generator) -> "BackwardKernel":
        def pairs(count: int) -> Iterator[Transitions]:
            return (cycle for cycle, _ in sample(count))

        held = min(max(NUMBERS_HELD // (2 * n * d), 1), LEARNING_CYCLES)
        chain = MarkovChain.learned(pairs(held))
        dynamics = pooled_dynamics(pairs(held), n) if can_be_pooled(n, d) else None
        localisation = None
        if np.median([effective_size(cycle.weights) for cycle in pairs(TRIAL_CYCLES)]) < 2 * fewest_members(d):
            localisation = Localisation.learned(_neighbours(pairs(held), d, model), pairs(LEARNING_CYCLES))
            if n > d + 2 and _error_ratio(pairs(TRIAL_CYCLES), localisation, rng) < CLEARLY_BETTER:
                localisation = None
        kernel = cls(chain, dynamics, localisation)
        ridges = [kernel._added_noise(*cycle, rng) for cycle in sample(TRIAL_CYCLES)]
        return cls(chain, dynamics, localisation, float(np.median(ridges)))

    def draw(self, pairs: Transitions, targets: Array, jumps: Array, rng: Generator) -> Array:
        """For each of the `targets` (n, d), a draw of `before` given that `after` is the target.

        `jumps` (d,) are moves, in deviations, that the filter made and no member did. They count as noise.
        """
        if self.chain and (drawn := self.chain.draw(pairs, targets, rng)) is not None:
            return drawn
        drawn = self._regressed(pairs, targets, self.ridge + jumps**2, rng)
        # What the model leaves alone, such as a parameter, has one value along a path, whatever the filter did to it.
        constant = (pairs.before == pairs.after).all(axis=0) & (np.ptp(pairs.before, axis=0) > 0)
        return np.where(constant, targets, drawn)

    def _regressed(self, pairs: Transitions, targets: Array, ridges: Array, rng: Generator) -> Array:
        pooled = self._pooled(pairs)
        if self.localisation and not pooled:
            return self.localisation.draw(pairs, targets, ridges, rng)
        fit = BackwardRegression(pairs)
        if cut := find_cut(pairs, fit):
            return draw_piecewise(pairs, cut, targets, ridges, rng)
        fit = pooled or fit
        return fit.draw(targets, ridges.clip(min=fit.ridge_for_spread(targets)), rng)

    def _pooled(self, pairs: Transitions) -> BackwardRegression | None:
        exact = with_exact_moments(pairs, self.dynamics) if self.dynamics else None
        return BackwardRegression(exact, exact_moments=True) if exact else None

    def _added_noise(self, pairs: Transitions, analysis: Ensemble, rng: Generator) -> float:
        """The ridge that one update calls for, by leaving its members wider than the forecast in some direction."""
        n, d = analysis.members.shape
        members, pooled = analysis.members[shuffled_sample(analysis.weights, n, rng)], self._pooled(pairs)
        if self.localisation and not pooled:
            return self.localisation.ridge_for_spread(pairs, members, state=int(rng.integers(d)))
        return (pooled or BackwardRegression(pairs)).ridge_for_spread(members)


def _neighbours(cycles: Iterator[Transitions], d: int, model: Model) -> Array:
    if d <= MOST_SEARCHED or not has_coordinates(model):
        return most_correlated(cycles, d)
    coordinates = checked_coordinates(model, d, len(np.asarray(model.observed_coordinates)))
    return nearest(coordinates.states, coordinates.periods)


def _error_ratio(cycles: Iterator[Transitions], localisation: Localisation, rng: Generator) -> float:
    """The full regression's cross-validated squared error over the localised one's, as a geometric mean of the states.

    A state that follows an exact law has no error in the full one, and so decides for it.
    """
    squares = []
    for pairs in cycles:
        n = len(pairs.weights)
        left_out, kept = np.split(rng.permutation(n), [max(n // 10, 1)])
        training, targets = pairs._replace(weights=np.ones(n)).part(kept), pairs.after[left_out]
        truth = Standardised.of(training.before, training.weights).like(pairs.before[left_out])
        expected = np.array([BackwardRegression(training).expected(targets), localisation.expected(training, targets)])
        squares.append(((expected - truth) ** 2).mean(axis=1))
    full, localised = np.mean(squares, axis=0).clip(min=EXACT)
    return float(np.exp(np.log(full / localised).mean()))
