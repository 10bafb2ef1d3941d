"""Splits an ensemble where it has come apart or is bent, so that each part has kernels of its own shape."""

import math

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.weights import normalised

# The share of the variance that the best cut explains: 0.64 for a Gaussian, 0.75 for a uniform.
CLEAR_CUT = 0.8
FEWEST = 12
SMALLEST = 2
FEWEST_PER_STATE = 3
RIDGE = 1e-10
HALF_TRUST = 30


def split_into_modes(members: Array) -> list[Array]:
    """Groups of indices. A group is cut across its longest axis while that describes it better."""
    groups, pending = [], [np.arange(len(members))]
    scale = members.std(axis=0).clip(min=1e-300)
    while pending:
        group = pending.pop()
        parts = _cut(members[group] / scale) if len(group) >= max(FEWEST, 2 * members.shape[1]) else None
        if parts is None:
            groups.append(group)
        else:
            pending += [group[part] for part in parts]
    return groups


def mode_masses(modes: list[Array], log_masses: list[float]) -> Array:
    """The modes' posterior masses, with the evidence discounted where it rests on few members.

    A fit to a handful of members is overconfident, and a mode that it kills never comes back.
    """
    sizes = np.array([len(mode) for mode in modes])
    trust = sizes.min() / (sizes.min() + HALF_TRUST)
    return normalised(np.log(sizes) + trust * (np.array(log_masses) - np.log(sizes)))


def _cut(members: Array) -> tuple[Array, Array] | None:
    n, d = members.shape
    anomalies = members - members.mean(axis=0)
    along = anomalies @ np.linalg.eigh(anomalies.T @ anomalies)[1][:, -1]
    # The axis has no sign of its own; this one keeps the result free of the variables' order.
    along *= 1 if along[0] >= 0 else -1
    order = np.argsort(along, kind="stable")
    sizes = np.arange(1, n)
    explained = np.cumsum(along[order])[:-1] ** 2 * n / (sizes * (n - sizes))
    size = int(explained.argmax()) + 1
    parts = order[:size], order[size:]
    smaller = min(size, n - size)
    apart = smaller >= SMALLEST and explained[size - 1] > (CLEAR_CUT + 1 / n) * (along @ along)
    return parts if apart or (smaller >= FEWEST_PER_STATE * d and _is_bent(anomalies, parts)) else None


def _is_bent(anomalies: Array, parts: tuple[Array, Array]) -> bool:
    """Whether two Gaussians describe the members better than one, by Schwarz's criterion."""
    n, d = anomalies.shape

    def log_likelihood(members: Array) -> float:
        covariance = np.atleast_2d(np.cov(members.T)) + RIDGE * np.eye(d)
        return len(members) * (math.log(len(members) / n) - np.linalg.slogdet(covariance)[1] / 2)

    gain = sum(log_likelihood(anomalies[part]) for part in parts) - log_likelihood(anomalies)
    return gain > (d + 1) * (d + 2) / 4 * math.log(n)
