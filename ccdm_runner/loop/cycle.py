"""The one forecast-and-update loop. It never sees a truth."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from ccdm_runner.arrays import Array, Generator, Stream, all_finite, generator
from ccdm_runner.errors import Diverged, InputError
from ccdm_runner.filters.protocol import WEIGHTS, Filter, LooksBack, Memory, Update
from ccdm_runner.loop import symptoms
from ccdm_runner.loop.evidence import log_likelihood_term, set_aside_term
from ccdm_runner.loop.screening import screen
from ccdm_runner.model import Model, periods
from ccdm_runner.numerics.marginals import Marginals
from ccdm_runner.simulation.calls import as_rows, call
from ccdm_runner.simulation.domain import Domain
from ccdm_runner.simulation.forecast import Forecast, Forecaster
from ccdm_runner.simulation.observation import Observation, draw_observations
from ccdm_runner.simulation.past import Past, record_interval
from ccdm_runner.weights import equally_weighted

# Beyond this, squares and products of members overflow.
LARGEST_STATE = 1e100


@dataclass
class State:
    """All that the next cycle depends on."""

    k: int
    #: None until the first observation, for a model without `t0`.
    time: float | None
    members: Array
    memory: Memory = field(default_factory=dict)


@dataclass(frozen=True)
class Cycle:
    """What happened in one cycle, for the collectors."""

    k: int
    time: float
    forecast: Forecast
    #: The weights (n,) of the forecast's members, or None if they are equal.
    forecast_weights: Array | None
    #: The forecast of the observation.
    predicted: Marginals
    #: The observation (p,) as given, which of its components were set aside, and what was left of it.
    row: Array
    set_aside: Array
    observation: Observation
    #: After the update.
    state: State
    posterior: Marginals
    details: dict[str, float]

    @property
    def members(self) -> Array:
        """Equally weighted members (n, d) after the update."""
        return equally_weighted(self.state.members, self.state.memory.get(WEIGHTS))


@dataclass(frozen=True)
class Loop:
    """One filter on one model. `max_failed` and `threads` are the `Forecaster`'s."""

    model: Model
    filter: Filter
    seed: int
    screen: bool
    max_failed: float | None
    executor: Executor | None = None
    threads: int = 1

    @functools.cached_property
    def _domain(self) -> Callable[[int], Domain]:
        return functools.cache(functools.partial(Domain.of, self.model))

    @functools.cached_property
    def _observed_periods(self) -> Callable[[int], Array | None]:
        return functools.cache(functools.partial(periods, "observed_periods", self.model.observed_periods))

    @functools.cached_property
    def _constants(self) -> dict[str, Any]:
        return {}

    @functools.cached_property
    def _forecaster(self) -> Forecaster:
        return Forecaster(self.model, self.seed, self.max_failed, self.executor, self.threads)

    @functools.cached_property
    def _looks_back(self) -> bool:
        return getattr(self.filter, "looks_back", False) is True

    def observation(self, time: float, row: Array, predicted_rows: Array, domain: Domain) -> Observation:
        angles = self._observed_periods(len(row))
        return Observation(self.model, time, row, predicted_rows, self._constants, domain, angles)

    def domain(self, members: Array, memory: Memory) -> Domain:
        """The states' domain. Angles keep the model's convention: they are signed once it has given a negative one."""
        domain = self._domain(members.shape[1])
        if domain.periods is None:
            return domain
        memory["signed_angles"] = np.logical_or(memory.get("signed_angles", False), (members < 0).any(axis=0))
        return domain.in_turn(memory["signed_angles"])

    def start(self, n: int) -> State:
        rng = generator(self.seed, Stream.FORECAST, 0)
        members = as_rows("initial", call("initial", self.model.initial, n, rng), n, None)
        if not all_finite(members):
            raise InputError("The model's initial(n, rng) returned NaN or infinite values.")
        memory: Memory = {}
        return State(0, self.model.t0, self.domain(members, memory).admitted(members, rng), memory)

    def ensemble(self, state: State) -> Array:
        """Equally weighted members (n, d) of a state."""
        return equally_weighted(state.members, state.memory.get(WEIGHTS))

    def advance(self, state: State, time: float, row: Array) -> tuple[State, Cycle]:
        """Forecast to `time` and assimilate `row` (p,), in which NaN means missing.

        `state` is left as it was, so it is still whole after an error or an interruption.
        """
        k = state.k + 1
        memory = {name: values.copy() for name, values in state.memory.items()}
        costs: dict[str, float] = {}
        if state.time is not None and time > state.time:
            forecast = self._forecaster(state.members, state.time, time, k)
            if self._looks_back:
                record_interval(memory, state.members, k, state.time, time, forecast.sources)
                costs["simulations"] = 1.0
        else:
            forecast = Forecast(state.members, 0, None)
        rng = generator(self.seed, Stream.UPDATE, k)
        domain = self.domain(forecast.members, memory)
        members = domain.admitted(require_finite(forecast.members), rng)
        if forecast.sources is not None and WEIGHTS in memory:
            memory[WEIGHTS] = memory[WEIGHTS][forecast.sources] / memory[WEIGHTS][forecast.sources].sum()
        prior_weights = memory.get(WEIGHTS)

        predicted_rows = draw_observations(self.model, members, time, len(row), rng)
        predicted = Marginals(predicted_rows, prior_weights, self._observed_periods(len(row)))
        set_aside = screen(row, predicted, memory) if self.screen else np.zeros(len(row), dtype=bool)
        used_row = np.where(set_aside, np.nan, row) if self.screen else row
        observation = self.observation(time, used_row, predicted_rows, domain)

        details: dict[str, float] = {}
        term = 0.0
        if len(observation.values):
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    updated, details = self._update(domain.unwrapped(members, prior_weights), observation, memory, rng)
            except np.linalg.LinAlgError as error:
                raise Diverged(f"the update broke down ({error})") from error
            from_filter = details.get("log_likelihood", np.nan)
            own_rng = functools.partial(generator, self.seed, Stream.EVIDENCE, k)
            term = log_likelihood_term(members, prior_weights, observation, from_filter, memory, own_rng)
            members = domain.admitted(require_finite(updated), rng, forecast=members)
        if self.screen and set_aside.any():
            term += set_aside_term(row, set_aside, predicted)
        details = {**costs, **details, "log_likelihood": term, "draws": observation.draws / len(members)}
        posterior = Marginals(members, memory.get(WEIGHTS), domain.periods)
        # A built-in system has no angles, constants or categories.
        if self.max_failed is not None:
            details |= symptoms.undeclared_angle("state", forecast.members, domain.periods)
            details |= symptoms.undeclared_angle("observed", predicted_rows, predicted.periods)
            details |= symptoms.runaway_constant(state.members, forecast.members, posterior, memory)
            details |= symptoms.certain_category(members, posterior)
        state = State(k, time, members, memory)
        return state, Cycle(
            k, time, forecast, prior_weights, predicted, row, set_aside, observation, state, posterior, details
        )

    def _update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        if not self._looks_back:
            return self.filter.update(members, observation, memory, rng)
        past = Past(memory, members, self._forecaster, observation.domain, rng)
        updated, details = cast(LooksBack, self.filter).update(members, observation, memory, rng, past)
        past.store(memory)
        costs = {"simulations": 1 + past.spent, "failed_reruns": past.failures} if past.new_intervals else {}
        return Update(updated, details | costs)


def require_finite(members: Array) -> Array:
    # The sum of squares is the quicker test, and nearly always settles it.
    if not (np.vdot(members, members) < LARGEST_STATE or np.abs(members).max() < LARGEST_STATE):
        raise Diverged("the members are no longer finite")
    return members
