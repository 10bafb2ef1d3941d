"""The likelihood from a filter's run through the loop: of one ensemble, or of a stack of them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ccdm_runner.arrays import Array, Generator, Stream, generator
from ccdm_runner.errors import Diverged, InputError, MissingInput, ModelError
from ccdm_runner.estimation import estimate
from ccdm_runner.filters.bootstrap import Bootstrap, StackedBootstrap
from ccdm_runner.filters.protocol import Filter
from ccdm_runner.fitting.likelihood.parameter_sets import ParameterSets, Terms, admitted, intervals, usable
from ccdm_runner.introspection.stand_in_generators import ScriptedNormals, Stratified
from ccdm_runner.loop.collectors import FinishedCycle
from ccdm_runner.loop.cycle import Cycle
from ccdm_runner.loop.history import Record
from ccdm_runner.loop.problem import Problem
from ccdm_runner.model.binding import moves_one_member
from ccdm_runner.model.definition import Model, restarts
from ccdm_runner.model.domain import Domain
from ccdm_runner.propagation.stack import Stack

# Noise that is learned from M draws adds a variance of 2K / M to the log-likelihood of K rows: 0.02 at 200 particles.
NOISE_DRAWS_PER_PARTICLE_AND_ROW = 0.5
# Fewer draws than this would let skewed noise pass for Gaussian.
FEWEST_NOISE_DRAWS = 2000

Watcher = Callable[[Cycle], object]


class _ImpossibleRow(Diverged):
    """No member could have given a row. That is an answer, and no failure, so it has no message."""


def noise_draws(runs: ParameterSets) -> int:
    return max(FEWEST_NOISE_DRAWS, int(NOISE_DRAWS_PER_PARTICLE_AND_ROW * runs.estimator.n * len(runs.observed)))


def one_by_one(runs: ParameterSets, watcher: Watcher | None = None) -> Terms:
    """The plain way, which suits every model: with the bootstrap filter, or for the method `filter` the problem's."""
    rows, simulations = np.full((len(runs), len(runs.observed)), -np.inf), np.zeros(len(runs), dtype=int)
    failures = {}
    for index in range(len(runs)):
        problem = runs.problem_at(index)
        filter = problem.loop.filter if runs.estimator.method == "filter" else Bootstrap(0, noise_draws(runs))
        loop = dataclasses.replace(problem.loop, filter=filter, diagnostics=False)
        terms, stopped_by = _terms_of(dataclasses.replace(problem, loop=loop), watcher)
        begun = len(terms) + bool(stopped_by and not isinstance(stopped_by, _ImpossibleRow))
        simulations[index] = problem.n * intervals(problem, begun)
        if not stopped_by:
            rows[index] = terms
        elif str(stopped_by):
            failures[index] = str(stopped_by)
    return Terms(rows, simulations, failures, np.zeros(len(runs), dtype=bool))


def _terms_of(problem: Problem, watcher: Watcher | None) -> tuple[list[Array], Exception | None]:
    """Each row's log-likelihood, and what ended the run early."""
    terms = []

    def collect(finished: FinishedCycle) -> Record:
        if watcher:
            watcher(finished.cycle)
        terms.append(term := finished.cycle.details["log_likelihood"])
        if not np.isfinite(term).any():
            raise _ImpossibleRow if np.max(term) == -np.inf else Diverged("the likelihood is not finite")
        return {}

    try:
        with np.errstate(all="ignore"):
            stopped_by: Exception | None = estimate(problem, [collect], audit=False).filtered.stopped_by
    except (InputError, ModelError, np.linalg.LinAlgError) as error:
        stopped_by = error
    if isinstance(stopped_by, MissingInput):
        raise stopped_by
    return terms, stopped_by  # type: ignore[return-value]


def can_be_stacked(model: Model) -> bool:
    """Angles are written in a turn that depends on the run, so they are left to the plain way."""
    return restarts(model) and not moves_one_member(model.step) and model.state_periods is None


def side_by_side(runs: ParameterSets, filter: Filter | None = None, normals: Array | None = None) -> Terms:
    """`stacked`, on a stack of its own."""
    return runs.stack().run(lambda stack: stacked(runs, stack, None, filter, normals))


def stacked(
    runs: ParameterSets,
    stack: Stack,
    watcher: Watcher | None = None,
    filter: Filter | None = None,
    normals: Array | None = None,
) -> Terms:
    """Filters side by side, by default bootstrap ones. `normals` (m, n, k) take the place of the draws of `initial`.

    A run in which the model fails is unsettled: the plain way mends its members.
    """
    m, problem = len(runs), runs.problem
    model = _StackedModel(runs, stack, normals)
    filter = filter or StackedBootstrap(m, resamples=not runs.traits.has_random_start_only)
    loop = dataclasses.replace(
        problem.loop, model=model.as_model(), filter=filter, seed=runs.seed, screen=False, diagnostics=False
    )
    terms, stopped_by = _terms_of(dataclasses.replace(problem, loop=loop, n=m * runs.estimator.n), watcher)
    rows = np.full((m, len(runs.observed)), -np.inf)
    if not stopped_by:
        rows[stack.running] = np.transpose([np.broadcast_to(term, m) for term in terms])[stack.running]
    unsettled = np.isin(np.arange(m), list(stack.failures)) | bool(str(stopped_by or ""))
    return Terms(rows, model.simulations, {}, unsettled)


class _StackedModel:
    """The stack as one model of m n members, which neither fails nor leaves the domain."""

    def __init__(self, runs: ParameterSets, stack: Stack, normals: Array | None) -> None:
        self._runs, self._stack, self._normals, self._d = runs, stack, normals, runs.problem.size.d
        self._domain = Domain.of(runs.problem.model, self._d)
        self._rng = Stratified(generator(runs.seed, Stream.FORECAST).bit_generator)
        self.simulations = np.zeros(len(runs), dtype=int)

    def as_model(self) -> Model:
        t0 = self._runs.problem.model.t0
        return Model(self._initial, self._step, self._observe, t0, log_likelihood=self._log_density, batches=1)

    def _initial(self, n: int, rng: Generator) -> Array:
        stack = self._stack
        if self._normals is None:
            nothing = np.empty((stack.count, self._runs.estimator.n, 0))
            return self._settled(stack("initial", nothing, width=self._d, rng=self._rng))
        scripted = ScriptedNormals(self._normals[0], self._runs.seed)
        members = stack("initial", self._normals, width=self._d, rng=scripted)
        if scripted.most_used > self._normals.shape[2]:
            stack.end(stack.running, "The start took more normal draws than were chosen.")
        return self._settled(members)

    def _step(self, x: Array, t0: float, t1: float, rng: Generator) -> Array:
        x = x.reshape(self._stack.count, -1, self._d)
        self.simulations[self._stack.running] += x.shape[1]
        return self._settled(self._stack("step", x, t0, t1, width=self._d, rng=self._rng))

    def _observe(self, x: Array, time: float, rng: Generator) -> Array:
        p = self._runs.problem.size.p
        return self._stack("observe", x.reshape(self._stack.count, -1, self._d), time, width=p, rng=rng).reshape(-1, p)

    def _settled(self, members: Array) -> Array:
        members = usable(self._stack, members, "Members failed.")
        return admitted(self._domain, members, self._rng)[0].reshape(-1, self._d)

    def _log_density(self, x: Array, row: Array, time: float) -> Array:
        stack, x = self._stack, x.reshape(self._stack.count, -1, self._d)
        result = self._runs.log_density(stack, x, row, time)
        if not np.isfinite(largest := result.max(axis=1)).all():
            stack.end(np.isnan(largest), "The density is not known.")
            stack.end(largest == -np.inf)
            result[~np.isfinite(largest)] = -np.inf
        return result.ravel()
