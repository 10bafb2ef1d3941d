"""The gradient of a Gaussian log-likelihood, Jᵀ R⁻¹ (ŷ - h(x)), with the Jacobian J of `observe_mean` by differences.

1. Suppose that each value depends only on its m nearest states, for m = 1, 2, 4 and so on.
2. Colour the states so that no value depends on two of one colour. One call then gives the differences of a colour.
3. Test the supposition with plain calls, in every cycle, and take the first m that passes.

So a gradient costs about m + 1 calls, whatever d is. If no small m passes, each state gets a call of its own.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.model.coordinates import Coordinates, checked_coordinates, has_coordinates
from ccdm_runner.numerics.colouring import colours_of
from ccdm_runner.numerics.kalman import whiten
from ccdm_runner.numerics.neighbours import Places
from ccdm_runner.observation.row import Observation

# As a share of a state's size. A longer step is biased by curvature, and a shorter one drowns in the rounding of a
# model that computes in single precision.
RELATIVE_STEP = 1e-5
# The test's shifts are far longer, so that a weak dependence stands out from rounding.
RELATIVE_TEST_SHIFT, RELATIVE_ROUNDING = 0.1, 1e-9
# Each point of the test finds a value's unlisted dependence with a probability of a half.
TEST_POINTS = 32
# Wider suppositions take more memory and more tests, and save fewer calls.
MOST_NEAREST = 128


class ColourGroup(NamedTuple):
    """States that are perturbed in one call."""

    #: (d,)
    is_perturbed: Array
    #: (p,): the one state of the group on which each value may depend, or -1 if there is none.
    sources: Array


class LikelihoodGradient:
    """For one observation. `points` (n, d) are typical of the states at which the gradient will be wanted."""

    def __init__(self, observation: Observation, points: Array, rng: Generator) -> None:
        self._observation = observation
        sizes = np.abs(points).mean(axis=0)
        sizes = np.where(sizes > 0, sizes, 1.0)
        self._steps = RELATIVE_STEP * sizes
        noise = observation.noise()
        self._precision = 1 / noise if noise.ndim == 1 else (root := whiten(np.eye(len(noise)), noise)) @ root.T
        tested = points[np.linspace(0, len(points) - 1, TEST_POINTS).astype(int)]
        groups = _confirmed_groups(observation, tested, RELATIVE_TEST_SHIFT * sizes, rng)
        self._groups = None if groups is None else [self._prepared(group) for group in groups]

    def __call__(self, x: Array) -> Array:
        """The gradient (n, d) at the states `x` (n, d)."""
        means = self._observation.mean(x)
        misfit = self._observation.values - means
        pull = misfit * self._precision if self._precision.ndim == 1 else misfit @ self._precision
        changes = np.zeros(x.shape)
        if self._groups is None:
            for state, step in enumerate(self._steps):
                shifted = x.copy()
                shifted[:, state] += step
                changes[:, state] = np.vecdot(self._change(shifted, means), pull)
        else:
            row_starts = x.shape[1] * np.arange(len(x))[:, None]
            for shift, sources in self._groups:
                terms = self._change(x + shift, means) * pull
                changes += np.bincount((row_starts + sources).ravel(), terms.ravel(), x.size).reshape(x.shape)
        # An integer state is rounded, so a step changes nothing, or by rare chance everything.
        changes[:, self._observation.domain.integers] = 0
        return changes / self._steps

    def _change(self, shifted: Array, means: Array) -> Array:
        return self._observation.difference(self._observation.mean(shifted), means)

    def _prepared(self, group: ColourGroup) -> tuple[Array, Array]:
        """The group's shift (d,) and sources (q,). A value with no source does not change, so any index serves."""
        return self._steps * group.is_perturbed, group.sources[self._observation.present].clip(min=0)


def _confirmed_groups(
    observation: Observation, points: Array, shifts: Array, rng: Generator
) -> list[ColourGroup] | None:
    """The groups of the narrowest supposition that holds at `points`, or None if none does."""
    d, count = points.shape[1], 1
    while count < d and count <= MOST_NEAREST:
        groups = observation.once(f"colour groups {count}", partial(_groups, observation, d, count))
        if all(_holds(group, observation, points, shifts, rng) for group in groups):
            return groups
        count *= 2
    return None


def _holds(group: ColourGroup, observation: Observation, points: Array, shifts: Array, rng: Generator) -> bool:
    """Shift a random half of the group. Each value must respond as to the whole group if its source moved, else not."""
    is_shifted = group.is_perturbed & (rng.random(points.shape) < 0.5)
    before, after_all, after_half = (
        observation.mean(points + shifts * which) for which in (False, group.is_perturbed, is_shifted)
    )
    sources = group.sources[observation.present]
    expected = np.where(is_shifted[:, sources] & (sources >= 0), after_all, before)
    return bool((np.abs(after_half - expected) <= RELATIVE_ROUNDING * np.abs(before).max(axis=0)).all())


def _groups(observation: Observation, d: int, count: int) -> list[ColourGroup]:
    """If each value depends on its `count` nearest states, and on those that have no place."""
    p = len(observation.row)
    places = checked_coordinates(observation.model, d, p) if has_coordinates(observation.model) else _in_order(d, p)
    states = Places(places.states, places.periods)
    ranks = np.arange(1, min(count, len(states.placed)) + 1)
    nearest = states.placed[states.tree.query(np.nan_to_num(places.observed), ranks)[1]]
    inputs = np.column_stack([nearest, np.tile(states.placeless, (p, 1))])
    colours = colours_of(inputs, d)
    return [
        ColourGroup(colours == colour, np.where(colours[inputs] == colour, inputs, -1).max(axis=1))
        for colour in range(colours.max() + 1)
    ]


def _in_order(d: int, p: int) -> Coordinates:
    """For a model without coordinates: the states on a ring, and the values spread evenly round it."""
    return Coordinates(np.arange(float(d))[:, None], np.arange(p)[:, None] * d / p, np.array([float(d)]))
