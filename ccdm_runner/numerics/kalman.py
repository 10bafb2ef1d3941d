"""The linear algebra of ensemble Kalman updates, as pure functions of arrays.

Throughout, `anomalies` (n, d) are members less their mean, and `signal` (n, q) holds the anomalies of the
noise-free observations, in units of the noise and divided by sqrt(n - 1).
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Generator

SERIES_TOLERANCE = 1e-8
LONGEST_SERIES = 400


class Analysis(NamedTuple):
    #: (q, d): an innovation in units of the noise, times this, is the change of the state.
    gain: Array
    #: (n, d): anomalies that have the posterior covariance.
    anomalies: Array


def whiten(values: Array, noise: Array) -> Array:
    """Values (..., q) in units of the noise, given as variances (q,) or a covariance (q, q).

    The root is the symmetric one of the correlation, which keeps each component nearest its own
    meaning and depends on neither order nor units.
    """
    if noise.ndim == 1:
        return values / np.sqrt(noise)
    deviations = np.sqrt(np.diagonal(noise))
    eigenvalues, axes = np.linalg.eigh(noise / np.outer(deviations, deviations))
    return values / deviations @ (axes / np.sqrt(eigenvalues.clip(min=1e-10))) @ axes.T


class Directions(NamedTuple):
    """A signal's singular value decomposition: the ways in which the members' observations differ."""

    left: Array
    singular: Array
    right: Array

    @classmethod
    def of(cls, signal: Array) -> "Directions":
        return cls(*np.linalg.svd(signal, full_matrices=False))

    @property
    def learned(self) -> float:
        """The trace of KH: how many of them an update settles."""
        return float((1 - 1 / (1 + self.singular**2)).sum())

    def analysis(self, anomalies: Array) -> Analysis:
        """The symmetric square-root update."""
        left, singular, right = self
        projected = left.T @ anomalies
        gain = right.T * (singular / (1 + singular**2) / math.sqrt(len(left) - 1)) @ projected
        return Analysis(gain, anomalies + left * (1 / np.sqrt(1 + singular**2) - 1) @ projected)

    def log_density(self, innovation: Array) -> float:
        """Of the innovation (q,), less the noise's at 0."""
        along = self.right @ innovation
        across = innovation - along @ self.right
        return independent_log_density(along, self.singular**2) - 0.5 * float(across @ across)


def independent_log_density(innovation: Array, spread: Array) -> float:
    """Of components (q,) whose forecasts are independent and have the variances `spread`, less the noise's at 0."""
    variances = 1 + spread
    return -0.5 * float(np.add.reduce(innovation * innovation / variances + np.log(variances)))


def smaller_gram(matrix: Array) -> Array:
    """MᵀM or MMᵀ, whichever is smaller. They have the same eigenvalues, but for zeros."""
    return matrix.T @ matrix if matrix.shape[1] <= len(matrix) else matrix @ matrix.T


def global_analysis(anomalies: Array, signal: Array) -> Analysis:
    """The symmetric square-root update, in O(n q min(n, q) + (n + q) d min(n, q))."""
    return Directions.of(signal).analysis(anomalies)


def local_analysis(anomalies: Array, signal: Array, taper: Array) -> Analysis:
    """The square-root update of each state j alone, with observation i's precision times taper[i, j].

    State j needs A⁻¹ and A^(-1/2) of A = I + signal · diag(taper[:, j]) · signalᵀ only as applied to its
    own anomalies. A Chebyshev series does that for all states at once by matrix products, where the
    textbook form takes an eigendecomposition for each state.
    """
    n, gram = len(signal), smaller_gram(signal)
    # Both the trace and the Frobenius norm bound the largest eigenvalue of A - I.
    traces = np.einsum("ij,ij->j", signal, signal) @ taper
    largest = max(min(traces.max(), np.linalg.norm(gram) * taper.max()), 1e-6)
    root = math.sqrt(1 + largest)
    terms = 2 + math.ceil(math.log(SERIES_TOLERANCE) / math.log1p(-2 / (root + 1)))
    if terms > LONGEST_SERIES:
        return _local_analysis_by_state(anomalies, signal, taper)

    angles = np.pi * (np.arange(terms) + 0.5) / terms
    nodes = 1 + largest * (1 + np.cos(angles)) / 2
    coefficients = np.array([1 / nodes, nodes**-0.5]) @ np.cos(np.outer(angles, np.arange(terms))) * 2 / terms
    coefficients[:, 0] /= 2

    scaled_taper = taper * (4 / largest)
    series = np.empty((terms, *anomalies.shape))
    series[0] = anomalies
    projected = np.empty(taper.shape)
    for term in range(1, terms):
        previous, current = series[term - 1], series[term]
        np.matmul(signal.T, previous, out=projected)
        projected *= scaled_taper
        np.matmul(signal, projected, out=current)
        current -= 2 * previous
        if term == 1:
            current /= 2
        else:
            current -= series[term - 2]
    solved, posterior = (coefficients @ series.reshape(terms, -1)).reshape(2, *anomalies.shape)
    return Analysis(taper * (signal.T @ solved) / math.sqrt(n - 1), posterior)


def _local_analysis_by_state(anomalies: Array, signal: Array, taper: Array) -> Analysis:
    """`local_analysis` for observations so sharp that the series would be too long."""
    gain, posterior = np.zeros_like(taper), anomalies.copy()
    for state in np.flatnonzero(taper.any(axis=0)):
        near = taper[:, state] > 0
        roots = np.sqrt(taper[near, state])
        alone = global_analysis(anomalies[:, [state]], signal[:, near] * roots)
        gain[near, state], posterior[:, state] = roots * alone.gain[:, 0], alone.anomalies[:, 0]
    return Analysis(gain, posterior)


def rotate(anomalies: Array, rng: Generator) -> Array:
    """Mix the members at random, keeping their mean and covariance exactly.

    Shuffles and random phases along the members make an orthogonal map in O(n log n) for each state.
    It is the same map whatever the states are, so their order and units do not matter.
    """
    n = len(anomalies)
    for _ in range(2):
        spectrum = np.fft.rfft(anomalies[rng.permutation(n)], axis=0)
        # The constant wave is the mean, and the shortest one of an even n has to stay real.
        spectrum[1 : (n + 1) // 2] *= np.exp(2j * np.pi * rng.random(((n - 1) // 2, 1)))
        anomalies = np.fft.irfft(spectrum, n, axis=0)
    return anomalies


def rotation_for(members: Array, rng: Generator) -> Callable[[Array], Array]:
    """One draw of `rotate`, to apply to each block of the states of members (n, d)."""
    n, d = members.shape
    if n <= d:
        matrix = rotate(np.eye(n), rng)
        return lambda anomalies: matrix @ anomalies
    start = copy.deepcopy(rng)
    rotate(np.empty((n, 0)), rng)
    return lambda anomalies: rotate(anomalies, copy.deepcopy(start))
