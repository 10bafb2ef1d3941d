"""Bandwidths chosen from the ensemble in hand, with no truth."""

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.weights import effective_size, strongest_power

SMALLEST_SIGMA_Y = 0.02
KEPT_SHARE = 0.25
KEPT_BEYOND_SHARE = 8
MOST_KEPT_SHARE = 0.65
JITTER = 0.55
HALF_JITTER_STATES = 2
# The localised filter's JITTER. Less is a little more accurate on some problems, and loses track on others.
LOCAL_JITTER = 0.3
# The localised filter searches log(1 / sigma_y²) over this span, and so finds sigma_y to within 6%.
LOG_PRECISION_SPAN, BISECTIONS = 30, 8
# Lower log-weights count for nothing, and their squares would be subnormal in single precision, which is slow.
LEAST_LOG_WEIGHT = -40
# Times the greatest precision, this still fits in single precision.
LEAST_SINGLE_CLOSENESS = -1e30


def automatic_sigma_y(closeness: Array) -> float:
    """The narrowest kernel that keeps an effective sample size of about a quarter of the members, or more of a few.

    `closeness` (n,) is -|ŷ - y_i|² / 2. An unlikely observation widens the kernel, where a fixed
    one would give all the weight to one member.
    """
    return strongest_power(closeness, _wanted_size(len(closeness)), most=SMALLEST_SIGMA_Y**-2) ** -0.5


def automatic_sigma_x(weights: Array, d: int) -> float:
    """Enough noise to part the copies that the weights make: less for more members or fewer states."""
    return JITTER * d / (d + HALF_JITTER_STATES) * effective_size(weights) ** (-1 / 3)


def local_sigma_y(closeness: Array) -> Array:
    """`automatic_sigma_y` (m,) for m states at once, whose `closeness` (m, draws, n) has a maximum of 0 for each."""
    single = closeness.clip(LEAST_SINGLE_CLOSENESS, 0).astype(np.float32)
    wanted = _wanted_size(closeness.shape[2])
    log_precision = np.full(len(closeness), -2 * np.log(SMALLEST_SIGMA_Y) - LOG_PRECISION_SPAN)
    for step in LOG_PRECISION_SPAN / 2 ** np.arange(1, BISECTIONS + 1):
        weights = member_weights(single, np.exp(log_precision + step, dtype=np.float32))
        log_precision += step * (weights.sum(axis=1) ** 2 >= wanted * np.vecdot(weights, weights))
    return np.exp(-log_precision / 2)


def local_sigma_x(effective_sizes: Array) -> Array:
    """`automatic_sigma_x` (m,) for m states that each have weights of their own."""
    return LOCAL_JITTER * effective_sizes ** (-1 / 3)


def member_weights(closeness: Array, precision: Array) -> Array:
    """The kernel summed over each member's draws, (m, n). `precision` (m,) is each state's 1 / sigma_y²."""
    logs = closeness * precision[:, None, None]
    logs.clip(LEAST_LOG_WEIGHT, 0, out=logs)
    return np.ones(logs.shape[1], logs.dtype) @ np.exp(logs, out=logs)


def _wanted_size(n: int) -> float:
    return min(KEPT_SHARE * n + KEPT_BEYOND_SHARE, MOST_KEPT_SHARE * n)
