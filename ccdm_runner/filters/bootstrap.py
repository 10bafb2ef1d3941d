"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), whose likelihood is unbiased at any size."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.filters.protocol import ANCESTORS, LEAST_WEIGHT, WEIGHTS, Memory, Update
from ccdm_runner.observation.drawn import Drawn
from ccdm_runner.observation.identify import identify
from ccdm_runner.observation.row import Observation
from ccdm_runner.observation.sampler import DEFAULT_BUDGET, NoiseRecord, Sampler
from ccdm_runner.weights import resample_each_in_order, resample_in_order, reweighted

# Fewer members are repeated up to this many for the observation model, since one pair of draws could agree by chance.
FEWEST_ROWS = 4
HAD_COUNTS = "had_counts"


@dataclass(frozen=True)
class Bootstrap:
    """A fit's filter. It resamples once the effective sample size has halved, and needs only samples of the model.

    A `log_likelihood` is taken to have its constant. The settings are those of `Sampler`.
    """

    draws_for_row: int = 0
    draws_for_run: int = 0
    needs: ClassVar[tuple[str, ...]] = ()
    uses_draws: ClassVar[bool] = False

    def update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        n = len(members)
        weights, log_evidence, size = reweighted(
            memory.pop(WEIGHTS, None), self.log_densities(members, observation, memory, rng)
        )
        if size < n / 2:
            memory[ANCESTORS] = resample_in_order(members, weights, rng)
            members = members[memory[ANCESTORS]]
        elif n > 1:
            memory[WEIGHTS] = np.maximum(weights, LEAST_WEIGHT)
        return Update(members, {"ess": size, "log_likelihood": log_evidence})

    def log_densities(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Array:
        """(n,): the row's, for each member."""
        # Not through `identify`, which would fall back on draws where the function fails or finds a row impossible.
        if observation.model.log_likelihood is not None:
            return observation.log_likelihood(members)
        n, d = members.shape
        rows = members if n >= FEWEST_ROWS else np.resize(members, (FEWEST_ROWS, d))
        # Half of a budget may go into learning the noise.
        budget = DEFAULT_BUDGET + 2 * (self.draws_for_row + self.draws_for_run) // len(rows)
        sampler = Sampler(rows, observation, NoiseRecord(memory), rng, budget, self.draws_for_row, self.draws_for_run)
        # The tests for continuous noise cost more than counting does, so they are not repeated while counts come.
        model = Drawn(sampler) if memory.pop(HAD_COUNTS, False) else identify(sampler)
        if isinstance(model, Drawn) and not (model.repeats[:2] % 1).any():
            memory[HAD_COUNTS] = np.array(True)
        log_densities = model.forecast_log_density()
        if n == 1:
            return np.logaddexp.reduce(log_densities, keepdims=True) - np.log(len(rows))
        return log_densities[:n]


@dataclass(frozen=True)
class StackedBootstrap:
    """The same for so many independent ensembles of one size, laid end to end. It needs a `log_likelihood`.

    Its details have a value for each ensemble. Without process noise copies would never part, so it `resamples` none.
    """

    ensembles: int
    resamples: bool = True
    needs: ClassVar[tuple[str, ...]] = ("log_likelihood",)
    uses_draws: ClassVar[bool] = False

    def update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        logs = observation.log_likelihood(members).reshape(self.ensembles, -1)
        n, largest = logs.shape[1], logs.max(axis=1, keepdims=True)
        weights = np.exp(logs - largest)
        weights[largest[:, 0] == -np.inf] = 1
        weights *= memory[WEIGHTS].reshape(logs.shape) if WEIGHTS in memory else 1 / n
        totals = weights.sum(axis=1, keepdims=True)
        weights /= totals
        sizes = 1 / np.einsum("mn,mn->m", weights, weights)
        if self.resamples and len(depleted := np.flatnonzero(sizes < n / 2)):
            stack = members.reshape(self.ensembles, n, -1).copy()
            stack[depleted], weights[depleted] = resample_each_in_order(stack[depleted], weights[depleted], rng), 1 / n
            members = stack.reshape(members.shape)
        memory[WEIGHTS] = np.maximum(weights, LEAST_WEIGHT).ravel()
        details: dict[str, Any] = {"ess": sizes, "log_likelihood": (largest + np.log(totals))[:, 0]}
        return Update(members, details)
