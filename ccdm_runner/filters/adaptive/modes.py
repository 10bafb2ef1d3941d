"""Divisive clustering: splits an ensemble at gaps and along curves, so that each part has kernels of its own shape."""

import math

import numpy as np

from ccdm_runner.arrays import Array, mean_row
from ccdm_runner.model.domain import category_states

# A cut at a gap explains this share of a state's variance. For a Gaussian it is 0.64, and for a uniform 0.75.
PLAIN_GAP = 0.9
# A group smaller than this, or than two for each state, is not cut: chance alone leaves gaps in it.
FEWEST = 12
# A part that stands apart needs two members to have a spread. One that is cut from a curve needs a whole covariance.
SMALLEST_APART = 2
SMALLEST_CURVED_PER_STATE = 3
# In interquartile ranges from the median: 4.7 deviations of a Gaussian.
OUTLIER_DISTANCE = 3.5
# In units of the whole ensemble's variance. It keeps a flat group's determinant finite.
RIDGE = 1e-10


def split_into_modes(members: Array) -> list[Array]:
    """Groups of indices. Categories are kept apart, and a group is cut while that describes it better."""
    centred = members - members[0]
    scale = centred.std(axis=0)
    scaled = centred[:, scale > 0] / scale[scale > 0]
    groups, pending = [], _by_category(members)
    while pending:
        group = pending.pop()
        parts = _cut(scaled[group]) if scaled.size and len(group) >= max(FEWEST, 2 * scaled.shape[1]) else None
        if parts is None:
            groups.append(group)
        else:
            pending += [group[part] for part in parts]
    return groups


def _by_category(members: Array) -> list[Array]:
    n = len(members)
    if states := category_states(members):
        kinds = np.unique(members[:, states], axis=0, return_inverse=True)[1].ravel()
        if FEWEST * (kinds.max() + 1) <= n:
            return [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
    return [np.arange(n)]


def _cut(members: Array) -> tuple[Array, Array] | None:
    """Along the longest axis, between a core and its outliers or into two Gaussians; or else at a gap."""
    n, d = members.shape
    anomalies = members - mean_row(members)
    scatter = anomalies.T @ anomalies
    along = anomalies @ np.linalg.eigh(scatter)[1][:, -1] if d > 1 else anomalies[:, 0]
    # The axis has no sign of its own; this one keeps the result free of the variables' order.
    along = along if along[0] >= 0 else -along
    order = np.argsort(along)
    along = along[order]
    total = along @ along
    if total < RIDGE**2:
        return None
    sizes = np.arange(1, n)
    explained = np.cumsum(along)[:-1] ** 2 * n / (sizes * (n - sizes))
    size = int(explained.argmax()) + 1
    parts = order[:size], order[size:]
    smaller = min(size, n - size)
    outlying = np.abs(along - along[n // 2]) > OUTLIER_DISTANCE * (along[3 * n // 4] - along[n // 4])
    if outlying.sum() >= SMALLEST_APART and along[outlying] @ along[outlying] > total / 2:
        return order[outlying], order[~outlying]
    if smaller >= SMALLEST_CURVED_PER_STATE * d and _two_gaussians_fit_better(anomalies, scatter, parts[0]):
        return parts
    return _gap_in_one_state(anomalies, scatter.diagonal())


def _gap_in_one_state(anomalies: Array, totals: Array) -> tuple[Array, Array] | None:
    """The longest axis may miss it, since among states that are hardly correlated that axis is arbitrary."""
    n = len(anomalies)
    above = anomalies > 0
    sizes = above.sum(axis=0)
    explained = (anomalies * above).sum(axis=0) ** 2 * n / np.maximum(sizes * (n - sizes), 1) / (totals + RIDGE)
    state = explained.argmax()
    if explained[state] < PLAIN_GAP + 1 / n or min(sizes[state], n - sizes[state]) < SMALLEST_APART:
        return None
    return np.flatnonzero(above[:, state]), np.flatnonzero(~above[:, state])


def _two_gaussians_fit_better(anomalies: Array, scatter: Array, part: Array) -> bool:
    """By the Bayesian information criterion, with `part` and the other members as the two."""
    n, d = anomalies.shape
    inside = anomalies[part]
    total, own = inside.sum(axis=0), inside.T @ inside
    sizes = np.array([n, len(part), n - len(part)])
    shift = np.outer(total, total)
    scatters = np.array([scatter, own - shift / sizes[1], scatter - own - shift / sizes[2]])
    covariances = scatters / (sizes - 1)[:, None, None]
    fits = sizes * (np.log(sizes / n) - np.linalg.slogdet(covariances + RIDGE * np.eye(d))[1] / 2)
    return fits[1] + fits[2] - fits[0] > (d + 1) * (d + 2) / 4 * math.log(n)
