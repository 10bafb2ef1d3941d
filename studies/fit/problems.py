"""The fitting problems, what is asked of each, and one fit of one."""

import dataclasses
import time
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ccdm_runner import Fit, fit
from ccdm_runner.runs.model_file.loading import load_model
from studies.fit import references
from studies.fit.files import files_of, functions_of
from studies.stored import Record

TINY_ROWS, TINY_RUNS = 4, 50
USUAL = {"miss": 0.2, "sd_error": 0.2}


class Setting(NamedTuple):
    problem: str
    title: str
    #: The most that the median of each score may be. `not_ok` is 1 for a fit whose status is not ok.
    targets: Mapping[str, float] = USUAL
    runs: int | None = None
    #: Whether the model keeps its `log_likelihood`.
    stated: bool = True
    #: In place of theophylline's own data, so many subjects simulated at its posterior mean.
    subjects: int | None = None
    is_slow: bool = False

    @property
    def key(self) -> str:
        return "_".join(map(str, filter(None, [self.problem, self.runs, not self.stated and "samples", self.subjects])))

    @property
    def method(self) -> str:
        return "fit" + f", runs={self.runs}" * bool(self.runs) + ", samples only" * (not self.stated)


CONVERGED = USUAL | {"not_ok": 0}
SETTINGS = [
    Setting("lynx", "lynx and hare", USUAL | {"runs": 1500}),
    Setting("lynx", "lynx and hare", stated=False),
    Setting("lynx", "lynx and hare", {"miss": 0.3}, runs=400),
    Setting("hymod", "HYMOD", USUAL | {"runs": 2000}),
    Setting("hymod", "HYMOD", {}, runs=400),
    Setting("garch", "GARCH"),
    Setting("one_compartment", "one compartment", {"miss": 0.2, "q95_error": 0.25}),
    Setting("permeability", "permeability", {"log_error": 0.1, "misfit": 2}, runs=3000),
    Setting("nile", "Nile"),
    Setting("sea_seasons", "sea temperatures", CONVERGED),
    Setting("two_regimes", "two regimes"),
    Setting("influenza", "influenza", CONVERGED | {"miss": 0.3}, is_slow=True),
    Setting("epidemic", "epidemic"),
    Setting("epidemic", "epidemic", stated=False),
    Setting("theophylline", "theophylline", CONVERGED),
    Setting("theophylline", "12 simulated subjects", {}, subjects=12, is_slow=True),
    Setting("theophylline", "120 simulated subjects", {}, subjects=120, is_slow=True),
]


def fitted(setting: Setting, seed: int, tiny: bool) -> tuple[Fit, float]:
    """Also its CPU seconds."""
    model_file, data_file = files_of(setting.problem)
    model, table = load_model(model_file).model, pd.read_csv(data_file, comment="#")
    model = model if setting.stated else dataclasses.replace(model, log_likelihood=None)
    by = "subject" if "subject" in table else None
    table = simulated_subjects(table, setting.subjects) if setting.subjects else table
    table = table.set_index("time" if by else table.columns[0])
    size: Record = {"runs": setting.runs}
    if tiny:
        table, size = table.dropna()[:TINY_ROWS], {"runs": TINY_RUNS, "n": 20}
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        found = fit(model, table, seed=seed, by=by, progress=False, **size)
    return found, time.process_time() - started


def record_of(found: Fit, seconds: float) -> Record:
    record = found.parameters[["mean", "sd", "q95", "mc_error"]].to_dict("list")
    if len(found.parameters) > references.MOST_WITH_MOMENTS:
        record["draws"] = found.draws[:500].to_numpy().tolist()
    facts = {name: getattr(found, name) for name in ("status", "runs", "log_evidence", "simulations", "warnings")}
    return record | facts | {"seconds": seconds}


def simulated_subjects(real: pd.DataFrame, count: int) -> pd.DataFrame:
    """With the times and doses of the real ones, in turn."""
    model, rng = functions_of("theophylline"), np.random.default_rng(0)
    truth = dict(zip(model.parameter_priors, references.published("theophylline").mean, strict=True))
    designs, tables = [rows for _, rows in real.groupby("subject")], []
    for subject in range(count):
        rows, effects = designs[subject % len(designs)], model.initial(1, rng)
        dose = pd.Series(rows["dose"].to_numpy(), rows["time"])
        means = model.observe_mean(effects, rows["time"].to_numpy(), truth, {"dose": _Doses(dose)})
        tables.append(rows.assign(subject=subject + 1, conc=rng.normal(means, truth["noise"])))
    return pd.concat(tables, ignore_index=True)


class _Doses(NamedTuple):
    by_time: pd.Series

    def at(self, times: Any) -> Any:
        return self.by_time[times].to_numpy()
