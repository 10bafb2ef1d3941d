"""Ending child processes, whether they are workers, hosts of live members or a user's programs."""

import contextlib
import os

# How often a child looks whether it has been orphaned.
POLL_SECONDS = 0.5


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
