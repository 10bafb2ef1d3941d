"""The likelihood of given paths. It takes no run of the simulator, so the paths may as well be an emulator's."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Stream, all_finite, generator
from ccdm_runner.errors import InputError, MissingInput, ModelError
from ccdm_runner.filters.bootstrap import Bootstrap
from ccdm_runner.filters.protocol import Memory
from ccdm_runner.fitting.likelihood.parameter_sets import ParameterSets, Terms, agree, has_density
from ccdm_runner.fitting.likelihood.particle import noise_draws
from ccdm_runner.loop.problem import Problem
from ccdm_runner.model.gaussian_measurement import is_default
from ccdm_runner.observation.sampler import REPEATS_PER_COMPONENT
from ccdm_runner.observation.stacked import (
    GaussianRow,
    shown_gaussian_row,
    stated_gaussian_row,
    stated_log_density,
)
from ccdm_runner.propagation.stack import Stack

# All rows are scored in one call for at most this many numbers of states. Up to so many paths, that beats a call for
# each row even where those take arrays.
NUMBERS_AT_ONCE, FEW_PATHS = 50_000, 200
FEWEST_ROWS_AT_ONCE = 3


def rows_with_values(problem: Problem) -> Array:
    assert problem.series
    return np.flatnonzero(~np.isnan(problem.series.values).all(axis=1))


class Measured(NamedTuple):
    """Paths at the rows with values: (m, rows, d), or only the `states` with these indices."""

    values: Array
    states: tuple[int, ...] | None = None

    @classmethod
    def of(cls, problem: Problem, paths: Array, states: tuple[int, ...] | None = None) -> "Measured":
        values = paths[:, rows_with_values(problem)]
        return cls(values if states is None else values[..., list(states)], states)

    def of_runs(self, chosen: Array | slice) -> "Measured":
        return Measured(self.values[chosen], self.states)

    def members(self, problem: Problem, rows: slice) -> Array:
        """(m, rows, d), within the domain. States that were left out are 0, or as near to that as they can be."""
        given, d = self.values[:, rows], len(problem.state_names)
        if self.states is not None:
            given, kept = np.zeros((*given.shape[:2], d)), given
            given[..., list(self.states)] = kept
        flat = given.reshape(-1, d)
        return problem.loop.domain(flat, Memory()).nearest(flat).reshape(given.shape)


def _each_row(runs: ParameterSets, stack: Stack, paths: Measured) -> Iterator[tuple[int, Array, Array, float]]:
    """Its index, the members (m, 1, d), its values and its time, while any set still runs."""
    problem, observed, rows = runs.problem, runs.observed, rows_with_values(runs.problem).tolist()
    size = max(1, NUMBERS_AT_ONCE // (len(runs) * len(problem.state_names)))
    for first in range(0, len(rows), size):
        members = paths.members(problem, slice(first, first + size))
        for place, k in enumerate(rows[first : first + size]):
            if not len(stack.running):
                return
            yield k, members[:, place : place + 1], observed[k], float(problem.clock.times[k])


def by_rows(runs: ParameterSets, stack: Stack, paths: Measured) -> Terms:
    """The plain way, with a call for each row. A run whose density is not known exactly is unsettled."""
    rows, unsettled = np.zeros((len(runs), len(runs.observed))), np.zeros(len(runs), dtype=bool)
    if not has_density(runs.estimator):
        unsettled[stack.running] = True
    else:
        for k, x, row, time in _each_row(runs, stack, paths):
            rows[:, k] = runs.log_density(stack, x, row, time)[:, 0]
            if not all_finite(rows[stack.running, k]):
                unsettled[stack.running] = np.isnan(rows[stack.running, k])
                stack.end(~np.isfinite(rows[:, k]))
        if len(stack.running) < len(runs):
            rows[np.setdiff1d(np.arange(len(runs)), stack.running)] = -np.inf
    rows[list(stack.failures)] = -np.inf
    return Terms(rows, np.zeros(len(runs), dtype=int), dict(stack.failures), unsettled)


def with_draws(runs: ParameterSets, paths: Measured, terms: Terms) -> Terms:
    """The terms, with those of the unsettled runs estimated from draws of `observe`."""
    bootstrap = Bootstrap(REPEATS_PER_COMPONENT * runs.estimator.n, noise_draws(runs))
    for index in np.flatnonzero(terms.unsettled).tolist():
        problem, memory = runs.problem_at(index), Memory()
        loop = dataclasses.replace(problem.loop, model=dataclasses.replace(problem.model, log_likelihood=None))
        members = paths.of_runs(slice(index, index + 1)).members(problem, slice(None))[0]
        rng, rows = generator(loop.seed, Stream.UPDATE, 0), terms.rows[index]
        rows[:] = 0
        try:
            for k, x in zip(rows_with_values(problem).tolist(), members[:, None], strict=True):
                row, time = runs.observed[k], float(problem.clock.times[k])
                observation = loop.observation(time, row, np.empty((0, len(row))), loop.domain(x, memory))
                with np.errstate(all="ignore"):
                    rows[k] = bootstrap.log_densities(x, observation, memory, rng)[0]
                if not np.isfinite(rows[k]):
                    rows[:] = -np.inf
                    break
        except MissingInput:
            raise
        except (InputError, ModelError, np.linalg.LinAlgError) as error:
            rows[:], terms.failures[index] = -np.inf, str(error)
    return terms


def all_rows_at_once(runs: ParameterSets, paths: Measured) -> GaussianRow:
    """For Gaussian noise that does not change with time: the rows take the place of members, in one call."""
    problem, rows = runs.problem, rows_with_values(runs.problem)
    size = max(1, NUMBERS_AT_ONCE // (len(rows) * max(problem.size.d, problem.size.p)))
    observed, time, parts = runs.observed[rows], float(problem.clock.times[rows[0]]), []
    for first in range(0, len(runs), size):
        chosen = slice(first, first + size)
        x = paths.of_runs(chosen).members(problem, slice(None))
        parts.append(runs[chosen].stack().run(lambda stack, x=x: shown_gaussian_row(stack, x, observed, time)))  # type: ignore[misc]
    return GaussianRow(*map(np.concatenate, zip(*parts, strict=True)))


def can_take_all_rows(runs: ParameterSets) -> bool:
    return runs.traits.is_time_invariant and len(rows_with_values(runs.problem)) >= FEWEST_ROWS_AT_ONCE


def _rows_are_cheap(runs: ParameterSets) -> bool:
    """Whether a row of many paths takes one call."""
    model, traits = runs.problem.model, runs.traits
    if not is_default(model.log_likelihood):
        return runs.estimator.stated and traits.takes_arrays("log_likelihood")
    is_shared = "noise_covariance" not in runs.takers
    return is_shared and (is_default(model.observe_mean) or traits.takes_arrays("observe_mean"))


def quick_terms(runs: ParameterSets, paths: Measured) -> Array:
    """(m, K): what `by_rows` gives, by the quickest way."""
    terms, left = np.zeros((len(runs), len(runs.observed))), np.arange(len(runs))
    if can_take_all_rows(runs) and not (len(runs) > FEW_PATHS and _rows_are_cheap(runs)):
        problem, rows = runs.problem, rows_with_values(runs.problem)
        terms[:, rows] = all_rows_at_once(runs, paths).log_density
        is_settled = ~np.isnan(terms).any(axis=1)
        if runs.estimator.stated and not is_default(problem.model.log_likelihood):
            # It may rule out parameters of which `observe` says nothing.
            x, k = paths.members(problem, slice(-1, None)), rows[-1]
            row, time = runs.observed[k], float(problem.clock.times[k])
            stated = runs.stack().run(lambda stack: stated_log_density(stack, x, row, time))
            is_settled &= agree(stated[:, 0], terms[:, k])
        left = left[~is_settled]
    if len(left):
        runs, paths = runs[left], paths.of_runs(left) if len(left) < len(runs) else paths
        terms[left] = with_draws(runs, paths, runs.stack().run(lambda stack: by_rows(runs, stack, paths))).rows
    return terms


def residuals(runs: ParameterSets, paths: Measured) -> Array:
    """(m, values), for Gaussian noise. They are NaN where the noise is not, or the model fails."""
    is_stated = is_default(runs.problem.model.log_likelihood)
    if can_take_all_rows(runs):
        is_known = ~np.isnan(runs.observed[rows_with_values(runs.problem)])
        return all_rows_at_once(runs, paths).residuals[:, is_known[:, is_known.any(axis=0)]]

    def each(stack: Stack) -> Array:
        found, done = np.full((len(runs), np.count_nonzero(~np.isnan(runs.observed))), np.nan), 0
        for _, x, row, time in _each_row(runs, stack, paths):
            of_row = (stated_gaussian_row if is_stated else shown_gaussian_row)(stack, x, row, time).residuals[:, 0]
            found[:, done : (done := done + of_row.shape[1])] = of_row
        found[list(stack.failures)] = np.nan
        return found

    return runs.stack().run(each)
