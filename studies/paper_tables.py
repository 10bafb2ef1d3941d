"""The paper's three tables, and the runs of the first against a reference that has converged."""

from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from ccdm_runner.numerics.compression import Compressed
from ccdm_runner.numerics.wasserstein import w2
from ccdm_runner.report.aggregate import Group, Mean
from ccdm_runner.report.formats import Bold
from ccdm_runner.store.files import read_records
from ccdm_runner.store.run_folder import ENSEMBLES, StoredRun
from studies.common import (
    PAPER_FILTERS,
    PROBLEMS,
    Study,
    error_cell,
    error_columns,
    metric_of,
    reference_of,
    with_score,
)

PUBLISHED = {
    (r["system"], r["d"], r["N"], r["filter"]): r for r in read_records(Path(__file__).with_name("paper_results.csv"))
}
#: A row's groups, by filter.
Row = dict[str, Group]


def table(study: Study, problem: str) -> None:
    suffix = "" if study.sampler == "ode" else f"_{study.sampler}"
    keys = f"filter={','.join(PAPER_FILTERS)} filter.sampler={study.sampler} {study.sizes('paper')} seed=paper"
    # The kept members let one run be scored against a second reference.
    keys += " ensembles=true" * (problem == "l63")
    groups = study.means(f"tables/{problem}{suffix}", f"{PROBLEMS[problem]} {keys}").groups
    metric, first = metric_of(problem), groups[0]
    caption = (
        f"{metric.upper()}, mean ± standard error over {len(first.runs)} seeds, "
        f"with the {study.sampler} sampler; the best in bold."
    )
    if problem != "l63":
        _write_beside_the_paper(study, problem + suffix, groups, metric, caption)
        return
    _write_beside_the_paper(study, problem + suffix, groups, metric, f"{caption} {_describe(first, 'sir')}")
    rescored = [Group(group.settings, [_against_converged(run) for run in group.runs]) for group in groups]
    _write_alone(study, f"l63_converged{suffix}", rescored, f"{caption} {_describe(first, 'converged')}")


def _against_converged(run: StoredRun) -> StoredRun:
    """The run as if it had been made with reference=converged."""
    members = np.load(run.folder / ENSEMBLES)["after"]
    cycles = zip(members, reference_of(run, "converged"), strict=False)
    return with_score(run, "w2", fmean(w2(ours, cells.points, None, cells.masses) for ours, cells in cycles))


def _describe(group: Group, reference: str) -> str:
    copies = [(reference_of(run, reference), reference_of(run, reference, copy=1)) for run in group.runs]
    apart = Mean.of([_distance(first, second) for first, second in copies])
    bound = Mean.of([fmean(cells.error_bound for cells in first) for first, _ in copies])
    return (
        f"Against reference={reference}, two independent copies of which are {apart} apart. "
        f"Its compression changes W2 by at most {bound} on average."
    )


def _distance(first: list[Compressed], second: list[Compressed]) -> float:
    return fmean(w2(a.points, b.points, a.masses, b.masses) for a, b in zip(first, second, strict=True))


def _write_beside_the_paper(study: Study, name: str, groups: list[Group], metric: str, caption: str) -> None:
    records = []
    rows = [["N", "σx", "σy", "steps", "paper's steps", *(h for f in PAPER_FILTERS for h in (f, f"paper's {f}"))]]
    for size, row in _rows(groups).items():
        papers = {filter: PUBLISHED[g.settings["system"], g.settings["d"], size, filter] for filter, g in row.items()}
        ours = {filter: _record(group, metric) for filter, group in row.items()}
        records += [ours[filter] | {"paper": papers[filter]["error"]} for filter in row]
        sigmas = [str(ours["ccdm"][key]) for key in ("sigma_x", "sigma_y")]
        errors = [cell for filter in row for cell in (_cell(row, filter, metric), f"{papers[filter]['error']:.3f}")]
        rows.append([str(size), *sigmas, _steps(ours["ccdm"]), _steps(papers["ccdm"]), *errors])
    study.write(name, records, rows, caption)


def _write_alone(study: Study, name: str, groups: list[Group], caption: str) -> None:
    """The paper's figures are distances to its own reference, so they have no place beside these."""
    by_size = _rows(groups)
    records = [_record(group, "w2") for row in by_size.values() for group in row.values()]
    rows = [[str(size), *(_cell(row, filter, "w2") for filter in row)] for size, row in by_size.items()]
    study.write(name, records, [["N", *PAPER_FILTERS], *rows], caption)


def _rows(groups: list[Group]) -> dict[int, Row]:
    by_cell = {(group.settings["N"], group.settings["filter"]): group for group in groups}
    return {size: {filter: by_cell[size, filter] for filter in PAPER_FILTERS} for size, _ in sorted(by_cell)}


def _record(group: Group, metric: str) -> dict[str, Any]:
    return {
        "N": group.settings["N"],
        "filter": group.settings["filter"],
        "sigma_x": group.settings.get("filter.sigma_x"),
        "sigma_y": group.settings.get("filter.sigma_y"),
        "steps_min": min(group.values("steps_min"), default=None),
        "steps_max": max(group.values("steps_max"), default=None),
        **error_columns(group, metric),
    }


def _cell(row: Row, filter: str, metric: str) -> str:
    cell = error_cell(row[filter], metric)
    return Bold(cell) if filter == min(row, key=lambda name: row[name].typical(metric)) else cell


def _steps(record: dict[str, Any]) -> str:
    return f"{record['steps_min']}–{record['steps_max']}" if record["steps_max"] else ""
