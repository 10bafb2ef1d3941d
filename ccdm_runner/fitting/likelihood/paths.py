"""Runs of one member, which are enough where the parameters fix the path. No filter is needed for them."""

import contextlib
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Stream, generator
from ccdm_runner.errors import InputError, MissingInput, ModelError
from ccdm_runner.filters.protocol import Memory
from ccdm_runner.fitting.likelihood.parameter_sets import ParameterSets, admitted, intervals, usable
from ccdm_runner.model.binding import with_times
from ccdm_runner.model.calls import as_rows
from ccdm_runner.model.definition import Model, restarts, start_time, underlying
from ccdm_runner.propagation.forecast import one_path
from ccdm_runner.propagation.stack import Stack
from ccdm_runner.propagation.whole_runs import run_once
from ccdm_runner.support.threads import blas_threads


class Paths(NamedTuple):
    #: (m, K, d). Those of runs that failed mean nothing.
    states: Array
    simulations: Array
    #: Whether any run drew random numbers. A live member's draws cannot be seen.
    is_random: bool


def simulated(
    runs: ParameterSets, stack: Stack, times: Array | None = None, start: tuple[float, Array] | None = None
) -> Paths:
    """At the data's times, unless given others. A `step` can go on from a `start`: a time, and the states (m, d)."""
    problem = runs.problem
    times = problem.clock.times if times is None else times
    with blas_threads(problem.loop.threads):
        if restarts(problem.model):
            return _by_steps(runs, stack, times, start)
        states, is_random = np.zeros((len(runs), len(times), problem.size.d)), False
        for index in stack.running.tolist():
            try:
                model = with_times(stack.model_of(index), times)
                path, has_drawn = _whole_run(model, int(runs.seeds[index]), times)
                states[index], is_random = as_rows("simulate", path, *states.shape[1:]), is_random or has_drawn
            except MissingInput:
                raise
            except (InputError, ModelError) as error:
                stack.end(index, str(error))
    states = usable(stack, states, "The model's simulator returned NaN or infinite values.")
    domain = problem.loop.domain(states.reshape(-1, states.shape[2]), Memory())
    states, is_rounded = admitted(domain, states, generator(runs.seed, Stream.UPDATE, 0))
    return Paths(states, np.full(len(runs), intervals(problem, len(times))), is_random or is_rounded)


def _whole_run(model: Model, seed: int, times: Array) -> tuple[Array, bool]:
    if model.simulator:
        with contextlib.closing(one_path(model, seed, times)) as members:  # type: ignore[type-var]
            return np.concatenate(list(members)), getattr(underlying(model.simulator), "is_random", False)
    assert model.simulate
    path, error, has_drawn = run_once(model.simulate, generator(seed, Stream.FORECAST, 0, 0))
    if path is None:
        raise error or ModelError()
    return path, has_drawn


def _by_steps(runs: ParameterSets, stack: Stack, times: Array, start: tuple[float, Array] | None) -> Paths:
    m, d, loop = len(runs), runs.problem.size.d, runs.problem.loop
    states, simulations = np.zeros((m, len(times), d)), np.zeros(m, dtype=int)
    rng, memory, is_rounded = generator(runs.seed, Stream.FORECAST, 0), Memory(), False

    def settled(name: str, members: Array) -> Array:
        nonlocal is_rounded
        members = usable(stack, members, f"The model's {name} returned NaN or infinite values.")
        members, has_rounded = admitted(loop.domain(members[:, 0], memory), members, rng)
        is_rounded |= has_rounded
        return members

    if start:
        previous, x = start[0], start[1][:, None]
    else:
        previous = start_time(loop.model, times)
        x = settled("initial", stack("initial", np.empty((m, 1, 0)), width=d, rng=rng))
    for k, time in enumerate(times.tolist()):
        if not len(stack.running):
            break
        if time > previous:
            simulations[stack.running] += 1
            x, previous = settled("step", stack("step", x, previous, time, width=d, rng=rng)), time
        states[:, k] = x[:, 0]
    return Paths(states, simulations, is_rounded or not stack.random_functions.isdisjoint(("initial", "step")))
