"""A fit with Gaussian noise as a least-squares problem, with its Gauss-Newton and Laplace approximations.

Parameters that only set the size of the noise are treated separately. If they were optimised along with many others,
overfitting would shrink the noise to zero. So `fitted_noise` finds them from the marginal likelihood, with the other
parameters integrated out by Laplace's approximation.

In array shapes, m counts the points, R the standardised residuals, and K the coordinates that are linearised.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.fitting.target import Target

# To bound the memory, residuals are computed from stored outputs in batches of at most this many array elements.
MOST_NUMBERS = 4_000_000
# The most passes that `fitted_noise` makes over the noise parameters.
NOISE_SWEEPS = 6


class Residuals(NamedTuple):
    """The log-likelihood as `constant - sum(values**2) / 2`, with shapes (m,) and (m, R). NaN if it is impossible."""

    values: Array
    constant: Array

    @classmethod
    def of(cls, target: Target, outputs: Array, points: Array) -> "Residuals":
        size, values, constants = 1 + MOST_NUMBERS // (outputs.shape[1] + points.shape[1]), [], []
        for first in range(0, len(points), size):
            part = outputs[first : first + size], points[first : first + size]
            residuals = target.residuals(*part)
            assert residuals is not None
            with np.errstate(all="ignore"):
                constant = target.score(*part).sum(axis=1) + np.square(residuals).sum(axis=1) / 2
            values.append(residuals)
            constants.append(np.where(np.isfinite(constant), constant, np.nan))
        return cls(np.concatenate(values), np.concatenate(constants))


@dataclass(frozen=True)
class Linearised:
    """The residuals (R,) and the constant, linearised around `centre` (K,) in coordinates whose prior is N(0, I)."""

    centre: Array
    residuals: Array
    constant: float
    #: The derivatives of the residuals (K, R), and of the constant (K,).
    jacobian: Array
    slope: Array

    @functools.cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The singular vectors (K, k) of the Jacobian, and the precision (k,) that the data add along each."""
        directions, sizes, _ = np.linalg.svd(self.jacobian, full_matrices=False)
        return directions, sizes**2

    @property
    def determined(self) -> float:
        """The effective number of parameters: how many combinations of them the data determine."""
        return float((self.spectrum[1] / (1 + self.spectrum[1])).sum())

    def gradient(self, offsets: Array, residuals: Array) -> Array:
        """The gradient of the negative log posterior, at offsets (..., K) from the prior mean, given residuals."""
        return offsets + residuals @ self.jacobian.T - self.slope

    def solve(self, vectors: Array, damping: Array | float = 0.0, power: float = 1.0) -> Array:
        """Multiply vectors (..., K) by `(P + damping * I) ** -power`, where P is the posterior's precision matrix."""
        directions, precisions = self.spectrum
        floor = (1 + damping) ** -power
        return floor * vectors + (vectors @ directions * ((1 + damping + precisions) ** -power - floor)) @ directions.T

    @property
    def log_evidence(self) -> float:
        """Laplace's approximation, which is exact for a linear model."""
        gradient = self.gradient(self.centre, self.residuals)
        squares = self.residuals @ self.residuals + self.centre @ self.centre - gradient @ self.solve(gradient)
        return float(self.constant - (squares + np.log1p(self.spectrum[1]).sum()) / 2)


def noise_parameters(target: Target, outputs: Array, point: Array) -> Array:
    """A mask (d,) of the parameters that change the size of the noise, and do not affect the simulator.

    They are found by moving each candidate in turn, and seeing whether the likelihood's normalising constant changes.
    """
    found = np.zeros(target.dimension, dtype=bool)
    here = Residuals.of(target, outputs[None], point[None])
    # Where the fit is poor, the constant is a difference of large numbers, so allow for its rounding error.
    tolerance = 1e-7 + 1e-10 * np.square(here.values).sum()
    candidates, size = np.flatnonzero(~target.simulator_parameters), 1 + MOST_NUMBERS // (len(point) + len(outputs))
    for first in range(0, len(candidates), size):
        part = candidates[first : first + size]
        moved = point + 0.1 * (np.arange(len(point)) == part[:, None])
        there = Residuals.of(target, np.tile(outputs, (len(part), 1)), moved)
        found[part] = np.abs(there.constant - here.constant) > tolerance + 1e-10 * np.square(there.values).sum(axis=1)
    return found


def fitted_noise(linearised_at: Callable[[Array], Linearised], scores: Array) -> tuple[Array, Array]:
    """The posterior mode and standard deviations of the noise parameters, as normal scores, starting from `scores`.

    It maximises the linearised log evidence plus the log prior, by Newton steps along one coordinate at a time.
    """

    def height(scores: Array) -> float:
        return float(np.nan_to_num(linearised_at(scores).log_evidence, nan=-1e300) - scores @ scores / 2)

    deviations, here = np.full(len(scores), 0.1), height(scores) if len(scores) else 0.0
    for _ in range(NOISE_SWEEPS):
        before = scores
        for index, unit in enumerate(np.eye(len(scores))):
            step = float(np.clip(deviations[index], 0.01, 0.3))
            ahead, behind = height(scores + step * unit), height(scores - step * unit)
            curvature = float(np.clip((2 * here - ahead - behind) / step**2, 0.25, 1e12))
            deviations[index] = min(curvature**-0.5, 1.0)
            move = float(np.clip((ahead - behind) / (2 * step * curvature), -1, 1))
            for length in move, move / 4:
                if (there := height(scores + length * unit)) > here:
                    scores, here = scores + length * unit, there
                    break
        if (np.abs(scores - before) < 0.3 * deviations).all():
            break
    return scores, deviations
