"""Learns a taper from how the correlation between an observation and a state falls with distance.

1. Group the pairs of feature and state by the feature's kind, the state's variable, and their ring.
2. Average the squared sample correlations in each group, over the grid and over recent cycles. On a large grid, one
   cycle has enough pairs.
3. Take as the weight the fraction of that mean square that sampling error does not explain.
4. Cut the weights off at the radius beyond which they are too small to matter.

A feature is an observed value or the size of its noise, and its kind is usually the variable that it observes. A
variable is one physical quantity over the grid, and a ring is a bin of distance.
"""

from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.filters.adaptive.field.geometry import RINGS, Geometry, RowGeometry
from ccdm_runner.filters.adaptive.localisation import LEAST_SCALED, MEMORY_CYCLES
from ccdm_runner.filters.adaptive.state import LocalisationState
from ccdm_runner.numerics.compiling import compiled
from ccdm_runner.numerics.correlation import localisation_weight, unit_columns
from ccdm_runner.numerics.neighbours import Pairs

# This many pairs estimate a mean square to 1%. Older pairs are forgotten, so that the taper follows a changing field.
ENOUGH_PAIRS = 20_000
# The radius ends where the weights fall below this. Pairs beyond it would take most of the time, and change little.
LEAST_WEIGHT = 0.1


class DistanceTaper(NamedTuple):
    #: (kinds of feature, variables, rings): a pair's weight in [0, 1], and its squared correlation beyond chance.
    weights: Array
    explained: Array
    #: The kind of each feature (m,), and the variable of each state (d,).
    kinds: Array
    variables: Array

    @property
    def last_ring(self) -> int:
        return int(np.flatnonzero(self.weights.any(axis=(0, 1))).max(initial=0))

    def precisions(self, states: Array | slice, pairs: Pairs, spread: Array, factors: Array) -> Pairs:
        """The `pairs` of `states`, with their tapered precisions times each state's entry in `factors` as the values.

        `spread` (m,) is the features' forecast variance, in units of the noise.
        """
        taper = np.empty(len(pairs.columns))
        compiled(_fill_taper)(taper, factors, self.variables[states], self.weights, self.kinds, spread, *pairs)
        return pairs._replace(values=taper)


def learned_distance_taper(
    members: Array, signals: Array, geometry: Geometry, row: RowGeometry, state: LocalisationState
) -> DistanceTaper:
    """The taper from the `members` (n, d) and their features' anomalies `signals` (m, n), and from earlier cycles.

    The running averages in `state` are updated.
    """
    n, features = len(members), unit_columns(signals.T).T
    kinds = _kinds(members, features, geometry, row, state)
    sums = np.zeros((2, geometry.kind_count, geometry.variable_count, RINGS))
    sample, sampled_pairs = row.sampled(kinds)
    states, variables = _unit_states(members, sample), geometry.variables[sample]
    compiled(_add_squares, reorder=True)(sums, states, variables, features, kinds, *sampled_pairs)
    new_pairs, new_squares = sums[0], (n - 1) * sums[1]

    # The squares are in units of 1 / (n - 1), the mean squared correlation of independent variables.
    if (running := state.ring_squares) is None:
        state.ring_squares = running = np.zeros_like(sums)
    pairs, squares = running
    remembered = np.maximum(np.minimum(MEMORY_CYCLES * new_pairs, ENOUGH_PAIRS), new_pairs)
    # A state with no coordinates is paired with every feature, so one cycle gives it enough pairs.
    remembered[:, geometry.placed_variables :] = new_pairs[:, geometry.placed_variables :]
    np.copyto(pairs, np.minimum(pairs + new_pairs, remembered), where=new_pairs > 0)
    squares += (new_squares - new_pairs * squares) / np.maximum(pairs, 1)

    # A mean square counts as real only where it exceeds its value under independence by one standard error.
    chance = 1 + np.sqrt(2 / np.maximum(pairs, 1))
    weights = localisation_weight(squares, chance)
    # A ring gains if its weight exceeds `LEAST_WEIGHT`, and the radius maximises the total gain. So one weak ring does
    # not end the taper, and one distant ring cannot extend it by luck.
    gains = np.cumsum(pairs * (squares - chance / (1 - LEAST_WEIGHT)), axis=-1)
    last_rings = np.where(gains.max(axis=-1) > 0, gains.argmax(axis=-1), -1)
    weights *= np.arange(RINGS) <= np.minimum(last_rings, row.last_ring)[..., None]
    explained = weights * squares / (n - 1)
    placed = weights[:, : geometry.placed_variables]
    placed /= placed.max(axis=(0, 2), keepdims=True).clip(min=LEAST_SCALED)
    return DistanceTaper(weights, explained, kinds, geometry.variables)


def _kinds(members: Array, features: Array, geometry: Geometry, row: RowGeometry, state: LocalisationState) -> Array:
    """The kind (m,) of each feature: 2v if it correlates best with the nearest state of variable v.

    A feature for the size of the noise has the kind 2v + 1. A feature with no coordinates has a v of its own.
    """
    count, p = geometry.placed_variables, len(geometry.coordinates.observed)
    followed = np.zeros(len(features), dtype=int)
    if count > 1:
        if (squares := state.nearest_squares) is None:
            state.nearest_squares = squares = np.zeros((count, 2 * p), np.float32)
        for own, nearest in zip(squares, geometry.nearest_states, strict=True):
            correlations = np.vecdot(_unit_states(members, nearest[row.components]), features)
            own[row.slots] = (1 - 1 / MEMORY_CYCLES) * own[row.slots] + correlations**2
        followed = squares[:, row.slots].argmax(axis=0)
    own_kinds = geometry.placeless_kinds[row.components]
    return 2 * np.where(own_kinds >= 0, own_kinds, followed) + (row.slots >= p)


def _unit_states(members: Array, states: Array) -> Array:
    """The anomalies of these `states`, as rows of length 1 whose dot products are correlations."""
    # Subtract one member before the mean, so that a constant's anomalies are exactly 0.
    values = np.ascontiguousarray((members[:, states] - members[0, states]).T)
    return unit_columns((values - values.mean(axis=1, keepdims=True)).T).T


def _add_squares(
    sums: Array,
    states: Array,
    variables: Array,
    features: Array,
    kinds: Array,
    starts: Array,
    columns: Array,
    rings: Array,
) -> None:
    """Count each pair in `sums[0]`, and add its squared correlation to `sums[1]`."""
    for state in range(len(states)):
        for pair in range(starts[state], starts[state + 1]):
            column, correlation = columns[pair], 0.0
            for member in range(states.shape[1]):
                correlation += states[state, member] * features[column, member]
            # Where the members agree, as in a dry cell, there is nothing to learn.
            if correlation != 0:
                sums[0, kinds[column], variables[state], rings[pair]] += 1
                sums[1, kinds[column], variables[state], rings[pair]] += correlation**2


def _fill_taper(
    taper: Array,
    factors: Array,
    variables: Array,
    weights: Array,
    kinds: Array,
    spread: Array,
    starts: Array,
    columns: Array,
    rings: Array,
) -> None:
    """Fill `taper` with the factor on each pair's precision that multiplies its Kalman gain by the pair's weight.

    That factor is below the weight, since a precise observation keeps most of its gain on a fraction of its precision.
    """
    for state in range(len(variables)):
        for pair in range(starts[state], starts[state + 1]):
            column = columns[pair]
            weight = weights[kinds[column], variables[state], rings[pair]]
            taper[pair] = factors[state] * weight / (1 + spread[column] * (1 - weight))
