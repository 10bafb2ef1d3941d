"""The weight of each observation for each state near it, as the filters with a `radius` use it.

The weight is the taper of Gaspari and Cohn, which is about exp(-1/2) at the radius and 0 from 3.64 radii on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.errors import InputError
from ccdm_runner.model.calls import call
from ccdm_runner.model.coordinates import checked_coordinates
from ccdm_runner.numerics.localisation import gaspari_cohn
from ccdm_runner.numerics.neighbours import Neighbourhoods, Pairs, Places
from ccdm_runner.observation.row import Observation

HALF_WIDTH_PER_RADIUS = 1.82
# A model's `distance` is asked about this many states at once. More would put most of a dense block out of reach.
STATES_PER_DENSE_BLOCK = 64


class DenseTaper(NamedTuple):
    states: slice
    #: The observed components within reach of any of these states.
    columns: Array
    #: (columns, states)
    weights: Array


def for_each_taper(observation: Observation, d: int, radius: float, work: Callable[[slice, Pairs], None]) -> None:
    """Call `work` with blocks of states and their tapers, from the model's `distance` or else its coordinates."""
    if observation.model.distance is None:
        tapers_by_coordinates(observation, d, radius).for_each_block(work)
        return
    for states, columns, weights in tapers_by_distance(observation, d, radius):
        rows, near = weights.T.nonzero()
        starts = np.searchsorted(rows, np.arange(weights.shape[1] + 1))
        work(states, Pairs(starts, columns[near], weights[near, rows]))


def tapers_by_coordinates(observation: Observation, d: int, radius: float) -> Neighbourhoods:
    """The tapers of the components that are present. They are kept for as long as those stay the same."""
    places = observation.once("places", lambda: checked_coordinates(observation.model, d, len(observation.row)))
    last: dict[str, Any] = observation.once(f"tapers {radius}", dict)
    if not np.array_equal(last.get("present", ()), observation.present):
        half_width = HALF_WIDTH_PER_RADIUS * radius
        observed = Places(places.observed[observation.present], places.periods)
        tapers = Neighbourhoods(places.states, observed, 2 * half_width, lambda gap: gaspari_cohn(gap / half_width))
        last.update(present=observation.present, tapers=tapers)
    return last["tapers"]


def tapers_by_distance(observation: Observation, d: int, radius: float) -> list[DenseTaper]:
    """The tapers of the components that are present, for the blocks of states that have any within reach."""
    distance, p = observation.model.distance, len(observation.row)
    assert distance is not None
    column_of = np.full(p, -1)
    column_of[observation.present] = np.arange(len(observation.present))
    return [
        DenseTaper(states, column_of[near[is_present]], weights[is_present])
        for states, near, weights in observation.once(f"taper {radius}", lambda: _dense_tapers(distance, d, p, radius))
        if (is_present := column_of[near] >= 0).any()
    ]


def _dense_tapers(distance: Callable[[Array, Array], Array], d: int, p: int, radius: float) -> list[DenseTaper]:
    blocks = []
    for first in range(0, d, STATES_PER_DENSE_BLOCK):
        states = np.arange(first, min(d, first + STATES_PER_DENSE_BLOCK))
        distances = np.abs(call("distance", distance, states[None, :], np.arange(p)[:, None]))
        if distances.shape != (p, len(states)):
            raise InputError(f"The model's distance returned shape {distances.shape}; expected {p, len(states)}.")
        half_widths = distances / (HALF_WIDTH_PER_RADIUS * radius)
        near = np.flatnonzero(half_widths.min(axis=1) < 2)
        blocks.append(DenseTaper(slice(first, first + len(states)), near, gaspari_cohn(half_widths[near])))
    return blocks
