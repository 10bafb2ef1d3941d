"""The Wasserstein-2 distance."""

import numpy as np

from ccdm_runner.arrays import Array

ITERATION_CAP = 100_000_000
OPTIMAL = 1


def w2(points: Array, others: Array, masses: Array | None = None, other_masses: Array | None = None) -> float:
    """The exact distance between two point sets (n, d) and (m, d), of equal masses unless given."""
    import ot

    def shares(given: Array | None, count: int) -> Array:
        weights = np.ones(count) if given is None else given.astype(float)
        return weights / weights.sum()

    origin = others.mean(axis=0)
    costs = ot.dist(points - origin, others - origin)
    # The solver's tolerances are absolute, so it is given costs of order 1.
    scale = costs.max() or 1.0
    cost, log = ot.emd2(
        shares(masses, len(points)),
        shares(other_masses, len(others)),
        costs / scale,
        numItermax=ITERATION_CAP,
        log=True,
    )
    if log["result_code"] != OPTIMAL:
        raise RuntimeError(f"The transport problem behind W2 was not solved: {log['warning']}")
    return float(np.sqrt(max(cost * scale, 0.0)))
