"""Starting and ending child processes, whether they are workers, hosts of live members or a user's programs."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator

# How often a child looks whether it has been orphaned.
POLL_SECONDS = 0.5


@contextlib.contextmanager
def holding_interrupts() -> Iterator[None]:
    """Ctrl-C waits for the end of the block. In a child that is started within it, it waits for `ignore_interrupts`.

    A new Python takes a while to come to our code, and until then would answer Ctrl-C with a traceback.
    """
    with contextlib.ExitStack() as releasing:
        # Another thread may take the signal, and Python would still raise it in the main one.
        if threading.current_thread() is threading.main_thread() and callable(signal.getsignal(signal.SIGINT)):
            held: list[int] = []
            releasing.callback(lambda: signal.raise_signal(signal.SIGINT) if held else None)
            handler = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
            releasing.callback(signal.signal, signal.SIGINT, handler)
        if hasattr(signal, "pthread_sigmask"):
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            releasing.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


def ignore_interrupts() -> None:
    """In a child: leave Ctrl-C to the parent. Unlike SIG_IGN, a handler is not inherited by the user's programs."""
    signal.signal(signal.SIGINT, lambda *_: None)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})


def signal_group(leader: int, number: int) -> None:
    """Send a signal to a process and to all that it has started. They may have ended, and Windows has no groups."""
    with contextlib.suppress(AttributeError, ProcessLookupError, PermissionError):
        os.killpg(leader, number)


def wait_for_parent_to_end() -> None:
    """In a child of `multiprocessing`: return once the parent has ended, even if it was killed."""
    import multiprocessing

    parent, number = multiprocessing.parent_process(), os.getppid()
    assert parent
    # Other children may hold the parent's pipe open, so the parent's number is watched too.
    while parent.is_alive() and os.getppid() == number:
        parent.join(POLL_SECONDS)


def kill_children() -> None:
    """Kill all the children that `multiprocessing` has started."""
    import multiprocessing

    for child in multiprocessing.active_children():
        child.kill()
