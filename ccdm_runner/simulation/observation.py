"""One cycle's observation as a filter meets it: the components that are present, and the model's answers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array, Generator, all_finite
from ccdm_runner.errors import InputError, ModelError
from ccdm_runner.model import Model
from ccdm_runner.simulation.calls import as_rows, call


def draw_observations(model: Model, x: Array, time: float, p: int | None, rng: Generator) -> Array:
    """One draw (n, p) for each row of x."""
    return as_rows("observe", call("observe", model.observe, x, time, rng), len(x), p)


@dataclass
class Observation:
    """Every array that this returns has only the q components that are present."""

    model: Model
    time: float
    #: All p components, NaN where missing.
    row: Array
    #: One synthetic observation of each forecast member, (n, p).
    predicted_rows: Array
    #: Gives R for all p components. Checking R takes up to p³, so the loop does it once.
    noise_matrix: Callable[[int], Array]

    def __post_init__(self) -> None:
        #: The indices (q,) of the components that are present.
        self.present = (~np.isnan(self.row)).nonzero()[0]
        self.values = self.row[self.present]
        self.predicted = self._usable("observe", self.predicted_rows)
        #: The rows drawn from the observation model in this cycle.
        self.draws = len(self.predicted)

    def draw(self, x: Array, rng: Generator) -> Array:
        self.draws += len(x)
        return self._usable("observe", draw_observations(self.model, x, self.time, len(self.row), rng))

    def mean(self, x: Array) -> Array:
        assert self.model.observe_mean is not None
        result = call("observe_mean", self.model.observe_mean, x, self.time)
        return self._usable("observe_mean", as_rows("observe_mean", result, len(x), len(self.row)))

    def noise(self) -> Array:
        """R, as its diagonal (q,) or a matrix (q, q)."""
        noise = self.noise_matrix(len(self.row))
        return noise[self.present] if noise.ndim == 1 else noise[np.ix_(self.present, self.present)]

    def log_likelihood(self, x: Array) -> Array:
        result = self._log_likelihood(x, self.row)
        has_gaps = len(self.present) < len(self.row)
        if has_gaps and np.isnan(result).all():
            # A plain sum over components skips the masked ones, so most functions need no change for gaps.
            result = self._log_likelihood(x, np.ma.masked_invalid(self.row))
        if np.isnan(result).all() or (result == np.inf).any():
            hint = " It must skip the NaN that marks a missing component (see numpy.nansum)." * has_gaps
            raise InputError(f"The model's log_likelihood returned NaN or +inf at t={self.time:g}.{hint}")
        return np.where(np.isnan(result), -np.inf, result)

    def _log_likelihood(self, x: Array, row: Array) -> Array:
        assert self.model.log_likelihood is not None
        result = call("log_likelihood", self.model.log_likelihood, x, row, self.time)
        if np.ma.isMaskedArray(result):
            result = result.filled(np.nan)
        return as_rows("log_likelihood", result, len(x), 1)[:, 0]

    def _usable(self, name: str, rows: Array) -> Array:
        kept = rows if len(self.present) == len(self.row) else rows[:, self.present]
        if not all_finite(kept):
            raise ModelError(
                f"The model's {name} returned NaN or infinite values at t={self.time:g}. "
                "If it is defined only for some states, declare the model's bounds."
            )
        return kept
