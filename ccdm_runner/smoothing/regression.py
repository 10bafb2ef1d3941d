"""The backward step of the ensemble Rauch-Tung-Striebel smoother: one linear regression on all the states."""

import math

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.smoothing.transitions import EMPTY, Standardised, Transitions, likeliest_ridge, shuffled_sample
from ccdm_runner.weights import effective_size

# The fewest members that make a sound regression, for each of its coefficients.
MEMBERS_PER_COEFFICIENT = 5
# In nats: an excess over the forecast's spread that is no chance, such as 4.5 times the variance in one direction.
TOO_WIDE = 1.0
# In nats: targets this unlikely, as 3.7 deviations in one direction are, lie outside the forecast.
TOO_FAR = 5.0


def fewest_members(d: int) -> int:
    return MEMBERS_PER_COEFFICIENT * (d + 1)


class BackwardRegression:
    """Of `before` on the principal axes of `after`, both in units of their deviations.

    `exact_moments` says that the pairs have no sampling error in their noise, so the slopes cannot overfit.
    """

    def __init__(self, pairs: Transitions, exact_moments: bool = False) -> None:
        self.weights, self._exact_moments = pairs.weights, exact_moments
        self.before = Standardised.of(pairs.before, pairs.weights)
        self.after = Standardised.of(pairs.after, pairs.weights)
        variances, axes = np.linalg.eigh(self.after.values.T * self.weights @ self.after.values)
        self.variances, self.axes = variances[variances > EMPTY], axes[:, variances > EMPTY]
        self.scores = self.after.values @ self.axes
        self.covariance = self.scores.T * self.weights @ self.before.values

    def along_axes(self, targets: Array) -> Array:
        return self.after.like(targets) @ self.axes

    def expected(self, targets: Array) -> Array:
        """The mean of `before` for each of the `targets` (m, d), in its deviations."""
        return self.along_axes(targets) / self.variances @ self.covariance

    def residuals(self) -> Array:
        """(n, d), enlarged by the freedom that the slopes take from them."""
        freedom = max(effective_size(self.weights) - 1, 1)
        enlarged = 1 if self._exact_moments else math.sqrt(freedom / max(freedom - len(self.variances), 1))
        return enlarged * (self.before.values - self.scores / self.variances @ self.covariance)

    def ridge_for_spread(self, targets: Array) -> float:
        """The noise that targets must have been given, if they are wider than the forecast."""
        return likeliest_ridge(self.variances, self.along_axes(targets).var(axis=0), TOO_WIDE)

    def ridge_for_distance(self, targets: Array) -> float:
        """The noise that would bring distant targets within reach."""
        return likeliest_ridge(self.variances, (self.along_axes(targets) ** 2).mean(axis=0), TOO_FAR)

    def draw(self, targets: Array, ridges: Array, rng: Generator) -> Array:
        """For each of the `targets` (m, d), the regression's value plus the residual of a member.

        The `ridges` (d,) stand for noise that was added to `after`, so the residuals get their share of it.
        """
        slopes = least_squares = self.covariance / self.variances[:, None]
        rows = shuffled_sample(self.weights, len(targets), rng)
        residuals = self.residuals()[rows]
        if ridges.any():
            noise_root = np.sqrt(ridges)[:, None] * self.axes
            slopes = np.linalg.solve(np.diag(self.variances) + noise_root.T @ noise_root, self.covariance)
            residuals += self.scores[rows] @ (least_squares - slopes)
            residuals += rng.standard_normal(targets.shape) @ noise_root @ slopes
        # Centring takes out the draw's own error, and from enough targets it takes next to no spread.
        if 2 * len(targets) >= min(2 * fewest_members(len(slopes)), len(self.weights)):
            residuals -= residuals.mean(axis=0)
        return self.before.mean + self.before.deviation * (self.along_axes(targets) @ slopes + residuals)
