"""The programs and files that a model file's simulators are set up with. A stored run depends on them too."""

import contextlib
import inspect
import os
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from ccdm_runner.errors import InputError
from ccdm_runner.support.tracebacks import is_user_code
from ccdm_runner.support.validation import suggestion

SHELL_SUFFIXES = {".sh", ".bash", ".bat", ".cmd", ".ps1"}
CODE_SUFFIXES = {".py", ".r", ".jl", ".m", ".pl", ".rb", ".js", ".jar", ".exe", *SHELL_SUFFIXES}
# The first bytes of a script, and of a program for Linux and for macOS.
PROGRAM_MARKS = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")


@dataclass
class Dependencies:
    #: The model file's.
    folder: Path
    commands: list[Sequence[str]] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)


_recorded: ContextVar[Dependencies | None] = ContextVar("recorded", default=None)


@contextlib.contextmanager
def recording_dependencies(folder: Path) -> Iterator[Dependencies]:
    """Collects those of the simulators that are set up within the block, wherever these are then kept."""
    token = _recorded.set(found := Dependencies(folder))
    try:
        yield found
    finally:
        _recorded.reset(token)


def record_command(words: Sequence[str]) -> None:
    if (recorded := _recorded.get()) is not None:
        recorded.commands.append(words)


def beside_model(name: str | os.PathLike[str]) -> Path:
    """An absolute path. Outside a model file, it starts at the calling script if it is there, or else at `.`."""
    path = Path(name).expanduser()
    if (recorded := _recorded.get()) is not None:
        return (recorded.folder / path).absolute()
    frame = inspect.currentframe()
    while frame and not is_user_code(frame.f_code.co_filename):
        frame = frame.f_back
    near = Path(frame.f_code.co_filename).parent / path if frame else path
    return (near if os.path.exists(near) else path).absolute()


def required_file(role: str, name: object, or_folder: bool = False) -> Path:
    """The file that a simulator is given as its `role`, recorded as a dependency."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"{role} must be the name of a file, not {name!r}.")
    path = beside_model(name)
    if not (os.path.isfile(path) or (or_folder and os.path.isdir(path))):
        neighbours = os.listdir(path.parent) if os.path.isdir(path.parent) else []
        raise InputError(f"{role} {str(path)[:300]} is not a file.{suggestion(path.name, neighbours)}")
    if (recorded := _recorded.get()) is not None:
        recorded.files += sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
    return path


def is_code(file: Path) -> bool:
    return file.suffix.lower() in CODE_SUFFIXES or first_line(file).startswith(PROGRAM_MARKS)


def first_line(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.readline(256)
