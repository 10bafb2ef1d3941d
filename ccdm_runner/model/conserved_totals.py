"""Conserved totals: linear combinations of the states that have the same value in every member."""

from collections.abc import Iterable

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.numerics.ensemble import Ensemble

# A combination of states that varies this little, relative to the states themselves, varies by rounding alone.
ROUNDING = 1e-9
#: The search takes a time that grows as d³. With more states than this, gathering members for it is not worth while.
MOST_SEARCHED_STATES = 500


def conserved_totals(members: Array, candidates: Iterable[Array] = ()) -> Array:
    """(d, k): the combinations of varying states that do not vary among the members (n, d).

    With no more members than states, most such combinations are chance. A few members can still confirm a given one,
    so each of the `candidates` (d, k) is tried in turn.
    """
    n, d = members.shape
    anomalies = members - Ensemble.equal(members).mean
    scale = np.linalg.norm(anomalies, axis=0)
    varies = scale > 0
    if n > d + 1:
        flat = _null_space(anomalies[:, varies] / scale[varies])
        totals = np.zeros((d, flat.shape[1]))
        totals[varies] = flat * (np.abs(flat) > ROUNDING) / scale[varies, None]
        return totals
    for tried in candidates:
        sizes = np.linalg.norm(tried * scale[:, None], axis=0)
        tried = (tried * varies[:, None])[:, sizes > 0] / sizes[sizes > 0]
        if 0 < tried.shape[1] < max(n - 1, 2) and (flat := _null_space(anomalies @ tried)).size:
            return tried @ flat
    return np.empty((d, 0))


def _null_space(columns: Array) -> Array:
    _, singular, axes = np.linalg.svd(columns, full_matrices=False)
    return axes[singular < ROUNDING].T


def with_totals(members: Array, totals: Array, reference: Ensemble, bounds: tuple[Array, Array] | None) -> Array:
    """The members, moved to the `reference`'s values of the totals.

    Each member's excess is shared among the states by their variance, or by their room where a bound is nearer.
    """
    centre, involved = reference.mean, totals.any(axis=1)
    room = np.broadcast_to(np.linalg.norm(reference.root, axis=0), members.shape)
    if bounds is not None:
        low, high = bounds
        room = np.minimum(room, np.maximum(np.minimum(members - low, high - members), 1e-3 * room))
    moves = room[:, :, None] ** 2 * totals
    excess = (members - centre) @ totals
    members = members - (moves @ (np.linalg.pinv(totals.T @ moves, hermitian=True) @ excess[:, :, None]))[:, :, 0]
    if bounds is None:
        return members
    # The reference's mean has the totals and is within the bounds, so a member can always be drawn toward it.
    offsets = (members - centre) * involved
    overshoot = np.abs((members - members.clip(low, high)) * involved) / np.maximum(np.abs(offsets), 1e-300)
    return (members - overshoot.max(axis=1, keepdims=True) * offsets).clip(low, high)


def violates(members: Array, totals: Array, reference: Ensemble) -> Array:
    """Which members (n,) differ from the `reference` in one of the totals."""
    return np.abs((members - reference.mean) @ totals).max(axis=1) > 1e3 * ROUNDING
