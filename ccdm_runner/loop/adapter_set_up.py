"""Tells an adapter what it cannot know of a run by itself: the data's times and their unit, the priors, the filter."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from ccdm_runner.data.series import TIME_UNITS, Clock
from ccdm_runner.introspection.audit import leaving_no_trace
from ccdm_runner.loop.cycle import Loop
from ccdm_runner.loop.preflight import can_weight
from ccdm_runner.model.adapter import Driving, MemberAdapter, ProgramAdapter, Writing, adapter_of
from ccdm_runner.model.binding import checked_priors, supplied, with_parameters
from ccdm_runner.model.definition import Model, start_time
from ccdm_runner.model.measurement import is_default
from ccdm_runner.model.priors import Value
from ccdm_runner.propagation.propagator import Setting

# A model that sets any of these has counted its states, so none may be added.
BY_STATE = ("state_names", "bounds", "state_periods", "state_coordinates", "state_grid", "distance")


def with_adapter_set_up(model: Model, parameters: Mapping[str, Value], loop: Loop, clock: Clock) -> Model:
    """The model, still open to other parameters, with its adapter ready for this run. Other models stay as they are."""
    adapter = adapter_of(model)
    if isinstance(adapter, ProgramAdapter) and model.simulate and model.parameter_priors:
        discrete = tuple(name for name, prior in checked_priors(model).items() if prior.pdf is None)
        return dataclasses.replace(model, simulate=supplied(model.simulate, whole_numbers=discrete))
    if not (isinstance(adapter, MemberAdapter) and model.simulator):
        return model
    driving = _tried_driving(with_parameters(model, parameters), adapter, loop, clock)
    driving = driving._replace(warnings=(*_about_time_unit(adapter, clock), *driving.warnings))
    model = dataclasses.replace(model, simulator=supplied(model.simulator, driving=driving))
    if driving.added_states:
        return dataclasses.replace(model, state_names=[label for _, label in adapter.labels(driving)])
    return model


def _tried_driving(model: Model, adapter: MemberAdapter, loop: Loop, clock: Clock) -> Driving:
    from ccdm_runner.introspection.adapter_trials import adapter_trials

    # A Tracker shows one row at a time, and must drive its members alike when it is loaded again at a later one.
    if len(clock.times) < 2 or (start := start_time(model, clock.times)) > clock.times[0]:
        return Driving()
    if len(times := np.unique(np.append(clock.times, start)).tolist()) < 2:
        return Driving()
    writings = tuple(one for one in adapter.other_writings if one is not Writing.NEVER or can_weight(loop.filter))
    with leaving_no_trace(model), adapter_trials(Setting(model, 0, loop.executor), adapter, times) as trials:
        return trials.chosen_driving(_knows_states_only_by_name(model), writings)


def _knows_states_only_by_name(model: Model) -> bool:
    measures_by_name = model.observed_names is not None and all(
        map(is_default, (model.observe, model.observe_mean, model.log_likelihood))
    )
    return measures_by_name and all(getattr(model, name) is None for name in BY_STATE)


def _about_time_unit(adapter: MemberAdapter, clock: Clock) -> list[str]:
    """A warning and no refusal, since some tools write a unit that the model's author never meant."""
    if adapter.time_unit is None or clock.origin is None:
        return []
    seconds = {name: length / np.timedelta64(1, "s") for name, length in TIME_UNITS.items()}
    declared = next((name for name in seconds if math.isclose(seconds[name], adapter.time_unit, rel_tol=1e-3)), None)
    if declared == clock.time_unit:
        return []
    unit = declared or f"units of {adapter.time_unit:g} seconds"
    remedy = f"Set time_unit={declared}." if declared else "Give the data's times as numbers in that unit."
    return [
        f"{adapter.label} declares that its time is in {unit}, but the data's times reach it in {clock.time_unit}. "
        f"Unless that declaration is mistaken, it runs at the wrong speed and the estimate is wrong. {remedy}"
    ]
