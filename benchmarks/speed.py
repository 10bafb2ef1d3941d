"""Each piece of work beside its baseline."""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from benchmarks.measure import best_of, fastest, run
from ccdm_runner import condition
from ccdm_runner.arrays import Array
from ccdm_runner.cli.exits import BAD_INPUT, SUCCESS
from ccdm_runner.diffusion.normalisation import Range
from ccdm_runner.diffusion.samplers import SIGMA_MAX, integrate_reverse
from ccdm_runner.diffusion.score import block_rows
from ccdm_runner.diffusion.update import diffusion_update
from ccdm_runner.report.formats import TextTable

CAPTION = "The best of several repeats (the longest rows run once), on one BLAS thread."
HERE, BIN = Path(__file__).parent, Path(sys.executable).parent
N, D, SIGMA_X, SIGMA_Y = 1000, 20, 0.1, 0.5


class Comparison(NamedTuple):
    work: str
    seconds: float
    baseline: str
    baseline_seconds: float
    #: The target, if any: at least so many times faster, or at most so many times as much.
    faster: float | None = None
    within: float | None = None

    def row(self) -> list[str]:
        gain = self.baseline_seconds / self.seconds
        if self.within:
            verdict = [f"{1 / gain:.2f} × as much", f"≤ {self.within:g}", "yes" if 1 / gain <= self.within else "no"]
        elif self.faster:
            verdict = [f"{gain:.3g} × faster", f"≥ {self.faster:g}", "yes" if gain >= self.faster else "no"]
        else:
            verdict = [f"{gain:.3g} × faster", "", ""]
        return [self.work, f"{self.seconds:.3g}", self.baseline, f"{self.baseline_seconds:.3g}", *verdict]


def updates() -> Iterator[Comparison]:
    rng = np.random.default_rng(0)
    x = rng.normal(2, 3, (N, D))
    y = np.arctan(x) + rng.normal(0, 0.5**0.5, x.shape)
    y_obs = np.arctan(x[0]) + rng.normal(0, 0.5**0.5, D)
    ode = partial(condition, x, y, y_obs, SIGMA_X, SIGMA_Y, "ode", 0)
    samples, details = diffusion_update(x, y, y_obs, SIGMA_X, SIGMA_Y, "ode", np.random.default_rng(0))

    centres, y_range = Range.of(x).to_unit(x), Range.of(y)
    log_weights = -((y_range.to_unit(y_obs) - y_range.to_unit(y)) ** 2).sum(axis=1) / (2 * SIGMA_Y**2)

    def plain_score(points: Array, variance: float) -> Array:
        gaps = centres[None] - points[:, None]
        weights = softmax(log_weights - (gaps**2).sum(axis=2) / (2 * variance), axis=1)
        return (weights[:, :, None] * gaps).sum(axis=1) / variance

    def plain() -> None:
        start = SIGMA_MAX * np.random.default_rng(0).standard_normal(x.shape)
        theirs = Range.of(x).from_unit(integrate_reverse(plain_score, start, SIGMA_X).samples)
        if np.median(np.abs(theirs - samples)) > 1e-2:
            raise SystemExit("The blocked update and the plain formula disagree.")

    left = (centres / 2).astype(np.float32)
    right, rows = left.T.copy(), block_rows(N)
    block = np.empty((rows, N), np.float32)

    def bare() -> None:
        for _ in range(int(details["nfev"])):
            for first in range(0, N, rows):
                part = left[first : first + rows]
                logits = np.matmul(part, right, out=block[: len(part)])
                np.exp(logits, out=logits) @ left

    seconds, limit = best_of(7, ode, bare)
    yield Comparison("ODE update, N=1000, d=20", seconds, "the formula with plain broadcasting", *best_of(1, plain))
    yield Comparison("ODE update, N=1000, d=20", seconds, "as many bare products and exp calls", limit, within=1.5)
    exact = partial(condition, x, y, y_obs, SIGMA_X, SIGMA_Y, "exact", rng)
    seconds, limit = best_of(200, exact, partial(rng.standard_normal, x.shape))
    yield Comparison("exact update, N=1000, d=20", seconds, "N×d normal numbers", limit, within=5)


def against_dapper(python: str) -> Iterator[Comparison]:
    printed = subprocess.run([python, HERE / "dapper_baseline.py"], stdout=subprocess.PIPE, text=True, check=True)
    baselines = json.loads(printed.stdout.splitlines()[-1])
    for keys, method, target in (
        ("filter=perturbed_enkf N=100", "EnKF", 5),
        ("filter=letkf N=20 filter.inflation=1.04", "LETKF", 5),
        ("filter=adaptive N=20", "LETKF", 2),
    ):
        ours = fastest(run(f"system=l96 d=20 {keys}") for _ in baselines[method])
        theirs = fastest(baselines[method])
        work = f"500 cycles, d=20, {keys} (RMSE {ours['rmse']:.2f})"
        baseline = f"DAPPER's {method} (RMSE {theirs['rmse']:.2f})"
        yield Comparison(work, ours["seconds"], baseline, theirs["seconds"], faster=target)


def commands() -> Iterator[Comparison]:
    imports = partial(subprocess.run, [sys.executable, "-c", "import numpy, hydra"], check=True)
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(HERE / "dear_model.py", Path(folder, "model.py"))
        Path(folder, "bad.csv").write_text("t,y\n1,2\n2,abc\n")
        for words in ("--help", "N=abc", "sytem=l96", "system=l96 d=2", "model=model.py data=bad.csv"):
            command = partial(subprocess.run, [BIN / "ccdm-run", *words.split()], capture_output=True, cwd=folder)
            if command().returncode != (SUCCESS if words == "--help" else BAD_INPUT):
                raise SystemExit(f"ccdm-run {words} ended with the wrong status")
            seconds, limit = best_of(10, command, imports)
            yield Comparison(f"ccdm-run {words}", seconds, "importing numpy and hydra", limit, within=2)


def workers() -> Iterator[Comparison]:
    keys = f"model={HERE / 'dear_model.py'} N=40 K=15"
    ranks = (BIN / "mpiexec", "-n", "3", sys.executable, "-m", "mpi4py.futures")
    one = run(keys)
    for name, two in (("processes", run(f"{keys} workers=2")), ("MPI ranks", run(f"{keys} executor=mpi", ranks))):
        if two["rmse"] != one["rmse"]:
            raise SystemExit(f"Two {name} and one worker disagree.")
        work = f"50 ms a member on two {name}, whole command"
        yield Comparison(work, two["wall"], "one worker", one["wall"], faster=1.7)


def table(dapper: str) -> TextTable:
    comparisons = chain(against_dapper(dapper), updates(), commands(), workers())
    header = ["work", "seconds", "baseline", "its seconds", "ratio", "target", "met"]
    return [header, *(comparison.row() for comparison in comparisons)]
