"""The density of an observation for each member, from that member's draws, whatever their law.

It counts the draws in a narrow window round the value. The window does not depend on the value, so the result is a true
density, and no wrong model can expect to score better than the right one. A window that widened until it met some
draws would reward a model for having too little noise.
"""

import math

import numpy as np

from ccdm_runner.arrays import Array

# Half the window, in deviations of the noise. It holds a twelfth of the draws, and adds under 1% to their variance.
WINDOW = 0.15
# The draws that are looked at to see whether they lie on a lattice.
LATTICE_DRAWS = 500
# Components depend on each other if a correlation is this many standard errors from 0.
SIGNIFICANCE = 5.0


def log_densities(repeats: Array, values: Array) -> Array:
    """(n,) at `values` (q,), from draws (count, n, q). For counts and a sensor's limits it is a log probability."""
    count, n, q = repeats.shape
    together = q > 1 and _are_correlated(repeats)
    share = WINDOW * (q if together else 1)
    windows = (_window(np.array(repeats[:, :, j].T, order="C"), values[j], share) for j in range(q))
    hits, log_sizes, log_tails = map(np.array, zip(*windows, strict=True))
    if together:
        hits = hits.min(axis=0, keepdims=True)
        log_sizes, log_tails = log_sizes.sum(keepdims=True), log_tails.sum(axis=0, keepdims=True)
    # The draws say nothing of what is rarer than one in all of them. A heavy tail gets that probability.
    with np.errstate(divide="ignore"):
        counted = np.log(hits.mean(axis=2)) - log_sizes[:, None]
    return np.logaddexp(counted, log_tails - math.log(count * n)).sum(axis=0)


def _window(draws: Array, value: float, share: float) -> tuple[Array, float, Array]:
    """Which draws (n, count) of one component are in the window, its log size, and the tail's log density (n,)."""
    count, step = draws.shape[1], _lattice_step(draws)
    ordered = np.sort(draws, axis=1)
    quartile_gaps = ordered[:, 3 * count // 4] - ordered[:, (count - 1) // 4]
    scales = np.maximum((ordered[:, -1] - ordered[:, 0]) / 4, max(step / 2, 1e-100))
    # Members that are mostly beyond a sensor's limit show nothing of its noise.
    quartile_gaps = quartile_gaps[quartile_gaps > 0]
    deviation = float(np.median(quartile_gaps) / 1.349 if len(quartile_gaps) else scales.max())
    # Student's law with two degrees of freedom.
    errors = np.minimum(np.abs(value - ordered[:, count // 2]) / scales, 1e100)
    log_shape = -1.5 * np.log(2 + errors**2)
    log_tail = log_shape - np.log(scales / (step or 1))

    distances, lowest, highest = np.abs(draws - value), ordered[:, 0].min(), ordered[:, -1].max()
    reach = below = above = share * deviation
    # Zeros and a sensor's limits may have a probability of their own, which must not be smeared over their neighbours.
    for end in {0.0, lowest, highest}:
        if np.count_nonzero(at_end := draws == end) > 1:
            if value == end:
                # A probability is wanted here. A density would be huge for a member whose draws all lie at the limit.
                return at_end, 0.0, log_tail if step else log_shape
            distances[at_end] = np.inf
            below = min(below, value - end) if lowest == end < value else below
            above = min(above, end - value) if highest == end > value else above
    if step:
        neighbours = int(reach / step)
        return distances < (neighbours + 0.5) * step, math.log(2 * neighbours + 1), log_tail
    return distances < reach, math.log(below + above), log_tail


def _lattice_step(draws: Array) -> float:
    """1 for counts, the step of readings that are rounded, and else 0."""
    if not (draws[:, 0] % 1).any() and (draws == np.rint(draws)).all():
        return 1.0
    levels, copies = np.unique(draws[:, : max(LATTICE_DRAWS // len(draws), 2)], return_counts=True)
    inner = copies[1:-1]
    is_rounded = len(inner) > 1 and np.count_nonzero(inner > 1) > max(1, len(inner) // 20)
    return float(np.diff(levels[1:-1]).min()) if is_rounded else 0.0


def _are_correlated(repeats: Array) -> bool:
    residuals = repeats - repeats.mean(axis=0)
    scores = (residuals / np.maximum(residuals.std(axis=0), 1e-150)).reshape(-1, repeats.shape[2])
    # Each product's own scatter gives the standard error, since rare counts are far from Gaussian.
    errors = np.sqrt((scores**2).T @ scores**2 + len(scores))
    return bool((np.triu(np.abs(scores.T @ scores) / errors, 1) > SIGNIFICANCE / math.sqrt(2)).any())
