"""The one forecast-and-update loop. It never sees a truth."""

from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from ccdm_runner.arrays import Array, Stream, generator
from ccdm_runner.errors import Diverged, InputError
from ccdm_runner.filters.protocol import Filter, Memory
from ccdm_runner.model import Model, limits
from ccdm_runner.scores.marginals import Marginals
from ccdm_runner.screening import screen
from ccdm_runner.simulation.calls import as_rows, call
from ccdm_runner.simulation.forecast import Forecast, Forecaster
from ccdm_runner.simulation.observation import Observation, draw_observations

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
    #: The forecast of the observation.
    predicted: Marginals
    #: The observation (p,) as given, and which of its components were set aside.
    row: Array
    set_aside: Array
    members: Array
    details: dict[str, float]


@dataclass(frozen=True)
class Loop:
    """One filter on one model. `max_failed` is the `Forecaster`'s."""

    model: Model
    filter: Filter
    seed: int
    screen: bool
    max_failed: float | None
    executor: Executor | None = None

    def start(self, n: int) -> State:
        drawn = call("initial", self.model.initial, n, generator(self.seed, Stream.FORECAST, 0))
        members = as_rows("initial", drawn, n, None)
        if not np.isfinite(members).all():
            raise InputError("The model's initial(n, rng) returned NaN or infinite values.")
        return State(0, self.model.t0, self._within_bounds(members))

    def advance(self, state: State, time: float, row: Array) -> tuple[State, Cycle]:
        """Forecast to `time` and assimilate `row` (p,), in which NaN means missing.

        `state` is left as it was, so it is still whole after an error or an interruption.
        """
        k = state.k + 1
        memory = {name: values.copy() for name, values in state.memory.items()}
        forecast = Forecast(state.members, 0, None)
        if state.time is not None and time > state.time:
            forecaster = Forecaster(self.model, self.seed, self.max_failed, self.executor)
            forecast = forecaster(state.members, state.time, time, k)
        members = self._within_bounds(_require_finite(forecast.members))

        rng = generator(self.seed, Stream.UPDATE, k)
        predicted_rows = draw_observations(self.model, members, time, len(row), rng)
        predicted = Marginals(predicted_rows)
        set_aside = np.zeros(len(row), dtype=bool)
        if self.screen:
            set_aside = screen(row, predicted, memory.setdefault("far_streak", np.zeros(len(row), dtype=int)))
        observation = Observation(self.model, time, np.where(set_aside, np.nan, row), predicted_rows)

        details: dict[str, float] = {}
        if len(observation.values):
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    members, details = self.filter.update(members, observation, memory, rng)
            except np.linalg.LinAlgError as error:
                raise Diverged(f"the update broke down ({error})") from error
            members = self._within_bounds(_require_finite(members))
        details = {**details, "draws": observation.draws / len(members)}
        return State(k, time, members, memory), Cycle(k, time, forecast, predicted, row, set_aside, members, details)

    def _within_bounds(self, members: Array) -> Array:
        """Reflect members at the bounds. Clipping alone would pile them up there, often where they stick."""
        bounds = limits(self.model, members.shape[1])
        if bounds is None:
            return members
        clipped = members.clip(*bounds)
        return (clipped + (clipped - members)).clip(*bounds)


def _require_finite(members: Array) -> Array:
    if not (members.min() > -LARGEST_STATE and members.max() < LARGEST_STATE):
        raise Diverged("the members are no longer finite")
    return members
