"""All that has been done to the members, from which any of them can be rebuilt. It spills into a temporary file."""

import tempfile
import weakref
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.propagation.live.host import Advance, Copy, Diverge, Make, Operation, Write

BYTES_IN_MEMORY = 2**24

# How a row came by its object. A redrawn one is a new member that is taken through all that its parent went through.
# A replayed one also has its parent's start, and so becomes a copy of it.
KEPT, COPIED, REDRAWN, REPLAYED = 0, 1, 2, 3
# The columns of an entry's table. The values that were written follow them.
PARENT, ORIGIN, IS_WRITTEN, VALUES = 0, 1, 2, 3


class JournalEntry(NamedTuple):
    """One forecast."""

    previous: "JournalEntry | None"
    k: int
    t0: float
    t1: float
    #: Where its table (n, width) lies in the file.
    offset: int


class Journal:
    def __init__(self, n: int, written: int) -> None:
        """`written` is d, or 0 for members that cannot be written."""
        self.n, self.width = n, VALUES + written
        self._file = tempfile.SpooledTemporaryFile(BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, previous: JournalEntry | None, k: int, t0: float, t1: float, table: Array) -> JournalEntry:
        offset = self._file.seek(0, 2)
        self._file.write(table.tobytes())
        return JournalEntry(previous, k, t0, t1, offset)

    def replay(self, entry: JournalEntry | None, row: int, parent_read: Array | None = None) -> list[Operation]:
        """What makes this row's member, from nothing, as it was after the entry. None is the start.

        `parent_read` is what its parent read before the entry, which a copy by replay is checked against.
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
    """What the entry does to a row's member, once the row has one."""
    advance = Advance(entry.t0, entry.t1, (entry.k, row))
    return [Write(record[VALUES:]), advance] if record[IS_WRITTEN] else [advance]


def copy_position(k: int, row: int) -> tuple[int, ...]:
    return k, row, 1
