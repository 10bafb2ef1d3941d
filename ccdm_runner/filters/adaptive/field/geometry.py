"""What a model's coordinates say: which states and observations are how far apart, and which variable each is."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.model.coordinates import Coordinates
from ccdm_runner.numerics.neighbours import Neighbourhoods, Pairs, Places

# Distances are binned into rings, each a fifth wider than the last. The first seven steps of a grid have one each.
RINGS_PER_DOUBLING = 4
RINGS = 96
# The innermost ring, in steps of the grid. It is not a power of 2, so that no whole step lies on the edge of a ring.
INNERMOST = 0.068
# Variables at one place beyond this many are pooled with the last.
MOST_VARIABLES = 64
# Correlations are measured on about this many states, and on at least so many of each variable.
SAMPLED_STATES, FEWEST_SAMPLED = 1000, 100
# A kind of observation that would meet fewer of the sampled states than this gets a sample of its own around it.
FEWEST_MET = 20
# The search ends where a state has this many observations on average, which keeps the cost in proportion to d.
MOST_NEIGHBOURS = 256


class Geometry:
    """The part that holds for a whole run."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        #: (d,): which of the states at its place each one is. Those with no place are variables of their own.
        self.variables = _order_at_place(coordinates.states).clip(max=MOST_VARIABLES - 1)
        self.placeless = np.isnan(coordinates.states[:, 0])
        self.placed_variables = int(self.variables[~self.placeless].max(initial=0)) + 1
        self.variables[self.placeless] += self.placed_variables
        self.variable_count = int(self.variables.max()) + 1
        is_placeless = np.isnan(coordinates.observed[:, 0])
        order = (np.cumsum(is_placeless) - 1).clip(max=MOST_VARIABLES - 1)
        #: (p,): -1, but for an observed component with no place, which has a number after those of the variables.
        self.placeless_kinds = np.where(is_placeless, self.placed_variables + order, -1)
        #: Each variable, and each such component, has a kind of feature for its value and one for its noise's size.
        self.kind_count = 2 * max(self.placed_variables, int(self.placeless_kinds.max()) + 1)
        #: The indices of the states on which correlations are measured.
        self.sample = _sample(self.variables)
        self._step = self._grid_step()
        self._innermost = INNERMOST * self._step
        self._last: RowGeometry | None = None

    def ring_of(self, distances: Array) -> Array:
        doublings = np.log2(np.maximum(distances / self._innermost, 1))
        return np.minimum(np.ceil(RINGS_PER_DOUBLING * doublings), RINGS - 1).astype(np.uint8)

    def outer_edge(self, ring: int) -> float:
        return math.inf if ring >= RINGS - 1 else self._innermost * 2 ** (ring / RINGS_PER_DOUBLING)

    def of_row(self, slots: Array, n: int) -> "RowGeometry":
        """For the features in these `slots`. It is kept for as long as they stay the same."""
        if self._last is None or not np.array_equal(self._last.slots, slots) or self._last.n != n:
            self._last = RowGeometry(self, slots, n)
        return self._last

    @cached_property
    def nearest_states(self) -> Array:
        """(placed variables, p): each variable's nearest state to each observed component that has a place."""
        return self._nearest(np.nan_to_num(self.coordinates.observed))

    def sample_around(self, centres: Array) -> Array:
        """States at the places `centres`, and at each scale of distance from them."""
        rng, tree = np.random.default_rng(0), self._trees[0][1]
        count = max(SAMPLED_STATES // self.placed_variables, FEWEST_SAMPLED)
        doublings = math.log2(1 + np.linalg.norm(tree.maxes - tree.mins) / self._step)
        distances = self._step * (2 ** rng.uniform(0, doublings, (count, 1)) - 1)
        directions = rng.standard_normal((count, tree.m))
        moved = rng.choice(centres, count) + distances * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return self._nearest(np.vstack([centres, moved])).ravel()

    def _nearest(self, places: Array) -> Array:
        return np.array([own[tree.query(places)[1]] for own, tree in self._trees])

    @cached_property
    def _trees(self) -> list[tuple[Array, Any]]:
        """The states of each variable that has places, and their tree."""
        states, _, periods = self.coordinates
        indices = (np.flatnonzero(self.variables == variable) for variable in range(self.placed_variables))
        return [(own, Places(states[own], periods).tree) for own in indices]

    def _grid_step(self) -> float:
        states, observed, periods = self.coordinates
        for places in states[self.variables == 0], np.unique(observed[:SAMPLED_STATES], axis=0):
            tree = Places(places, periods).tree
            if tree.n > 1:
                return float(np.median(tree.query(tree.data[:: math.ceil(tree.n / SAMPLED_STATES)], k=[2])[0]))
        return 1.0


class RowGeometry:
    """The part that depends on which features are present. The values of its pairs are their rings."""

    def __init__(self, geometry: Geometry, slots: Array, n: int) -> None:
        self._geometry, self.slots, self.n = geometry, slots, n
        states, observed, periods = geometry.coordinates
        #: The observed component (m,) that each feature comes from.
        self.components = slots % len(observed)
        self.features = Places(observed[self.components], periods)
        # More members can make use of more observations, and so can states that are far fewer than those.
        most = max(MOST_NEIGHBOURS, 2 * n, 16 * len(slots) // len(states))
        self.last_ring = self._last_ring(Places(states[geometry.sample], periods), most)
        self._neighbourhoods: Neighbourhoods | None = None
        self._sampled: tuple[Array, Array, Pairs] | None = None

    def sampled(self, kinds: Array) -> tuple[Array, Pairs]:
        """The states on which to measure the correlations of features of these `kinds` (m,), and their pairs."""
        geometry, (states, observed, _) = self._geometry, self._geometry.coordinates
        rare = self._rare(kinds)
        if self._sampled is None or not np.array_equal(self._sampled[0], rare):
            sample = geometry.sample
            if len(rare):
                sample = np.union1d(sample, geometry.sample_around(observed[self.components[rare]]))
            pairs = self.features.near(states[sample], geometry.outer_edge(self.last_ring))
            self._sampled = rare, sample, pairs._replace(values=geometry.ring_of(pairs.values))
        return self._sampled[1:]

    def _rare(self, kinds: Array) -> Array:
        """Some features of each kind that the usual sample seldom comes near, like a few stations on a large grid."""
        share, placed = len(self._geometry.sample) / len(self._geometry.variables), self.features.placed
        counts = np.bincount(kinds[placed])
        rare = np.flatnonzero((counts > 0) & (counts * share < FEWEST_MET) & (share < 1))
        chosen = [placed[kinds[placed] == kind][:: math.ceil(counts[kind] / FEWEST_SAMPLED)] for kind in rare]
        return np.concatenate([placed[:0], *chosen])

    def up_to(self, ring: int) -> Neighbourhoods:
        """The pairs of all states, out to this ring or a little further, so that they need not be found each cycle."""
        geometry, kept = self._geometry, self._neighbourhoods
        if kept is None or not geometry.outer_edge(ring) < kept.reach <= geometry.outer_edge(ring + RINGS_PER_DOUBLING):
            reach = geometry.outer_edge(ring + 1)
            kept = Neighbourhoods(geometry.coordinates.states, self.features, reach, geometry.ring_of)
        self._neighbourhoods = kept
        return kept

    def _last_ring(self, sampled: Places, most: int) -> int:
        tree = self.features.tree
        if tree.n <= most or not sampled.tree.n:
            return RINGS - 1
        some = sampled.tree.data[:: math.ceil(sampled.tree.n / FEWEST_SAMPLED)]
        ring = int(self._geometry.ring_of(np.median(tree.query(some, k=[most])[0])))
        # Where the observations are crowded into part of the field, the typical state understates the cost.
        while (
            ring and tree.count_neighbors(sampled.tree, self._geometry.outer_edge(ring)) > 1.5 * most * sampled.tree.n
        ):
            ring -= 1
        return ring


def _order_at_place(places: Array) -> Array:
    """For each row, how many earlier rows are equal to it."""
    places = np.where(np.isnan(places), np.inf, places)
    order = np.lexsort(places.T)
    is_first = np.append(True, (places[order[1:]] != places[order[:-1]]).any(axis=1))
    positions, found = np.arange(len(places)), np.empty(len(places), dtype=int)
    found[order] = positions - np.maximum.accumulate(positions * is_first)
    return found


def _sample(variables: Array) -> Array:
    """At random, since a regular choice could fall in step with the grid, but the same in every run."""
    rng, kinds = np.random.default_rng(0), np.unique(variables)
    count = max(SAMPLED_STATES // len(kinds), FEWEST_SAMPLED)
    return np.sort(np.concatenate([rng.permutation(np.flatnonzero(variables == kind))[:count] for kind in kinds]))
