"""The input and the result of every likelihood method: `ParameterSets` and `Terms`.

In array shapes, m counts the sets of parameters, n the members of each, d the states and p the observed columns.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Generator, columns_with_values
from ccdm_runner.fitting.estimator import Estimator
from ccdm_runner.fitting.likelihood.fitted_series import FittedSeries
from ccdm_runner.introspection.traits import ModelTraits, Shortcut
from ccdm_runner.loop.cycle import LARGEST_STATE
from ccdm_runner.loop.problem import Problem
from ccdm_runner.model.binding import with_parameters
from ccdm_runner.model.domain import Domain
from ccdm_runner.model.priors import Layout
from ccdm_runner.noise.row_distribution import Distribution
from ccdm_runner.observation.stacked import covariance_row, declared_row, recognised_row, stated_log_density
from ccdm_runner.propagation.stack import ParameterWrapper, Stack


class Terms(NamedTuple):
    """The log-likelihood of one series of K rows, at each of m sets of parameters."""

    #: (m, K): each row's log-likelihood. A set that failed or became impossible has -inf from that row on.
    rows: Array
    #: (m,): the cost of each set, as the number of times that one member was advanced over one interval.
    simulations: Array
    #: The error message of each set that failed, by its index.
    failures: dict[int, str]
    #: (m,): the sets for which the method did not hold. Their other entries mean nothing.
    needs_fallback: Array


@dataclass(frozen=True)
class ParameterSets:
    """One series of data, m sets of parameters at which its likelihood is wanted, and the estimator to use."""

    series: FittedSeries
    layout: Layout
    #: The values (m, D) of the D fitted parameters, and a seed (m,) for each set.
    values: Array
    seeds: Array
    estimator: Estimator
    #: The shortcuts (guesses about the user's code that save work) that have not been ruled out.
    allowed: frozenset[Shortcut]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Any) -> "ParameterSets":
        return dataclasses.replace(self, values=self.values[chosen], seeds=self.seeds[chosen])

    @property
    def traits(self) -> ModelTraits:
        return self.estimator.traits

    @property
    def seed(self) -> int:
        """The seed of the random numbers that all the sets share."""
        return int(self.seeds[0])

    def using(self, **changes: Any) -> "ParameterSets":
        """A copy with these fields of the estimator changed."""
        return dataclasses.replace(self, estimator=self.estimator._replace(**changes))

    def without_arrays(self) -> "ParameterSets":
        """The same sets, for which every function is called one set at a time."""
        return self.using(traits=dataclasses.replace(self.traits, array_shapes=()))

    def independent(self) -> "ParameterSets":
        """A copy with different seeds, so that its runs are independent of this one's."""
        return dataclasses.replace(self, seeds=self.seeds + 2**32)

    def stack(self, wrap_parameters: ParameterWrapper | None = None) -> Stack:
        """A new `Stack`, which calls the model's functions for all the sets and records which sets have failed."""
        series, columns, shapes = self.series, self.layout.columns(self.values), self.traits.array_shape_of
        fixed = series.problem.parameters
        return Stack(series.model, series.taking_parameters, len(self), columns, fixed, shapes, wrap_parameters)

    def problem_at(self, index: int) -> Problem:
        """The filtering problem of one set of parameters.

        Screening is off, since otherwise each set could discard the data that it fits badly.
        """
        problem = self.series.problem
        parameters = problem.parameters | self.layout.named(self.values[index])
        model = with_parameters(self.series.model, parameters)
        stated = model.log_likelihood if self.estimator.density == "stated" else None
        loop = dataclasses.replace(
            problem.loop,
            model=dataclasses.replace(model, batches=1, log_likelihood=stated),
            seed=int(self.seeds[index]),
            screen=False,
            may_recognise_noise=Shortcut.RECOGNISED_NOISE in self.allowed,
        )
        return dataclasses.replace(problem, loop=loop, n=self.estimator.n, parameters=parameters)

    def distribution(self, stack: Stack, x: Array, values: Array, time: float, inverts: bool = True) -> Distribution:
        """The distribution of an observation, given the members (m, n, d). The model's noise must be known.

        `values` is one row (p,), or a row for each member (n, p). `inverts` allows numerical inversion of `observe`.
        """
        if form := self.traits.noise:
            return recognised_row(stack, x, values, time, form, inverts)
        is_wanted = columns_with_values(values)
        return (declared_row if self.series.declared else covariance_row)(stack, x, is_wanted, time)

    def log_density(self, stack: Stack, x: Array, row: Array, time: float) -> Array:
        """The row's log density (m, n) for members (m, n, d). NaN where `observe` departs from its inferred form."""
        if self.estimator.density == "stated":
            return stated_log_density(stack, x, row, time)
        return self.distribution(stack, x, row, time).log_densities(row).sum(axis=-1)


def usable(stack: Stack, members: Array, failure: str) -> Array:
    """Mark as failed the sets whose members (m, n, d) are not finite or have blown up.

    Their members are overwritten in place with those of a sound set, so that later calls get valid numbers.
    """
    if not np.vdot(members, members) < LARGEST_STATE:
        is_finite = (np.abs(members) < LARGEST_STATE).all(axis=(1, 2))
        stack.end(~is_finite, failure)
        members[~is_finite] = members[is_finite.argmax()] if is_finite.any() else 0
    return members


def admitted(domain: Domain, members: Array, get_rng: Callable[[], Generator]) -> tuple[Array, bool]:
    """The members (m, n, d) moved within their bounds, and whether any integer state had to be rounded at random."""
    flat = domain.within_bounds(members.reshape(-1, members.shape[2]))
    needs_rounding = bool(len(domain.integers) and (flat[:, domain.integers] % 1).any())
    return (domain.admitted(flat, get_rng()) if needs_rounding else flat).reshape(members.shape), needs_rounding


def with_fallback(sets: ParameterSets, terms: Terms, fallback: Callable[[ParameterSets], Terms]) -> Terms:
    """Recompute with `fallback` the terms of the sets that need it. `terms` is changed in place, and returned."""
    if len(left := np.flatnonzero(terms.needs_fallback)):
        # New seeds, so that a chance event that defeated the first method is not repeated.
        again = fallback(sets[left].independent())
        terms.rows[left] = again.rows
        terms.simulations[left] += again.simulations
        terms.failures.update({int(left[place]): failure for place, failure in again.failures.items()})
    return terms
