"""Widens the ensemble when the innovations show that the model has too little noise."""

import math

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.filters.adaptive.ensemble import Ensemble
from ccdm_runner.filters.protocol import Memory
from ccdm_runner.numerics.kalman import smaller_gram

# The evidence covers about the last seven cycles, and must be this many deviations beyond chance.
FORGETTING = 0.85
SIGNIFICANCE = 3.0
# The sum is skewed while few values are in it, and must be larger by this much.
SKEW = 6.0
# No single value counts for more than three standard deviations, so one outlier is no evidence.
LARGEST_SQUARE = 9.0
MOST_VARIANCE_FACTOR = 4.0
# The share of the excess that one cycle corrects; the evidence stays for several.
RESPONSE = 0.3


def evidence_factor(misfit: Ensemble, memory: Memory) -> float:
    """The factor on the forecast's anomalies: 1, unless the innovations have been significantly too large."""
    signal, innovation = misfit.root, misfit.mean
    spread = np.einsum("ij,ij->j", signal, signal)
    excess = np.minimum(innovation**2 / (1 + spread), LARGEST_SQUARE) - 1
    past = memory.get("evidence", np.zeros(3)) * [FORGETTING, FORGETTING**2, FORGETTING]
    # Components that share their forecast error are not separate witnesses.
    gram = smaller_gram(signal / np.sqrt(1 + spread))
    variance = 2 * (len(spread) + (gram**2).sum() - ((spread / (1 + spread)) ** 2).sum())
    memory["evidence"] = past + np.array([excess.sum(), variance, (spread / (1 + spread)).sum()])

    total, total_variance, sensitivity = memory["evidence"]
    return math.sqrt(variance_factor(beyond_chance(total, total_variance), sensitivity))


def beyond_chance(total: Array, variance: Array) -> Array:
    return total - SIGNIFICANCE * np.sqrt(variance) - SKEW


def variance_factor(excess: Array, sensitivity: Array) -> Array:
    return np.minimum(1 + RESPONSE * np.maximum(excess, 0) / np.maximum(sensitivity, 1e-12), MOST_VARIANCE_FACTOR)
