"""The local square-root update of `kalman.local_analysis`, for states that each have a few observations of many.

A state with anomalies a needs only A⁻¹a and A^(-1/2)a, where A = I + Σ weight · s sᵀ over the signals s of its
observations. Lanczos's method reduces A to a small tridiagonal matrix T in the directions that a leads to. Its steps
are few, and never more than the members or the observations, however sharp those are. The root of T is then a weighted
sum of (T + shift)⁻¹ (Hale, Higham and Trefethen, 2008), so that nothing is decomposed.
"""

import functools
import math

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.numerics.compiling import compiled
from ccdm_runner.numerics.neighbours import Pairs

# These shifts give the root to nine digits, for observations up to a million times sharper than the forecast.
SHIFTS, LARGEST_EIGENVALUE = 32, 1e12
# A compiled loop gives up its vector instructions, and so rounds differently, if its arrays happen to lie close
# together in memory. This many spare numbers on both sides of each keep the results the same in every call.
MARGIN = 128


def sparse_analysis(
    anomalies: Array, signals: Array, innovation: Array, taper: Pairs, tolerance: float = 1e-9
) -> tuple[Array, Array]:
    """The change of the mean (d,) and the posterior anomalies (n, d), to `tolerance` of each state's spread.

    `signals` (q, n) is the transposed signal, and the values of `taper` multiply the observations' precisions.
    """
    rows, changes = np.array(anomalies.T, order="C"), np.zeros(anomalies.shape[1])
    signals, innovation = np.ascontiguousarray(signals), np.ascontiguousarray(innovation)
    compiled(_analyse, reorder=True)(rows, changes, signals, innovation, *taper, *_root_rule(), tolerance)
    return changes, rows.T


@functools.cache
def _root_rule() -> tuple[Array, Array]:
    """Shifts and shares such that Σ share / (x + shift) is x^(-1/2), from 1 to the largest eigenvalue."""
    from scipy.special import ellipj, ellipkm1

    step = ellipkm1(1 / LARGEST_EIGENVALUE) / SHIFTS
    # The functions lose digits in the upper half of the nodes, which mirrors the lower.
    sn, cn, dn, _ = ellipj((np.arange(SHIFTS // 2) + 0.5) * step, 1 - 1 / LARGEST_EIGENVALUE)
    shifts, shares = (sn / cn) ** 2, 2 / np.pi * step * dn / cn**2
    mirrored_shares = shares * math.sqrt(LARGEST_EIGENVALUE) / shifts
    return np.append(shifts, LARGEST_EIGENVALUE / shifts), np.append(shares, mirrored_shares)


def _analyse(
    rows: Array,
    changes: Array,
    signals: Array,
    innovation: Array,
    starts: Array,
    columns: Array,
    weights: Array,
    shifts: Array,
    shares: Array,
    tolerance: float,
) -> None:
    """Update the anomalies `rows` (d, n) in place, and fill in `changes` (d,). Plain loops compile fastest."""

    def scratch(size: int) -> Array:
        return np.empty(size + 2 * MARGIN)[MARGIN:-MARGIN]

    d, n = rows.shape
    most = 0
    for state in range(d):
        most = max(most, starts[state + 1] - starts[state])
    depth = min(n, most + 1)
    near, basis = scratch((most + 3) * n).reshape(most + 3, n), scratch(depth * n).reshape(depth, n)
    product, pull = scratch(n), scratch(n)
    # The LDLᵀ factors of T + shift: T's off-diagonal, 1 / D, and the solution of L y = e₁. The last shift is 0.
    count = len(shifts) + 1
    inverses, forward = scratch(depth * count).reshape(depth, count), scratch(depth * count).reshape(depth, count)
    couplings, all_shifts, solution = scratch(depth), scratch(count), scratch(count)
    all_shifts[-1] = 0.0
    for s in range(count - 1):
        all_shifts[s] = shifts[s]

    for state in range(d):
        used, length, pull_length = 0, 0.0, 0.0
        for i in range(n):
            length += rows[state, i] ** 2
            pull[i] = 0.0
        for pair in range(starts[state], starts[state + 1]):
            if weights[pair] > 0:
                column, root = columns[pair], math.sqrt(weights[pair])
                news = weights[pair] * innovation[column]
                for i in range(n):
                    near[used, i] = root * signals[column, i]
                    pull[i] += news * signals[column, i]
                used += 1
        if used == 0 or length == 0:
            continue
        for padding in range(used, used + -used % 4):
            for i in range(n):
                near[padding, i] = 0.0
        length = math.sqrt(length)
        for i in range(n):
            basis[0, i] = rows[state, i] / length
            pull_length += pull[i] ** 2
        enough = tolerance / (1 + math.sqrt(pull_length))

        steps, coupling = 0, 0.0
        while True:
            for i in range(n):
                product[i] = 0.0
            # Four observations at a time, because loops over few members are mostly overhead.
            for j in range(0, used, 4):
                first = second = third = fourth = 0.0
                for i in range(n):
                    first += near[j, i] * basis[steps, i]
                    second += near[j + 1, i] * basis[steps, i]
                    third += near[j + 2, i] * basis[steps, i]
                    fourth += near[j + 3, i] * basis[steps, i]
                for i in range(n):
                    product[i] += (
                        first * near[j, i] + second * near[j + 1, i] + third * near[j + 2, i] + fourth * near[j + 3, i]
                    )
            # The latest direction goes first: the rest then only takes out what rounding has left.
            diagonal = 1.0
            for earlier in range(steps, -1, -1):
                along = 0.0
                for i in range(n):
                    along += product[i] * basis[earlier, i]
                for i in range(n):
                    product[i] -= along * basis[earlier, i]
                if earlier == steps:
                    diagonal += along

            if steps == 0:
                for s in range(count):
                    inverses[0, s], forward[0, s] = 1 / (diagonal + all_shifts[s]), 1.0
            else:
                for s in range(count):
                    ratio = coupling * inverses[steps - 1, s]
                    # No eigenvalue of A is below 1, and so no pivot is, but by rounding.
                    inverses[steps, s] = 1 / (max(diagonal - ratio * coupling, 1.0) + all_shifts[s])
                    forward[steps, s] = -ratio * forward[steps - 1, s]
            coupling = 0.0
            for i in range(n):
                coupling += product[i] ** 2
            couplings[steps] = coupling = math.sqrt(coupling)
            residual = coupling * abs(forward[steps, -1]) * inverses[steps, -1]
            steps += 1
            if residual <= enough or steps > used or steps == depth:
                break
            for i in range(n):
                basis[steps, i] = product[i] / coupling

        for i in range(n):
            rows[state, i] = 0.0
        for s in range(count):
            solution[s] = 0.0
        for step in range(steps - 1, -1, -1):
            root = along = 0.0
            for s in range(count):
                solution[s] = (forward[step, s] - couplings[step] * solution[s]) * inverses[step, s]
            for s in range(count - 1):
                root += shares[s] * solution[s]
            for i in range(n):
                rows[state, i] += length * root * basis[step, i]
                along += pull[i] * basis[step, i]
            changes[state] += length * solution[-1] * along / math.sqrt(n - 1)
