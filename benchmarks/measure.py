"""Ways to time work."""

import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ccdm_runner.io.files import read_records


def best_of(work: Callable[[], object], repeats: int) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))


def run(keys: str) -> dict[str, Any]:
    """The summary of a ccdm-run in a process of its own, with its peak memory in `megabytes`."""
    with tempfile.TemporaryDirectory() as out:
        words = [*keys.split(), f"out={out}", "plots=false", "estimate=false"]
        process = subprocess.Popen([sys.executable, "-m", "ccdm_runner", *words], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"ccdm-run {keys} failed")
        return read_records(Path(out, "summary.csv"))[0] | {"megabytes": usage.ru_maxrss / 1024}
