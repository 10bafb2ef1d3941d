"""Keeps a result that was copied into a program's folder, as from a run by hand, from being read as a new one."""

import contextlib
import os
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

# A copy's time is set back to this age at least, so that a rewrite shows even where file times are coarse.
LEAST_AGE_NS = 2 * 10**9

#: What changes when a file is written.
Stamp = tuple[int, int, int]


def stamps(folder: Path) -> dict[Path, Stamp]:
    """Of each file in the folder, by its path from there."""
    found = {}
    for parent, _, names in os.walk(folder):
        for name in names:
            status = (path := Path(parent, name)).lstat()
            found[path.relative_to(folder)] = (status.st_mtime_ns, status.st_size, status.st_ino)
    return found


def backdate(folder: Path) -> None:
    latest = time.time_ns() - LEAST_AGE_NS
    for name, (modified, *_) in stamps(folder).items():
        if modified > latest:
            os.utime(folder / name, ns=(latest, latest))


@contextlib.contextmanager
def hidden(folder: Path, names: Iterable[Path]) -> Iterator[None]:
    """Within the block these files are not at their places in the folder."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as aside, contextlib.ExitStack() as restoring:
        for number, name in enumerate(names):
            moved = (folder / name).rename(Path(aside, str(number)))
            restoring.callback(moved.rename, folder / name)
        yield
