"""Writes a run's history as its result files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.estimation import Estimation
from ccdm_runner.inference.columns import OBSERVATION_COLUMNS, STATE_COLUMNS, by_name
from ccdm_runner.loop.history import History
from ccdm_runner.loop.problem import Problem
from ccdm_runner.runs.io import field_results
from ccdm_runner.runs.settings import Settings
from ccdm_runner.store.checkpoint import write_arrays
from ccdm_runner.store.files import write_csv, write_numbers
from ccdm_runner.store.run_folder import ENSEMBLES

ALWAYS_IN_METRICS = ("rmse", "spread", "crps", "w2", "ess", "coverage90", "forecast_crps", "forecast_coverage90")
NOT_IN_METRICS = ("k", "time", "steps", "nfev")
EMPTY = np.array(None)


def write_tables(folder: Path, settings: Settings, problem: Problem, estimation: Estimation) -> None:
    history, smoothed = estimation.filtered.history, estimation.smoothed
    columns = history.columns
    metrics = dict.fromkeys(ALWAYS_IN_METRICS, np.full(history.length, np.nan))
    metrics |= {name: values for name, values in history.metrics.items() if name not in NOT_IN_METRICS}
    write_cycles(folder / "metrics.csv", problem, history, metrics)
    if "steps" in columns:
        rows = np.column_stack([columns[name] for name in ("k", "steps", "nfev")])
        whole = ([None if np.isnan(value) else int(value) for value in row] for row in rows)
        write_csv(folder / "steps.csv", ("k", "steps", "nfev"), whole)
    if "ranks" in history.totals:
        write_csv(folder / "ranks.csv", ("bin", "count"), enumerate(history.totals["ranks"].tolist(), start=1))
    # A gridded run has written its filtered and smoothed fields as it went, unless they were pooled over draws.
    has_tables = settings.records_estimates and (not problem.layout or settings.posterior is not None)
    rest = estimation._replace(smoothed=smoothed if has_tables else None)
    write_estimates(folder, problem, rest, with_filtered=has_tables and settings.writes_estimates)
    if settings.ensembles and history.length:
        members = {when: columns[f"members_{when}"] for when in ("before", "after") if f"members_{when}" in columns}
        for name, part in {"smoothed": smoothed, "forecast": estimation.future}.items():
            if part and "members_after" in part.history.columns:
                members[name] = part.history.columns["members_after"]
        write_arrays(folder / ENSEMBLES, members)


def write_estimates(folder: Path, problem: Problem, estimation: Estimation, with_filtered: bool) -> None:
    """The states and the predicted observations: as tables, or for a model with a grid as NetCDF."""
    states, observed = (problem.state_names, STATE_COLUMNS), (problem.observed_names, OBSERVATION_COLUMNS)
    filtered, smoothed, future = (part.history if part else None for part in estimation)
    past = filtered if with_filtered else None
    files = {
        "estimate": (past, states),
        "predicted": (past, observed),
        "smoothed": (smoothed, states),
        "forecast": (future, states),
        "forecast_predicted": (future, observed),
    }
    for name, (history, content) in files.items():
        if history and problem.layout:
            field_results.write_history(folder / f"{name}.nc", problem, history, of_states=content is states)
        elif history:
            write_cycles(folder / f"{name}.csv", problem, history, by_name(history.columns, *content))


def write_cycles(path: Path, problem: Problem, history: History, named: Mapping[str, Array]) -> None:
    rows: Any = ()
    if history.length:
        cycles = history.columns["k"].astype(int).tolist()
        times = problem.clock.written(history.columns["time"])
        # Names stay text, and come after the numbers.
        values = np.column_stack([column for column in named.values() if column.dtype.kind != "U"])
        texts = [column.tolist() for column in named.values() if column.dtype.kind == "U"]
        rows = (
            [k, time, *np.where(np.isnan(row), EMPTY, row).tolist(), *words]
            for k, time, row, *words in zip(cycles, times, values, *texts, strict=True)
        )
    write_numbers(path, ["k", "time", *named], rows)
