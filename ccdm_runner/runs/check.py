"""A check on the command line: the run that it is about, and its files."""

import dataclasses
from pathlib import Path

import numpy as np

from ccdm_runner.data.series import Series
from ccdm_runner.errors import InputError, ModelError
from ccdm_runner.inference.verdict import Verdict
from ccdm_runner.loop.preflight import require_correctable
from ccdm_runner.loop.problem import Problem
from ccdm_runner.runs.io.data_files import DataFiles
from ccdm_runner.runs.naming import describe_run, identity
from ccdm_runner.runs.problem import build_problem
from ccdm_runner.runs.settings import Settings
from ccdm_runner.store.files import write_records, write_text
from ccdm_runner.store.placing import placing
from ccdm_runner.store.run_folder import CONFIG, open_run


def problem_to_check(settings: Settings, data: DataFiles) -> Problem:
    """Of a twin experiment it takes the observations, and leaves the truth."""
    problem = build_problem(settings, data.series(settings), data.inputs(settings))
    require_correctable(problem.model, "A check judges a filter, which")
    try:
        values = np.array([row.observed for row in problem.rows()])
    except ModelError as error:
        raise InputError(f"There are no data to check the run on. {error}") from None
    return dataclasses.replace(
        problem, series=Series(problem.clock, values, problem.observed_names), simulated_rows=None
    )


def other_run_in(out: Path, settings: Settings) -> list[str]:
    """A note if `out` holds a run that a reader would take the verdict to be about."""
    try:
        stored = open_run(out)
    except InputError:
        return []
    if not stored or identity(stored.settings) == identity(settings.as_dict()):
        return []
    return [f"The run in {out} has other settings. To check that one, give config={stored.folder / CONFIG}"]


def write_check(folder: Path, settings: Settings, problem: Problem, verdict: Verdict) -> list[str]:
    """Returns the names that the files got."""
    record = describe_run(settings, len(problem.state_names), {}) | verdict.numbers()
    with placing(folder) as (scratch, names):
        write_text(scratch / "check.txt", f"{verdict}\n")
        write_records(scratch / "check.csv", [record])
        if settings.plots:
            verdict.plot(scratch / "check.png")
    return list(names.values())
