"""Says what a fit expects to cost, and then how far it has come."""

import math
from collections.abc import Callable
from typing import Self

from ccdm_runner.support.progress import duration, long_work_bar

#: Is given a message. One about the expected cost comes with that cost in seconds.
Announce = Callable[[str, float | None], object]


class FitProgress:
    """The cost is said after the first ordinary chunk of runs, since the probes before it also test the model."""

    def __init__(self, announce: Announce | None, workers: int) -> None:
        self._announce, self._workers = announce, workers
        self._bar = long_work_bar(
            "fitting: {n} runs in {elapsed}, {desc}", desc="starting", disable=not announce, miniters=0
        )
        self._plan: tuple[int, int] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def expect(self, runs: int, budget: int) -> None:
        self._plan = runs, budget

    def tell(self, stage: str) -> None:
        self._bar.set_description_str(stage, refresh=False)
        self._bar.update(0)

    def count(self, total: int, seconds_a_run: float) -> None:
        self._bar.update(total - self._bar.n)
        if not (self._plan and self._announce):
            return
        (runs, budget), self._plan = self._plan, None
        seconds = max(runs - total, 0) * seconds_a_run / self._workers
        rounded = min(round(runs, 1 - math.floor(math.log10(runs))), budget)
        limit = f" Several modes or a long ridge take more, up to runs={budget}." if rounded < budget else ""
        self._announce(f"The fit expects about {rounded} runs, which take {duration(seconds)}.{limit}", seconds)
