"""The one protocol for whatever moves members.

The loop and the filters see an ensemble as numbers (n, d). A propagator takes these to a later time, and stands for
all that the members hold beyond them. It is a value, like the rest of a run's state: each method returns a new one,
and the old one can still be gone on from.

| the model gives | propagator | beyond its numbers, a member is |
|---|---|---|
| `initial` and `step` | `vectors.Vectors` | nothing |
| `simulator` | `live.members.LiveMembers` | an object on a worker |
| `simulate` | `whole_runs.WholeRuns` | the rest of its run |
"""

from abc import ABC, abstractmethod
from concurrent.futures import Executor
from typing import NamedTuple

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.errors import ModelError
from ccdm_runner.model.definition import Model


class Setting(NamedTuple):
    model: Model
    seed: int
    executor: Executor | None = None
    #: BLAS threads for the simulator, wherever it runs.
    threads: int = 1


class Moved(NamedTuple):
    #: (n, d), not finite where a member failed.
    members: Array
    #: The first failure, if it raised.
    error: ModelError | None
    propagator: "Propagator"


class Propagator(ABC):
    #: Whether a filter may change a member's numbers. If not, it may only weight and copy members.
    writable = False

    @abstractmethod
    def started(self, n: int, rng: Generator) -> Moved:
        """The first members. `rng` serves where all are drawn at once."""

    @abstractmethod
    def advanced(self, members: Array, t0: float, t1: float, k: int) -> Moved:
        """The forecast of cycle k."""

    def stream_count(self, n: int) -> int:
        """How many random streams a forecast takes."""
        return n

    def replaced(self, sources: Array) -> "Propagator":
        """With row i as a copy of row `sources[i]`, after members have failed."""
        return self

    def resampled(self, ancestors: Array) -> "Propagator":
        """After an update that gave row i the numbers of row `ancestors[i]`."""
        return self

    def details(self) -> dict[str, float]:
        """For a cycle's metrics. Members that can only be copied tell how many of them are `distinct`."""
        return {}

    def branch(self) -> "Propagator":
        """One for a side trip, such as a forecast, that costs this one nothing. It must be closed."""
        return self

    def stored(self) -> dict[str, Array]:
        """What a saved `Tracker` needs beside the members' numbers."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Free what the members hold. They are rebuilt if they are needed again."""
