"""Whether two results of a simulator count as the same."""

import numpy as np

from ccdm_runner.arrays import Array

# Solvers leave differences below the first share of the members' spread, and rounding below the second of their size.
SOLVER_TOLERANCE, ROUNDING = 1e-5, 1e-12

USE_RNG = (
    "Take every random number from rng: rng.normal(...) in place of np.random.normal(...), random_state=rng in SciPy, "
    "and rng.integers(2**31) as the seed of any other generator. An external program must use the seed it is given."
)


def differ_by(one: Array, other: Array, scale: Array, tolerance: float = SOLVER_TOLERANCE) -> bool:
    """NaN compares as no difference: a member that fails now and then is another matter."""
    return bool((abs(one - other) > tolerance * scale + ROUNDING * abs(one)).any())


def differ(one: Array, other: Array, unlike: Array, tolerance: float = SOLVER_TOLERANCE) -> bool:
    """On the scale of their distance from a third state, such as the one that both started from."""
    if not one.shape == other.shape == unlike.shape:
        return False
    return differ_by(one, other, np.fmax(abs(one - unlike), 1e-3 * abs(one)), tolerance)
