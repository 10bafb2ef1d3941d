"""The likelihood of given paths. It takes no run of the simulator, so the paths may as well be an emulator's.

Declared noise scores whole paths in array operations. So does any other known noise that is the same at all times: the
rows then take the place of members, in one call of the user's function. Otherwise each row takes a call.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Generator, Stream, columns_with_values, generator
from ccdm_runner.errors import InputError, MissingInput, ModelError
from ccdm_runner.filters.bootstrap import Bootstrap
from ccdm_runner.filters.protocol import Memory
from ccdm_runner.fitting.likelihood.fitted_series import FittedSeries
from ccdm_runner.fitting.likelihood.parameter_sets import ParameterSets, Terms
from ccdm_runner.fitting.likelihood.particle import noise_draws
from ccdm_runner.introspection.comparison import log_likelihoods_agree
from ccdm_runner.model.measurement import is_default
from ccdm_runner.noise.row_distribution import Distribution, RowDistribution, quantile_residuals
from ccdm_runner.observation.sampler import REPEATS_PER_COMPONENT
from ccdm_runner.observation.stacked import declared_around, stacked_mean, stated_log_density
from ccdm_runner.propagation.stack import Stack

# Paths are scored in groups of at most this many numbers, which stay in the processor's cache. Where each row takes a
# call, larger groups save more than the cache does.
NUMBERS_AT_ONCE, NUMBERS_BY_ROWS = 30_000, 2_000_000


class Measured(NamedTuple):
    """Paths at the rows with values: (m, rows, d), or only the `states` with these indices."""

    values: Array
    states: tuple[int, ...] | None = None

    @classmethod
    def of(cls, series: FittedSeries, paths: Array, states: tuple[int, ...] | None = None) -> "Measured":
        values = paths if len(series.rows) == paths.shape[1] else paths[:, series.rows]
        return cls(values if states is None else values[..., list(states)], states)

    def of_sets(self, chosen: Array | slice) -> "Measured":
        return Measured(self.values[chosen], self.states)

    def members(self, series: FittedSeries) -> Array:
        """(m, rows, d), within the domain. States that were left out are 0, or as near to that as they can be."""
        given = self.values
        if self.states is not None:
            given = np.zeros((*given.shape[:2], series.d))
            given[..., list(self.states)] = self.values
        flat = given.reshape(-1, series.d)
        return series.problem.loop.domain(flat, Memory()).nearest(flat).reshape(given.shape)


def path_terms(sets: ParameterSets, paths: Measured) -> Terms:
    """The exact terms, as far as the density is known. The sets for which it is not need a fallback."""
    rows, failures = np.zeros((len(sets), len(sets.series.times))), dict[int, str]()
    if sets.estimator.density == "draws":
        return Terms(rows, np.zeros(len(sets), dtype=int), failures, np.ones(len(sets), dtype=bool))
    for first, group, x in _groups(sets, paths):
        own = _log_densities(group, stack := group.stack(), x)
        own[list(stack.failures)] = -np.inf
        rows[first : first + len(group), sets.series.rows] = own
        failures |= {first + index: failure for index, failure in stack.failures.items()}
    # One impossible row settles a set, whatever is unknown of its others.
    rows[(rows == -np.inf).any(axis=1)] = -np.inf
    return Terms(rows, np.zeros(len(sets), dtype=int), failures, np.isnan(rows.sum(axis=1)))


def with_draws(sets: ParameterSets, paths: Measured, terms: Terms) -> Terms:
    """The terms, with those that need a fallback estimated from draws of `observe`."""
    series = sets.series
    for index in np.flatnonzero(terms.needs_fallback).tolist():
        bootstrap, memory = Bootstrap(REPEATS_PER_COMPONENT * sets.estimator.n, noise_draws(sets)), Memory()
        loop = sets.using(density="draws").problem_at(index).loop
        # One member is too few to recognise anything, and the probes have tried that already.
        loop = dataclasses.replace(loop, may_recognise_noise=False)
        members = paths.of_sets(slice(index, index + 1)).members(series)[0]
        rng, rows = generator(loop.seed, Stream.UPDATE, 0), terms.rows[index]
        rows[:] = 0
        try:
            for k, x in zip(series.rows.tolist(), members[:, None], strict=True):
                row, time = series.values[k], float(series.times[k])
                observation = loop.observation(time, row, np.empty((0, len(row))), loop.domain(x, memory))
                rows[k] = bootstrap.log_densities(x, observation, memory, rng)[0]
                if not np.isfinite(rows[k]):
                    rows[:] = -np.inf
                    break
        except MissingInput:
            raise
        except (InputError, ModelError, np.linalg.LinAlgError) as error:
            rows[:], terms.failures[index] = -np.inf, str(error)
    return terms


def path_residuals(sets: ParameterSets, paths: Measured, rng: Generator) -> Array:
    """(m, rows, p): `quantile_residuals` at the rows with values, for noise that is declared, stated or recognised.

    They are NaN for a missing value, and where the model fails.
    """
    series = sets.series
    found, values = np.full((len(sets), len(series.rows), series.p), np.nan), series.values[series.rows]
    for first, group, x in _groups(sets, paths):
        own, stack = found[first : first + len(group)], group.stack()
        for rows, distribution in _distributions(group, stack, x):
            own[:, rows] = quantile_residuals(distribution, values[rows], rng)
        own[list(stack.failures)] = np.nan
    return np.where(np.isnan(values), np.nan, found)


def declared_along(sets: ParameterSets, stack: Stack, x: Array, times: Array, values: Array) -> Array:
    """The means (m, rows, p) of a model with declared noise, along paths (m, rows, d) at these times."""
    is_present = ~np.isnan(values)
    if is_default(stack.model.observe_mean) or (sets.traits.is_time_invariant and len(times)):
        return stacked_mean(stack, x, columns_with_values(values), float(times[0]))
    rows = zip(np.split(x, len(times), axis=1), is_present, times.tolist(), strict=True)
    return np.concatenate([stacked_mean(stack, *row) for row in rows], axis=1)


def given_last_values(distribution: RowDistribution, values: Array, last_rows: Array, lags: Array) -> RowDistribution:
    """The distribution of a path's rows (..., K, p), each given the last earlier value of each column."""
    errors = distribution.standardised(values)[..., last_rows, np.arange(values.shape[1])]
    return distribution.after(errors, lags)


def _groups(sets: ParameterSets, paths: Measured) -> Iterator[tuple[int, ParameterSets, Array]]:
    """Each group's first index, its sets, and their members (m, rows, d)."""
    series = sets.series
    if not len(series.rows):
        return
    numbers = NUMBERS_AT_ONCE if _takes_one_call(sets) else NUMBERS_BY_ROWS
    size = max(1, numbers // (len(series.rows) * max(series.d, series.p)))
    for first in range(0, len(sets), size):
        chosen = slice(first, first + size)
        yield first, sets if size >= len(sets) else sets[chosen], paths.of_sets(chosen).members(series)


def _takes_one_call(sets: ParameterSets) -> bool:
    """Whether all the rows of a path are scored together."""
    if sets.series.declared:
        return sets.traits.is_time_invariant or is_default(sets.series.model.observe_mean)
    is_known = sets.estimator.density != "stated" or sets.traits.likelihood_is_recognised
    return sets.traits.is_time_invariant and is_known


def _log_densities(sets: ParameterSets, stack: Stack, x: Array) -> Array:
    """(m, rows), NaN where unknown."""
    series, is_stated = sets.series, sets.estimator.density == "stated"
    values = series.values[series.rows]
    if is_stated and not _takes_one_call(sets):
        return _stated_by_rows(sets, stack, x)
    found = np.full(x.shape[:2], -np.inf)
    for rows, distribution in _distributions(sets, stack, x, inverts=False):
        found[:, rows] = distribution.log_densities(values[rows]).sum(axis=-1)
    # Inversion takes some tens of calls, so only the sets that need it get it.
    if len(unread := np.setdiff1d(np.flatnonzero(np.isnan(found).any(axis=1)), list(stack.failures))):
        for rows, distribution in _distributions(sets[unread], sets[unread].stack(), x[unread]):
            found[unread, rows] = distribution.log_densities(values[rows]).sum(axis=-1)
    if is_stated:
        # A `log_likelihood` may rule out parameters of which `observe` says nothing, so one row asks it too.
        stated = stated_log_density(stack, x[:, -1:], values[-1], float(series.times[series.rows[-1]]))[:, 0]
        if len(others := np.flatnonzero(~log_likelihoods_agree(stated, found[:, -1]) | np.isnan(found).any(axis=1))):
            found[others] = _stated_by_rows(sets[others], sets[others].stack(), x[others])
    return found


def _stated_by_rows(sets: ParameterSets, stack: Stack, x: Array) -> Array:
    series, found = sets.series, np.full(x.shape[:2], -np.inf)
    for place, k in enumerate(series.rows.tolist()):
        if not len(stack.running):
            break
        found[:, place] = stated_log_density(stack, x[:, place, None], series.values[k], float(series.times[k]))[:, 0]
        if (is_impossible := found[:, place] == -np.inf).any():
            stack.end(is_impossible)
    return found


def _distributions(
    sets: ParameterSets, stack: Stack, x: Array, inverts: bool = True
) -> Iterator[tuple[slice, Distribution]]:
    """Stretches of the rows that have values, each with its distribution for the paths (m, rows, d)."""
    series = sets.series
    times, values = series.times[series.rows], series.values[series.rows]
    if series.declared:
        mean = declared_along(sets, stack, x, times, values)
        distribution = declared_around(stack, mean, series.noise_inputs.__getitem__)
        if series.has_correlated_errors:
            distribution = given_last_values(distribution, values, *series.last_values)
        yield slice(None), distribution
    elif sets.traits.is_time_invariant:
        yield slice(None), sets.distribution(stack, x, values, float(times[0]), inverts)
    else:
        for place, time in enumerate(times.tolist()):
            rows = slice(place, place + 1)
            yield rows, sets.distribution(stack, x[:, rows], values[place], time, inverts)
