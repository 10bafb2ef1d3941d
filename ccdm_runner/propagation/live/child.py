"""A host in a process of its own, which may crash or hang without harm to the run."""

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

# How long a host has to answer a signal, which compiled code may never let it do, and then to close its members.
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
    """A host's last message after its start, and after each request."""

    used_inputs: dict[str, Any]


class Begun(NamedTuple):
    """Sent before each operation, where there is a timeout."""

    is_advance: bool


class _Closing(NamedTuple):
    #: The line of the user's code that was interrupted.
    where: str


class _Stop(BaseException):
    pass


class Child:
    def __init__(self, context: Any, make_host: Callable[[], Host], is_timed: bool) -> None:
        # All its temporary files go here, so that none outlasts a crash.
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
            #: Ends the process, and returns where it was. At exit this runs before Python would wait for the process.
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
    """Sends one at each turn, until the answer is overdue.

    One is not enough. It may go to another thread, come just before a blocking call, or be caught by the simulator.
    """
    deadline = time.monotonic() + ANSWER_SECONDS
    while time.monotonic() < deadline:
        send()
        yield


def _serve(connection: Connection, make_host: Callable[[], Host], folder: Path, is_timed: bool) -> None:
    def stop(*_: object) -> None:
        # The simulator's own clean-up, on the way out, is not interrupted.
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
    """Close the members and end if the run is killed."""
    wait_for_parent_to_end()
    if any(closing.wait(REPEAT_SECONDS) for _ in _repeated_signals(lambda: os.kill(os.getpid(), signal.SIGTERM))):
        time.sleep(CLOSING_SECONDS)
    shutil.rmtree(folder, ignore_errors=True)
    signal_group(os.getpid(), KILL)
