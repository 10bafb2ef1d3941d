"""Holds BLAS to a set number of threads, because the last bits of a large product depend on it."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

#: The thread count and the libraries of the innermost `blas_threads`, which make a repeated request free.
_held: ContextVar[tuple[int, list[Any]] | None] = ContextVar("held", default=None)


@functools.lru_cache(maxsize=1)
def _libraries(modules_imported: int) -> list[Any]:
    """The loaded BLAS libraries. The search takes milliseconds, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Within the block, each BLAS library that was loaded before it has `count` threads."""
    libraries = _libraries(len(sys.modules))
    others = [(library, threads) for library in libraries if (threads := library.num_threads) != count]
    token = _held.set((count, libraries))
    try:
        for library, _ in others:
            library.set_num_threads(count)
        yield
    finally:
        _held.reset(token)
        for library, threads in others:
            library.set_num_threads(threads)


def on_threads(count: int, function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` within `blas_threads`, at no cost where that holds already."""
    if _held.get() == (count, _libraries(len(sys.modules))):
        return function(*arguments)
    with blas_threads(count):
        return function(*arguments)


def wholly_on_threads(count: int, function: Callable[..., T], *arguments: Any) -> T:
    """As `on_threads`, but a call that itself loads a BLAS, with other threads, is made again."""
    before = _libraries(len(sys.modules))
    result = on_threads(count, function, *arguments)
    after = _libraries(len(sys.modules))
    if after is before:
        return result
    known = {library.filepath for library in before}
    if all(library.filepath in known or library.num_threads == count for library in after):
        return result
    return on_threads(count, function, *arguments)
