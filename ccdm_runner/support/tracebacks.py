"""Tells a user's code from that of libraries, and says where in it an error arose."""

import functools
import os
import sysconfig
import traceback
from pathlib import Path

_NOT_USER_CODE = (
    str(Path(__file__).parents[1]) + os.sep,
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    "<frozen",
)

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


@functools.lru_cache(maxsize=1024)
def is_user_code(filename: str) -> bool:
    # Compiled libraries give the place of their source when they were built, such as numpy/random/_generator.pyx.
    built_elsewhere = filename.endswith((".pyx", ".pxd", ".pxi", ".c", ".cpp")) and not os.path.isfile(filename)
    installed = filename.startswith(_NOT_USER_CODE) or not _LIBRARY_FOLDERS.isdisjoint(Path(filename).parts)
    return not (built_elsewhere or installed)


def location(error: BaseException) -> str:
    """The last file and line of the user's code that an error passed through, if any."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if is_user_code(frame.filename)]
    # Code that a library generated has no text to show.
    own = [frame for frame in own if frame.line] or own
    return f"{own[-1].filename}, line {own[-1].lineno}, in {own[-1].name}\n    {own[-1].line}" if own else ""


def explain(error: BaseException) -> str:
    """The error's own words, after its `location`."""
    words = [location(error), f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())]
    return "\n".join(filter(None, words))
