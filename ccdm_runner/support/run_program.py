"""Runs a program so that neither it nor its children outlive a failed call, and its output cannot fill the memory."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import IO, Any, NamedTuple

from ccdm_runner.support.child_processes import signal_group

# Launchers such as mpirun need a moment after SIGTERM to end what they started elsewhere.
GRACE_SECONDS = 1
# Leads the program's process group. When its own input closes, which happens even if we are killed, it ends the group
# and removes the folders that are its arguments.
GUARD = f"""trap '' TERM HUP; read line; kill -s TERM 0; sleep {GRACE_SECONDS}; rm -rf -- "$@"; kill -s KILL 0"""
CHUNK_BYTES = 2**16
# What a message shows of each output.
SHOWN_LINES, SHOWN_CHARACTERS = 5, 1000
# A backtrace follows the message that matters, and would crowd it out. It is looked for in this much of an output.
SEARCHED_CHARACTERS = 2**16
BACKTRACE_LINE = re.compile(
    r"""\s*( \#\d+\s+0x.*                                           # a frame of gfortran's or gdb's
        | at\s\S+(:\d+)+ | at\s\S+\s?\(.*\) | \.\.\.\s\d+\smore     # its place, or a frame of Java's
        | Image\s+PC\s+Routine.* | \S+\s+[0-9A-F]{16}\s+\S+\s+\S+\s+\S+  # Intel Fortran's table
        | (Error\stermination\.\s)?Backtrace(\sfor\sthis\serror)?: | Could\snot\sprint\sbacktrace.*
        )?\s*""",
    re.VERBOSE,
)


class ProgramResult(NamedTuple):
    #: None after a time-out.
    status: int | None
    stdout: str
    stderr: str
    #: Whether the start of `stdout` was dropped.
    cut: bool

    def last_words(self) -> str:
        """Both outputs, since many programs print their errors on standard output."""
        return end_of("standard output", self.stdout) + end_of("standard error", self.stderr)

    def require_success(self, name: str, timeout: float | None) -> None:
        if self.status is None:
            late = subprocess.TimeoutExpired(name, timeout or 0)
            late.add_note(self.last_words().strip())
            raise late
        if self.status != 0:
            raise RuntimeError(f"{name} exited with status {self.status}:{self.last_words()}")


def end_of(name: str, output: str) -> str:
    """The last lines of an output, without those of a backtrace, to follow a message."""
    said = [line for line in output[-SEARCHED_CHARACTERS:].splitlines() if not BACKTRACE_LINE.fullmatch(line)]
    lines = "\n".join(said[-SHOWN_LINES:]).strip()[-SHOWN_CHARACTERS:].splitlines()
    return f"\nIts {name} ends: " + "\n    ".join(lines) if lines else ""


class _Tail:
    """The last `size` bytes of a stream."""

    def __init__(self, size: int) -> None:
        self.size, self.kept, self.cut = size, bytearray(), False

    def follow(self, stream: IO[bytes]) -> None:
        with stream:
            while chunk := os.read(stream.fileno(), CHUNK_BYTES):
                self.kept += chunk
                self.cut |= len(self.kept) > self.size
                del self.kept[: -self.size]

    def text(self) -> str:
        return bytes(self.kept).decode(errors="replace")


def run_program(
    words: Sequence[str], given: str, timeout: float | None, kept_bytes: int, variables: Mapping[str, str] | None = None
) -> ProgramResult:
    """As `run_in_group`, in a group of its own."""
    with guarded_group() as group:
        return run_in_group(group, words, given, timeout, kept_bytes, variables)


def run_in_group(
    group: int | None,
    words: Sequence[str],
    given: str,
    timeout: float | None,
    kept_bytes: int,
    variables: Mapping[str, str] | None = None,
    folder: os.PathLike[str] | None = None,
) -> ProgramResult:
    """Run `words` in a `guarded_group` with `given` as standard input, and keep the last `kept_bytes` of each output.

    `variables` are added to its environment, and `folder` is its working folder.
    """
    environment = {**os.environ, **variables} if variables else None
    deadline = None if timeout is None else time.monotonic() + timeout
    stdout, stderr = _Tail(kept_bytes), _Tail(kept_bytes)

    def time_left() -> float | None:
        return None if deadline is None else max(0, deadline - time.monotonic())

    pipe = subprocess.PIPE
    process = subprocess.Popen(
        words,
        stdin=pipe if given else subprocess.DEVNULL,
        stdout=pipe,
        stderr=pipe,
        process_group=group,
        env=environment,
        cwd=folder,
    )
    status, readers = None, []
    try:
        if given:
            _in_background(_feed, process.stdin, given.encode())
        readers = [_in_background(stdout.follow, process.stdout), _in_background(stderr.follow, process.stderr)]
        for reader in readers:
            reader.join(time_left())
        if not any(reader.is_alive() for reader in readers):
            with contextlib.suppress(subprocess.TimeoutExpired):
                status = process.wait(time_left())
    finally:
        # After a success the group is left alone: the program may have started a server for later calls.
        if status != 0:
            _end(process, group)
    for reader in readers:
        reader.join(GRACE_SECONDS)
    return ProgramResult(status, stdout.text(), stderr.text(), stdout.cut)


def _in_background(function: Callable[..., None], *arguments: Any) -> threading.Thread:
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


def _feed(stream: IO[bytes], content: bytes) -> None:
    with contextlib.suppress(OSError), stream:  # a program need not read its input
        stream.write(content)


@contextlib.contextmanager
def guarded_group(*folders: os.PathLike[str]) -> Iterator[int | None]:
    """A new process group. If this process dies within the block, the group ends and the folders are removed.

    Windows has none.
    """
    if sys.platform == "win32":
        yield None
        return
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL

    @contextlib.contextmanager
    def shell(script: str, **streams: Any) -> Iterator[subprocess.Popen[bytes]]:
        with subprocess.Popen(["/bin/sh", "-c", script, "sh", *folders], stderr=nowhere, **streams) as process:
            try:
                yield process
            finally:
                process.kill()

    # Outside the main thread, or with another handler, Ctrl-C raises nothing here. So the guard's input then comes
    # from a relay in our own process group: Ctrl-C ends the relay, and the guard ends the program.
    is_main = threading.current_thread() is threading.main_thread()
    raises_interrupt = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with (
        contextlib.nullcontext() if raises_interrupt else shell("read line", stdin=pipe, stdout=pipe) as relay,
        shell(GUARD, stdin=relay.stdout if relay else pipe, stdout=nowhere, process_group=0) as guard,
    ):
        yield guard.pid


def _end(process: subprocess.Popen[bytes], group: int | None) -> None:
    if group is None:
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
    else:
        try:
            _signal(process, group, signal.SIGTERM)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(GRACE_SECONDS)
        finally:
            _signal(process, group, signal.SIGKILL)
    process.wait()


def _signal(process: subprocess.Popen[bytes], group: int, number: int) -> None:
    # Some programs, such as `timeout`, move to a group of their own.
    for target in (group, process.pid) if process.returncode is None else (group,):
        signal_group(target, number)
