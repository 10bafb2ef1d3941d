"""The backward step where members are many: a regression tree with a linear regression in each leaf.

A linear regression of `before` on `after` is exact if its residuals are independent of `after`. Where a test finds that
they are not, the members are cut in two and each piece is treated alike. A linear Gaussian model is thus left whole,
and any other is cut finer as the members grow in number.
"""

import math

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.model.conserved_totals import conserved_totals
from ccdm_runner.model.domain import category_states
from ccdm_runner.numerics.rounding import round_to
from ccdm_runner.smoothing.regression import BackwardRegression, fewest_members
from ccdm_runner.smoothing.transitions import Standardised, Transitions
from ccdm_runner.weights import effective_size

# About how often chance alone cuts a piece.
FALSE_CUTS = 0.01
# Residuals this small, relative to the state's deviation, are rounding errors.
ROUNDING = 1e-6
# With fewer members than this on one side of a target, curvature there cannot show.
EDGE = 3

#: A direction among the standardised states after the forecast, and the threshold on it.
Cut = tuple[Array, float]


def find_cut(piece: Transitions, fit: BackwardRegression) -> Cut | None:
    """None if the linear regression `fit` will do, or the members are too few for two."""
    return _category_cut(piece, fit) or _tested_cut(piece, fit)


def draw_piecewise(pairs: Transitions, cut: Cut, targets: Array, ridges: Array, rng: Generator) -> Array:
    """For each of the `targets` (m, d), a draw of `before` given that `after` is the target. `cut` is the first."""
    drawn = np.empty_like(targets)
    labels = category_states(pairs.before)
    if labels:
        # Rounding each part of a total alone would break it.
        totals = conserved_totals(pairs.before)
        labels = [state for state in labels if not totals[state].any()]
    unexplained = _unexplained(pairs)
    pending = _halves(pairs, cut, targets, np.arange(len(targets)))
    while pending:
        piece, rows = pending.pop()
        fit = BackwardRegression(piece)
        if further := find_cut(piece, fit):
            pending += _halves(piece, further, targets, rows)
        elif _are_at_the_edge(targets[rows], fit):
            distances = ((fit.after.values - fit.after.like(targets[rows]).mean(axis=0)) ** 2).sum(axis=1)
            pending.append((piece.part(np.argsort(distances)[: len(distances) // 2]), rows))
        else:
            # Without noise the members lie on a curved manifold, which the filter's update leaves slightly. So a ridge
            # damps the directions in which the piece is thinner than its own sampling error.
            curved = unexplained > 2 * _unexplained(piece) + (ROUNDING * fit.after.deviation) ** 2
            # A line that holds only in a piece must not be followed far beyond it.
            least = np.maximum(curved / len(piece.weights), fit.ridge_for_distance(targets[rows]))
            drawn[rows] = fit.draw(targets[rows], np.maximum(ridges, least), rng)
            for state in labels:
                drawn[rows, state] = round_to(np.unique(piece.before[:, state]), drawn[rows, state], rng)
    return drawn


def _halves(piece: Transitions, cut: Cut, targets: Array, rows: Array) -> list[tuple[Transitions, Array]]:
    """Each side of the cut that holds some of the `rows` of the targets, with those rows."""
    (direction, threshold), after = cut, Standardised.of(piece.after, piece.weights)
    members_below, below = after.values @ direction < threshold, after.like(targets[rows]) @ direction < threshold
    sides = (members_below, rows[below]), (~members_below, rows[~below])
    return [(piece.part(members), inside) for members, inside in sides if len(inside)]


def _unexplained(pairs: Transitions) -> Array:
    """The variances (d,) of the forecast that no linear function of the states before it explains."""
    forward = BackwardRegression(Transitions(pairs.after, pairs.before, pairs.weights))
    return pairs.weights @ forward.residuals() ** 2 * forward.before.deviation**2


def _are_at_the_edge(targets: Array, fit: BackwardRegression) -> bool:
    """Whether the targets outnumber the piece's members and gather at its edge, with members enough to drop half.

    They would all share the error of the line at its end, which outweighs that of a smaller piece.
    """
    if not fewest_members(len(fit.variances)) <= effective_size(fit.weights) < len(targets):
        return False
    above = np.count_nonzero(fit.scores > np.median(fit.along_axes(targets), axis=0), axis=0)
    return bool((np.minimum(above, len(fit.scores) - above) < EDGE).any())


def _category_cut(piece: Transitions, fit: BackwardRegression) -> Cut | None:
    """A line through labels means nothing, and a rare one would pass any test. So categories are always parted."""
    fewest = fewest_members(len(fit.variances) - 1)
    if not fewest or len(piece.weights) < 2 * fewest:
        return None
    for state in category_states(piece.after):
        if (threshold := _widest_gap(fit.after.values[:, state], fewest)) is not None:
            return np.eye(piece.after.shape[1])[state], threshold
    return None


def _tested_cut(piece: Transitions, fit: BackwardRegression) -> Cut | None:
    """The direction on which the residuals depend most, and where to cut it. None if they depend on none."""
    fewest = fewest_members(len(fit.variances))
    if effective_size(piece.weights) < 2 * fewest:
        return None
    residuals = fit.residuals()
    residuals = residuals[:, np.abs(residuals).max(axis=0) > ROUNDING]
    if not residuals.size or not len(fit.variances):
        return None
    d = piece.after.shape[1]
    directions = np.hstack([np.eye(d), fit.axes]) if d > 1 else np.eye(1)
    positions = fit.after.values @ directions
    # Neyman's smooth test: under independence, each of these is a standard normal variable.
    dependence = _rank_polynomials(positions).T @ _rank_polynomials(residuals) / math.sqrt(len(residuals))
    strongest = (dependence**2).max(axis=1).reshape(-1, directions.shape[1]).max(axis=0)
    limit = 2 * math.log(dependence.size / FALSE_CUTS)
    for index in np.argsort(-strongest)[: np.count_nonzero(strongest > limit)]:
        if (threshold := _widest_gap(positions[:, index], fewest)) is not None:
            return directions[:, index], threshold
    return None


def _rank_polynomials(values: Array) -> Array:
    """Legendre's first three polynomials (n, 3 k) of the ranks of values (n, k), with mean 0 and variance 1."""
    n = len(values)
    order = np.argsort(values, axis=0)
    ascending = np.take_along_axis(values, order, axis=0)
    # Equal values share their mean rank.
    steps, places = np.diff(ascending, axis=0, prepend=-np.inf, append=np.inf) > 0, np.arange(n)[:, None]
    first = np.maximum.accumulate(np.where(steps[:-1], places, 0))
    last = np.minimum.accumulate(np.where(steps[1:], places, n)[::-1])[::-1]
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, order, (first + last + 1) / n - 1, axis=0)
    polynomials = np.hstack([ranks, ranks * ranks, ranks * (ranks * ranks - 0.6)])
    return Standardised.of(polynomials, np.full(n, 1 / n)).values


def _widest_gap(positions: Array, fewest: int) -> float | None:
    """The middle of a wide gap near the median, which keeps modes and categories whole."""
    ascending, n = np.sort(positions), len(positions)
    sizes = np.arange(fewest, n - fewest + 1)
    gaps = ascending[sizes] - ascending[sizes - 1]
    # Gaps in the tails are wide by nature, about as 1 / balance. A higher power favours the middle.
    balance = sizes / n * (1 - sizes / n)
    best = np.argmax(gaps * balance**3)
    return float(ascending[sizes[best]] - gaps[best] / 2) if gaps[best] > ROUNDING else None
