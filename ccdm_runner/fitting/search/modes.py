"""Finds the modes of a posterior without process noise, by trust-region searches from several starts.

A step linearises the simulator's outputs, and maximises their true likelihood (generalised Gauss-Newton). Only the
outputs' Jacobian and one trial cost runs, and the searches of a wave go in step, so that their runs make one batch.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.fitting.sampling.diagnostics import log_prior
from ccdm_runner.fitting.sampling.proposals import StudentMixture
from ccdm_runner.fitting.target import BudgetSpent, Target
from ccdm_runner.weights import effective_size, normalised

# The searches of each wave. Every third takes the rows in their order, which finds a period among false ones.
WAVES = (3, 3, 6, 12, 24)
# Where one call makes many runs, batches cost more than runs do. With so many runs left, the first two waves are one.
AMPLE_RUNS = 5000
# Searches have settled if each mode that matters is reached twice, and all of those by a third of the searches and so
# many more. Where half of a few searches end at false modes, the best that they found may be false too.
SETTLED_SHARE, SETTLED_MARGIN = 1 / 3, 2
# A mode matters if its log mass is within this of the largest. Laplace's approximation may be out by several.
RELEVANT_DEPTH = 9.0
MOST_JACOBIANS = 40
# Steps on Broyden's update of a Jacobian, before it is measured again.
SECANT_STEPS = 2
# Gains in the log posterior: a search ends below the first, and is at a mode if it is promised less than the second.
LEAST_GAIN, STATIONARY_GAIN = 0.05, 1.0
# In posterior deviations: the steps of finite differences of the outputs, and of the free likelihood.
OUTPUT_STEP, SCORE_STEP = 0.1, 0.3
NEWTON_STEPS, STEP_LENGTHS = 2, np.array([2.0, 1.0, 0.5, 0.15, 0.02])
NOISE_CANDIDATES = 8
# A hop goes this many posterior deviations, and is the best of so many tries.
HOP_LENGTH, HOP_CANDIDATES = 2.5, 3


class Modes(NamedTuple):
    #: Laplace's approximation at each mode that matters, or None if no search found one.
    mixture: StudentMixture | None
    searches: int
    #: How many of them reached the highest mode, and its log posterior.
    arrivals: int
    height: float
    is_settled: bool


@dataclass(eq=False)
class _ModeSearch:
    point: Array
    outputs: Array
    terms: Array
    #: How many blocks of rows it fits so far.
    blocks: int
    #: (d, d): columns that span one deviation of the posterior, by the latest curvature.
    axes: Array
    #: (simulator's parameters, outputs), and the steps since it was measured.
    jacobian: Array | None = None
    age: int = 0
    jacobians: int = 0
    radius: float = 1.0
    #: Whether positive outputs are linearised in logarithms. It follows whichever foretold the last step better.
    in_logs: bool = True
    #: What a Newton step without bounds would gain.
    promise: float = math.inf
    end: Literal["mode", "stalled", "outdone"] | None = None
    arrivals: int = 1
    #: One that starts near the best mode is no independent evidence for it.
    is_hop: bool = False

    def height_of(self, terms: Array, points: Array) -> Array:
        return terms[..., : self.blocks].sum(axis=-1) - np.vecdot(points, points) / 2

    @property
    def height(self) -> float:
        return float(self.terms.sum() - self.point @ self.point / 2)

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.axes)[1])

    def linearised(self, moves: Array, in_logs: bool) -> Array:
        """The outputs (m, M) after these moves of the simulator's parameters."""
        changes = moves @ self.jacobian
        positive = (self.outputs > 0) & in_logs
        with np.errstate(all="ignore"):
            changes[:, positive] = self.outputs[positive] * np.expm1(changes[:, positive] / self.outputs[positive])
        return self.outputs + changes

    def is_at(self, other: "_ModeSearch") -> bool:
        """Whether each is within the bulk of the other's Laplace approximation."""
        gap, bulk = self.point - other.point, 2 + len(self.point)
        return all(np.square(np.linalg.solve(one.axes, gap)).sum() < bulk for one in (self, other))


def find_modes(target: Target, rng: Generator, tell: Callable[[str], None]) -> Modes:
    """Ends early, with what it has, if the budget does."""
    d = int(target.simulator_parameters.sum())
    # Searches in few dimensions are cheap, and so more of them are made.
    fewest, searches = 12 if d <= 3 else 6, list[_ModeSearch]()
    with contextlib.suppress(BudgetSpent):
        starts = iter(_starts(target, rng))
        is_cheap = target.shares_calls and target.runs_left >= AMPLE_RUNS
        for size in (sum(WAVES[:2]), *WAVES[2:]) if is_cheap else WAVES:
            if not (wave := list(itertools.islice(starts, size))):
                break
            if len(searches) >= fewest:
                wave += _hops(target, max(searches, key=lambda search: search.height), size // 2, rng)
            searches += wave
            tell(f"searching for modes, from {len(searches)} starts")
            while active := [search for search in wave if not search.end]:
                with np.errstate(all="ignore"):
                    _step(target, active)
                _end_needless(active, searches)
            if len(searches) < fewest:
                continue
            if np.mean([search.end == "stalled" for search in searches if not search.is_hop]) > 0.5:
                break
            if _has_jumps(target, max(searches, key=lambda search: search.height)):
                break
            if (found := _summary(searches, is_complete=True)).is_settled:
                return found
    return _summary(searches, is_complete=False)


def _summary(searches: list[_ModeSearch], is_complete: bool) -> Modes:
    modes: list[_ModeSearch] = []
    # One that the budget cut short neither agrees nor disagrees.
    count = sum(bool(search.end) and not search.is_hop for search in searches)
    for search in sorted(searches, key=lambda search: -search.height):
        if search.arrivals and search.jacobians and not any(search.is_at(mode) for mode in modes):
            modes.append(search)
    if not modes:
        return Modes(None, count, 0, -math.inf, False)
    best, largest = modes[0], max(mode.log_mass for mode in modes)
    modes = [mode for mode in modes if mode.log_mass > largest - RELEVANT_DEPTH]
    arrivals = [mode.arrivals * (mode.end == "mode") for mode in modes]
    masses = np.array([mode.log_mass for mode in modes])
    # A slight mode that was reached once is no sign of a large one that was missed.
    is_repeated = all(
        times > 1 or mass < largest - RELEVANT_DEPTH / 2 for times, mass in zip(arrivals, masses, strict=True)
    )
    roots = np.linalg.cholesky([mode.axes @ mode.axes.T for mode in modes])
    mixture = StudentMixture(normalised(masses / 3), np.array([mode.point for mode in modes]), roots)
    is_settled = is_complete and is_repeated and sum(arrivals) >= SETTLED_SHARE * count + SETTLED_MARGIN
    return Modes(mixture, count, best.arrivals, float(best.terms.sum() + log_prior(best.point[None])[0]), is_settled)


def _starts(target: Target, rng: Generator) -> list[_ModeSearch]:
    """From a Sobol sample of the prior."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    simulated, d = target.simulator_parameters, target.dimension
    wanted = 128 if simulated.sum() <= 3 else max(64, 10 * int(simulated.sum()))
    points = ndtri(qmc.Sobol(d, rng=rng).random_base2(math.ceil(math.log2(wanted))).clip(1e-9, 1 - 1e-9))
    noises = np.vstack([np.zeros(d), 1.5 * rng.standard_normal((NOISE_CANDIDATES, d))])[:, ~simulated]
    runs = target.runs(points := points[: max(2, min(wanted, target.runs_left // 3))])
    usable = [index for index, outputs in enumerate(runs.outputs) if outputs is not None]
    if not usable:
        return []
    points, outputs, terms = points[usable], np.array([runs.outputs[index] for index in usable]), runs.terms[usable]
    # A good run must not be passed over for the noise that it happened to be drawn with.
    for noise in noises if noises.size else ():
        others = points.copy()
        others[:, ~simulated] = noise
        scored = target.score(outputs, others)
        better = scored.sum(axis=1) > terms.sum(axis=1)
        points[better], terms[better] = others[better], scored[better]
    possible = np.isfinite(terms.sum(axis=1))
    if not possible.any():
        return []
    points, outputs, terms = points[possible], outputs[possible], terms[possible]
    totals, blocks = terms.cumsum(axis=1), terms.shape[1]
    # The first rows that tell the draws apart.
    early = next(
        (b for b in range(1, blocks) if effective_size(normalised(totals[:, b - 1])) < len(points) / 8), blocks
    )
    orders = {count: iter(_basin_order(points[:, simulated], totals[:, count - 1])) for count in (blocks, early)}
    taken: set[int] = set()
    searches = []
    for count in itertools.islice(itertools.cycle((blocks, early, blocks)), min(len(points), sum(WAVES))):
        taken.add(index := next(index for index in orders[count] if index not in taken))
        searches.append(_ModeSearch(points[index], outputs[index], terms[index], count, 0.01 * np.eye(d)))
    return searches


def _hops(target: Target, best: _ModeSearch, count: int, rng: Generator) -> list[_ModeSearch]:
    """Starts far along the directions that the best mode leaves loose (basin hopping). There the prior draws every
    search to its centre, and so past a better mode."""
    moves = HOP_LENGTH * rng.standard_normal((HOP_CANDIDATES * count, target.dimension)) @ best.axes.T
    limits = np.maximum(np.abs(best.point), HOP_LENGTH)
    runs = target.runs((best.point + moves * target.simulator_parameters).clip(-limits, limits))
    # The best of each few, but for the prior, which would favour the shortest.
    chosen = runs.log_likelihoods.reshape(count, -1).argmax(axis=1) + HOP_CANDIDATES * np.arange(count)
    return [
        _ModeSearch(
            runs.points[index], outputs, runs.terms[index], runs.terms.shape[1], best.axes, radius=0.3, is_hop=True
        )
        for index in chosen
        if (outputs := runs.outputs[index]) is not None and np.isfinite(runs.terms[index]).all()
    ]


def _basin_order(points: Array, heights: Array) -> list[int]:
    """Good points first that are far from any better one, since those lie in basins of their own (nearest-better
    clustering, Preuss 2010). The worse half comes last."""
    from scipy.spatial.distance import cdist

    ranked = np.argsort(-heights, kind="stable")
    good, poor = np.split(ranked, [len(ranked) // 2 + 1])
    distances = np.where(np.tri(len(good), k=-1, dtype=bool), cdist(points[good], points[good]), np.inf)
    return [*good[np.argsort(-distances.min(axis=1) / np.arange(1, len(good) + 1) ** 0.25, kind="stable")], *poor]


def _step(target: Target, searches: list[_ModeSearch]) -> None:
    _measure_jacobians(target, [search for search in searches if search.jacobian is None])
    trials = []
    for search, (point, gain) in zip(searches, _best_linearised(target, searches), strict=True):
        if gain > LEAST_GAIN and search.jacobians < MOST_JACOBIANS:
            trials.append((search, point, gain))
        elif search.age:
            search.jacobian = None
        elif search.blocks < len(search.terms) and gain > -math.inf and search.jacobians < MOST_JACOBIANS:
            search.blocks, search.radius = search.blocks + 1, max(search.radius, 0.1)
        else:
            search.end = "mode" if search.promise < STATIONARY_GAIN and gain > -math.inf else "stalled"
    if trials:
        _try_steps(target, *zip(*trials, strict=True))


def _measure_jacobians(target: Target, searches: list[_ModeSearch]) -> None:
    if not searches:
        return
    steps = [OUTPUT_STEP / np.linalg.norm(np.linalg.inv(search.axes), axis=0) for search in searches]
    points, outputs = np.array([search.point for search in searches]), np.array([search.outputs for search in searches])
    for search, jacobian in zip(searches, target.jacobians(points, outputs, np.clip(steps, 1e-6, 0.01)), strict=True):
        search.jacobian, search.age, search.jacobians = jacobian, 0, search.jacobians + 1


def _best_linearised(target: Target, searches: list[_ModeSearch]) -> list[tuple[Array, float]]:
    """For each search, the best point that its trust region allows, and the gain there. This takes no runs."""
    simulated, d = target.simulator_parameters, target.dimension
    first, second = np.triu_indices(d, 1)
    unit = np.eye(d)
    stencil = SCORE_STEP * np.vstack([np.zeros(d), unit, -unit, unit[first] + unit[second]])
    points, gains = [search.point for search in searches], np.zeros(len(searches))

    def scored(sets: Sequence[Array]) -> list[Array]:
        pairs = zip(searches, sets, strict=True)
        outputs = [one.linearised((tried - one.point)[:, simulated], one.in_logs) for one, tried in pairs]
        return np.split(target.score(np.concatenate(outputs), np.concatenate(sets)), len(searches))

    for number in range(NEWTON_STEPS):
        around = [point + stencil @ search.axes.T for search, point in zip(searches, points, strict=True)]
        lines = []
        for index, (search, tried, terms) in enumerate(zip(searches, around, scored(around), strict=True)):
            move = np.zeros(d)
            if np.isfinite(terms).all():
                gradient, curvature = _quadratic(search, tried, terms, is_at_start=number == 0)
                move = _bounded_move(search, points[index], gradient, curvature, simulated)
            elif number == 0:
                # Part of the stencil is impossible. A smaller one is tried next, until that too seems hopeless.
                search.axes, search.promise = search.axes / 10, math.inf
                gains[index] = -math.inf if np.abs(search.axes).max() < 1e-7 else 0.0
            lines.append(points[index] + np.append(0, STEP_LENGTHS)[:, None] * move)
        for index, (search, line, terms) in enumerate(zip(searches, lines, scored(lines), strict=True)):
            is_trusted = np.linalg.norm((line - search.point)[:, simulated], axis=1) <= 1.01 * search.radius
            heights = np.where(is_trusted, search.height_of(terms, line), -np.inf)
            if heights.max() > heights[0] > -np.inf:
                points[index], gains[index] = line[heights.argmax()], gains[index] + heights.max() - heights[0]
    return list(zip(points, gains.tolist(), strict=True))


def _quadratic(search: _ModeSearch, stencil: Array, terms: Array, is_at_start: bool) -> tuple[Array, Array]:
    """The gradient and a positive curvature. At the search's own point this renews its axes, and takes in further rows
    for as long as it fits those that it has."""
    d, inverse = stencil.shape[1], np.linalg.inv(search.axes)
    first, second = np.triu_indices(d, 1)
    while True:
        heights = search.height_of(terms, stencil)
        ahead, behind, across = np.split(heights[1:] - heights[0], [d, 2 * d])
        curvature = np.diag(-ahead - behind)
        curvature[first, second] = curvature[second, first] = ahead[first] + ahead[second] - across
        sizes, directions = np.linalg.eigh(inverse.T @ curvature @ inverse / SCORE_STEP**2)
        # The prior alone has a curvature of 1.
        sizes = np.abs(sizes).clip(1, 1e13)
        gradient = inverse.T @ (ahead - behind) / (2 * SCORE_STEP)
        if not is_at_start:
            break
        search.axes = directions / np.sqrt(sizes)
        search.promise = float(np.square(gradient @ search.axes).sum() / 2)
        if search.promise > STATIONARY_GAIN or search.blocks == len(search.terms):
            break
        search.blocks += 1
    return gradient, (directions * sizes) @ directions.T


def _bounded_move(search: _ModeSearch, point: Array, gradient: Array, curvature: Array, simulated: Array) -> Array:
    """Newton's, with the least damping that keeps the simulator's parameters in the trust region."""
    dampings = np.append(0, np.geomspace(0.1, 1e14, 100))[:, None]
    offset = (point - search.point) * simulated
    systems = curvature + dampings[:, None] * np.diag(simulated)
    moves = np.linalg.solve(systems, (gradient - dampings * offset)[:, :, None])[:, :, 0]
    is_trusted = np.linalg.norm((offset + moves)[:, simulated], axis=1) <= search.radius
    return moves[is_trusted.argmax()] if is_trusted.any() else np.zeros(len(point))


def _try_steps(
    target: Target, searches: Sequence[_ModeSearch], points: Sequence[Array], gains: Sequence[float]
) -> None:
    runs = target.runs(np.array(points))
    moves = (runs.points - [search.point for search in searches])[:, target.simulator_parameters]
    pairs = zip(searches, moves, strict=True)
    otherwise = target.score(
        np.vstack([one.linearised(move[None], not one.in_logs) for one, move in pairs]), runs.points
    )
    for index, search in enumerate(searches):
        point, outputs, terms, move = points[index], runs.outputs[index], runs.terms[index], moves[index]
        before, length = search.height_of(search.terms, search.point), float(np.linalg.norm(move))
        is_usable = outputs is not None and np.isfinite(terms).all()
        gain = search.height_of(terms, point) - before if is_usable else -math.inf
        ratio = gain / gains[index]
        if is_usable and abs(search.height_of(otherwise[index], point) - before - gain) < abs(gains[index] - gain):
            search.in_logs = not search.in_logs
        if ratio > 0.7:
            search.radius = min(max(search.radius, 2 * length), 3.0)
        elif ratio < 0.25 and not search.age:
            search.radius = length / (2 if gain > 0 else 3)
        if gain > 0:
            assert outputs is not None and search.jacobian is not None
            missed = outputs - search.outputs - move @ search.jacobian
            search.jacobian = search.jacobian + np.outer(move, missed) / max(length**2, 1e-300)
            search.point, search.outputs, search.terms, search.age = point, outputs, terms, search.age + 1
        if search.age > SECANT_STEPS or (search.age and ratio < 0.25):
            search.jacobian = None
        if search.radius < 1e-7:
            search.end = "stalled"


def _end_needless(active: list[_ModeSearch], searches: list[_ModeSearch]) -> None:
    """End those that have come to a known mode, or that creep along far below the best."""
    best = max(search.height for search in searches)
    for search in active:
        if search.blocks < len(search.terms):
            continue
        known = (other for other in searches if other is not search and other.end == "mode" and other.arrivals)
        if mode := next((other for other in known if search.height < other.height + 1 and search.is_at(other)), None):
            mode.arrivals, search.arrivals, search.end = mode.arrivals + (not search.is_hop), 0, "mode"
        elif not search.end and not search.age and best - search.height > 2 * RELEVANT_DEPTH + 20 * search.promise:
            search.end = "outdone"


def _has_jumps(target: Target, search: _ModeSearch) -> bool:
    """Whether a parameter moves the outputs, though their derivative by it is zero, as the time of a switch does."""
    if search.jacobian is None:
        _measure_jacobians(target, [search])
    assert search.jacobian is not None
    flat = np.eye(target.dimension)[target.simulator_parameters][~search.jacobian.any(axis=1)]
    if not len(flat):
        return False
    moved = target.runs(search.point + np.vstack([flat, -flat])).outputs
    return any(outputs is None or not np.allclose(outputs, search.outputs, rtol=1e-9, atol=0) for outputs in moved)
