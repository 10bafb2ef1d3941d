"""Splits an ensemble where it has clearly come apart."""

import numpy as np

from ccdm_runner.arrays import Array

# The share of the variance that the best cut explains: 0.64 for a Gaussian, 0.75 for a uniform.
CLEAR_CUT = 0.8
FEWEST = 12
SMALLEST = 2


def split_into_modes(members: Array) -> list[Array]:
    """Groups of indices. A group is cut across its longest axis while that leaves two distinct lumps."""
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


def _cut(members: Array) -> tuple[Array, Array] | None:
    n = len(members)
    anomalies = members - members.mean(axis=0)
    along = anomalies @ np.linalg.eigh(anomalies.T @ anomalies)[1][:, -1]
    # The axis has no sign of its own; this one keeps the result free of the variables' order.
    along *= 1 if along[0] >= 0 else -1
    order = np.argsort(along, kind="stable")
    sizes = np.arange(1, n)
    explained = np.cumsum(along[order])[:-1] ** 2 * n / (sizes * (n - sizes))
    size = int(explained.argmax()) + 1
    if explained[size - 1] <= (CLEAR_CUT + 1 / n) * (along @ along) or min(size, n - size) < SMALLEST:
        return None
    return order[:size], order[size:]
