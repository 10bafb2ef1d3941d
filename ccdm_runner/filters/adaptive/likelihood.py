"""Each member's own likelihood, estimated from its repeated draws."""

import numpy as np

from ccdm_runner.arrays import Array

# The kernel adds 6% to the noise's variance. Counts below about 2 then match only themselves.
KERNEL_WIDTH = 0.25
FEWEST_HITS = 30
NEAREST_SHARE = 0.02


def estimated_log_likelihood(repeats: Array, values: Array) -> Array:
    """(n,), from draws (repeats, n, q) whose components are independent given the member.

    It is the chance of a draw near the value, with one kernel for all members, so it serves densities,
    counts and mixtures of the two alike.
    """
    count, n, _ = repeats.shape
    total = np.zeros(n)
    hits = min(FEWEST_HITS, count * n // 2)
    considered = max(hits, int(NEAREST_SHARE * count * n))
    for draws, value in zip(np.moveaxis(repeats, 2, 0), values, strict=True):
        distances = np.abs(draws - value)
        nearest = np.argpartition(distances, considered, axis=None)[:considered]
        # The noise of the members that could have given this value, by quartiles in case of heavy tails.
        low, high = np.quantile(draws[:, np.unique(nearest % n)], [0.25, 0.75], axis=0)
        width = max(KERNEL_WIDTH * np.median(high - low) / 1.349, np.sort(distances.flat[nearest])[hits - 1])
        kernel = np.exp(-0.5 * np.minimum(distances / width, 30) ** 2) if width > 0 else distances == 0
        chance = kernel.mean(axis=0)
        # A member with no draw nearby is unlikely, but so few draws cannot show it to be impossible.
        total += np.log(chance + 0.1 / count * chance.mean())
    return total
