"""Refuses a run that cannot fit in memory."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from ccdm_runner.errors import InputError
from ccdm_runner.filters.protocol import Filter

# Arrays of the size of the ensemble, or of its observations, that are alive at once in a cycle.
COPIES = 8
PROCESS, CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def require_memory(
    filter: Filter, n: int, d: int, p: int, recorded: int, afterwards: int = 0, located: bool = False
) -> None:
    """Refuse a run that cannot fit.

    `recorded` is the count of numbers in its results, and `afterwards` of those at work once the filter has finished.
    `located` says that the model has coordinates.
    """
    anywhere = getattr(filter, "workspace", lambda n, d, p: 0)
    with_coordinates = getattr(filter, "local_workspace", anywhere)
    workspace = max((with_coordinates if located else anywhere)(n, d, p), afterwards)
    needed = 8 * (COPIES * n * (d + p) + workspace + recorded)
    available, limited_by = _available_memory()
    if needed > available:
        would_help = not located and 2 * with_coordinates(n, d, p) < anywhere(n, d, p)
        advice = ", or give the model state_coordinates and observed_coordinates" * would_help
        raise InputError(
            f"N={n} with d={d} needs about {needed / 1e9:,.1f} GB of memory ({8 * recorded / 1e9:,.1f} GB of it "
            f"for the results), and {limited_by} {available / 1e9:,.1f} GB.\nLower N, d or K{advice}."
        )


def _available_memory() -> tuple[float, str]:
    """In bytes under the tightest limit, and the words for that limit."""
    if sys.platform == "win32":
        return math.inf, "this machine has"
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [(page * os.sysconf("SC_PHYS_PAGES"), "this machine has")]
    limits += [(limit, "its container or job is limited to") for limit in _cgroup_limits()]
    # These limits also count what the process holds already, such as its libraries.
    pages = _text(PROCESS / "statm").split() or ["0"] * 6
    for kind, used, option in (resource.RLIMIT_AS, pages[0], "-v"), (resource.RLIMIT_DATA, pages[5], "-d"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append((max(0, limit - page * int(used)), f"ulimit {option} leaves it"))
    return min(limits)


def _cgroup_limits() -> Iterator[int]:
    """Of the process's control group and each one above it, by which Docker, Kubernetes and Slurm limit memory."""
    for line in _text(PROCESS / "cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Only version 1 names its controllers.
        root, file = (CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (CGROUPS, "memory.max")
        group = Path(name.lstrip("/"))
        limits = (_text(root / folder / file).strip() for folder in (group, *group.parents))
        yield from map(int, filter(str.isdigit, limits))


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
