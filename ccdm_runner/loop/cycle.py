"""The one forecast-and-update loop. It never sees a truth."""

import contextlib
import copy
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from ccdm_runner.arrays import Array, Generator, Stream, generator
from ccdm_runner.errors import Diverged
from ccdm_runner.filters.protocol import ANCESTORS, WEIGHTS, Filter, LooksBack, Memory, Update
from ccdm_runner.loop import symptoms
from ccdm_runner.loop.noise_checks import checked_fills
from ccdm_runner.loop.screening import screen
from ccdm_runner.loop.set_aside import log_density_of_set_aside
from ccdm_runner.model.calls import draw_observations
from ccdm_runner.model.censored_values import censored_sides
from ccdm_runner.model.correlated_errors import (
    CarriedErrors,
    augmented_model,
    correlated_columns,
    residual_errors,
    time_since_last_values,
    with_errors,
)
from ccdm_runner.model.declarations import listed_names, periods
from ccdm_runner.model.definition import Model, declared_measurement
from ccdm_runner.model.domain import Domain
from ccdm_runner.numerics.marginals import Marginals
from ccdm_runner.observation.predictive import row_log_likelihood
from ccdm_runner.observation.row import Observation
from ccdm_runner.observation.sampler import NoiseRecord, Sampler
from ccdm_runner.propagation.forecast import Forecast, Forecaster
from ccdm_runner.propagation.propagator import Propagator
from ccdm_runner.propagation.trajectories import Trajectories, record_interval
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
    #: What the members hold beyond their numbers. A state from a checkpoint has none.
    propagator: Propagator | None = None
    #: If members failed at the start: what the first cycle is to report.
    mended_start: Forecast | None = None

    @property
    def ensemble(self) -> Array:
        """Equally weighted members (n, d)."""
        return equally_weighted(self.members, self.memory.get(WEIGHTS))

    @property
    def updated_members(self) -> Array:
        """The members as the filter left them: with their correlated measurement errors, if they carry any."""
        return with_errors(self.members, CarriedErrors(self.memory).updated)

    def close(self) -> None:
        if self.propagator:
            self.propagator.close()


@dataclass
class Cycle:
    """What happened in one cycle, for the collectors. What only they need is worked out when they ask."""

    k: int
    time: float
    forecast: Forecast
    #: The weights (n,) of the forecast's members, or None if they are equal.
    forecast_weights: Array | None
    #: The forecast of the observation. It has no members where nothing was drawn.
    predicted: Marginals
    #: The observation (p,) as given, which of its components were set aside, and what was left of it.
    row: Array
    set_aside: Array
    observation: Observation
    #: After the update.
    state: State
    details: dict[str, float]
    domain: Domain
    #: Where the update resampled, the index (n,) in the forecast of each member.
    ancestors: Array | None = None
    #: The correlated measurement errors (n, c) that the forecast's members carried, if the model has any.
    forecast_errors: Array | None = None

    @functools.cached_property
    def posterior(self) -> Marginals:
        return Marginals(self.state.members, self.state.memory.get(WEIGHTS), self.domain.periods)

    @property
    def members(self) -> Array:
        """Equally weighted members (n, d) after the update."""
        return self.state.ensemble


@dataclass(frozen=True)
class Loop:
    """One filter on one model. `max_failed` and `threads` are the `Forecaster`'s."""

    model: Model
    filter: Filter
    seed: int
    screen: bool = False
    max_failed: float = 0.0
    executor: Executor | None = None
    threads: int = 1
    #: A built-in system needs no audit, and fails only on members that a filter has blown up.
    built_in: bool = False
    #: Without them a cycle only forecasts, updates and gives its `log_likelihood`, as a fit's runs need.
    diagnostics: bool = True
    #: Whether `observe` may be given a stand-in for `rng`, to recognise its noise.
    may_recognise_noise: bool = True

    def __getstate__(self) -> dict[str, Any]:
        """Without the caches, which cannot be sent to a worker."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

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
        return Forecaster(self.model, self.seed, self.max_failed, self.executor, self.threads, self.built_in)

    @functools.cached_property
    def _looks_back(self) -> bool:
        return getattr(self.filter, "looks_back", False) is True

    @functools.cached_property
    def _has_correlated_errors(self) -> bool:
        measurement = declared_measurement(self.model)
        return measurement is not None and measurement.noise.is_correlated

    def observation(
        self, time: float, row: Array, predicted_rows: Array, domain: Domain, model: Model | None = None
    ) -> Observation:
        """`model` takes the place of the loop's own where members carry their measurement errors."""
        angles = self._observed_periods(len(row))
        observation = Observation(model or self.model, time, row, predicted_rows, self._constants, domain, angles)
        observation.may_recognise_noise = self.may_recognise_noise
        return observation

    def domain(self, members: Array, memory: Memory) -> Domain:
        """The states' domain. Angles keep the model's convention: they are signed once it has given a negative one."""
        domain = self._domain(members.shape[1])
        if domain.periods is None:
            return domain
        memory["signed_angles"] = np.logical_or(memory.get("signed_angles", False), (members < 0).any(axis=0))
        return domain.in_turn(memory["signed_angles"])

    def start(self, n: int) -> State:
        """The caller must close it, which also closes every later state of the run."""
        rng, memory = generator(self.seed, Stream.FORECAST, 0), Memory()
        start = self._forecaster.start(n, rng)
        state = State(0, self.model.t0, start.members, memory, start.propagator, start if start.replaced else None)
        with contextlib.ExitStack() as on_error:
            on_error.callback(state.close)
            state.members = self.domain(start.members, memory).admitted(start.members, rng)
            on_error.pop_all()
        return state

    def advance(self, state: State, time: float, row: Array) -> tuple[State, Cycle]:
        """Forecast to `time` and assimilate `row` (p,), in which NaN means missing.

        `state` is left as it was, so it is still whole after an error or an interruption.
        """
        k = state.k + 1
        memory = {name: values.copy() for name, values in state.memory.items()}
        forecast, details = self._forecast(state, time, len(row), memory)
        weights, rng = memory.get(WEIGHTS), generator(self.seed, Stream.UPDATE, k)
        domain = self.domain(forecast.members, memory)
        members = domain.admitted(require_finite(forecast.members), rng)
        domain = domain.with_categories_of(members)

        errors = self._carried_errors(memory, len(members), len(row))
        model, seen, seen_domain = self.model, with_errors(members, errors), domain
        if errors is not None:
            model = augmented_model(model, members.shape[1], time_since_last_values(memory, time, len(row)))
            seen_domain = domain.with_free_states(errors.shape[1])

        needs_draws = self.diagnostics or self.screen or getattr(self.filter, "uses_draws", True)
        draws = draw_observations(model, seen, time, len(row), rng) if needs_draws else np.empty((0, len(row)))
        predicted = Marginals(draws, weights, self._observed_periods(len(row)))
        set_aside = self._set_aside(row, time, predicted, memory)
        used = np.where(set_aside, np.nan, row) if self.screen else row
        observation = self.observation(time, used, draws, seen_domain, model)

        ancestors, propagator = None, forecast.propagator
        observation.forecast, observation.can_move_members = seen, propagator is None or propagator.writable
        if len(observation.values):
            updated, of_update = self._update(seen_domain.unwrapped(seen, weights), observation, memory, rng)
            details |= of_update
            if "log_likelihood" not in details:
                details["log_likelihood"] = self._log_likelihood(seen, weights, observation, memory, k)
            if (ancestors := memory.pop(ANCESTORS, None)) is not None and propagator:
                propagator = propagator.resampled(ancestors)
            if observation.can_move_members:
                seen = seen_domain.admitted(require_finite(updated), rng)
            elif ancestors is not None:
                seen = seen[ancestors]
        members = seen if errors is None else self._without_errors(seen, observation, memory)
        details.setdefault("log_likelihood", 0.0)
        if self.screen and set_aside.any():
            details["log_likelihood"] += log_density_of_set_aside(row, set_aside, predicted)

        after = State(k, time, members, memory, propagator)
        cycle = Cycle(
            k,
            time,
            forecast,
            weights,
            predicted,
            row,
            set_aside,
            observation,
            after,
            details,
            domain,
            ancestors,
            errors,
        )
        if self.diagnostics:
            details["draws"] = observation.draws / len(members)
            details |= {} if self.built_in else _symptoms(state, cycle)
        return after, cycle

    def _set_aside(self, row: Array, time: float, predicted: Marginals, memory: Memory) -> Array:
        """Which values (p,) are not used. One that the declared noise cannot give is refused, unless it is a fill."""
        # A limit may lie anywhere, however good the forecast is.
        measured = row if (sides := censored_sides(self.model, time)) is None else np.where(sides, np.nan, row)
        set_aside = screen(measured, predicted, memory) if self.screen else np.zeros(len(row), dtype=bool)
        if measurement := declared_measurement(self.model):
            names = listed_names("observed_names", self.model.observed_names) or []
            names = names if len(names) == len(row) else []
            set_aside = set_aside | checked_fills(measurement, row, time, self.screen, lambda: f"at t={time:g}", names)
        return set_aside

    def _carried_errors(self, memory: Memory, n: int, p: int) -> Array | None:
        """The forecast members' last measurement errors (n, c). None unless the model declares correlated ones."""
        if not self._has_correlated_errors:
            return None
        last = CarriedErrors(memory).last
        return np.zeros((n, len(correlated_columns(self.model, p)))) if last is None else last

    def _without_errors(self, updated: Array, observation: Observation, memory: Memory) -> Array:
        """The states (n, d) of members that carry errors. The errors go into `memory`, renewed by this row."""
        carried, row = CarriedErrors(memory), observation.row
        members, errors = np.hsplit(updated, [-len(correlated_columns(self.model, len(row)))])
        carried.updated, carried.last = errors, residual_errors(self.model, members, row, observation.time, errors)
        earlier = -np.inf if carried.times is None else carried.times
        carried.times = np.where(np.isnan(row), earlier, observation.time)
        return np.ascontiguousarray(members)

    def _forecast(self, state: State, time: float, p: int, memory: Memory) -> tuple[Forecast, dict[str, float]]:
        """The forecast and its details. The weights, errors and trajectories in `memory` follow the members."""
        if state.time is None or time <= state.time:
            return _with_start(Forecast(state.members, 0, None, None, state.propagator), state), {}
        forecast = _with_start(self._forecaster(state.members, state.time, time, state.k + 1, state.propagator), state)
        if forecast.sources is not None and WEIGHTS in memory:
            memory[WEIGHTS] = memory[WEIGHTS][forecast.sources] / memory[WEIGHTS][forecast.sources].sum()
        carried = CarriedErrors(memory)
        if forecast.sources is not None and carried.last is not None:
            carried.last = carried.last[forecast.sources]
        if not self._looks_back:
            return forecast, {}
        start = with_errors(state.members, self._carried_errors(memory, len(state.members), p))
        record_interval(memory, start, state.k + 1, state.time, time, forecast.sources)
        return forecast, {"simulations": 1.0}

    def _update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                if not self._looks_back:
                    return self.filter.update(members, observation, memory, rng)
                past = Trajectories(memory, members, self._forecaster, observation.domain, rng)
                if self._has_correlated_errors:
                    past.carry(len(correlated_columns(self.model, len(observation.row))))
                updated, details = cast(LooksBack, self.filter).update(members, observation, memory, rng, past)
        except np.linalg.LinAlgError as error:
            raise Diverged(f"the update broke down ({error})") from error
        past.store(memory)
        costs = {"simulations": 1 + past.spent, "failed_reruns": past.failures} if past.new_intervals else {}
        return Update(updated, details | costs)

    def _log_likelihood(
        self, members: Array, weights: Array | None, observation: Observation, memory: Memory, k: int
    ) -> float:
        """With random numbers and a count of draws of its own, so that the filter's do not depend on it."""
        rng = generator(self.seed, Stream.EVIDENCE, k)
        return row_log_likelihood(Sampler(members, copy.copy(observation), NoiseRecord(memory), rng), weights)


def _with_start(forecast: Forecast, state: State) -> Forecast:
    if not (start := state.mended_start):
        return forecast
    return forecast._replace(replaced=forecast.replaced + start.replaced, failure=start.failure)


def _symptoms(before: State, cycle: Cycle) -> dict[str, float]:
    forecast, observation = cycle.forecast.members, cycle.observation
    has_moved = before.time is not None and cycle.time > before.time
    return {
        **symptoms.undeclared_angle("state", forecast, cycle.domain.periods),
        **symptoms.undeclared_angle("observed", observation.predicted_rows, observation.periods),
        **symptoms.runaway_constant(before.members, forecast, has_moved, cycle.posterior, cycle.state.memory),
        **symptoms.certain_category(cycle.state.members, cycle.posterior),
        **(cycle.state.propagator.details() if cycle.state.propagator else {}),
        **(symptoms.first_collapse(forecast, cycle.posterior) if cycle.k == 1 else {}),
    }


def require_finite(members: Array) -> Array:
    # The sum of squares is the quicker test, and nearly always settles it.
    if not (np.vdot(members, members) < LARGEST_STATE or np.abs(members).max() < LARGEST_STATE):
        raise Diverged("the members are no longer finite")
    return members
