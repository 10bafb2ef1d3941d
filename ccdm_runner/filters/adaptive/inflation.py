"""Widens the ensemble as far as sampling error and the innovations call for."""

import math

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.filters.protocol import Memory

FORGETTING = 0.85
SIGNIFICANCE = 3.0
# No single value counts for more than three standard deviations, so one outlier is no evidence.
LARGEST_SQUARE = 9.0
MOST_VARIANCE_FACTOR = 4.0
# The share of the excess that one cycle corrects; the evidence stays for several.
RESPONSE = 0.3
# An update that removes this share of a state's variance gets the whole sampling factor.
FULL_UPDATE = 0.05


def evidence_factor(signal: Array, innovation: Array, memory: Memory) -> float:
    """The factor on the forecast's anomalies: 1, unless the innovations have been significantly too large.

    `signal` (n, m) and `innovation` (m,) are in units of the noise, as in the `kalman` module.
    """
    spread = np.einsum("ij,ij->j", signal, signal)
    excess = np.minimum(innovation**2 / (1 + spread), LARGEST_SQUARE) - 1
    past = memory.get("evidence", np.zeros(3)) * [FORGETTING, FORGETTING**2, FORGETTING]
    # Components that share their forecast error are not separate witnesses.
    shared = signal / np.sqrt(1 + spread)
    gram = shared.T @ shared if shared.shape[1] <= len(shared) else shared @ shared.T
    variance = 2 * (len(spread) + (gram**2).sum() - ((spread / (1 + spread)) ** 2).sum())
    memory["evidence"] = past + np.array([excess.sum(), variance, (spread / (1 + spread)).sum()])

    total, total_variance, sensitivity = memory["evidence"]
    # The sum is skewed while few values are in it, which the last term allows for.
    beyond_chance = total - SIGNIFICANCE * math.sqrt(total_variance) - 6
    if beyond_chance <= 0:
        return 1.0
    return math.sqrt(min(1 + RESPONSE * beyond_chance / max(sensitivity, 1e-12), MOST_VARIANCE_FACTOR))


def after_sampling_error(prior: Array, posterior: Array) -> Array:
    """The posterior members, with each state's anomalies up to 1 + 1/n times as large.

    An update by n members removes too much variance. A state that it left alone has lost none, and
    inflating that one in every cycle would make an unobserved constant drift without limit.
    """
    if len(posterior) < 2:
        return posterior
    removed = 1 - posterior.var(axis=0, ddof=1) / prior.var(axis=0, ddof=1).clip(min=1e-300)
    return widened(posterior, 1 + (removed / FULL_UPDATE).clip(0, 1) / len(prior))


def widened(members: Array, factor: Array | float) -> Array:
    return members + (factor - 1) * (members - members.mean(axis=0))
