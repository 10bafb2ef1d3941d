"""Tracks which simulator object belongs to which row of the ensemble, and brings the objects up to a journal entry.

The objects are held by hosts, which may be in other threads or processes. A host is "lost" when it crashes, times out
or is closed. Its objects are then rebuilt by replaying their history from the journal.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from multiprocessing import util
from typing import NamedTuple

from ccdm_runner.arrays import Array
from ccdm_runner.errors import InputError
from ccdm_runner.propagation.live.host import Close, Copy, Dump, Operation, Reply, Task
from ccdm_runner.propagation.live.journal import (
    COPIED,
    KEPT,
    ORIGIN,
    PARENT,
    Journal,
    JournalEntry,
    copy_position,
    operations,
)
from ccdm_runner.propagation.live.workers import Workers

_keys = itertools.count()


class Place(NamedTuple):
    """Where an object is: the index of its host, and its key there."""

    host: int
    key: int
    #: How often the host had been lost when the object was made. If that count has risen, the object is gone.
    losses: int


class Objects:
    """The objects of one ensemble. A branch is a copy of an ensemble that shares the original's workers."""

    def __init__(self, workers: Workers, is_branch: bool = False) -> None:
        self.workers, self._is_branch = workers, is_branch
        self._entry: JournalEntry | None = None
        self._places: dict[int, Place] = {}
        self._can_move = workers.count > 1
        if not is_branch:
            # For a `Tracker` that is dropped without being closed.
            util.Finalize(self, workers.close, exitpriority=20)

    def reach(
        self,
        journal: Journal,
        entry: JournalEntry | None,
        table: Array | None = None,
        parents_read: Array | None = None,
    ) -> list[Reply]:
        """Bring every row's member to its state after `entry`, and return the replies with what each then reads.

        `table` is the entry's table. Missing objects are rebuilt by replay, and without a table all of them are.
        `parents_read` (n, d) is what each row's parent read before the entry, for checking copies made by replay.
        """
        with self._closed_on_error():
            if entry and table is not None and self._entry is entry.previous:
                self._hand_down(entry.k, table)
            else:
                self._keep({})
            replies: dict[int, Reply] = {}
            # A lost host gives one member an error as its reply, so each pass makes progress and the loop ends.
            while waiting := [row for row in range(journal.n) if row not in replies]:
                self._places = {row: place for row, place in self._places.items() if self._is_alive(place)}
                work, loads = [], self._loads()
                for row in waiting:
                    if entry and table is not None and row in self._places:
                        work.append((self._places[row], operations(entry, row, table[row])))
                    else:
                        self._places[row] = self._least_loaded(loads)
                        parent_read = None if parents_read is None else parents_read[row]
                        work.append((self._places[row], journal.replay(entry, row, parent_read)))
                replies |= {row: one for row, one in zip(waiting, self.perform(work), strict=True) if one is not None}
            self._entry = entry
            self._places = {row: place for row, place in self._places.items() if not replies[row].error}
            return [replies[row] for row in range(journal.n)]

    def branch(self, can_copy: bool) -> "Objects":
        """Return a branch, with exact copies of the objects if `can_copy`. Otherwise it will rebuild them by replay."""
        branch = Objects(self.workers, is_branch=True)
        if can_copy:
            with self._closed_on_error():
                alive = {row: place for row, place in self._places.items() if self._is_alive(place)}
                copies = {row: (self.new_place(place.host), [Copy(place.key, None)]) for row, place in alive.items()}
                branch._entry, branch._places = self._entry, self._made(copies)
        return branch

    def close(self) -> None:
        if self._is_branch:
            self._keep({})
        else:
            self.workers.close()

    def new_place(self, host: int) -> Place:
        return Place(host, next(_keys), self.workers.losses[host])

    def perform(self, work: Sequence[tuple[Place, Sequence[Operation]]]) -> list[Reply | None]:
        """Carry out each object's operations. Return the replies, with None where the host was lost before the task."""
        tasks: list[list[Task]] = [[] for _ in range(self.workers.count)]
        for place, steps in work:
            if self._is_alive(place):
                tasks[place.host].append(Task(place.key, list(steps)))
        if not any(tasks):
            return [None] * len(work)
        replies = {}
        with self._closed_on_error():
            answers = self.workers.run(tasks)
        for own, answer in zip(tasks, answers, strict=True):
            for task, reply in zip(own, answer.replies, strict=False):
                if isinstance(reply.error, InputError):
                    raise reply.error
                replies[task.key] = reply
        return [replies.get(place.key) for place, _ in work]

    @contextlib.contextmanager
    def _closed_on_error(self) -> Iterator[None]:
        """Close the workers on any exception, since interrupted work leaves the members in unknown states."""
        try:
            yield
        except BaseException:
            self.workers.close()
            raise

    def _hand_down(self, k: int, table: Array) -> None:
        """Give each row its parent's object or a copy of that, and close the objects that no row descends from."""
        old = {row: place for row, place in self._places.items() if self._is_alive(place)}
        parents, origins = table[:, PARENT].astype(int).tolist(), table[:, ORIGIN].tolist()
        heirs = [(row, old[parent], origins[row]) for row, parent in enumerate(parents) if parent in old]
        self._keep({row: place for row, place, origin in heirs if origin == KEPT})
        loads, fair_share = self._loads(), -(-len(table) // self.workers.count)
        copies: dict[int, tuple[Place, list[Copy]]] = {}
        dumps: dict[Place, bytes] = {}
        for row, parent, _ in (heir for heir in heirs if heir[2] == COPIED):
            if self._can_move and loads[parent.host] >= fair_share and parent not in dumps:
                (reply,) = self.perform([(parent, [Dump()])])
                if reply and reply.value:
                    dumps[parent] = reply.value
                else:
                    self._can_move = False
            if parent in dumps and loads[parent.host] >= fair_share:
                copies[row] = self._least_loaded(loads), [Copy(dumps[parent], copy_position(k, row))]
            else:
                loads[parent.host] += 1
                copies[row] = parent._replace(key=next(_keys)), [Copy(parent.key, copy_position(k, row))]
        made = self._made(copies)
        self._can_move &= len(made) == len(copies)
        self._places |= made

    def _made(self, work: dict[int, tuple[Place, list[Copy]]]) -> dict[int, Place]:
        replies = self.perform(list(work.values()))
        return {row: work[row][0] for row, reply in zip(work, replies, strict=True) if reply and not reply.error}

    def _keep(self, places: dict[int, Place]) -> None:
        unwanted, self._places = set(self._places.values()) - set(places.values()), places
        self.perform([(place, [Close()]) for place in sorted(unwanted)])

    def _is_alive(self, place: Place) -> bool:
        return place.losses == self.workers.losses[place.host]

    def _loads(self) -> list[int]:
        loads = [0] * self.workers.count
        for place in self._places.values():
            loads[place.host] += 1
        return loads

    def _least_loaded(self, loads: list[int]) -> Place:
        host = loads.index(min(loads))
        loads[host] += 1
        return self.new_place(host)
