"""The M/M/2 queue of examples/clinic as a Markov chain on the number of people present, with its exact filter."""

import numpy as np
from scipy import linalg, stats

from ccdm_runner.arrays import Array
from studies.simulators.linear import Filtered

ARRIVALS, DESKS, NOISE = 1.5, 2, 1.0
# The chain is cut off at a length that the queue reaches less than once in a billion hours.
PRESENT = np.arange(80)


def _transitions() -> Array:
    """The probabilities over one hour. Each desk serves one person an hour."""
    rates = np.diag(np.full(len(PRESENT) - 1, ARRIVALS), 1) + np.diag(np.minimum(PRESENT[1:], DESKS), -1)
    return linalg.expm(rates - np.diag(rates.sum(axis=1))).clip(min=0)


def observations(rows: int, seed: int) -> Array:
    """At the hours 1, 2, ... of a clinic that opens empty."""
    rng, transitions, path = np.random.default_rng(seed), _transitions(), [0]
    for _ in range(rows):
        path.append(rng.choice(PRESENT, p=transitions[path[-1]]))
    return rng.normal(path[1:], NOISE)


def filtered(data: Array) -> Filtered:
    """By the forward algorithm."""
    transitions, chances, log_likelihood, moments = _transitions(), (PRESENT == 0) * 1.0, 0.0, []
    for value in data:
        joint = chances @ transitions * stats.norm.pdf(value, PRESENT, NOISE)
        chances, log_likelihood = joint / joint.sum(), log_likelihood + np.log(joint.sum())
        mean = chances @ PRESENT
        moments.append(([mean], [np.sqrt(chances @ (PRESENT - mean) ** 2)]))
    means, deviations = np.swapaxes(moments, 0, 1)
    return Filtered(means, deviations, log_likelihood)
