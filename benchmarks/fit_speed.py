"""`make bench-fit`: the CPU time of fits against the second release's. Run it on an idle machine.

That release is taken from the repository's history, and runs with the same Python and libraries.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.__main__ import write
from benchmarks.subjects_end_to_end import HOURS_APART
from studies.fit.files import files_of

ROOT, RELEASE = Path(__file__).parents[1], "b186f82"
#: How many times as quick each problem is to be.
TARGETS = {"lynx": 10, "hymod": 20, "garch": 10, "two_regimes": 10, "nile": 10}
TARGETS |= {"sea_seasons": 5, "influenza": 5, "theophylline": 5}
CAPTION = (
    "CPU seconds of one call of fit with default settings, its states included, with seed {seed}. "
    "Release {release} is stopped once {limit:g} seconds have passed and the target is met. "
    "The ratio is then a lower bound. "
    "It has no `by`, so it gets theophylline's subjects laid end to end."
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.fit_speed")
    parser.add_argument("problems", nargs="*", default=list(TARGETS))
    parser.add_argument("--outputs", type=Path, default=Path("outputs"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=300, help="CPU seconds after which a fit may be stopped")
    options = parser.parse_args()
    table = [["problem", RELEASE, "now", "times as quick", "target"]]
    with tempfile.TemporaryDirectory() as scratch:
        release = _checked_out(Path(scratch))
        for problem in options.problems:
            now = _timed(ROOT, files_of(problem), options.seed, options.limit)
            limit = max(options.limit, TARGETS[problem] * now["seconds"])
            before = _timed(release, _files_for_release(problem, release), options.seed, limit)
            table.append(_row(problem, before, now))
            print(*table[-1], sep=" | ", flush=True)
    caption = CAPTION.format(seed=options.seed, release=RELEASE, limit=options.limit)
    write(options.outputs / "tables/fit_speed", table, caption)


def _checked_out(folder: Path) -> Path:
    ended = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "ccdm_runner", "conf"], capture_output=True)
    if ended.returncode:
        raise SystemExit(f"This needs a clone that has the commit {RELEASE}.\n{ended.stderr.decode()}")
    with tarfile.open(fileobj=io.BytesIO(ended.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def _files_for_release(problem: str, folder: Path) -> tuple[Path, Path]:
    model, data = files_of(problem)
    if problem != "theophylline":
        return model, data
    table = pd.read_csv(data, comment="#")
    table["time"] += HOURS_APART * table.pop("subject")
    table.to_csv(folder / "end_to_end.csv", index=False)
    return ROOT / "benchmarks/subjects_end_to_end.py", folder / "end_to_end.csv"


def _timed(package: Path, files: tuple[Path, Path], seed: int, limit: float) -> dict[str, Any]:
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT))), "OPENBLAS_NUM_THREADS": "1"}
    words = [sys.executable, "-P", *map(str, (ROOT / "benchmarks/one_fit.py", *files, seed, limit))]
    found = json.loads(subprocess.run(words, stdout=subprocess.PIPE, check=True, env=variables).stdout)
    if not Path(found.pop("package")).resolve().is_relative_to(package.resolve()):
        raise SystemExit(f"The fit did not use the package in {package}.")
    return found


def _row(problem: str, before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    def described(fit: dict[str, Any]) -> str:
        return f"{fit['seconds']:.1f}" + f", {fit['outcome']}" * (fit["outcome"] != "converged")

    ratio = "at least " * (before["outcome"] == "stopped") + f"{before['seconds'] / now['seconds']:.1f}"
    return [problem, described(before), described(now), ratio * (now["outcome"] != "stopped"), str(TARGETS[problem])]


if __name__ == "__main__":
    main()
