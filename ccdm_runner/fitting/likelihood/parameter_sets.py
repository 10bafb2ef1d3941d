"""What the ways to a likelihood share: one series at several sets of parameters, and the terms that they give."""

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
    """Of m sets of parameters and K rows."""

    #: (m, K): each row's log-likelihood. A set that has ended has -inf from there on.
    rows: Array
    #: (m,): how often one member was moved over one interval.
    simulations: Array
    failures: dict[int, str]
    #: (m,): the sets for which the method did not hold. Their other entries mean nothing.
    needs_fallback: Array


@dataclass(frozen=True)
class ParameterSets:
    series: FittedSeries
    layout: Layout
    #: (m, D), and (m,).
    values: Array
    seeds: Array
    estimator: Estimator
    #: The shortcuts that the fit may still take.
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
        """For the random numbers that all of them share."""
        return int(self.seeds[0])

    def using(self, **changes: Any) -> "ParameterSets":
        return dataclasses.replace(self, estimator=self.estimator._replace(**changes))

    def without_arrays(self) -> "ParameterSets":
        """The same sets, for which every function is called one set at a time."""
        return self.using(traits=dataclasses.replace(self.traits, array_shapes=()))

    def independent(self) -> "ParameterSets":
        """The same with other random numbers."""
        return dataclasses.replace(self, seeds=self.seeds + 2**32)

    def stack(self, wrap_parameters: ParameterWrapper | None = None) -> Stack:
        series, columns, shapes = self.series, self.layout.columns(self.values), self.traits.array_shape_of
        fixed = series.problem.parameters
        return Stack(series.model, series.taking_parameters, len(self), columns, fixed, shapes, wrap_parameters)

    def problem_at(self, index: int) -> Problem:
        """One set's. Nothing is screened, or parameters would choose their own data."""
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
        """Of a row (p,) for the members (m, n, d), or of a row for each member (n, p). The noise must be known."""
        if form := self.traits.noise:
            return recognised_row(stack, x, values, time, form, inverts)
        is_wanted = columns_with_values(values)
        return (declared_row if self.series.declared else covariance_row)(stack, x, is_wanted, time)

    def log_density(self, stack: Stack, x: Array, row: Array, time: float) -> Array:
        """(m, n): the row's, for members (m, n, d). It is NaN where `observe` is not as the probes found it."""
        if self.estimator.density == "stated":
            return stated_log_density(stack, x, row, time)
        return self.distribution(stack, x, row, time).log_densities(row).sum(axis=-1)


def usable(stack: Stack, members: Array, failure: str) -> Array:
    """Ends the sets with members (m, n, d) that are not finite. Ended sets get copies of one that still runs."""
    if not np.vdot(members, members) < LARGEST_STATE:
        is_finite = (np.abs(members) < LARGEST_STATE).all(axis=(1, 2))
        stack.end(~is_finite, failure)
        members[~is_finite] = members[is_finite.argmax()] if is_finite.any() else 0
    return members


def admitted(domain: Domain, members: Array, get_rng: Callable[[], Generator]) -> tuple[Array, bool]:
    """The members (m, n, d) in the domain, and whether any had to be rounded at random."""
    flat = domain.within_bounds(members.reshape(-1, members.shape[2]))
    needs_rounding = bool(len(domain.integers) and (flat[:, domain.integers] % 1).any())
    return (domain.admitted(flat, get_rng()) if needs_rounding else flat).reshape(members.shape), needs_rounding


def with_fallback(sets: ParameterSets, terms: Terms, fallback: Callable[[ParameterSets], Terms]) -> Terms:
    """The terms, with those that need it worked out again in another way."""
    if len(left := np.flatnonzero(terms.needs_fallback)):
        # New seeds, so that a chance event that defeated the first method is not repeated.
        again = fallback(sets[left].independent())
        terms.rows[left] = again.rows
        terms.simulations[left] += again.simulations
        terms.failures.update({int(left[place]): failure for place, failure in again.failures.items()})
    return terms
