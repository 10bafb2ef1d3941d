"""Members of the states, and draws of the observations, at a chunk of draws of the parameters.

They come by the way that gave the likelihood. Where that cannot give them, the problem's filter runs at each draw.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Generator, Stream, generator
from ccdm_runner.errors import Diverged, MissingInput, ModelError
from ccdm_runner.estimation import Outputs, estimate
from ccdm_runner.filters.protocol import WEIGHTS
from ccdm_runner.fitting.likelihood import particle
from ccdm_runner.fitting.likelihood.kalman import Gaussians, Kalman
from ccdm_runner.fitting.likelihood.parameter_sets import ParameterSets, intervals
from ccdm_runner.fitting.likelihood.paths import simulated
from ccdm_runner.introspection.audit import audit
from ccdm_runner.loop import collectors
from ccdm_runner.loop.collectors import FinishedCycle
from ccdm_runner.loop.cycle import Cycle
from ccdm_runner.loop.history import Record
from ccdm_runner.loop.problem import Problem
from ccdm_runner.model.definition import limits, restarts, start_time
from ccdm_runner.propagation.forecast import draw_start
from ccdm_runner.propagation.stack import Stack
from ccdm_runner.support.threads import on_threads
from ccdm_runner.weights import equally_weighted, resample_each_in_order

MOST_MEMBERS = 1000


class Members(NamedTuple):
    """Of one draw, at the data's rows and then at the forecast's: (rows, kept, d), and (rows, kept, p)."""

    states: Array
    predicted: Array
    #: (K, kept, d), if they are wanted and differ from the states.
    smoothed: Array | None = None
    warnings: tuple[str, ...] = ()


class Chunk(NamedTuple):
    #: For each draw; a failure is given as its message.
    draws: list[Members | str]
    #: How often one member was moved over one interval.
    simulations: int


def of_paths(runs: ParameterSets, stored: Array | None, kept: int, wanted: Outputs) -> Chunk:
    """Where the parameters fix the path, which is then its own smoothed one. `stored` (m, K, d) need no run."""
    problem, rng = runs.problem, generator(runs.seed, Stream.FIT, 0)
    times = _with_forecast(problem, wanted).clock.times

    def work(stack: Stack) -> Chunk:
        simulations = 0
        if stored is None:
            states, simulations = (paths := simulated(runs, stack, times)).states, int(paths.simulations.sum())
        elif wanted.forecast:
            later = simulated(runs, stack, times[-wanted.forecast :], (float(problem.clock.times[-1]), stored[:, -1]))
            states, simulations = np.concatenate([stored, later.states], axis=1), int(later.simulations.sum())
        else:
            states = stored
        predicted = [
            stack("observe", np.repeat(states[:, k, None], kept, axis=1), time, width=problem.size.p, rng=rng)
            for k, time in enumerate(times.tolist())
        ]
        draws = zip(states[:, :, None], np.stack(predicted, axis=1), strict=True)
        return Chunk([stack.failures.get(index) or Members(*draw) for index, draw in enumerate(draws)], simulations)

    return runs.stack().run(work)


def of_kalman(runs: ParameterSets, kept: int, wanted: Outputs) -> Chunk:
    whole, rng = _with_forecast(runs.problem, wanted), generator(runs.seed, Stream.FIT, 0)
    assert whole.series
    times, observed, bounds = whole.clock.times, whole.series.values, limits(whole.model, whole.size.d)

    def drawn(law: Gaussians) -> Array:
        members = law.mean[:, None] + rng.standard_normal((len(runs), kept, law.root.shape[1])) @ law.root
        return members if bounds is None else members.clip(*bounds)

    def work(stack: Stack, keep: Callable[[Array, Array, float], None]) -> int:
        kalman = Kalman(runs, stack)
        for row, time in zip(kalman.rows(times, observed), times.tolist(), strict=False):
            keep(drawn(row.filtered), drawn(row.forecast), time)
            # The draws of `keep` are no sign that the model is not linear.
            stack.random_functions.clear()
        return int(kalman.simulations.sum())

    return _side_by_side(runs, kept, wanted, rng, work)


def of_particles(runs: ParameterSets, kept: int, wanted: Outputs) -> Chunk:
    rng, shape = generator(runs.seed, Stream.FIT, 0), (len(runs), runs.estimator.n, -1)

    def drawn(members: Array, weights: Array | None) -> Array:
        members = members.reshape(shape)
        if weights is not None:
            members = resample_each_in_order(members, weights.reshape(shape[:2]), rng)
        chosen = ((rng.random((len(runs), 1)) + np.arange(kept)) * (shape[1] / kept)).astype(int)
        return np.take_along_axis(members, chosen[..., None], axis=1)

    def work(stack: Stack, keep: Callable[[Array, Array, float], None]) -> int:
        def watch(cycle: Cycle) -> None:
            after = drawn(cycle.state.members, cycle.state.memory.get(WEIGHTS))
            keep(after, drawn(cycle.forecast.members, cycle.forecast_weights), cycle.time)

        terms = particle.stacked(dataclasses.replace(runs, problem=_with_forecast(runs.problem, wanted)), stack, watch)
        stack.end(terms.unsettled)
        return int(terms.simulations.sum())

    return _side_by_side(runs, kept, wanted, rng, work)


def _side_by_side(runs: ParameterSets, kept: int, wanted: Outputs, rng: Generator, work: Callable[..., int]) -> Chunk:
    """`work` goes through the rows, and hands the members (m, kept, d) after and before each to its second argument."""

    def recorded(stack: Stack) -> tuple[dict[int, Members | str], int]:
        states, predicted = [], []

        def keep(after: Array, before: Array, time: float) -> None:
            states.append(after)
            predicted.append(stack("observe", before, time, width=runs.problem.size.p, rng=rng))

        simulations = work(stack, keep)
        if not len(stack.running):
            return {}, simulations
        parts = np.stack(states, axis=1), np.stack(predicted, axis=1)
        return {index: Members(parts[0][index], parts[1][index]) for index in stack.running.tolist()}, simulations

    found, simulations = runs.stack().run(recorded)
    others = [index for index in range(len(runs)) if index not in found]
    again = of_filter(runs[others], kept, wanted)
    found |= dict(zip(others, again.draws, strict=True))
    return Chunk([found[index] for index in range(len(runs))], simulations + again.simulations)


def of_filter(runs: ParameterSets, kept: int, wanted: Outputs) -> Chunk:
    if runs.estimator.method != "filter":
        runs = runs.using(n=min(runs.estimator.n, MOST_MEMBERS))
    steps = intervals(runs.problem, len(runs.observed)) + wanted.forecast
    draws = [_filtered(runs.problem_at(index), kept, wanted) for index in range(len(runs))]
    return Chunk(draws, len(runs) * runs.estimator.n * steps)


def _filtered(problem: Problem, kept: int, wanted: Outputs) -> Members | str:
    rng = generator(problem.loop.seed, Stream.FIT, 0)

    def keep(finished: FinishedCycle) -> Record:
        cycle = finished.cycle
        predicted = equally_weighted(cycle.observation.predicted_rows, cycle.forecast_weights)
        chosen = rng.choice(problem.n, kept, replace=False)
        return {"members": cycle.members[chosen], "predicted": predicted[chosen]}

    outputs = Outputs(wanted.forecast, wanted.smooth, ensembles=True, estimates=False)
    try:
        with np.errstate(all="ignore"):
            recorded = [collectors.ensemble_metrics, keep]
            filtered, smoothed, future = estimate(problem, recorded, outputs, forecast_collectors=[keep], audit=False)
        if stopped_by := (future or filtered).stopped_by:
            raise stopped_by
    except MissingInput:
        raise
    except (ModelError, Diverged) as error:
        return str(error)
    parts = [part.history.columns for part in (filtered, future) if part]
    states, predicted = (np.concatenate([part[name] for part in parts]) for name in ("members", "predicted"))
    if not smoothed:
        return Members(states, predicted)
    return Members(states, predicted, smoothed.history.columns["members_after"][:, :kept].copy(), (*smoothed.warnings,))


def _with_forecast(problem: Problem, wanted: Outputs) -> Problem:
    """With the forecast's times as rows that have no values."""
    if not wanted.forecast:
        return problem
    assert problem.series
    clock = dataclasses.replace(
        problem.clock, times=np.append(problem.clock.times, problem.clock.beyond(wanted.forecast))
    )
    values = np.vstack([problem.series.values, np.full((wanted.forecast, problem.size.p), np.nan)])
    return dataclasses.replace(
        problem, clock=clock, series=dataclasses.replace(problem.series, clock=clock, values=values)
    )


def model_warnings(problem: Problem, states: Array) -> list[str]:
    """The audit that every run makes of its model. `states` (n, d) are some that the model has reached."""
    model, times = problem.model, problem.clock.times
    start = start_time(model, times)
    with contextlib.suppress(ModelError), np.errstate(all="ignore"):
        if len(later := times[times > start]):
            members = draw_start(model, 2, generator(problem.loop.seed, Stream.TRIAL)) if restarts(model) else states
            return on_threads(problem.loop.threads, audit, model, members, start, float(later[0]))
    return []
