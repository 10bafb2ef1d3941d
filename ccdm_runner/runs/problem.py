"""From settings to the problem that a run solves: a model, and rows from a twin or a file."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

from ccdm_runner.data.series import Clock, Series, default_names
from ccdm_runner.errors import InputError
from ccdm_runner.estimation import Outputs, require_room
from ccdm_runner.filters.protocol import require_offered
from ccdm_runner.loop import preflight
from ccdm_runner.loop.cycle import Loop
from ccdm_runner.loop.problem import Problem, Size, set_up
from ccdm_runner.model.definition import Model, restarts, state_names
from ccdm_runner.model.inputs.preparation import GivenInputs
from ccdm_runner.runs.io.data_files import DataFiles
from ccdm_runner.runs.model_file.loading import load_model
from ccdm_runner.runs.posterior import load_posterior
from ccdm_runner.runs.reference import reference_numbers, require_reference_fits
from ccdm_runner.runs.settings import Settings
from ccdm_runner.support import catalogue
from ccdm_runner.support.validation import construct
from ccdm_runner.systems.sensors import Sensor
from ccdm_runner.systems.twin import Design, Twin, built_in_twin, samples_only


def build_problem(settings: Settings, series: Series | None = None, inputs: GivenInputs | None = None) -> Problem:
    """Also checks it, quickly: no member is simulated. `series` is None in a twin experiment.

    With a `posterior`, the problem's parameters are the medians of its draws.
    """
    return _built_in(settings) if settings.model is None else _users_own(settings, Path(settings.model), series, inputs)


def check_plan(plan: Sequence[Settings], data: DataFiles, try_models: bool) -> None:
    """Raise `InputError` for the first run that could not work. `try_models` simulates a few members."""
    untried = {settings.model for settings in plan if settings.model and try_models}
    for settings in {repr(settings.as_dict() | {"seed": 0}): settings for settings in plan}.values():
        problem = build_problem(settings, data.series(settings), data.inputs(settings))
        if settings.smooth and not settings.posterior:
            preflight.require_correctable(problem.model, "Smoothing")
        # Live members may crash, so they are tried where they will live, at the start of the run.
        if settings.model in untried and restarts(problem.model):
            untried.remove(settings.model)
            try:
                preflight.try_step(problem.model, settings.built_filter, problem.clock)
            except InputError as error:
                raise InputError(f"{error}\n(model={settings.model})") from None


def _built_in(settings: Settings) -> Problem:
    assert settings.system and settings.observation and settings.twin and settings.d and settings.K
    name, d = settings.system["name"], settings.d
    system = catalogue.build("system", settings.system)
    system.check_dimension(d)
    sensor, design = construct("observation", Sensor, settings.observation), construct("twin", Design, settings.twin)
    if not sensor.fits(name):
        raise InputError(
            f"observation={sensor.name} does not fit system={name}; it is for {', '.join(sensor.systems or ())}.\n"
            f"Allowed with {name}: {', '.join(_observations_for(name))}."
        )
    if len(design.start_mean) > d:
        raise InputError(f"twin.start_mean has {len(design.start_mean)} numbers, but d={d}.")
    require_reference_fits(settings)
    p = len(sensor.sites(d))
    size = Size(settings.N, settings.K, d, p, has_coordinates=not design.samples_only)
    _require_room(settings, size)

    twin = built_in_twin(system, sensor, design, d, settings.seed)
    model = samples_only(twin.model) if design.samples_only else twin.model
    require_offered(settings.built_filter, model)
    clock = Clock(twin.times(settings.K))
    _require_room(settings, size, clock)
    return Problem(
        _loop(settings, model),
        settings.N,
        clock,
        state_names(model, d),
        default_names(p),
        simulated_rows=functools.partial(twin.rows, settings.K),
        burn_in=settings.burn_in,
        informed_model=twin.model,
    )


def _observations_for(system: str) -> list[str]:
    return [
        name for name in catalogue.names("observation") if Sensor(**catalogue.read(f"observation/{name}")).fits(system)
    ]


def _users_own(settings: Settings, path: Path, series: Series | None, given: GivenInputs | None) -> Problem:
    model = load_model(path).model
    clock = series.clock if series else _twin_clock(settings, model, given)
    draws = load_posterior(settings.posterior).draws if settings.posterior else None
    try:
        fixed = settings.fixed_parameters
        parameters = draws.medians(model, fixed) | fixed if draws else settings.parameters
        problem = set_up(_loop(settings, model), settings.N, clock, series, given, parameters, settings.burn_in)
    except InputError as error:
        named = {"model": path, "data": settings.data, "posterior": settings.posterior}
        files = ", ".join(f"{key}={file}" for key, file in named.items() if file)
        raise InputError(f"{error}\n({files})") from None
    _require_room(settings, problem.size, clock, is_gridded=bool(problem.layout))
    if series:
        return problem
    assert settings.K
    return dataclasses.replace(
        problem, simulated_rows=functools.partial(_twin(settings, problem.model).rows, settings.K)
    )


def _twin(settings: Settings, model: Model) -> Twin:
    assert settings.twin
    return Twin(model, model, construct("twin", Design, settings.twin).interval, settings.seed)


def _twin_clock(settings: Settings, model: Model, given: GivenInputs | None) -> Clock:
    assert settings.K
    # Even the times of a huge K may not fit.
    _require_room(settings, Size(settings.N, settings.K, 1, 1))
    times = _twin(settings, model).times(settings.K)
    return dataclasses.replace(given.clock, times=times) if given else Clock(times)


def _loop(settings: Settings, model: Model) -> Loop:
    arguments = settings.built_filter, settings.seed, settings.screen, settings.max_failed
    return Loop(
        model, *arguments, threads=settings.threads, built_in=not settings.model, may_recognise_noise=settings.shortcuts
    )


def outputs_of(settings: Settings, is_gridded: bool) -> Outputs:
    """The estimates of a gridded model go to a file in each cycle, and none is kept."""
    estimates = settings.records_estimates and not is_gridded
    return Outputs(settings.forecast, settings.smooth, settings.ensembles, estimates, settings.forecast_to)


def _require_room(settings: Settings, size: Size, clock: Clock | None = None, is_gridded: bool = False) -> None:
    """Without a clock, the steps up to `forecast_to` are left out."""
    outputs = outputs_of(settings, is_gridded)
    outputs = outputs.with_steps_counted(clock) if clock else outputs
    # The estimates are copied once, to be written as tables.
    copies = 5 * (size.d + size.p) * (size.cycles * outputs.estimates + outputs.forecast)
    require_room(settings.built_filter, size, outputs, copies + reference_numbers(settings))
