"""Makes a check's runs, in series or on an executor, and tells the user how long that takes."""

import collections
import dataclasses
import functools
import itertools
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

from ccdm_runner.checking.replicates import Replicate, ReplicateResult, run_replicate
from ccdm_runner.data.series import Row
from ccdm_runner.loop.driver import RunState
from ccdm_runner.loop.problem import Problem
from ccdm_runner.support.parallel import map_tasks, worker_count
from ccdm_runner.support.progress import duration, long_work_bar

# A run is timed on its first cycles, or on fewer if they are dear. The very first pays for imports, and does not count.
TIMED_CYCLES, FEWEST_TIMED_CYCLES, TIMED_SECONDS = 12, 2, 1.0


@dataclass
class Schedule:
    """Each run goes whole to one worker. `say` gets the announcements; with None there is no progress either."""

    problem: Problem
    executor: Executor | None
    say: Callable[[str], None] | None
    _has_begun: bool = False

    def __call__(self, replicates: Sequence[Replicate]) -> list[ReplicateResult]:
        if not self.say:
            return self._performed(replicates, lambda replicate, cycles: None)
        cost = functools.cache(self._seconds_of_cycle)
        seconds = {
            replicate: cost(replicate.n, replicate.kind == "adaptive", replicate.smooth) for replicate in replicates
        }
        totals = [len(self.problem.clock.times) * seconds[replicate] for replicate in replicates]
        self.say(self._announcement(replicates, max(sum(totals) / worker_count(self.executor), *totals)))
        self._has_begun = True
        form = "checking {percentage:3.0f}%|{bar:30}| {elapsed} so far, {remaining} left"
        # The bar gets a little slack, so that the rounding of its many steps cannot take it past its end.
        with long_work_bar(form, total=1.000001 * sum(totals), smoothing=0) as bar:
            return self._performed(replicates, lambda replicate, cycles: bar.update(cycles * seconds[replicate]))

    def _performed(
        self, replicates: Sequence[Replicate], advance: Callable[[Replicate, int], object]
    ) -> list[ReplicateResult]:
        if not self.executor:
            return [self._in_series(replicate, advance) for replicate in replicates]
        # The largest go first, so that no worker is left with one at the end.
        ordered = sorted(replicates, key=lambda one: -one.n)
        results = map_tasks(
            functools.partial(run_replicate, self.problem.for_workers()),
            ordered,
            self.executor,
            after_each=lambda replicate, _: advance(replicate, len(self.problem.clock.times)),
        )
        return [results[ordered.index(replicate)] for replicate in replicates]

    def _in_series(self, replicate: Replicate, advance: Callable[[Replicate, int], object]) -> ReplicateResult:
        def count(_: RunState) -> None:
            advance(replicate, 1)

        return run_replicate(self.problem, replicate, count)

    def _seconds_of_cycle(self, n: int, is_adaptive: bool, smooth: bool) -> float:
        moments = [time.perf_counter()]

        def first_rows() -> Iterator[Row]:
            for k, row in enumerate(itertools.islice(self.problem.rows(), TIMED_CYCLES), start=1):
                yield row
                moments.append(time.perf_counter())
                if k >= FEWEST_TIMED_CYCLES and moments[-1] - moments[1] > TIMED_SECONDS:
                    return

        replicate = Replicate(n, self.problem.loop.seed, "adaptive" if is_adaptive else "repeat", smooth)
        run_replicate(dataclasses.replace(self.problem, simulated_rows=first_rows), replicate)
        spans = [later - earlier for earlier, later in itertools.pairwise(moments)]
        afterwards = time.perf_counter() - moments[-1]
        if not spans:
            return afterwards
        return statistics.median(spans[1:] or spans) + smooth * afterwards / len(spans)

    def _announcement(self, replicates: Sequence[Replicate], seconds: float) -> str:
        sizes = collections.Counter(replicate.n for replicate in replicates if replicate.kind != "simulated")
        parts = [f"{count} runs with N={n}" for n, count in sizes.items()]
        if self._has_begun:
            return f"The larger runs disagree, so {parts[0]} follow. They will take {duration(seconds)}."
        simulated = sum(replicate.kind == "simulated" for replicate in replicates)
        return (
            f"The check will take {duration(seconds)}: {', '.join(parts)}, and {simulated} on simulated data. "
            "If the larger runs disagree, it adds still larger ones."
        )
