"""The runs behind the table: each is made once, and stored until the code or its problem changes."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ccdm_runner.store import fingerprints
from ccdm_runner.support.parallel import open_executor
from studies.problems.judging import exact_scores, filtered, fingerprint, scores
from studies.problems.problem import Problem, bootstrap
from studies.problems.real import RealSeries
from studies.stored import Record, stored


class Trial(NamedTuple):
    problem: Problem
    #: `adaptive` from samples alone, adaptive with the `likelihood` given, or `bootstrap`.
    method: str
    n: int
    seed: int


def scored(trial: Trial) -> Record:
    problem, method, n, seed = trial
    if method == "bootstrap":
        return scores(problem, *bootstrap(problem, n, seed))._asdict()
    result = filtered(problem, n, seed, likelihood=method == "likelihood")
    remarks = {"set_aside": int(result.summary["set_aside"]), "warnings": result.warnings}
    return scores(problem, result.mean, result.sd)._asdict() | remarks


def scored_exactly(trial: Trial) -> Record:
    problem, method, n, seed = trial
    assert isinstance(problem, RealSeries)
    result = filtered(problem, n, seed, likelihood=method == "likelihood", smooth=True)
    warnings = result.warnings + (result.smoothed.warnings if result.smoothed else [])
    return exact_scores(problem, result, problem.exact())._asdict() | {"warnings": warnings}


def timed(trial: Trial) -> Record:
    """The CPU time of a cycle, the model's own included."""

    def cycles_run(problem: Problem) -> int:
        if trial.method == "bootstrap":
            return len(bootstrap(problem, trial.n, trial.seed)[0])
        return len(filtered(problem, trial.n, trial.seed, likelihood=trial.method == "likelihood").mean)

    cycles_run(trial.problem.shortened(2))  # pays for the imports
    start = time.process_time()
    cycles = cycles_run(trial.problem)
    return {"seconds": (time.process_time() - start) / max(cycles, 1)}


def carry_out(measure: Callable[[Trial], Record], trials: Sequence[Trial], folder: Path, workers: int) -> list[Record]:
    """A record for each trial, which says what it was and what `measure` found."""
    code = [fingerprints.of_code(), fingerprints.of_files(sorted(Path(__file__).parent.glob("*.py")))]
    problems = {trial.problem for trial in trials}
    versions = {problem: fingerprints.of_value([*code, fingerprint(problem)]) for problem in problems}
    with open_executor("process", workers) as pool:
        each = pool.map if pool else map
        records = each(partial(_stored, measure, folder), trials, [versions[trial.problem] for trial in trials])
        return list(tqdm(records, measure.__name__, len(trials), leave=False, disable=None))


def _stored(measure: Callable[[Trial], Record], folder: Path, trial: Trial, version: str) -> Record:
    identity = trial._asdict() | {"problem": trial.problem.name}

    def measured() -> Record:
        with threadpool_limits(1):
            return identity | measure(trial)

    return stored(folder / "{problem}-{method}-{n}-{seed}.json".format(**identity), version, measured)
