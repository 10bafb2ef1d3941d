"""Runs a `Host`, which holds simulator objects, in a child process, so that a crash or hang cannot end the run.

`Child` is the parent's side, and `_serve` is the child's. The parent sends a `Request` through a pipe. The child
answers with a `Reply` for each task, and then with `Ready`. To stop the child, the parent sends SIGTERM, waits for it
to close its members, and finally kills its process group.
"""

import contextlib
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from multiprocessing import util
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from ccdm_runner.errors import ModelError
from ccdm_runner.propagation.live.host import Advance, Host, Task
from ccdm_runner.support.child_processes import (
    holding_interrupts,
    ignore_interrupts,
    signal_group,
    wait_for_parent_to_end,
)
from ccdm_runner.support.parallel import Portable
from ccdm_runner.support.run_program import end_of
from ccdm_runner.support.tracebacks import location

# The seconds that a child gets to answer SIGTERM, which compiled code may block, and then to close its members. Longer
# waits allow slow clean-up, but delay stopping a child that hangs.
ANSWER_SECONDS, CLOSING_SECONDS = 3, 60
REPEAT_SECONDS = 0.05
STDERR = "stderr.txt"
# Windows has no SIGKILL.
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


class Request(NamedTuple):
    tasks: list[Task]
    #: The rows and the clock of the model's inputs, if they have changed.
    inputs: tuple[Any, Any] | None = None


class Ready(NamedTuple):
    """Sent by the child when it has started and when it has finished a request, with the input rows used so far."""

    used_inputs: dict[str, Any]


class Begun(NamedTuple):
    """Sent before each operation if the model has a timeout, so that the parent restarts its timer."""

    is_advance: bool


class _Closing(NamedTuple):
    """Sent by the child when it begins to shut down."""

    #: The line of the user's code that was interrupted.
    where: str


class _Stop(BaseException):
    """Raised in the child on SIGTERM. It is a BaseException, so that a simulator's `except Exception` lets it pass."""

    pass


class Child:
    def __init__(self, context: Any, make_host: Callable[[], Host], is_timed: bool) -> None:
        # The child's temporary files go here, so that the parent can remove them even after a crash.
        self._folder = Path(tempfile.mkdtemp(prefix="ccdm-members-"))
        self._forwarded = 0
        (self._folder / STDERR).touch()
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, Portable(make_host), self._folder, is_timed))
        with holding_interrupts():
            try:
                self.process.start()
            except BaseException:
                shutil.rmtree(self._folder, ignore_errors=True)
                raise
            finally:
                theirs.close()
            #: Ends the process, and returns the line of user code that it was at. This also runs at exit, before Python
            #: would wait for the process.
            self.stop = util.Finalize(self, _stop, (self.process, self.connection, self._folder), exitpriority=10)

    def received(self) -> Any:
        """The next message, or None if the process has died."""
        with contextlib.suppress(EOFError, OSError):
            if self.connection.poll() and not isinstance(message := self.connection.recv(), _Closing):
                return message
        return None

    def forward_stderr(self) -> str:
        with (self._folder / STDERR).open("rb") as file:
            file.seek(self._forwarded)
            new = file.read()
        self._forwarded += len(new)
        sys.stderr.write(text := new.decode(errors="replace"))
        return text

    def crash(self) -> ModelError:
        self.process.join(ANSWER_SECONDS)
        said, status = end_of("standard error", self.forward_stderr()), self.process.exitcode
        self.stop()
        how = f"signal {-status}, {signal.strsignal(-status)}" if status and status < 0 else f"exit status {status}"
        return ModelError(f"A member of the model's simulator crashed its process ({how}).{said}")

    def time_out(self, timeout: float) -> ModelError:
        said, where = end_of("standard error", self.forward_stderr()), self.stop()
        at = f" It was at {where}" if where else ""
        return ModelError(f"A member of the model's simulator timed out (timeout={timeout:g} seconds).{at}{said}")


def _stop(process: Any, connection: Connection, folder: Path) -> str:
    where = ""
    try:
        with contextlib.suppress(EOFError, OSError):
            for _ in _repeated_signals(process.terminate):
                if connection.poll(REPEAT_SECONDS) and isinstance(message := connection.recv(), _Closing):
                    where = message.where
                    process.join(CLOSING_SECONDS)
                    break
    except Exception:  # a message that the signal cut short
        process.join(ANSWER_SECONDS)
    finally:
        signal_group(process.pid, KILL)
        process.kill()
        process.join()
        connection.close()
        shutil.rmtree(folder, ignore_errors=True)
    return where


def _repeated_signals(send: Callable[[], object]) -> Iterator[None]:
    """Call `send` before each iteration, until `ANSWER_SECONDS` have passed.

    One signal is not enough: it may go to another thread, come just before a blocking call, or be caught by the
    simulator.
    """
    deadline = time.monotonic() + ANSWER_SECONDS
    while time.monotonic() < deadline:
        send()
        yield


def _serve(connection: Connection, make_host: Callable[[], Host], folder: Path, is_timed: bool) -> None:
    def stop(*_: object) -> None:
        # Raise only if the child is not already stopping, so that the simulator's clean-up is not interrupted.
        if not closing.is_set() and not isinstance(sys.exception(), _Stop):
            raise _Stop

    host, where, closing = None, "", threading.Event()
    try:
        signal.signal(signal.SIGTERM, stop)
        ignore_interrupts()
        _isolate(folder)
        threading.Thread(target=_follow_parent, args=(folder, closing), daemon=True).start()
        host = make_host()
        if is_timed:
            host.before_operation = lambda operation: connection.send(Begun(isinstance(operation, Advance)))
        while True:
            connection.send(Ready({} if host.inputs is None else host.inputs.used))
            request = connection.recv()
            if request.inputs and host.inputs is not None:
                host.inputs.hold(*request.inputs, {})
            host.run(request.tasks, connection.send)
    except (_Stop, EOFError, ConnectionError) as reason:
        closing.set()
        where = location(reason)
    finally:
        closing.set()
        with contextlib.suppress(OSError):
            connection.send(_Closing(where))
        if host:
            host.close()
    shutil.rmtree(folder, ignore_errors=True)


def _isolate(folder: Path) -> None:
    """Give this process its own process group, temporary folder and file for standard error."""
    from threadpoolctl import threadpool_limits

    if hasattr(os, "setsid"):
        os.setsid()
    # OpenMP's threads do not survive a fork, and a library that had started them would wait for them for ever.
    threadpool_limits(1, user_api="openmp")
    os.environ["TMPDIR"] = tempfile.tempdir = str(folder)
    with (folder / STDERR).open("ab") as file:
        os.dup2(file.fileno(), 2)
    sys.stderr = open(2, "w", buffering=1, errors="replace", closefd=False)  # noqa: SIM115


def _follow_parent(folder: Path, closing: threading.Event) -> None:
    """Wait for the parent process to end, then have the members closed and kill this process group."""
    wait_for_parent_to_end()
    if any(closing.wait(REPEAT_SECONDS) for _ in _repeated_signals(lambda: os.kill(os.getpid(), signal.SIGTERM))):
        time.sleep(CLOSING_SECONDS)
    shutil.rmtree(folder, ignore_errors=True)
    signal_group(os.getpid(), KILL)
