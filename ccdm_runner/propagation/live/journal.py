"""The journal: a log of all that was done to the simulator objects, from which any of them can be rebuilt by replay.

Each forecast adds an entry, whose table has one row for each member. The row says which member of the previous entry it
descends from, how it got its object, and which values were written to it. The random numbers need no record, since the
cycle and the row determine them.
"""

import tempfile
import weakref
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.propagation.live.host import Advance, Copy, Diverge, Make, Operation, Write

# Beyond this size, the tables move from memory to a temporary file.
BYTES_IN_MEMORY = 2**24

# How a row got its object. KEPT: it is the parent's own. COPIED: it is a deep copy of the parent's. REDRAWN: it is a
# new member with its own random start, taken through the parent's history.
# REPLAYED: it is a new member with the parent's start and history, which makes it a copy of the parent.
KEPT, COPIED, REDRAWN, REPLAYED = 0, 1, 2, 3
# The columns of an entry's table. The values that were written follow them.
PARENT, ORIGIN, IS_WRITTEN, VALUES = 0, 1, 2, 3


class JournalEntry(NamedTuple):
    """The record of cycle k's forecast from t0 to t1, linked to the entry before it."""

    previous: "JournalEntry | None"
    k: int
    t0: float
    t1: float
    #: Where its table (n, width) lies in the file.
    offset: int


class Journal:
    def __init__(self, n: int, written: int) -> None:
        """`written` is how many values can be written to each of the n members: d, or 0 if they have no `write`."""
        self.n, self.width = n, VALUES + written
        self._file = tempfile.SpooledTemporaryFile(BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, previous: JournalEntry | None, k: int, t0: float, t1: float, table: Array) -> JournalEntry:
        offset = self._file.seek(0, 2)
        self._file.write(table.tobytes())
        return JournalEntry(previous, k, t0, t1, offset)

    def replay(self, entry: JournalEntry | None, row: int, parent_read: Array | None = None) -> list[Operation]:
        """Return the operations that rebuild this row's member as it was after `entry`, or at the start if None.

        `parent_read` is what its parent's `read()` returned before the entry. A copy by replay is checked against it.
        """
        backwards: list[Operation] = []
        redrawn = None
        while entry:
            record = self._rows(entry, row, 1)[0]
            backwards += reversed(operations(entry, row, record))
            if record[ORIGIN] == COPIED:
                backwards.append(Copy(None, copy_position(entry.k, row)))
            elif record[ORIGIN] == REPLAYED:
                backwards.append(Diverge(copy_position(entry.k, row), parent_read))
            elif record[ORIGIN] == REDRAWN:
                redrawn = redrawn or copy_position(entry.k, row)
            entry, row, parent_read = entry.previous, int(record[PARENT]), None
        return [Make(redrawn or (0, row)), *reversed(backwards)]

    def stored(self, entry: JournalEntry | None) -> dict[str, Array]:
        entries = []
        while entry:
            entries.append(entry)
            entry = entry.previous
        tables = [self._rows(one, 0, self.n) for one in reversed(entries)]
        return {
            "intervals": np.reshape([(one.k, one.t0, one.t1) for one in reversed(entries)], (-1, 3)),
            "tables": np.reshape(tables, (-1, self.n, self.width)),
        }

    @classmethod
    def restored(cls, stored: dict[str, Array]) -> tuple["Journal", JournalEntry | None]:
        _, n, width = stored["tables"].shape
        journal, entry = cls(n, width - VALUES), None
        for (k, t0, t1), table in zip(stored["intervals"].tolist(), stored["tables"], strict=True):
            entry = journal.add(entry, int(k), t0, t1, table)
        return journal, entry

    def _rows(self, entry: JournalEntry, first: int, count: int) -> Array:
        self._file.seek(entry.offset + 8 * first * self.width)
        return np.frombuffer(self._file.read(8 * count * self.width)).reshape(count, self.width)


def operations(entry: JournalEntry, row: int, record: Array) -> list[Operation]:
    """Return the entry's operations for a row that already has its object: an optional write, then an advance."""
    advance = Advance(entry.t0, entry.t1, (entry.k, row))
    return [Write(record[VALUES:]), advance] if record[IS_WRITTEN] else [advance]


def copy_position(k: int, row: int) -> tuple[int, ...]:
    """Return the identifier of the random stream for a copy that is made for this row in cycle k."""
    return k, row, 1
