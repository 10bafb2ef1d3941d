"""Splits an ensemble where it has come apart or is bent, so that each part has kernels of its own shape."""

import math

import numpy as np

from ccdm_runner.arrays import Array

# The share of the variance that the best cut explains: 0.64 for a Gaussian, 0.75 for a uniform.
CLEAR_CUT = 0.8
FEWEST = 12
SMALLEST = 2
FEWEST_PER_STATE = 3
RIDGE = 1e-10
HALF_TRUST_SIZE = 80


def split_into_modes(members: Array) -> list[Array]:
    """Groups of indices. A group is cut across its longest axis while that describes it better."""
    groups, pending = [], [np.arange(len(members))]
    scale = np.where(np.ptp(members, axis=0) > 0, members.std(axis=0), np.inf)
    while pending:
        group = pending.pop()
        parts = _cut(members[group] / scale) if len(group) >= max(FEWEST, 2 * members.shape[1]) else None
        if parts is None:
            groups.append(group)
        else:
            pending += [group[part] for part in parts]
    return groups


def discounted(log_masses: Array, modes: list[Array]) -> Array:
    """The modes' log masses, with the observation's evidence discounted while the modes are small.

    A Gaussian fitted to a handful of members is overconfident, and a mode that it kills never comes back.
    """
    sizes = np.array([len(mode) for mode in modes])
    trust = 1 / (1 + (HALF_TRUST_SIZE / sizes.mean()) ** 2)
    return np.log(sizes) + trust * (log_masses - np.log(sizes))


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
