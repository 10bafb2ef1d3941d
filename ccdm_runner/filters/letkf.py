"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ccdm_runner.arrays import Array, Generator, mean_row
from ccdm_runner.errors import InputError
from ccdm_runner.filters.gaussian import KalmanSettings, signal_and_innovation
from ccdm_runner.filters.protocol import Memory, SearchSpace, Update
from ccdm_runner.model.calls import call
from ccdm_runner.model.coordinates import checked_coordinates
from ccdm_runner.numerics.kalman import local_analysis, rotate, rotation_for
from ccdm_runner.numerics.localisation import gaspari_cohn
from ccdm_runner.numerics.neighbours import Neighbourhoods, Pairs, Places, kept_numbers
from ccdm_runner.numerics.sparse_kalman import sparse_analysis
from ccdm_runner.observation.row import Observation
from ccdm_runner.support.validation import require_number

HALF_WIDTH_PER_RADIUS = 1.82
STATES_PER_BLOCK = 64


@dataclass(frozen=True)
class LETKF(KalmanSettings):
    """An `ETKF` that updates each state from the observations near it. Coordinates may stand in for `distance`.

    `radius` is in the units of the model's `distance` or coordinates; the taper there is about exp(-1/2).

    Example:
        >>> from ccdm_runner.filters import LETKF
        >>> LETKF(inflation=1.05, radius=3).needs
        ('observe_mean', 'noise_covariance', 'distance')
    """

    radius: float = 4.0
    needs: ClassVar[tuple[str, ...]] = (*KalmanSettings.needs, "distance")
    search: ClassVar[SearchSpace] = {
        "inflation": (1.0, 1.01, 1.02, 1.04, 1.07, 1.1),
        "radius": (1.0, 2.0, 3.0, 5.0, 8.0, 16.0),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("filter.radius", self.radius, above=0)

    def local_workspace(self, n: int, d: int, p: int) -> int:
        return kept_numbers(d * p)

    def update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        analysed = self._by_coordinates if observation.model.distance is None else self._by_distance
        return Update(analysed(members, observation, rng), {})

    def _by_coordinates(self, members: Array, observation: Observation, rng: Generator) -> Array:
        signal, innovation = signal_and_innovation(members, observation)
        signals, posterior = np.ascontiguousarray(signal.T), np.empty_like(members)
        rotation = rotation_for(members, rng)

        def analyse(block: slice, taper: Pairs) -> None:
            mean = mean_row(members[:, block])
            changes, anomalies = sparse_analysis(members[:, block] - mean, signals, innovation, taper)
            posterior[:, block] = mean + changes + self.inflation * rotation(anomalies)

        self._tapers(members.shape[1], observation).for_each_block(analyse)
        return posterior

    def _tapers(self, d: int, observation: Observation) -> Neighbourhoods:
        """They are kept for as long as the same components are present."""
        places = observation.once("places", lambda: checked_coordinates(observation.model, d, len(observation.row)))
        last: dict[str, Any] = observation.once(f"tapers {self.radius}", dict)
        if not np.array_equal(last.get("present", ()), observation.present):
            half_width = HALF_WIDTH_PER_RADIUS * self.radius
            observed = Places(places.observed[observation.present], places.periods)
            tapers = Neighbourhoods(places.states, observed, 2 * half_width, lambda gap: gaspari_cohn(gap / half_width))
            last.update(present=observation.present, tapers=tapers)
        return last["tapers"]

    def _by_distance(self, members: Array, observation: Observation, rng: Generator) -> Array:
        signal, innovation = signal_and_innovation(members, observation)
        mean = mean_row(members)
        anomalies = members - mean
        p = len(observation.row)
        column_of = np.full(p, -1)
        column_of[observation.present] = np.arange(len(innovation))
        distance = observation.model.distance
        assert distance is not None
        blocks = observation.once(f"taper {self.radius}", lambda: _blocks(distance, len(mean), p, self.radius))
        for states, near, taper in blocks:
            present = column_of[near] >= 0
            if present.any():
                columns = column_of[near[present]]
                changes, anomalies[:, states] = local_analysis(
                    anomalies[:, states], signal[:, columns], innovation[columns], taper[present]
                )
                mean[states] += changes
        return mean + self.inflation * rotate(anomalies, rng)


def _blocks(
    distance: Callable[[Array, Array], Array], d: int, p: int, radius: float
) -> list[tuple[slice, Array, Array]]:
    """For each block of states: its slice, the observations within reach, and their taper."""
    blocks = []
    for first in range(0, d, STATES_PER_BLOCK):
        states = np.arange(first, min(d, first + STATES_PER_BLOCK))
        distances = np.abs(call("distance", distance, states[None, :], np.arange(p)[:, None]))
        if distances.shape != (p, len(states)):
            raise InputError(f"The model's distance returned shape {distances.shape}; expected {p, len(states)}.")
        half_widths = distances / (HALF_WIDTH_PER_RADIUS * radius)
        near = np.flatnonzero(half_widths.min(axis=1) < 2)
        blocks.append((slice(first, first + len(states)), near, gaspari_cohn(half_widths[near])))
    return blocks
