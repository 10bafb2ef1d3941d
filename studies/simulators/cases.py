"""Each simulator's run, for one seed, and its distance from an independent answer."""

import dataclasses
import functools
import math
import os
import runpy
import shutil
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

from ccdm_runner import Model, Result, assimilate, fit, per_member
from ccdm_runner.arrays import Array, Generator
from ccdm_runner.model.definition import underlying
from ccdm_runner.runs.model_file.loading import load_model
from studies.simulators import bare, linear, queue

EXAMPLES, MODELS = Path(__file__).parents[2] / "examples", Path(__file__).with_name("models")
T = TypeVar("T")


class Bench(NamedTuple):
    #: Scratch space, which has the study's model files and any files that were given for it.
    folder: Path
    n: int
    rows: int


class Measured(NamedTuple):
    model_file: Path
    error: float
    #: CPU seconds of the whole run, and of the same calls on the bare simulator.
    seconds: float
    bare_seconds: float
    steps: int
    #: The same error of what the run is compared with, if that is not exact.
    baseline: float = np.nan


def timed(function: Callable[..., T], *arguments: Any, **named: Any) -> tuple[T, float]:
    """With the CPU time of child processes."""

    def now() -> float:
        return time.process_time() + os.times().children_user + os.times().children_system

    started = now()
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **named), now() - started


def _filtered(file: Path, data: Any, times: Array | None, n: int, seed: int, **named: Any) -> tuple[Result, float]:
    return timed(assimilate, load_model(file).model, data, times, n=n, seed=seed, progress=False, **named)


def _against_kalman(
    file: Path, system: linear.LinearSystem, bench: Bench, seed: int, run_bare: Callable[[int, Array], None]
) -> Measured:
    data, times = system.observations(bench.rows, seed), np.arange(float(bench.rows))
    result, seconds = _filtered(file, data, times, bench.n, seed)
    miss = system.kalman(data).miss(result.mean)
    return Measured(file, miss, seconds, timed(run_bare, bench.n, times)[1], bench.n * (bench.rows - 1))


def tanks(version: int, interface: str, bench: Bench, seed: int) -> Measured:
    folder = bench.folder / f"tanks-{version}-{interface}"
    if not folder.exists():
        shutil.copytree(EXAMPLES / "tanks", folder)
        runpy.run_path(str(folder / "build.py"))["build"](folder / "tanks.fmu", version, [interface])
    data, times = linear.tank_data(bench.rows, seed), np.arange(float(bench.rows))
    result, seconds = _filtered(folder / "model.py", data, None, bench.n, seed)
    miss = linear.tanks().kalman(data[["outflow"]].to_numpy()).miss(result.mean)
    # Model exchange has no bare counterpart: the solver is the importer's.
    alone = np.nan
    if interface == "CoSimulation":
        alone = timed(bare.fmu, folder / "tanks.fmu", ["upper", "lower"], bench.n, times)[1]
    return Measured(folder / "model.py", miss, seconds, alone, bench.n * (bench.rows - 1))


def _against_particles(
    file: Path,
    unit: Path,
    times: Array,
    bench: Bench,
    seed: int,
    start: Callable[..., Array],
    euler: Callable[..., Array],
) -> Measured:
    """A Reference FMU, whose equations and Euler steps are written again in NumPy for 50,000 particles."""
    model, rng, interval = load_model(file).model, np.random.default_rng(seed), times[1] - times[0]
    adapter, deviation = underlying(model.simulator), np.sqrt(model.noise_covariance)  # type: ignore[arg-type]
    (noise,) = adapter.noise.values()
    truth, particles, data, moments = start(1, rng), start(50_000, rng), [], []
    for time_now in times:
        data.append(rng.normal(truth[0, 0], deviation))
        weights = stats.norm.pdf(data[-1], particles[:, 0], deviation)
        particles = rng.choice(particles, len(particles), p=weights / weights.sum())
        moments.append((particles.mean(axis=0), particles.std(axis=0)))
        truth, particles = (euler(x, time_now, time_now + interval) for x in (truth, particles))
        for x in truth, particles:
            x[:, 1] += rng.normal(0, noise * np.sqrt(interval), len(x))
    result, seconds = _filtered(file, data, times, bench.n, seed)
    mean, sd = np.swapaxes(moments, 0, 1)
    miss = linear.Filtered(mean, sd.clip(min=1e-9), np.nan).miss(result.mean)
    alone = timed(bare.fmu, unit, list(adapter.states), bench.n, times)[1]
    return Measured(file, miss, seconds, alone, bench.n * (len(times) - 1))


def _steps_between(t0: float, t1: float, step: float) -> int:
    """An FMU's internal steps count from time 0, and one that a row interrupts is finished in the next interval."""
    return math.floor(t1 / step + 1e-6) - math.floor(t0 / step + 1e-6)


def van_der_pol(bench: Bench, seed: int) -> Measured:
    def euler(x: Array, t0: float, t1: float) -> Array:
        a, b = x.T
        for _ in range(_steps_between(t0, t1, 0.01)):
            a, b = a + 0.01 * b, b + 0.01 * ((1 - a * a) * b - a)
        return np.column_stack([a, b])

    def start(n: int, rng: Generator) -> Array:
        return rng.normal([2, 0], 0.5, (n, 2))

    files = bench.folder / "van_der_pol.py", bench.folder / "VanDerPol.fmu"
    return _against_particles(*files, np.arange(bench.rows) / 4, bench, seed, start, euler)


def bouncing_ball(bench: Bench, seed: int) -> Measured:
    def euler(x: Array, t0: float, t1: float) -> Array:
        h, v = x.T
        for _ in range(_steps_between(t0, t1, 0.001)):
            h, v = h + 0.001 * v, v - 0.00981
            bounces = (h <= 0) & (v < 0)
            h, v = np.where(bounces, 0, h), np.where(bounces, -0.7 * v, v)
        return np.column_stack([h, v])

    def start(n: int, rng: Generator) -> Array:
        return np.column_stack([rng.uniform(2, 3, n), np.zeros(n)])

    files = bench.folder / "bouncing_ball.py", bench.folder / "BouncingBall.fmu"
    return _against_particles(*files, np.arange(bench.rows) / 16, bench, seed, start, euler)


def chain(bench: Bench, seed: int) -> Measured:
    return _against_kalman(
        MODELS / "chain.py", linear.chain(), bench, seed, lambda *size: bare.sbml(MODELS / "chain.xml", *size)
    )


def boehm(bench: Bench, seed: int) -> Measured:
    file, data = bench.folder / "boehm.py", pd.read_csv(bench.folder / "boehm.csv")
    best = (0.0269825, 1.00068e-5, 0.00617023, 0.0163679, 97749.4, 15766.5, 3.85261, 6.59148, 3.15271)
    parameters = dict(zip(load_model(file).model.parameter_priors or (), best, strict=True))
    result, seconds = _filtered(file, data, None, bench.n, seed, parameters=parameters)
    alone = timed(bare.sbml, bench.folder / "boehm.xml", bench.n, data["time"].to_numpy())[1]
    return Measured(file, abs(result.summary["log_likelihood"] + 138.222), seconds, alone, bench.n * (len(data) - 1))


def reservoir(bench: Bench, seed: int) -> Measured:
    cls = runpy.run_path(str(MODELS / "reservoir_bmi.py"))["Reservoir"]

    def run_bare(n: int, times: Array) -> None:
        bare.bmi(cls, None, "storage", np.ones(1), n, times)

    return _against_kalman(MODELS / "reservoir.py", linear.reservoir(), bench, seed, run_bare)


def hillslope(bench: Bench, seed: int) -> Measured:
    """Diffusion is linear, so Landlab itself gives Kalman's matrix: a column from each unit vector."""
    from landlab.bmi import wrap_as_bmi
    from landlab.components import LinearDiffuser

    cls, config, height = wrap_as_bmi(LinearDiffuser), str(MODELS / "hillslope.yaml"), "topographic__elevation"
    units, images = np.eye(36), np.empty((36, 36))
    for unit, image in zip(units, images, strict=True):
        model = cls()
        model.initialize(config)
        model.set_value(height, unit)
        model.update_until(1.0)
        model.get_value(height, image)
    system = linear.LinearSystem(
        images.T, lambda t: 0.0, 0.1, units[[7, 10, 15, 20, 25, 28]], 0.1, np.full(36, 5.0), 1.0
    )

    def run_bare(n: int, times: Array) -> None:
        bare.bmi(cls, config, height, system.start, n, times)

    return _against_kalman(MODELS / "hillslope.py", system, bench, seed, run_bare)


def step_response(times: Array, resistance: Any, inductance: Any) -> Array:
    """The voltage across the capacitor of examples/circuit, in closed form."""
    damping = resistance / (2 * inductance)
    frequency = np.sqrt(1 / (1e-6 * inductance) - damping**2 + 0j)
    swing = np.cos(frequency * times) + damping * times * np.sinc(frequency * times / np.pi)
    return 1 - (np.exp(-damping * times) * swing).real


def circuit_data(seed: int) -> pd.DataFrame:
    times = np.arange(1, 41) * 5e-5
    return pd.DataFrame(
        {"time": times, "voltage": np.random.default_rng(seed).normal(step_response(times, 35, 0.012), 0.03)}
    )


def circuit(bench: Bench, seed: int) -> Measured:
    """The exact posterior is summed on a grid."""
    file, data = EXAMPLES / "circuit/model.py", circuit_data(seed)
    model = load_model(file).model
    counted = mock.Mock(side_effect=model.simulate)
    model = dataclasses.replace(model, simulate=lambda times, rng, parameters: counted(times, rng, parameters))
    fitted, seconds = timed(fit, model, data, seed=seed, progress=False)
    resistances, inductances = np.meshgrid(np.linspace(25, 45, 201), np.linspace(0.011, 0.013, 201))
    grid = {"resistance": resistances, "inductance": inductances}
    voltages = step_response(data["time"].to_numpy()[:, None, None], **grid)
    logs = stats.norm.logpdf(data["voltage"].to_numpy()[:, None, None], voltages, 0.03).sum(axis=0)
    logs += sum(prior.logpdf(grid[name]) for name, prior in (model.parameter_priors or {}).items())
    weights = np.exp(logs - logs.max())
    means = {name: np.average(values, weights=weights) for name, values in grid.items()}
    deviations = {name: np.sqrt(np.average((grid[name] - means[name]) ** 2, weights=weights)) for name in grid}
    miss = max(abs(fitted.draws[name].mean() - means[name]) / deviations[name] for name in grid)
    launches = counted.call_count
    return Measured(
        file, miss, seconds, timed(bare.ngspice, file.with_name("filter.cir"), means, launches)[1], launches
    )


def agents(bench: Bench, seed: int) -> Measured:
    """The baseline is `sir` on a vector of every person's health, which one town is loaded with for each step."""
    file, times, rng = EXAMPLES / "agents/model.py", np.arange(float(bench.rows)), np.random.default_rng(seed)
    member = underlying(load_model(file).model.simulator)
    world, scratch, truth = member(rng), member(rng).town, []
    for _ in times:
        truth.append(world.read())
        world.town.step()
    data = rng.normal(np.array(truth)[:, 1], 3)

    @per_member
    def step(healths: Array, t0: float, t1: float, rng: Generator) -> list[int]:
        scratch.random.seed(int(rng.integers(2**31)))
        for person, health in zip(scratch.people, healths.tolist(), strict=True):
            person.health = int(health)
        scratch.step()
        return [person.health for person in scratch.people]

    flat = Model(
        lambda n, rng: np.array([[person.health for person in member(rng).town.people] for _ in range(n)]),
        step,
        observe_mean=lambda x, t: (x == 1).sum(axis=1),
        noise_covariance=3.0**2,
    )
    by_sir = timed(assimilate, flat, data, times, "sir", bench.n, seed, ensembles=True, progress=False)[0]
    counts = (np.asarray(by_sir.ensembles)[..., None] == np.arange(3)).sum(axis=2).mean(axis=1)
    copies = mock.Mock(side_effect=vars)
    # `deepcopy` asks a member for its state once for each copy.
    with mock.patch.object(member, "__getstate__", lambda self: copies(self)):
        result, seconds = _filtered(file, data, times, bench.n, seed)
    alone = timed(bare.members, member, bench.n, times, copies.call_count)[1]
    errors = (float(np.sqrt(np.mean((mean - truth) ** 2))) for mean in (result.mean, counts))
    return Measured(file, next(errors), seconds, alone, bench.n * (bench.rows - 1), next(errors))


def clinic(bench: Bench, seed: int) -> Measured:
    """The bare loop only advances each member, so the overhead is mostly that of copying by replay."""
    file, data, times = EXAMPLES / "clinic/model.py", queue.observations(bench.rows, seed), np.arange(bench.rows + 1.0)
    result, seconds = _filtered(file, data, times[1:], bench.n, seed)
    member = functools.partial(underlying(load_model(file).model.simulator), parameters={"arrivals": queue.ARRIVALS})
    alone = timed(bare.members, member, bench.n, times)[1]
    return Measured(file, queue.filtered(data).miss(result.mean), seconds, alone, bench.n * bench.rows)


def drive_cycle(rows: int) -> pd.Series:
    """Amperes drawn from the cell in each minute."""
    minutes = np.arange(rows)
    return pd.Series(np.select([minutes % 12 < 5, minutes % 12 < 9], [4.0, 1.5], -1.0), 60.0 * minutes, name="current")


def battery(bench: Bench, seed: int) -> Measured:
    """The truth is PyBaMM's own run of an experiment. The baseline counts charge from the prior's mean."""
    file, rng, current = EXAMPLES / "battery/model.py", np.random.default_rng(seed), drive_cycle(bench.rows)
    cell = underlying(load_model(file).model.simulator)  # turns off PyBaMM's telemetry before it is imported
    import pybamm

    values, start, times = pybamm.ParameterValues("Chen2020"), rng.uniform(0.6, 0.95), current.index.to_numpy()
    empty, full, *_ = pybamm.lithium_ion.get_min_max_stoichiometries(values)
    drawn = [0.0, *rng.normal(current.to_numpy()[:-1], 0.1)]
    steps = [pybamm.step.current(amperes, duration=60) for amperes in drawn]
    run = pybamm.Simulation(pybamm.lithium_ion.SPM(), experiment=pybamm.Experiment(steps), parameter_values=values)
    names = "Average negative particle stoichiometry", "Voltage [V]"
    negative, voltage = np.transpose(
        [[one[name].entries[-1] for name in names] for one in run.solve(initial_soc=start).cycles]
    )
    truth = (negative - empty) / (full - empty)
    result, seconds = _filtered(file, rng.normal(voltage, 0.02), times, bench.n, seed, inputs=current)
    per_ampere = (truth[0] - truth[-1]) / sum(drawn)
    counted = 0.775 - per_ampere * np.cumsum([0, *current.to_numpy()[:-1]])
    alone = timed(bare.members, cell, bench.n, times, inputs={"current": SimpleNamespace(at=current.at.__getitem__)})[1]
    errors = (float(np.sqrt(np.mean((charge - truth) ** 2))) for charge in (result.mean[:, 0], counted))
    return Measured(file, next(errors), seconds, alone, bench.n * (bench.rows - 1), next(errors))
