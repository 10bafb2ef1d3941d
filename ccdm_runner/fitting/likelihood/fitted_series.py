"""One series of data in a fit, with cached facts about it that every evaluation of the likelihood needs."""

import functools
from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.loop.problem import Problem
from ccdm_runner.model.binding import functions_taking
from ccdm_runner.model.declared_measurement import DeclaredMeasurement
from ccdm_runner.model.definition import Model, declared_measurement, start_time


@dataclass(frozen=True)
class FittedSeries:
    #: Its `parameters` are only those that are not fitted. Values that screening set aside are missing from its data.
    problem: Problem

    @property
    def model(self) -> Model:
        """The model before any values of the parameters are bound to it."""
        assert self.problem.open_model
        return self.problem.open_model

    @property
    def times(self) -> Array:
        return self.problem.clock.times

    @property
    def values(self) -> Array:
        """(K, p), NaN where missing."""
        assert self.problem.series
        return self.problem.series.values

    @property
    def d(self) -> int:
        return len(self.problem.state_names)

    @property
    def p(self) -> int:
        return len(self.problem.observed_names)

    @functools.cached_property
    def rows(self) -> Array:
        """The indices of the rows that have values."""
        return np.flatnonzero(~np.isnan(self.values).all(axis=1))

    @functools.cached_property
    def taking_parameters(self) -> frozenset[str]:
        """The names of the model's functions that have a `parameters` argument."""
        return frozenset(functions_taking(self.model, "parameters"))

    @property
    def declared(self) -> DeclaredMeasurement | None:
        return declared_measurement(self.model)

    @property
    def has_correlated_errors(self) -> bool:
        return self.declared is not None and self.declared.noise.is_correlated

    @property
    def is_censored(self) -> bool:
        """True if any of the `values` is only a bound on the measurement. The declared noise records which."""
        return self.declared is not None and self.declared.noise.censoring is not None

    def intervals(self, rows: int) -> int:
        """How many intervals are simulated to reach the first `rows` rows. A row at the start time needs none."""
        return rows - int(rows > 0 and start_time(self.model, self.times) == self.times[0])

    def noise_input(self, name: str, times: Array) -> Array:
        """An input of the declared noise, or the sides on which values are censored, as (times, 1 or columns)."""
        assert self.declared
        return np.reshape([self.declared.noise.value_at(name, time) for time in times.tolist()], (len(times), -1))

    @functools.cached_property
    def noise_inputs(self) -> dict[str, Array]:
        """Each `noise_input` at the rows that have values."""
        names = self.declared.noise.names_by_row if self.declared else ()
        return {name: self.noise_input(name, self.times[self.rows]) for name in names}

    @functools.cached_property
    def last_values(self) -> tuple[Array, Array]:
        """`last_values_before` for the rows that have values."""
        return last_values_before(self.times[self.rows], self.values[self.rows])


def last_values_before(times: Array, values: Array) -> tuple[Array, Array]:
    """For each row and column (K, p): the index of the last earlier row with a value, and the time since then.

    Where there is none, the index is 0 and the time is infinite.
    """
    latest = np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))[:, None]))
    earlier = np.vstack([np.full(values.shape[1], -1), latest[:-1]])
    return earlier.clip(min=0), np.where(earlier < 0, np.inf, times[:, None] - times[earlier])
