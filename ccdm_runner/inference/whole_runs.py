"""What a check and a fit share in giving whole runs to an executor."""

from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from typing import Any

from ccdm_runner.errors import ModelError


@contextmanager
def awaiting(futures: Iterable[Future[Any]]) -> Iterator[None]:
    """However the block ends, the runs that have not begun are withdrawn. A worker's death is the model's failure."""
    try:
        yield
    except BrokenExecutor as broken:
        raise ModelError("A worker died, from a crash in the model or for lack of memory.") from broken
    finally:
        for future in futures:
            future.cancel()
