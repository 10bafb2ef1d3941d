"""What the ways to a likelihood share: the runs of one series at several sets of parameters, and what they give."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.fitting.target import Estimator
from ccdm_runner.loop.cycle import LARGEST_STATE
from ccdm_runner.loop.problem import Problem
from ccdm_runner.model.binding import with_parameters
from ccdm_runner.model.domain import Domain
from ccdm_runner.model.priors import Layout
from ccdm_runner.observation.stacked import shown_count_density, shown_gaussian_row, stated_log_density
from ccdm_runner.propagation.stack import Stack


class Traits(NamedTuple):
    """What the probes have shown of a model. Each allows a shortcut, which later runs go on checking."""

    #: For each of its functions, the forms in which it takes arrays of parameters.
    forms: tuple[tuple[str, tuple[str, ...]], ...] = ()
    #: The parameters that only the measurement reads.
    measurement_parameters: tuple[str, ...] = ()
    #: Whether the noise of a row is Gaussian, and whether it depends on the state and the parameters alone.
    is_gaussian: bool = False
    is_time_invariant: bool = False
    #: Where paths are too long to keep whole, the states that the measurement reads.
    measured_states: tuple[int, ...] | None = None
    #: Whether the simulator draws random numbers that change nothing, and whether `step` draws none.
    draws_in_vain: bool = False
    has_random_start_only: bool = False
    #: Whether `observe` returns counts of a law that it can be made to tell.
    is_counted: bool = False

    def takes_arrays(self, name: str) -> bool:
        return bool(dict(self.forms).get(name))


class Terms(NamedTuple):
    """Of m runs through K rows."""

    #: (m, K): each row's log-likelihood. A run that has ended has -inf from there on.
    rows: Array
    #: (m,): how often one member was moved over one interval.
    simulations: Array
    failures: dict[int, str]
    #: (m,): the runs for which the shortcut did not hold. Their other entries mean nothing.
    unsettled: Array


@dataclass(frozen=True)
class ParameterSets:
    #: One series. Its `parameters` are those that are fixed.
    problem: Problem
    layout: Layout
    #: The model's functions that take parameters.
    takers: frozenset[str]
    #: (m, D), and (m,).
    values: Array
    seeds: Array
    estimator: Estimator

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Any) -> "ParameterSets":
        return dataclasses.replace(self, values=self.values[chosen], seeds=self.seeds[chosen])

    @property
    def traits(self) -> Traits:
        return Traits(*self.estimator.traits)

    @property
    def seed(self) -> int:
        """For the random numbers that all of them share."""
        return int(self.seeds[0])

    @property
    def observed(self) -> Array:
        assert self.problem.series
        return self.problem.series.values

    def log_density(self, stack: Stack, x: Array, row: Array, time: float) -> Array:
        """(m, n): the row's, for members (m, n, d). It is NaN where `observe` is not as the probes found it."""
        if self.estimator.stated:
            return stated_log_density(stack, x, row, time)
        if self.traits.is_counted:
            return shown_count_density(stack, x, row, time)
        return shown_gaussian_row(stack, x, row, time).log_density

    def using(self, **changes: Any) -> "ParameterSets":
        return dataclasses.replace(self, estimator=self.estimator._replace(**changes))

    def independent(self) -> "ParameterSets":
        """The same with other random numbers."""
        return dataclasses.replace(self, seeds=self.seeds + 2**32)

    def stack(self, watch: bool = False) -> Stack:
        model, fixed, columns = self.problem.open_model, self.problem.parameters, self.layout.columns(self.values)
        assert model
        options = {"thorough": self.estimator.method == "probe", "watch": watch}
        return Stack(model, self.takers, len(self), columns, fixed, dict(self.traits.forms), seed=self.seed, **options)

    def problem_at(self, index: int) -> Problem:
        """One run's. Nothing is screened, or parameters would choose their own data."""
        problem = self.problem
        assert problem.open_model
        parameters = problem.parameters | self.layout.named(self.values[index])
        model = with_parameters(problem.open_model, parameters)
        stated = model.log_likelihood if self.estimator.stated else None
        model = dataclasses.replace(model, batches=1, log_likelihood=stated)
        loop = dataclasses.replace(problem.loop, model=model, seed=int(self.seeds[index]), screen=False)
        return dataclasses.replace(problem, loop=loop, n=self.estimator.n, parameters=parameters)


def has_density(estimator: Estimator) -> bool:
    """Whether a row's density is known exactly, and need not be estimated from draws."""
    traits = Traits(*estimator.traits)
    return estimator.stated or traits.is_gaussian or traits.is_counted


def intervals(problem: Problem, rows: int) -> int:
    """How many the members are moved over in the first rows. There is none before a row at the model's start."""
    return rows - (rows > 0 and problem.model.t0 in (None, problem.clock.times[0]))


def usable(stack: Stack, members: Array, failure: str) -> Array:
    """Ends the sets with members (m, n, d) that are not finite. Ended sets get copies of one that still runs."""
    if not np.vdot(members, members) < LARGEST_STATE:
        is_finite = (np.abs(members) < LARGEST_STATE).all(axis=(1, 2))
        stack.end(~is_finite, failure)
        members[~is_finite] = members[is_finite.argmax()] if is_finite.any() else 0
    return members


def admitted(domain: Domain, members: Array, rng: Generator) -> tuple[Array, bool]:
    """The members (m, n, d) in the domain, and whether any had to be rounded at random."""
    flat = domain.within_bounds(members.reshape(-1, members.shape[2]))
    whole = flat[:, domain.integers]
    needs_rounding = bool(whole.size and (whole != np.rint(whole)).any())
    return (domain.admitted(flat, rng) if needs_rounding else flat).reshape(members.shape), needs_rounding


def agree(first: Array, second: Array) -> Array:
    """Of log-likelihoods, to far within what could matter."""
    with np.errstate(invalid="ignore"):
        return (first == second) | (np.abs(first - second) <= 1e-5 + 1e-7 * np.minimum(np.abs(first), np.abs(second)))


def settled(runs: ParameterSets, terms: Terms | None, other_way: Callable[[ParameterSets], Terms]) -> Terms:
    """The terms, with the unsettled runs made again in another way. With None, all are."""
    if terms is None:
        return other_way(runs)
    if len(left := np.flatnonzero(terms.unsettled)):
        # New seeds, so that what unsettled a run is not repeated.
        again = other_way(runs[left].independent())
        terms.rows[left] = again.rows
        terms.simulations[left] += again.simulations
        terms.failures.update({int(left[place]): failure for place, failure in again.failures.items()})
    return terms
