"""One stage's Kalman update of all the parts of the members' past at once.

An observation's links to the states move and widen as they go back in time, so each lag learns its own localisation.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.filters.adaptive import links
from ccdm_runner.filters.adaptive.ensemble import Ensemble
from ccdm_runner.filters.adaptive.field_update import FieldUpdate, misfit_parts
from ccdm_runner.filters.adaptive.likelihood import Likelihood
from ccdm_runner.filters.adaptive.localisation import learned_taper, needs_taper
from ccdm_runner.filters.protocol import Memory
from ccdm_runner.numerics.kalman import Directions, independent_log_density, local_analysis, rotate
from ccdm_runner.simulation.coordinates import has_coordinates
from ccdm_runner.simulation.observation import Observation
from ccdm_runner.simulation.past import Label, Past

# The further simulations a cycle with which members settle enough to do without a taper.
SETTLING_SIMULATIONS = 4
# Simulating again gives back some of the spread that sampling error takes, and inflation this share of it.
INFLATED_SHARE = 0.6
# With more states than this for each member, a model's coordinates localise better than a taper with a floor.
STATES_PER_MEMBER = 3


class PathUpdate:
    """Making one learns from the past and its forecast, once a cycle. `inflation` is the `evidence_factor`."""

    def __init__(
        self,
        past: Past,
        simulations: float,
        likelihood: Likelihood,
        inflation: float,
        observation: Observation,
        memory: Memory,
    ) -> None:
        self._past, self._is_first = past, True
        self._fields: dict[Label, FieldUpdate] = {}
        self._tapers: dict[int, Array] = {}
        (n, d), misfit = past.end.shape, likelihood.misfit(past.end)
        self._inflation = np.where(links.likely_linked(d, memory), inflation, 1.0)
        # Members that are rerun often and without noise settle into the few directions in which errors grow. A taper
        # would throw them off these, so it has a floor, which reaches 1 when they can span all the states.
        # An ensemble that has fallen behind needs other directions than its own, and gets them from the taper.
        is_settled = inflation == 1 and not any(label.is_noise for label in past.labels)
        floor = min(n / d * min((simulations - 1) / SETTLING_SIMULATIONS, 1), 1) ** 2 if is_settled else 0.0
        has_few = needs_taper(n, d, misfit.shape[1])
        self.is_local = has_few and floor < 1
        if not has_few:
            return
        is_field = has_coordinates(observation.model) and d > STATES_PER_MEMBER * n
        for label, part in zip(past.labels, map(Ensemble.equal, past.parts), strict=True):
            with _memory_of(label, memory) as own:
                if is_field:
                    self._fields[label] = FieldUpdate(part, misfit, likelihood.slots, inflation, observation, own)
                elif not label.is_noise:
                    taper = learned_taper(part.root, part.of(misfit).root, likelihood.slots, own)
                    self._tapers[label.lag] = floor + (1 - floor) * taper

    def stage(self, misfit: Array, power: float, is_last: bool, rng: Generator) -> tuple[list[Array], float]:
        """The parts given this power of the likelihood, and the log of its mean over the forecast, less its peak's."""
        is_first, self._is_first = self._is_first, False
        past, n = self._past, len(misfit)
        tempered = Ensemble.equal(math.sqrt(power) * misfit)
        signal, innovation = tempered.root, -tempered.mean
        log_density = independent_log_density(innovation, np.einsum("ij,ij->j", signal, signal))
        if self._fields:
            signals, innovation, _ = misfit_parts(misfit)
            # Generators in one state mix the members of every part alike.
            shared = np.random.default_rng(rng.integers(2**63))
            return [
                self._fields[label].stage(part, signals, innovation, power, is_first, is_last, copy.deepcopy(shared))
                for label, part in zip(past.labels, past.parts, strict=True)
            ], log_density

        path = Ensemble.equal(np.hstack(past.parts))
        mean = path.mean
        anomalies = path.members - mean
        if is_first:
            anomalies, signal = anomalies * np.tile(self._inflation, len(past.parts)), signal * self._inflation.max()
        if self.is_local:
            taper = np.hstack([self._tapers[label.lag] for label in past.labels])
            gain, anomalies = local_analysis(anomalies, signal, taper)
            # A whole local update learns about two directions, and none where the taper shuts it out.
            learned: Array | float = 2 * power * taper.max(axis=0)
        else:
            directions = Directions.of(signal)
            gain, anomalies = directions.analysis(anomalies)
            log_density, learned = directions.log_density(innovation), INFLATED_SHARE * directions.learned
        anomalies = np.sqrt(1 + learned / (n - 1)) * (rotate(anomalies, rng) if is_last else anomalies)
        return np.hsplit(mean + innovation @ gain + anomalies, len(past.parts)), log_density


@contextmanager
def _memory_of(label: Label, memory: Memory) -> Iterator[Memory]:
    """What has been learned of one part. The end's is shared with the cycles that take one pass."""
    if label == Label(0):
        yield memory
        return
    prefix = f"{'noise' if label.is_noise else 'lag'}_{label.lag}_"
    own = {name.removeprefix(prefix): values for name, values in memory.items() if name.startswith(prefix)}
    yield own
    memory.update({prefix + name: values for name, values in own.items()})
