"""Each piece of work beside its baseline, as (work, seconds, baseline, its seconds)."""

import json
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import softmax

from benchmarks.measure import best_of, run
from ccdm_runner import condition
from ccdm_runner.arrays import Array
from ccdm_runner.diffusion.normalisation import Range
from ccdm_runner.diffusion.samplers import SIGMA_MAX, integrate_reverse
from ccdm_runner.diffusion.score import block_rows
from ccdm_runner.diffusion.update import diffusion_update

HERE = Path(__file__).parent
N, D, SIGMA_X, SIGMA_Y = 1000, 20, 0.1, 0.5
Comparison = tuple[str, float, str, float]


def updates() -> Iterator[Comparison]:
    rng = np.random.default_rng(0)
    x = rng.normal(2, 3, (N, D))
    y = np.arctan(x) + rng.normal(0, 0.5**0.5, x.shape)
    y_obs = np.arctan(x[0]) + rng.normal(0, 0.5**0.5, D)
    ode = partial(condition, x, y, y_obs, SIGMA_X, SIGMA_Y, "ode", 0)
    samples, details = diffusion_update(x, y, y_obs, SIGMA_X, SIGMA_Y, "ode", np.random.default_rng(0))
    seconds = best_of(ode, 5)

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

    yield "ODE update, N=1000, d=20", seconds, "the formula with plain broadcasting", best_of(plain, 1)

    left = (centres / 2).astype(np.float32)
    right, rows = left.T.copy(), block_rows(N)
    block = np.empty((rows, N), np.float32)

    def bare() -> None:
        for _ in range(int(details["nfev"])):
            for first in range(0, N, rows):
                part = left[first : first + rows]
                logits = np.matmul(part, right, out=block[: len(part)])
                np.exp(logits, out=logits) @ left

    yield "ODE update, N=1000, d=20", seconds, "as many bare products and exp calls", best_of(bare, 5)
    exact = best_of(partial(condition, x, y, y_obs, SIGMA_X, SIGMA_Y, "exact", rng), 200)
    yield "exact update, N=1000, d=20", exact, "N×d normal numbers", best_of(partial(rng.standard_normal, x.shape), 200)


def against_dapper(python: str) -> Iterator[Comparison]:
    printed = subprocess.run([python, HERE / "dapper_baseline.py"], stdout=subprocess.PIPE, text=True, check=True)
    theirs = json.loads(printed.stdout.splitlines()[-1])
    for keys, method in (
        ("filter=perturbed_enkf N=100", "enkf"),
        ("filter=letkf N=20 filter.inflation=1.04", "letkf"),
        ("filter=adaptive N=20", "letkf"),
    ):
        seconds = min(run(f"system=l96 d=20 {keys}")["seconds"] for _ in range(2))
        yield f"500 cycles, d=20, {keys}", seconds, f"DAPPER's {method.upper()}", theirs[method]


def commands() -> Iterator[Comparison]:
    def seconds(*words: str | Path) -> float:
        return best_of(partial(subprocess.run, words, capture_output=True), 4)

    imports = seconds(sys.executable, "-c", "import numpy, hydra")
    for words in ("--help", "N=abc", "system=l96 d=2"):
        ours = seconds(Path(sys.executable).with_name("ccdm-run"), *words.split())
        yield f"ccdm-run {words}", ours, "importing numpy and hydra", imports


def workers() -> Iterator[Comparison]:
    one, two = (run(f"model={HERE / 'dear_model.py'} N=40 K=5 workers={count}")["seconds"] for count in (1, 2))
    yield "two workers, 50 ms a member", two, "one worker", one
