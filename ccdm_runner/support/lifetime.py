"""What the members in one process share, such as an unpacked FMU. It lasts from its first user to its last."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

T = TypeVar("T")

#: The outermost `keeping_shared`, and its process. A forked child inherits the block, but never leaves it.
_kept: ContextVar[tuple[int, ExitStack] | None] = ContextVar("kept", default=None)


def _keeper() -> ExitStack | None:
    return kept[1] if (kept := _kept.get()) and kept[0] == os.getpid() else None


@contextlib.contextmanager
def keeping_shared() -> Iterator[None]:
    """Whatever is opened within the block stays open to its end, so that many short runs set it up only once."""
    with ExitStack() as stack:
        token = _kept.set((os.getpid(), _keeper() or stack))
        try:
            yield
        finally:
            _kept.reset(token)


@dataclass
class _Opened:
    value: Any
    closer: ExitStack
    users: int = 0


class Shared(Generic[T]):
    """The value of the context manager that `opener` makes."""

    def __init__(self, opener: Callable[[], AbstractContextManager[T]]) -> None:
        self._opener, self._lock = opener, threading.RLock()
        # By process: a forked child must neither use nor close its parent's.
        self._opened: dict[int, _Opened] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Shared, (self._opener,)

    @contextlib.contextmanager
    def used(self) -> Iterator[T]:
        process = os.getpid()
        with self._lock:
            if is_new := process not in self._opened:
                closer = ExitStack()
                self._opened[process] = _Opened(closer.enter_context(self._opener()), closer)
            opened = self._opened[process]
            opened.users += 1
        try:
            if is_new and (keeper := _keeper()) is not None:
                keeper.enter_context(self.used())
            yield opened.value
        finally:
            with self._lock:
                opened.users -= 1
                if not opened.users and process == os.getpid():
                    self._opened.pop(process).closer.close()
