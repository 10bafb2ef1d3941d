"""Bandwidths chosen from the ensemble in hand, with no truth."""

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.weights import strongest_power

SMALLEST_SIGMA_Y = 0.02


def automatic_sigma_y(closeness: Array, p: int) -> float:
    """The narrowest kernel that leaves enough members in effect; `closeness` (n,) is -|ŷ - y_i|² / 2."""
    raise NotImplementedError


def automatic_sigma_x(unit_x: Array, weights: Array) -> float:
    raise NotImplementedError
