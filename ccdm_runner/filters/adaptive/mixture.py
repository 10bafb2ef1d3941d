"""The kernel mixture of one mode: its width, its conditional in closed form, and draws from that."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ccdm_runner.arrays import Array, Generator, mean_row
from ccdm_runner.filters.adaptive.ensemble import Ensemble
from ccdm_runner.numerics.kalman import Directions, rotate
from ccdm_runner.numerics.moments import with_covariance
from ccdm_runner.simulation.domain import Domain
from ccdm_runner.weights import effective_size, for_covariance, generous, log_total, normalised, resample, systematic

WIDTHS_TRIED = 8
SHARE_OF_SILVERMAN = 0.85
# The weights must leave this share of the members in effect, and this many for each state.
KEPT_SHARE = 0.25
KEPT_PER_STATE = 3

Part = TypeVar("Part")


class Mixture(NamedTuple):
    """A Gaussian around each of the weighted centres, all with the covariance rootᵀ root."""

    centres: Ensemble
    root: Array
    #: The factor on the variance that gives back what sampling error took.
    inflation: float = 1.0


def narrowest_width(n: float, d: int) -> float:
    """A little under Silverman's rule, which is made for densities and not for their conditionals."""
    return min(1.0, SHARE_OF_SILVERMAN * (4 / (n * (d + 2))) ** (1 / (d + 4)))


class Conditional:
    """An ensemble, conditioned on 0 = misfit (n, m) + N(0, I).

    Each member becomes a Gaussian with width² times the ensemble's joint covariance of state and misfit,
    its centre shrunk so that the mixture keeps that covariance. Width 1 is the Kalman update and width 0
    the particle filter. The width is the narrowest at which enough members stay in effect.
    """

    def __init__(self, prior: Ensemble, misfit: Array, is_gaussian: bool = False) -> None:
        self._prior, n, d = prior, prior.size, prior.members.shape[1]
        innovation = prior.weights @ misfit
        signal = misfit - innovation
        root = np.sqrt(for_covariance(prior.weights))[:, None] * signal
        self._directions = Directions.of(root)
        self._left, self._singular, axes = self._directions
        along, signal = axes @ innovation, signal @ axes.T
        across = innovation - along @ axes

        wanted = max(KEPT_SHARE * n, KEPT_PER_STATE * d)
        narrowest = narrowest_width(n, d) if wanted < n and not is_gaussian else 1.0
        log_prior = np.log(prior.weights)
        for steps_left in range(WIDTHS_TRIED, -1, -1):
            self.width = 1 - (1 - narrowest) * steps_left / WIDTHS_TRIED
            self._variances = 1 + (self.width * self._singular) ** 2
            self._misfits = along + math.sqrt(1 - self.width**2) * signal
            log_weights = log_prior - self._misfits**2 @ (0.5 / self._variances)
            self.weights = normalised(log_weights)
            if self.width == 1 or effective_size(self.weights) >= wanted:
                break
        #: The log of the mean likelihood, as a share of the likelihood at a misfit of 0.
        self.log_evidence = log_total(log_weights) - 0.5 * (across @ across + np.log(self._variances).sum())

    def mixture(self) -> Mixture:
        centres, root = _kernels(self._prior, self.width)
        projected = self._left.T @ root
        centres -= self._misfits * (self.width * self._singular / self._variances) @ projected
        root += self._left * (1 / np.sqrt(self._variances) - 1) @ projected
        # Chance correlations take tr(KH) / (n - 1) of the variance, on average.
        inflation = 1 + self._directions.learned / max(self._prior.size - 1, 1)
        return Mixture(Ensemble(centres, self.weights), root, inflation)


def _kernels(ensemble: Ensemble, width: float) -> tuple[Array, Array]:
    """The shrunken centres, and the root of the kernels' covariance."""
    mean = ensemble.mean
    anomalies = ensemble.members - mean
    root = (width * np.sqrt(for_covariance(ensemble.weights)))[:, None] * anomalies
    return mean + math.sqrt(1 - width**2) * anomalies, root


def kernels_on(posterior: Ensemble) -> Mixture:
    """Kernels on members whose weights already hold the likelihood."""
    centres, root = _kernels(posterior, narrowest_width(posterior.size, posterior.members.shape[1]))
    return Mixture(posterior.of(centres), root)


def as_one_gaussian(ensemble: Ensemble, domain: Domain, rng: Generator) -> Ensemble:
    """Equally weighted members with the same mean and covariance."""
    centres, root = _kernels(ensemble, 1.0)
    return Ensemble.equal(domain.reflected(draw(Mixture(ensemble.of(centres), root), len(centres), rng)))


def redraw(
    parts: Sequence[Part], masses: Array, mixture_of: Callable[[Part], Mixture], n: int, rng: Generator
) -> Ensemble:
    """n members from parts with these masses. A light part gets more than its share, at a smaller weight."""
    expected = n * generous(masses)
    counts = np.bincount(systematic(expected, n, rng), minlength=len(parts))
    members = [draw(mixture_of(part), count, rng) for part, count in zip(parts, counts.tolist(), strict=True) if count]
    # A part that may get no member at all makes up for that when it gets one.
    weights = (masses / np.maximum(np.where(expected < 1, expected, counts), 1e-300)).repeat(counts)
    return Ensemble(np.concatenate(members), weights / weights.sum())


def draw(mixture: Mixture, count: int, rng: Generator) -> Array:
    """`count` members with the mixture's mean and, where there are enough of them, its covariance."""
    root, weights, mean = mixture.root, mixture.centres.weights, mixture.centres.mean
    n, d = root.shape
    centres = mixture.centres.members - mean
    members = centres[resample(weights, count, rng)]
    # Mixing the root's rows gives nearly Gaussian draws, which do not depend on the states' order or units.
    rows = np.zeros((max(n, count), d))
    rows[:n] = root
    members += math.sqrt(len(rows)) * rotate(rows, rng)[:count]
    if count == 1:
        return mean + members
    members -= mean_row(members)
    if count > d + 1:
        members = with_covariance(members, root.T @ root + centres.T * for_covariance(weights) @ centres)
    return mean + math.sqrt(mixture.inflation) * members
