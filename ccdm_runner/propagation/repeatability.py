"""Whether two results of a simulator count as the same."""

import numpy as np

from ccdm_runner.arrays import Array

# Solvers leave differences below the first share of the members' spread, and rounding below the second of their size.
SOLVER_TOLERANCE, ROUNDING = 1e-5, 1e-12
# A number that hardly moves is judged as if it moved by this share of its size.
LEAST_CHANGE = 1e-3

USE_RNG = (
    "Take every random number from rng: rng.normal(...) in place of np.random.normal(...), random_state=rng in SciPy, "
    "and rng.integers(2**31) as the seed of any other generator. An external program must use the seed it is given."
)


def differences(one: Array, other: Array, scale: Array, tolerance: float = SOLVER_TOLERANCE) -> Array:
    """Which entries differ. NaN compares as no difference: a member that fails now and then is another matter."""
    return abs(one - other) > tolerance * scale + ROUNDING * abs(one)


def differ_by(one: Array, other: Array, scale: Array, tolerance: float = SOLVER_TOLERANCE) -> bool:
    return bool(differences(one, other, scale, tolerance).any())


def scale_of_change(path: Array) -> Array:
    """How far each number (d,) of a path (K, d) moves in one interval at most."""
    return np.fmax(abs(np.diff(path, axis=0)).max(axis=0), LEAST_CHANGE * abs(path).max(axis=0))


def differ(one: Array, other: Array, unlike: Array, tolerance: float = SOLVER_TOLERANCE) -> bool:
    """On the scale of their distance from a third state, such as the one that both started from."""
    if not one.shape == other.shape == unlike.shape:
        return False
    return differ_by(one, other, np.fmax(abs(one - unlike), LEAST_CHANGE * abs(one)), tolerance)
