"""Gaussian noise that is correlated between the columns of a row, as a `noise_covariance` matrix states it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.noise.base import LOG_ROOT_TWO_PI
from ccdm_runner.numerics.circles import nearest_turn


@dataclass(frozen=True)
class JointGaussian:
    """A `Distribution` for m sets of n members. Its values are one row (p,), or a row for each member (n, p)."""

    #: (m, n, p), and (m, p, p) or (1, p, p).
    mean: Array
    covariance: Array
    periods: Array | None = None

    def log_densities(self, values: Array) -> Array:
        found = np.zeros(self.mean.shape)
        for place, scores, deviations in self._whitened(values):
            found[place] = -0.5 * scores**2 - np.log(deviations) - LOG_ROOT_TWO_PI
        return found

    def normal_scores(self, values: Array) -> tuple[Array, Array]:
        found = np.full(self.mean.shape, np.nan)
        for place, scores, _ in self._whitened(values):
            found[place] = scores
        return found, found

    def _whitened(self, values: Array) -> Iterator[tuple[tuple[slice, Array, Array], Array, Array]]:
        """For each pattern of missing values: where it is, its whitened errors, and their conditional deviations."""
        errors = values - self.mean
        if self.periods is not None:
            errors = nearest_turn(errors, 0, self.periods)
        is_present = np.broadcast_to(~np.isnan(values), self.mean.shape[1:])
        for pattern in np.unique(is_present, axis=0) if values.ndim > 1 else is_present[:1]:
            members, columns = np.flatnonzero((is_present == pattern).all(axis=1)), np.flatnonzero(pattern)
            root = np.linalg.cholesky(self.covariance[:, columns[:, None], columns])
            place = slice(None), members[:, None], columns
            yield place, errors[place] @ np.linalg.inv(root).mT, np.diagonal(root, axis1=1, axis2=2)[:, None]
