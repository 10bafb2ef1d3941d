"""The propagator for a model with a `step` function, whose members are plain vectors. It advances them in batches."""

import functools
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Generator, Stream, all_finite, generator
from ccdm_runner.errors import InputError, MissingInput, ModelError
from ccdm_runner.model.binding import inputs_of, moves_one_member, supplied
from ccdm_runner.model.calls import as_rows, call
from ccdm_runner.model.inputs.series import Inputs, OutsideWindow, Span
from ccdm_runner.propagation.propagator import Moved, Propagator, Setting
from ccdm_runner.support.parallel import map_tasks
from ccdm_runner.support.threads import blas_threads, wholly_on_threads

# The batches decide which random numbers a member gets, so their number does not depend on the executor. More batches
# could occupy more workers, but would take more calls of `step`.
DEFAULT_BATCHES = 8


class _StepTask(NamedTuple):
    step: Callable[..., Any]
    members: Array
    t0: float
    t1: float
    seed: int
    position: tuple[int, ...]


def _simulate(batch: _StepTask) -> tuple[Array, ModelError | None]:
    """The moved members, NaN where the model raised, and the first such error."""
    rng = generator(batch.seed, Stream.FORECAST, *batch.position)
    try:
        moved = call("step", batch.step, batch.members, batch.t0, batch.t1, rng)
    except MissingInput:
        raise
    except ModelError as error:
        if len(batch.members) == 1:
            return np.full_like(batch.members, np.nan), error
        # Retry each member alone, so that one failing member does not fail its whole batch.
        alone = [
            _simulate(_StepTask(batch.step, member[None], batch.t0, batch.t1, batch.seed, (*batch.position, i)))
            for i, member in enumerate(batch.members)
        ]
        return _joined(alone)
    return as_rows("step", moved, *batch.members.shape), None


def _simulate_in_window(
    threads: int, batch: _StepTask
) -> tuple[tuple[Array, ModelError | None], dict[str, Span]] | None:
    """Simulate a batch that was sent only a window of the model's input rows.

    Return the result and the rows that were used, or None if the model needed rows outside the window.
    """
    window = inputs_of(batch.step)
    assert window is not None
    try:
        return wholly_on_threads(threads, _simulate, batch), window.used
    except OutsideWindow:
        return None


def _joined(parts: list[tuple[Array, ModelError | None]]) -> tuple[Array, ModelError | None]:
    members = parts[0][0] if len(parts) == 1 else np.concatenate([moved for moved, _ in parts])
    return members, next((error for _, error in parts if error is not None), None)


class Vectors(Propagator):
    writable = True

    def __init__(self, setting: Setting) -> None:
        self.model, self.seed, self.executor, self.threads = setting

    def started(self, n: int, rng: Generator) -> Moved:
        members = as_rows("initial", call("initial", self.model.initial, n, rng), n, None)
        if not all_finite(members):
            raise InputError("The model's initial(n, rng) returned NaN or infinite values.")
        return Moved(members, None, self)

    def advanced(self, members: Array, t0: float, t1: float, k: int) -> Moved:
        return Moved(*self.attempt(members, t0, t1, (k,)), self)

    def attempt(
        self, members: Array, t0: float, t1: float, position: tuple[int, ...]
    ) -> tuple[Array, ModelError | None]:
        """The moved members, not finite where they failed, and the first error. `position` fixes the random numbers."""
        n, count = len(members), self.stream_count(len(members))
        step = self.model.step
        edges = pairwise(n * index // count for index in range(count + 1))
        batches = [_StepTask(step, members[a:b], t0, t1, self.seed, (*position, i)) for i, (a, b) in enumerate(edges)]
        return _joined(self._simulated(batches))

    def stream_count(self, n: int) -> int:
        return min(n, self.model.batches or (n if moves_one_member(self.model.step) else DEFAULT_BATCHES))

    def _simulated(self, batches: list[_StepTask]) -> list[tuple[Array, ModelError | None]]:
        if not self.executor or len(batches) == 1:
            return [wholly_on_threads(self.threads, _simulate, batch) for batch in batches]
        # The BLAS thread limit is process-wide. Set it around all tasks, or worker threads would undo each other's.
        with blas_threads(self.threads):
            if (inputs := inputs_of(self.model.step)) is not None:
                return self._simulated_in_windows(batches, inputs)
            return self._on_workers(functools.partial(wholly_on_threads, self.threads, _simulate), batches)

    def _on_workers(self, simulate: Callable[[_StepTask], Any], batches: list[_StepTask]) -> list[Any]:
        interval = f"between t={batches[0].t0:g} and t={batches[0].t1:g}"
        message = f"A worker died {interval}, from a crash in the model's step or for lack of memory."
        return map_tasks(simulate, batches, self.executor, worker_died=message)

    def _simulated_in_windows(self, batches: list[_StepTask], inputs: Inputs) -> list[tuple[Array, ModelError | None]]:
        """Send each task only the input rows near its interval, and repeat it with a wider window if it needs more."""
        done: dict[int, tuple[Array, ModelError | None]] = {}
        while True:
            waiting = [index for index in range(len(batches)) if index not in done]
            # Each task gets its own window, since threads would otherwise share one record of the rows used.
            windows = (inputs.window(batches[index].t0, batches[index].t1) for index in waiting)
            tasks = [
                batches[index]._replace(step=supplied(self.model.step, inputs=window))
                for index, window in zip(waiting, windows, strict=True)
            ]
            outcomes = self._on_workers(functools.partial(_simulate_in_window, self.threads), tasks)
            for index, outcome in zip(waiting, outcomes, strict=True):
                if outcome:
                    done[index], used = outcome
                    inputs.mark_used(used)
            if len(done) == len(batches):
                return [done[index] for index in range(len(batches))]
            inputs.widen_windows()
