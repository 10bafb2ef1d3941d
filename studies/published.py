"""Our baselines against the scores that DAPPER 1.7.1 lists for three published set-ups."""

import os
import statistics
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ccdm_runner.report.aggregate import Group, Mean
from ccdm_runner.store import fingerprints
from ccdm_runner.support.parallel import map_tasks, open_executor
from studies.common import Study, error_cell, error_columns
from studies.stored import Record, printed_by, stored

DAPPER_SCRIPT = Path(__file__).with_name("published_dapper.py")
#: The row that is far from its listed score, and that DAPPER therefore runs too.
RUN_IN_DAPPER = "ks_bocquet2019", "filter=etkf N=20 filter.inflation=1.03"
CAPTION = (
    "RMSE after burn-in, mean ± standard error, beside the score that DAPPER 1.7.1 lists. "
    "A mean far above the median holds runs that lost track. The difference is that of the mean."
)
ABOUT_DAPPER = " The last column is DAPPER itself, run at the same settings on as many truths of its own."

# The particle filters' jitter is DAPPER's `reg` for the same scores.
SCORES = {
    "l63_sakov2012": {
        "filter=perturbed_enkf N=10 filter.inflation=1.04": 0.65,
        "filter=perturbed_enkf N=100 filter.inflation=1.01": 0.56,
        "filter=etkf N=10 filter.inflation=1.02": 0.60,
        "filter=regularised_pf N=100 filter.jitter=2.4": 0.38,
        "filter=regularised_pf N=800 filter.jitter=0.9": 0.28,
        "filter=climatology N=100": 7.6,
    },
    "l96_sakov2008": {
        "filter=perturbed_enkf N=40 filter.inflation=1.06": 0.22,
        "filter=etkf N=24 filter.inflation=1.013": 0.18,
        "filter=letkf N=7 filter.inflation=1.04 filter.radius=4": 0.22,
        "filter=climatology N=100": 3.6,
    },
    "ks_bocquet2019": {
        "filter=letkf N=6 filter.inflation=1.06 filter.radius=13.736": 0.14,
        "filter=etkf N=20 filter.inflation=1.03": 0.115,
        "filter=climatology N=20": 1.3,
    },
}


def table_published(study: Study) -> None:
    python = os.environ.get("DAPPER_PYTHON", "")
    if not python:
        print("DAPPER's own runs are left out, since DAPPER_PYTHON is not set. make table-published sets it.")
    compare(study, "published", SCORES, python)


def compare(study: Study, name: str, listed: dict[str, dict[str, float]], dapper_python: str = "") -> None:
    """Write the table `name`. `listed` has each experiment's settings with their scores."""
    header = ["experiment", "settings", "RMSE", "median", "seeds", "published", "difference"]
    records, rows = [], [header + ["measured in DAPPER"] * bool(dapper_python)]
    for experiment, scores in listed.items():
        for index, (keys, score) in enumerate(scores.items()):
            (group,) = study.means(f"{name}/{experiment}_{index}", f"experiment={experiment} seed=paper {keys}").groups
            columns = error_columns(group, "rmse")
            columns["median"] = group.median("rmse")
            record = {"experiment": experiment, "settings": keys, **columns, "published": score}
            row = [
                experiment,
                keys,
                error_cell(group, "rmse"),
                f"{columns['median']:.3f}",
                str(columns["seeds"]),
                str(score),
                f"{columns['error'] / score - 1:+.0%}",
            ]
            if dapper_python:
                errors = _errors_in_dapper(study, dapper_python, group) if (experiment, keys) == RUN_IN_DAPPER else []
                mean, median = Mean.of(errors), statistics.median(errors) if errors else None
                record |= {"dapper": mean.value, "dapper_se": mean.error, "dapper_median": median}
                row.append(f"{mean}, median {median:.3f}" if errors else "")
            records.append(record)
            rows.append(row)
    study.write(name, records, rows, CAPTION + ABOUT_DAPPER * bool(dapper_python))


def _errors_in_dapper(study: Study, python: str, group: Group) -> list[float]:
    """DAPPER's RMSE at the settings of each of our runs. A run is kept until the script changes."""
    folder = study.outputs / "runs" / "published" / "dapper"
    with open_executor("process", study.workers) as executor:
        return map_tasks(partial(_error_in_dapper, python, folder), [run.settings for run in group.runs], executor)


def _error_in_dapper(python: str, folder: Path, settings: Mapping[str, Any]) -> float:
    values = settings["N"], settings["filter"]["inflation"], settings["K"], settings["burn_in"], settings["seed"]

    def run() -> Record:
        error = float(printed_by(python, f"studies.{DAPPER_SCRIPT.stem}", *values).split()[-1])
        print(f"DAPPER, seed {settings['seed']}: RMSE {error:.3f}", flush=True)
        return {"rmse": error}

    path = folder / "N{}_inflation{}_K{}_burn_in{}_seed{}.json".format(*values)
    return stored(path, fingerprints.of_files([DAPPER_SCRIPT]), run)["rmse"]
