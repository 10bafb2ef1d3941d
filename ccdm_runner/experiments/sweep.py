"""Checks a plan of runs, and gathers their summaries."""

import dataclasses
from collections.abc import Sequence

from ccdm_runner import catalogue
from ccdm_runner.errors import InputError
from ccdm_runner.experiments.folders import Layout
from ccdm_runner.experiments.preflight import try_step
from ccdm_runner.experiments.problem import build_problem
from ccdm_runner.experiments.settings import Settings
from ccdm_runner.io.files import write_records
from ccdm_runner.io.runs import SUMMARY, StoredRun, flattened, open_run, varying_keys


def check_plan(plan: Sequence[Settings], try_models: bool) -> None:
    """Raise `InputError` for the first run that could not work. `try_models` simulates a few members."""
    untried = {settings.model for settings in plan if settings.model and try_models}
    for settings in {repr(dataclasses.replace(settings, seed=0)): settings for settings in plan}.values():
        problem = build_problem(settings)
        if settings.model in untried:
            untried.remove(settings.model)
            try:
                try_step(problem.model, catalogue.build("filter", settings.filter), problem.clock)
            except InputError as error:
                raise InputError(f"{error}\n(model={settings.model})") from None


def gather(layout: Layout) -> list[StoredRun]:
    """Reopen the runs that have ended, and write a sweep's summary.csv from them."""
    stored = [found for run in layout.runs if (found := open_run(run.folder)) and found.summary]
    if len(layout.runs) > 1 and stored:
        swept = varying_keys([dict(flattened(run.settings.as_dict())) for run in layout.runs])
        rows = []
        for run in stored:
            summary, flat = dict(run.summary or {}), dict(flattened(run.settings))
            # The filter's settings and the main keys have their columns already.
            others = {key: flat.get(key) for key in swept if key not in summary and not key.startswith("filter.")}
            rows.append(summary | others | {"run": run.folder.name})
        write_records(layout.out / SUMMARY, rows)
    return stored
