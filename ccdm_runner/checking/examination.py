"""Chooses the runs of a check, and measures them."""

import contextlib
import dataclasses
import itertools
import math
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ccdm_runner import smoothing
from ccdm_runner.arrays import Array
from ccdm_runner.checking import calibration
from ccdm_runner.checking.accuracy import MOST_ERROR, Reference, root_mean_square
from ccdm_runner.checking.calibration import Coverage, Departure
from ccdm_runner.checking.replicates import Replicate, ReplicateResult
from ccdm_runner.errors import InputError
from ccdm_runner.estimation import METRICS_ONLY, require_room
from ccdm_runner.filters.adaptive import Adaptive
from ccdm_runner.filters.protocol import Filter
from ccdm_runner.loop.problem import Problem
from ccdm_runner.model.declarations import periods

REPEATS = 2
# Three is the fewest runs whose median outvotes one that lost track. Four times the members halve each one's error.
LARGER_RUNS, GROWTH = 3, 4
# Short records need more data sets for the same number of cycles. The limits keep a standard error, and the cost low.
SIMULATED_CYCLES, FEWEST_DATA_SETS, MOST_DATA_SETS = 800, 4, 20
# The most arrays (K, d) of means and deviations that are held at once, with the copies that a median makes.
KEPT_ARRAYS = 40

#: Makes runs, and returns their results in the same order.
Performer = Callable[[Sequence[Replicate]], list[ReplicateResult]]


@dataclass(frozen=True)
class Findings:
    """What a check measured. Errors are in posterior standard deviations, and infinite if there is no way to tell."""

    problem: Problem
    #: For each size, the errors of the runs of the user's filter. The user's own run is the very first.
    errors: dict[int, list[float]]
    #: The own run's errors for each time (K,) and each state (d,). They are empty if its error is infinite.
    errors_in_time: Array
    state_errors: Array
    #: Its standard deviations over the reference's.
    width_ratio: float
    #: The size of the largest runs, their chance error, and the chance error of those that made the reference.
    larger_n: int
    larger_scatter: float
    reference_scatter: float
    #: Whether the reference comes from `adaptive`, in place of the user's filter.
    is_second_opinion: bool
    coverage: Coverage
    departures: list[Departure]
    #: The ranks of the observations within their forecasts, at the user's size.
    real_ranks: Array
    simulated_ranks: Array
    own: ReplicateResult
    #: Why each of the other runs ended early.
    failures: list[str]
    #: Whether most of the runs that made the reference had their forecast widened, and most on simulated data.
    is_reference_widened: bool
    is_simulated_widened: bool
    #: The same findings for the smoother's estimate, if it was asked for. It makes no forecasts, so it has no ranks.
    smoothed: "Findings | None" = None

    @property
    def error(self) -> float:
        return self.errors[self.problem.n][0]

    @property
    def is_undecided(self) -> bool:
        """Larger runs that disagree show neither how wrong the user's run is, nor what size would do."""
        is_own_undecided = min(self.error, self.larger_scatter) > MOST_ERROR
        return is_own_undecided or bool(self.smoothed and self.smoothed.is_undecided)


class _Larger(NamedTuple):
    """The runs of one larger size, and the reference that they make."""

    n: int
    of_filter: list[ReplicateResult]
    chosen: list[ReplicateResult]
    reference: Reference | None

    def error(self, run: ReplicateResult) -> float:
        return self.reference.error(run) if self.reference else math.inf

    def errors(self, runs: list[ReplicateResult]) -> list[float]:
        """The runs that made the reference are too close to it, and are measured against each other."""
        if self.reference and runs is self.chosen:
            return self.reference.chance_errors(runs)
        return [self.error(run) for run in runs]

    def scatter(self, runs: Sequence[ReplicateResult]) -> float:
        return self.reference.scatter(runs) if self.reference else math.inf


class _CheckRuns(NamedTuple):
    """All the runs of a check. The user's own is the first of the `same_size`."""

    same_size: list[ReplicateResult]
    simulated: list[ReplicateResult]
    #: By their size: those of the user's filter, and then any of `adaptive`.
    larger: dict[int, list[ReplicateResult]]

    def of_smoother(self) -> "_CheckRuns":
        def each(runs: list[ReplicateResult]) -> list[ReplicateResult]:
            return [run.of_smoother() for run in runs]

        return _CheckRuns(
            each(self.same_size), each(self.simulated), {n: each(runs) for n, runs in self.larger.items()}
        )


def examine(problem: Problem, perform: Performer, smooth: bool = False) -> Findings:
    n, seed, cycles = problem.n, problem.loop.seed, len(problem.clock.times)
    data_sets = min(max(SIMULATED_CYCLES // cycles, FEWEST_DATA_SETS), MOST_DATA_SETS)
    try:
        larger = _larger_replicates(problem, GROWTH * n, smooth)
    except InputError as error:
        raise InputError(f"A check needs runs with {GROWTH} times the members. {error}") from None
    results = perform(
        [
            Replicate(n, seed, "own", smooth),
            *(Replicate(n, seed + 1 + index, "repeat", smooth) for index in range(REPEATS)),
            *(Replicate(n, seed + 1 + index, "simulated", smooth) for index in range(data_sets)),
            *larger,
        ]
    )
    runs = _CheckRuns(
        results[: 1 + REPEATS], results[1 + REPEATS : -len(larger)], {GROWTH * n: results[-len(larger) :]}
    )

    def measured() -> Findings:
        smoothed = _findings(problem, runs.of_smoother()) if smooth else None
        return dataclasses.replace(_findings(problem, runs), smoothed=smoothed)

    findings = measured()
    if not findings.is_undecided:
        return findings
    try:
        largest = _larger_replicates(problem, GROWTH**2 * n, smooth)
    except InputError:
        return findings
    runs.larger[GROWTH**2 * n] = perform(largest)
    return measured()


def _findings(problem: Problem, runs: _CheckRuns) -> Findings:
    (same_size, simulated, _), own, burn_in = runs, runs.same_size[0], problem.burn_in
    first, *further = (_compared(problem, n, results) for n, results in runs.larger.items())
    compared = [first, *(one for one in further if one.reference)]
    by_size, larger = {problem.n: same_size} | {one.n: one.of_filter for one in compared}, compared[-1]
    others = itertools.chain(same_size[1:], simulated, *runs.larger.values())
    reference = None if own.failure else larger.reference
    own_errors = reference.errors(own) if reference else np.empty((0, 0))
    return Findings(
        problem=problem,
        errors={size: larger.errors(of_size) for size, of_size in by_size.items()},
        errors_in_time=root_mean_square(own_errors, axis=1),
        state_errors=root_mean_square(own_errors, axis=0),
        width_ratio=reference.width_ratio(own) if reference else math.nan,
        larger_n=larger.n,
        larger_scatter=larger.scatter(larger.of_filter),
        reference_scatter=larger.scatter(larger.chosen),
        is_second_opinion=larger.chosen is not larger.of_filter,
        coverage=Coverage.of(simulated, len(problem.clock.times), burn_in),
        departures=calibration.departures(larger.chosen, simulated, burn_in),
        real_ranks=calibration.pooled_ranks(same_size, burn_in),
        simulated_ranks=calibration.pooled_ranks(simulated, burn_in),
        own=own,
        failures=[run.failure for run in others if run.failure],
        is_reference_widened=_mostly_widened(larger.chosen),
        is_simulated_widened=_mostly_widened(simulated),
    )


def _mostly_widened(runs: Sequence[ReplicateResult]) -> bool:
    return 2 * sum(run.is_widened for run in runs) > len(runs)


def _larger_replicates(problem: Problem, n: int, smooth: bool) -> list[Replicate]:
    """Raises `InputError` if the user's filter has no room for this size."""
    seeds = range(problem.loop.seed + 1, problem.loop.seed + 1 + LARGER_RUNS)
    _require_room(problem, problem.loop.filter, n, smooth)
    replicates = [Replicate(n, seed, "repeat", smooth) for seed in seeds]
    # Most filters tend to an answer of their own as N grows, so their runs may agree and all be wrong.
    if not isinstance(problem.loop.filter, Adaptive):
        with contextlib.suppress(InputError):
            _require_room(problem, Adaptive(), n, smooth)
            replicates += [Replicate(n, seed, "adaptive", smooth) for seed in seeds]
    return replicates


def _require_room(problem: Problem, filter: Filter, n: int, smooth: bool) -> None:
    size = problem.size._replace(n=n)
    kept = size.cycles * ((1 + smooth) * KEPT_ARRAYS * size.d + 2 * MOST_DATA_SETS * size.p)
    require_room(filter, size, METRICS_ONLY._replace(smooth=smooth), kept)
    if smooth:
        smoothing.require_disk(Path(tempfile.gettempdir()), size.cycles * smoothing.row_bytes(n, size.d))


def _compared(problem: Problem, n: int, results: list[ReplicateResult]) -> _Larger:
    """The reference is `adaptive`'s if its runs agree better, or if the other filter's are clearly apart from them."""
    angles = periods("state_periods", problem.model.state_periods, len(problem.state_names))
    of_filter, of_adaptive = results[:LARGER_RUNS], results[LARGER_RUNS:]
    first, second = (Reference.of(runs, angles, problem.burn_in) for runs in (of_filter, of_adaptive))
    if second:
        scatter = second.scatter(of_adaptive)
        # The median of three runs is off by about 0.7 of their scatter, so this gap is twice what chance explains.
        if not first or scatter < second.scatter(of_filter) or second.distance(first.mean, second.mean) > 1.4 * scatter:
            return _Larger(n, of_filter, of_adaptive, second)
    return _Larger(n, of_filter, of_filter, first)
