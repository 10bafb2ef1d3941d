"""All filters on the paper's three problems, each with what it needs and a real search."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ccdm_runner.report.aggregate import Group
from ccdm_runner.report.formats import Bold
from ccdm_runner.store.files import read_records, write_records
from studies.common import (
    PROBLEMS,
    TUNING_SEEDS,
    Study,
    describe_winner,
    error_cell,
    error_columns,
    metric_of,
    paired_difference,
    winning_keys,
)
from studies.fair_figures import Curves, draw_against_size, draw_rank_histograms

SIZES = {"l96_d10": (20, 100, 1000), "l96_d20": (20, 100, 1000), "l63": (100, 500)}
#: The winners of the searches, which take far longer than the table.
SETTINGS = Path(__file__).with_name("fair_settings.csv")
#: The keys of each entry, and what the filter is told besides samples.
UNTUNED = {
    "adaptive": ("filter=adaptive twin.samples_only=true", "nothing"),
    "ccdm": ("filter=ccdm filter.sampler=exact", "the paper's bandwidths, tuned on the truth"),
    "ccdm auto": ("filter=ccdm filter.sampler=exact filter.sigma_x=auto filter.sigma_y=auto", "nothing"),
    "enkf": ("filter=enkf", "nothing"),
    "sir": ("filter=sir", "the likelihood"),
    "climatology": ("filter=climatology", "no data"),
}
TUNED = {
    "perturbed_enkf": ("h and R", ""),
    "etkf": ("h and R", ""),
    "letkf": ("h, R and distances", "filter.inflation=1.0,1.02,1.04,1.06,1.08,1.12 filter.radius=2.0,4.0,8.0,16.0"),
    "regularised_pf": ("the likelihood", ""),
}


class Case(NamedTuple):
    problem: str
    size: int

    @property
    def keys(self) -> str:
        return f"{PROBLEMS[self.problem]} N={self.size}" + " reference=converged" * (self.problem == "l63")

    def folder(self, name: str) -> str:
        return f"fair/{self.problem}_{self.size}/{name.replace(' ', '_')}"


class Entry(NamedTuple):
    name: str
    group: Group
    told: str
    tuning: str


def tune_fair(study: Study) -> None:
    records = []
    for case in _cases(study):
        for name, (_, grid) in TUNED.items():
            (search,) = study.searches(
                case.folder(f"{name}_search"), f"{case.keys} filter={name} {TUNING_SEEDS} {grid}"
            )
            tuning = f"best of {len(search.candidates)}: {describe_winner(search)}"
            records.append(
                {
                    "problem": case.problem,
                    "N": case.size,
                    "filter": name,
                    "keys": winning_keys(search),
                    "tuning": tuning,
                }
            )
    write_records(study.outputs / SETTINGS.name if study.tiny else SETTINGS, records)


def table_fair(study: Study) -> None:
    records, rows = [], [["problem", "N", "filter", "error", "behind the best", "coverage90", "told", "tuning"]]
    curves: dict[str, Curves] = {problem: defaultdict(list) for problem in SIZES}
    for case in _cases(study):
        metric, entries = metric_of(case.problem), list(_entries(study, case))
        best = min((entry.group for entry in entries), key=lambda group: group.typical(metric))
        for name, group, told, tuning in entries:
            curves[case.problem][name].append(group)
            coverage, cell, gap = (
                group.mean("coverage90"),
                error_cell(group, metric),
                paired_difference(group, best, metric),
            )
            records.append(
                {"problem": case.problem, "N": case.size, "filter": name, **error_columns(group, metric)}
                | {"behind": gap.value, "behind_se": gap.error}
                | {"coverage90": coverage.value, "coverage90_se": coverage.error, "told": told, "tuning": tuning}
            )
            is_level = group is best or (gap.value is not None and gap.value <= 2 * (gap.error or 0))
            shown = Bold(cell) if is_level else cell
            rows.append([case.problem, str(case.size), name, shown, str(gap), str(coverage), told, tuning])
    caption = (
        "RMSE (l63: W2 to the converged reference), mean ± standard error over seeds 0 to 9. In bold are the best and "
        "those within two standard errors of it, by the paired difference. ccdm uses the exact sampler. Searches use "
        "the true error on seeds 1000 to 1009."
    )
    study.write("fair", records, rows, caption)
    draw_against_size(study.figure("fair_error_against_n"), curves)
    draw_rank_histograms(study.figure("fair_rank_histograms"), curves["l96_d20"])


def _cases(study: Study) -> list[Case]:
    return [Case(problem, size) for problem, sizes in SIZES.items() for size in (sizes[:1] if study.tiny else sizes)]


def _entries(study: Study, case: Case) -> Iterator[Entry]:
    def ten_seeds(name: str, keys: str) -> Group:
        return study.means(case.folder(name), f"{case.keys} {keys} seed=paper").groups[0]

    for name, (keys, told) in UNTUNED.items():
        yield Entry(name, ten_seeds(name, keys), told, "none")
    for winner in read_records(SETTINGS):
        if (winner["problem"], winner["N"]) == case:
            name = winner["filter"]
            yield Entry(name, ten_seeds(name, f"filter={name} {winner['keys']}"), TUNED[name][0], winner["tuning"])
