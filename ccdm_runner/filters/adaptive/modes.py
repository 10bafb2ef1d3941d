"""Divisive clustering: splits an ensemble into modes, so that each can have its own kernel covariance.

The members are first grouped by their categorical states. Each group is then cut in two, again and again, by the first
of these rules that applies:

1. Outliers hold most of the variance along the first principal axis: separate them from the rest.
2. Two Gaussians, split along that axis, fit better than one by the Bayesian information criterion. This also cuts a
   curved ensemble into straighter pieces.
3. One state has a clear gap at its mean: cut there.
"""

import math

import numpy as np

from ccdm_runner.arrays import Array, mean_row
from ccdm_runner.model.domain import category_states

# A cut counts as a gap if it explains this fraction of a state's variance. A cut at the mean explains 0.64 for a
# Gaussian and 0.75 for a uniform, so neither is split.
PLAIN_GAP = 0.9
# A group with fewer members than this, or than two per state, is not cut, because chance alone leaves gaps in it.
FEWEST = 12
# The fewest members in a part. Outliers, or a part beyond a gap, need two to have a spread. Each of two fitted
# Gaussians needs enough to estimate a full covariance.
SMALLEST_APART = 2
SMALLEST_CURVED_PER_STATE = 3
# An outlier is this many interquartile ranges from the median, which is 4.7 standard deviations of a Gaussian.
OUTLIER_DISTANCE = 3.5
# Added to the variances, in units of the whole ensemble's, so that a flat group's log determinant is finite.
RIDGE = 1e-10


def split_into_modes(members: Array) -> list[Array]:
    """The indices of the members (n, d) in each mode."""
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
    """The members' indices for each combination of categories, or one group if those would be too small on average."""
    n = len(members)
    if states := category_states(members):
        kinds = np.unique(members[:, states], axis=0, return_inverse=True)[1].ravel()
        if FEWEST * (kinds.max() + 1) <= n:
            return [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
    return [np.arange(n)]


def _cut(members: Array) -> tuple[Array, Array] | None:
    """The indices of the two parts by the module's three rules, or None if no rule applies."""
    n, d = members.shape
    anomalies = members - mean_row(members)
    scatter = anomalies.T @ anomalies
    along = anomalies @ np.linalg.eigh(scatter)[1][:, -1] if d > 1 else anomalies[:, 0]
    # An eigenvector's sign is arbitrary. Fix it, so that the result does not depend on the order of the states.
    along = along if along[0] >= 0 else -along
    order = np.argsort(along)
    along = along[order]
    total = along @ along
    if total < RIDGE**2:
        return None
    sizes = np.arange(1, n)
    # The sum of squares between the two parts, for each possible cut along the axis.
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
    """The members above and below the mean of the state with the clearest gap there, or None if no gap is clear.

    The principal axis can miss such a gap, because its direction is arbitrary when the states are hardly correlated.
    `totals` (d,) are the states' sums of squares.
    """
    n = len(anomalies)
    above = anomalies > 0
    sizes = above.sum(axis=0)
    explained = (anomalies * above).sum(axis=0) ** 2 * n / np.maximum(sizes * (n - sizes), 1) / (totals + RIDGE)
    state = explained.argmax()
    if explained[state] < PLAIN_GAP + 1 / n or min(sizes[state], n - sizes[state]) < SMALLEST_APART:
        return None
    return np.flatnonzero(above[:, state]), np.flatnonzero(~above[:, state])


def _two_gaussians_fit_better(anomalies: Array, scatter: Array, part: Array) -> bool:
    """True if the Bayesian information criterion prefers a Gaussian for `part` and one for the rest to a single one."""
    n, d = anomalies.shape
    inside = anomalies[part]
    total, own = inside.sum(axis=0), inside.T @ inside
    sizes = np.array([n, len(part), n - len(part)])
    shift = np.outer(total, total)
    scatters = np.array([scatter, own - shift / sizes[1], scatter - own - shift / sizes[2]])
    covariances = scatters / (sizes - 1)[:, None, None]
    fits = sizes * (np.log(sizes / n) - np.linalg.slogdet(covariances + RIDGE * np.eye(d))[1] / 2)
    return fits[1] + fits[2] - fits[0] > (d + 1) * (d + 2) / 4 * math.log(n)
