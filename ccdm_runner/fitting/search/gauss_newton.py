"""Climbs to a mode of a posterior without process noise, by a generalised Gauss-Newton method with a trust region.

One step of a search:

1. Linearise the simulator's outputs, by finite differences or by Broyden's update of the last Jacobian.
2. Maximise the true likelihood of those linearised outputs within the trust region. This takes no runs.
3. Run the simulator there. Keep the point if it is better, and adapt the region to how well the gain was predicted.

A long step leaves a curved valley, though its direction is right. So a step that falls short of its prediction gets a
second-order correction, which is a short further step with the same Jacobian (Nocedal and Wright, 2006, chapter 15).

Several searches go in step, so that their runs make one batch. SciPy's `least_squares` cannot do that, and would need
Gaussian noise of a known size.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.fitting.search.differences import jacobians
from ccdm_runner.fitting.target import Target

#: A search stalls after this many Jacobians, unless it is allowed more.
MOST_JACOBIANS = 40
# Steps on Broyden's update of a Jacobian, before it is measured again.
SECANT_STEPS = 2
# Gains in the log posterior: a search ends below the first, and is at a mode if it is promised less than the second.
LEAST_GAIN, STATIONARY_GAIN = 0.05, 1.0
# Far from a mode a smaller gain will do, since the trust region may grow again.
LEAST_GAIN_ON_SLOPE = 0.002
# In posterior deviations: the steps of finite differences of the outputs, and of the likelihood of linearised outputs.
OUTPUT_STEP, SCORE_STEP = 0.1, 0.3
# In normal scores. Only noisy outputs get a longer step of their finite differences.
LONGEST_OUTPUT_STEP = 0.01
# The linearised problem gets so many Newton steps, each with a line search over these multiples.
NEWTON_STEPS, STEP_LENGTHS = 2, np.array([0.0, 2.0, 1.0, 0.5, 0.15, 0.02])
# The trust region grows after a step with the first share of its predicted gain, and shrinks below the second.
GOOD_RATIO, POOR_RATIO = 0.7, 0.25
# In normal scores.
SMALLEST_RADIUS, LARGEST_RADIUS = 1e-7, 3.0
# A step gets at most so many corrections, each within this share of its length.
MOST_CORRECTIONS, CORRECTION_SHARE = 2, 0.3
LARGEST_LOG_CHANGE = 3.0
#: Levenberg's dampings, among which the least that keeps a step within its trust region is chosen.
DAMPINGS = np.append(0, np.geomspace(0.1, 1e14, 100))[:, None]


class Iterate(NamedTuple):
    """A point (d,) at which the simulator was run, its outputs, and the log-likelihood of each block of rows."""

    point: Array
    outputs: Array
    terms: Array


class _Step(NamedTuple):
    """A step that is being corrected."""

    start: Iterate
    predicted_gain: float
    length: float
    corrections: int


@dataclass(eq=False)
class Search:
    at: Iterate
    #: Which parameters (d,) the outputs depend on.
    simulated: Array
    #: How many blocks of rows it fits so far.
    blocks: int
    #: (d, d): columns that span one deviation of the posterior, by the latest curvature.
    axes: Array
    radius: float = 1.0
    #: The precision of the prior, as the search counts it. The true one is 1.
    prior_weight: float = 1.0
    #: (simulator's parameters, outputs), the steps since it was measured, and how many may still be measured.
    jacobian: Array | None = None
    age: int = 0
    jacobians_left: int = MOST_JACOBIANS
    #: Whether positive outputs are linearised in logarithms. It follows whichever predicted the last step better.
    in_logs: bool = True
    #: What a Newton step without bounds would gain.
    promise: float = math.inf
    end: Literal["mode", "stalled", "abandoned"] | None = None
    correcting: _Step | None = None
    #: Whether part of its last stencil was impossible, so that it must try again with a smaller one.
    has_shrunk_stencil: bool = False

    def objective(self, terms: Array, points: Array) -> Array:
        return terms[..., : self.blocks].sum(axis=-1) - self.prior_weight * np.vecdot(points, points) / 2

    @property
    def height(self) -> float:
        """The log posterior of all the rows, without the prior's constant."""
        return float(self.at.terms.sum() - self.at.point @ self.at.point / 2)

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, up to a constant."""
        return self.height + float(np.linalg.slogdet(self.axes)[1])

    @property
    def has_curvature(self) -> bool:
        """Whether its axes are measured. The budget may end a search before its first step."""
        return self.jacobian is not None or self.jacobians_left < MOST_JACOBIANS

    @property
    def fits_all_rows(self) -> bool:
        return self.blocks == len(self.at.terms)

    def moves_to(self, points: Array) -> Array:
        """Of the simulator's parameters alone."""
        return (points - self.at.point)[..., self.simulated]

    def linearised(self, points: Array, in_logs: bool) -> Array:
        """The outputs (m, M) that the Jacobian predicts at these points (m, d)."""
        outputs, changes = self.at.outputs, self.moves_to(points) @ self.jacobian
        if in_logs:
            # An output near 0 would overflow, so beyond a limit it grows only linearly.
            logs = np.minimum(changes / outputs, LARGEST_LOG_CHANGE)
            changes = np.where(outputs > 0, outputs * np.expm1(logs) + (changes - outputs * logs), changes)
        return outputs + changes

    def is_at(self, other: "Search") -> bool:
        """Whether each is within the bulk of the other's Laplace approximation."""
        gap = self.at.point - other.at.point
        return all(np.square(np.linalg.solve(one.axes, gap)).sum() < 2 + len(gap) for one in (self, other))


@np.errstate(all="ignore")
def advance(target: Target, searches: Sequence[Search], least_step: float) -> None:
    """One step of each search. `least_step` is that of the finite differences."""
    measure_jacobians(target, [search for search in searches if search.jacobian is None], least_step)
    trials = []
    for search, (point, gain) in zip(searches, _best_linearised(target, searches), strict=True):
        may_go_on = search.jacobians_left > 0 and gain > -math.inf
        least_gain = LEAST_GAIN if search.promise < STATIONARY_GAIN or search.correcting else LEAST_GAIN_ON_SLOPE
        if gain > least_gain and may_go_on:
            trials.append((search, point, gain))
        elif search.correcting:
            _end_step(search, search.correcting, search.at)
        elif search.has_shrunk_stencil and may_go_on:
            continue
        elif search.age:
            search.jacobian = None
        elif may_go_on and not search.fits_all_rows:
            search.blocks, search.radius = search.blocks + 1, max(search.radius, 0.1)
        else:
            search.end = "mode" if search.promise < STATIONARY_GAIN and gain > -math.inf else "stalled"
    if trials:
        _try_steps(target, *zip(*trials, strict=True))


def measure_jacobians(target: Target, searches: Sequence[Search], least_step: float) -> None:
    if not searches:
        return
    deviations = np.array([1 / np.linalg.norm(np.linalg.inv(search.axes), axis=0) for search in searches])
    steps = np.maximum(np.minimum(OUTPUT_STEP * deviations, LONGEST_OUTPUT_STEP), least_step)
    points, outputs, _ = map(np.array, zip(*(search.at for search in searches), strict=True))
    for search, jacobian in zip(searches, jacobians(target, points, outputs, steps), strict=True):
        search.jacobian, search.age, search.jacobians_left = jacobian, 0, search.jacobians_left - 1


@functools.cache
def _stencil(d: int) -> tuple[Array, tuple[Array, ...]]:
    """The offsets that determine a quadratic, and the pairs of coordinates that its last ones move together."""
    first, second = pairs = np.triu_indices(d, 1)
    unit = np.eye(d)
    return SCORE_STEP * np.vstack([np.zeros(d), unit, -unit, unit[first] + unit[second]]), pairs


def _best_linearised(target: Target, searches: Sequence[Search]) -> list[tuple[Array, float]]:
    """For each search, the best point that its trust region allows, and the gain there. This takes no runs."""
    offsets = _stencil(target.dimension)[0]
    points, gains = [search.at.point for search in searches], np.zeros(len(searches))

    def scored(sets: Sequence[Array]) -> Array:
        outputs = [search.linearised(tried, search.in_logs) for search, tried in zip(searches, sets, strict=True)]
        return target.score(np.concatenate(outputs), np.concatenate(sets)).reshape(len(searches), len(sets[0]), -1)

    for number in range(NEWTON_STEPS):
        around = [point + offsets @ search.axes.T for search, point in zip(searches, points, strict=True)]
        lines = []
        for index, (search, tried, terms) in enumerate(zip(searches, around, scored(around), strict=True)):
            move = np.zeros(target.dimension)
            if number == 0:
                search.has_shrunk_stencil = not np.isfinite(terms).all()
            if np.isfinite(terms).all():
                renews_axes = number == 0 and not search.correcting
                gradient, curvature = _quadratic(search, tried, terms, renews_axes)
                move = _bounded_move(search, points[index], gradient, curvature)
            elif number == 0:
                # Part of the stencil is impossible. A smaller one is tried next, until that too seems hopeless.
                search.axes, search.promise = search.axes / 10, math.inf
                gains[index] = -math.inf if np.abs(search.axes).max() < SMALLEST_RADIUS else 0.0
            lines.append(points[index] + STEP_LENGTHS[:, None] * move)
        for index, (search, line, terms) in enumerate(zip(searches, lines, scored(lines), strict=True)):
            is_trusted = np.linalg.norm(search.moves_to(line), axis=1) <= 1.01 * search.radius
            heights = np.where(is_trusted, search.objective(terms, line), -np.inf)
            if heights.max() > heights[0] > -np.inf:
                points[index], gains[index] = line[heights.argmax()], gains[index] + heights.max() - heights[0]
    return list(zip(points, gains.tolist(), strict=True))


def _quadratic(search: Search, stencil: Array, terms: Array, renews_axes: bool) -> tuple[Array, Array]:
    """The gradient and a positive curvature. A search that renews its axes also takes in further rows, for as long as
    it fits those that it has."""
    d, inverse = stencil.shape[1], np.linalg.inv(search.axes)
    first, second = _stencil(d)[1]
    while True:
        heights = search.objective(terms, stencil)
        gains = heights[1:] - heights[0]
        ahead, behind, across = gains[:d], gains[d : 2 * d], gains[2 * d :]
        curvature = np.diag(-ahead - behind)
        curvature[first, second] = curvature[second, first] = ahead[first] + ahead[second] - across
        sizes, directions = np.linalg.eigh(inverse.T @ curvature @ inverse / SCORE_STEP**2)
        # The prior alone has this much curvature.
        sizes = np.abs(sizes).clip(search.prior_weight, 1e13)
        gradient = inverse.T @ (ahead - behind) / (2 * SCORE_STEP)
        if not renews_axes:
            break
        search.axes = directions / np.sqrt(sizes)
        search.promise = float(np.square(gradient @ search.axes).sum() / 2)
        if search.promise > STATIONARY_GAIN or search.fits_all_rows:
            break
        search.blocks += 1
    return gradient, (directions * sizes) @ directions.T


def _bounded_move(search: Search, point: Array, gradient: Array, curvature: Array) -> Array:
    """Newton's, with the least damping that keeps the simulator's parameters in the trust region."""
    simulated = search.simulated
    offset = (point - search.at.point) * simulated
    # Near a mode no damping is needed, and the other systems are never solved.
    for dampings in DAMPINGS[:1], DAMPINGS[1:]:
        systems = curvature + dampings[:, None] * np.diag(simulated)
        moves = np.linalg.solve(systems, (gradient - dampings * offset)[:, :, None])[:, :, 0]
        if (is_trusted := np.linalg.norm((offset + moves)[:, simulated], axis=1) <= search.radius).any():
            return moves[is_trusted.argmax()]
    return np.zeros(len(point))


def _try_steps(target: Target, searches: Sequence[Search], points: Sequence[Array], gains: Sequence[float]) -> None:
    runs = target.runs(np.array(points))
    other_way = [one.linearised(point[None], not one.in_logs) for one, point in zip(searches, points, strict=True)]
    terms_other_way = target.score(np.vstack(other_way), runs.points)
    for index, search in enumerate(searches):
        point, outputs, terms = points[index], runs.outputs[index], runs.terms[index]
        step = search.correcting or _Step(search.at, gains[index], float(np.linalg.norm(search.moves_to(point))), 0)
        if outputs is None or not np.isfinite(terms).all():
            _end_step(search, step, search.at)
            continue
        gain = _gain(search, search.at, reached := Iterate(point, outputs, terms))
        gain_other_way = _gain(search, search.at, reached._replace(terms=terms_other_way[index]))
        if not search.correcting and abs(gain_other_way - gain) < abs(gains[index] - gain):
            search.in_logs = not search.in_logs
        if search.correcting and gain <= 0:
            _end_step(search, step, search.at)
        elif _deserves_correction(search, step, reached, gain / gains[index]):
            search.at, search.radius = reached, CORRECTION_SHARE * step.length
            search.correcting = step._replace(corrections=step.corrections + 1)
        else:
            _end_step(search, step, reached)


def _gain(search: Search, start: Iterate, end: Iterate) -> float:
    return float(search.objective(end.terms, end.point) - search.objective(start.terms, start.point))


def _deserves_correction(search: Search, step: _Step, reached: Iterate, last_ratio: float) -> bool:
    """Only a fresh Jacobian is worth it, and a further correction only if the last one went as predicted."""
    falls_short = _gain(search, step.start, reached) < POOR_RATIO * step.predicted_gain
    may_help = last_ratio > GOOD_RATIO if step.corrections else not search.age
    return falls_short and may_help and step.corrections < MOST_CORRECTIONS


def _end_step(search: Search, step: _Step, reached: Iterate) -> None:
    """Keeps the better end of the step, and adapts the trust region and the Jacobian."""
    gain, is_fresh = _gain(search, step.start, reached), not search.age
    ratio = gain / step.predicted_gain
    radius = step.length if step.corrections else search.radius
    if ratio > GOOD_RATIO:
        radius = min(max(radius, 2 * step.length), LARGEST_RADIUS)
    elif ratio < POOR_RATIO and is_fresh:
        radius = step.length / (2 if gain > 0 else 3)
    search.at, search.radius, search.correcting = reached if gain > 0 else step.start, radius, None
    if gain > 0:
        search.jacobian, search.age = _secant_update(search, step.start), search.age + 1
    if search.age > SECANT_STEPS or (search.age and (ratio < POOR_RATIO or step.corrections)):
        search.jacobian = None
    if search.radius < SMALLEST_RADIUS:
        search.end = "stalled"


def _secant_update(search: Search, start: Iterate) -> Array:
    """Broyden's: the least change of the Jacobian that explains the step from `start`."""
    assert search.jacobian is not None
    move = -search.moves_to(start.point)
    missed = search.at.outputs - start.outputs - move @ search.jacobian
    return search.jacobian + np.outer(move, missed) / max(move @ move, 1e-300)
