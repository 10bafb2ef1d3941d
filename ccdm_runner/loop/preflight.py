"""Checks that a model, a filter and the data go together, before any long work."""

import contextlib
import dataclasses
import re
from concurrent.futures import Executor

import numpy as np

from ccdm_runner.arrays import Array, Stream, generator
from ccdm_runner.data.series import Clock, Series
from ccdm_runner.errors import InputError, ModelError
from ccdm_runner.filters.adaptive import Adaptive
from ccdm_runner.filters.climatology import Climatology
from ccdm_runner.filters.protocol import Filter, require_offered
from ccdm_runner.filters.sir import SIR
from ccdm_runner.introspection.audit import require_sound
from ccdm_runner.introspection.observed_places import require_size
from ccdm_runner.loop.cycle import Loop
from ccdm_runner.model.calls import draw_observations
from ccdm_runner.model.coordinates import checked_coordinates, has_coordinates
from ccdm_runner.model.definition import Model, restarts, state_names
from ccdm_runner.propagation.forecast import Forecaster

# Few enough to be cheap, and an unlikely d or p, so that a transposed result shows.
TRIAL_MEMBERS = 7


def trial_members(model: Model, filter: Filter) -> Array:
    try:
        if model.state_grid:
            require_size(model)
        with contextlib.closing(Loop(model, filter, seed=0, max_failed=1.0).start(TRIAL_MEMBERS)) as start:
            assert start.propagator
            _require_suited(filter, model, start.propagator.writable)
            return start.members
    except ModelError as error:
        raise InputError(_without_count(error)) from error.__cause__


def can_weight(filter: Filter) -> bool:
    """Whether the filter can do without moving members."""
    return isinstance(filter, Adaptive | SIR | Climatology)


def _require_suited(filter: Filter, model: Model, writable: bool) -> None:
    if not writable and not can_weight(filter):
        kind = "The runs of simulate" if model.simulate else "Members without write(values)"
        way_on = "To learn the model's parameters, fit it." if model.simulate else "Or give the members write."
        raise InputError(
            f"{kind} can only be weighted, and {type(filter).__name__} would move them.\n"
            f"Use the filter adaptive or sir. {way_on}"
        )
    if not restarts(model) and getattr(filter, "looks_back", False):
        raise InputError(
            f"With these settings, {type(filter).__name__} simulates earlier intervals again, which needs a model "
            "with initial and step.\nUse the filter adaptive with its defaults."
        )


def require_correctable(model: Model, what: str) -> None:
    if model.simulate:
        raise InputError(
            f"{what} corrects a run on its way, but the model's simulate runs from start to end in one call.\n"
            "Learn its parameters with ccdm-fit, or fit in Python. To filter it, give the model a simulator or a step."
        )


def _without_count(error: ModelError) -> str:
    """How many of a trial's members failed means nothing to the user."""
    return re.sub(r"^\d+ of \d+ members failed.*\n", "", str(error))


def checked_dimensions(model: Model, filter: Filter, clock: Clock, series: Series | None) -> tuple[int, int]:
    """Try a user's model on a few members, without `step`, and return d and p."""
    require_offered(filter, model)
    first_time = float(clock.times[0])
    if model.t0 is not None and model.t0 > first_time:
        unit = f" (dates count as {clock.time_unit} since the first row)" if clock.origin is not None else ""
        raise InputError(f"The model's t0={model.t0:g} is after the first observation, at {first_time:g}{unit}.")
    try:
        loop = Loop(model, filter, seed=0)
        members = trial_members(model, filter)
        predicted = draw_observations(model, members, first_time, None, generator(0, Stream.TRIAL))
        d, p = members.shape[1], predicted.shape[1]
        state_names(model, d)
        if series is not None and series.layout and len(series.names) != p:
            raise InputError(
                f"The data have {len(series.names)} value(s) at each time, but the model's observe returns {p}.\n"
                f"It must return one for each of these, holes included: {series.layout}.\n"
                "observed_names in the model chooses among the variables or the stations."
            )
        if series is not None and len(series.names) != p:
            raise InputError(
                f"The data have {len(series.names)} observed column(s) ({', '.join(series.names[:8])}), but the "
                f"model's observe returns {p}: shape {predicted.shape} for {TRIAL_MEMBERS} members.\n"
                "Choose the columns with columns=[a,b], or name the time column with time=NAME."
            )
        if hasattr(filter, "local_workspace") and has_coordinates(model):
            checked_coordinates(model, d, p)
        observation = loop.observation(first_time, predicted[0], predicted, loop.domain(members, {}))
        # An input that the first row lacks may leave nothing to try.
        if "log_likelihood" in filter.needs and len(observation.values):
            observation.log_likelihood(members)
        if "observe_mean" in filter.needs:
            observation.mean(members)
        # An R that changes with the row may be undefined where the first row has no value.
        if "noise_covariance" in filter.needs and not callable(model.noise_covariance):
            observation.noise()
    except ModelError as error:
        raise InputError(str(error)) from error.__cause__
    return d, p


def _first_interval(model: Model, clock: Clock) -> list[float]:
    """Empty if there is none."""
    times = np.unique(np.append(clock.times[:2], [] if model.t0 is None else model.t0))
    return times[:2].tolist() if len(times) > 1 and not model.simulate else []


def require_sound_simulator(model: Model, filter: Filter, clock: Clock, executor: Executor | None = None) -> None:
    """Refuse a simulator that would give a wrong answer without a word. One that fails is left to the run."""
    if interval := _first_interval(model, clock):
        members = trial_members(model, filter) if restarts(model) else np.empty(0)
        require_sound(model, members, interval[0], interval[1], executor)


def try_step(model: Model, filter: Filter, clock: Clock, executor: Executor | None = None) -> None:
    """Also refuse a `step` that returns the wrong shape, or that fails for every one of a few members."""
    require_sound_simulator(model, filter, clock, executor)
    if not (restarts(model) and (times := _first_interval(model, clock))):
        return
    members = trial_members(model, filter)
    forecaster = Forecaster(dataclasses.replace(model, batches=1), 0, max_failed=1.0)
    # A simulation may be dear: start with the fewest members that can show a transposed result.
    few = 3 if members.shape[1] == 2 else 2
    for trial in (members[:few], members[few:]):
        try:
            forecaster(trial, times[0], times[1], 0)
            return
        except InputError:
            raise
        except ModelError as error:
            failure = error
    raise InputError(_without_count(failure)) from failure.__cause__
