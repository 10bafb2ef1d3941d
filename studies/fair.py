"""All filters on the paper's three problems, each with what it needs and a real search."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ccdm_runner.report.aggregate import Group
from ccdm_runner.report.formats import Bold
from studies.common import PROBLEMS, Study, describe_winner, error_cell, error_columns, metric_of
from studies.fair_figures import Curves, draw_against_size, draw_rank_histograms

SIZES = {"l96_d10": (20, 100, 1000), "l96_d20": (20, 100, 1000), "l63": (100, 500)}
# Too little inflation loses track only now and then. With few seeds it would win, and weaken the baseline.
TUNING_SEEDS = "seed=range(1000,1010)"
#: The keys of each entry, and what the filter is told besides samples.
UNTUNED = {
    "adaptive": ("filter=adaptive", "nothing"),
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


class Entry(NamedTuple):
    name: str
    group: Group
    told: str
    tuning: str


def table_fair(study: Study) -> None:
    records, rows = [], [["problem", "N", "filter", "error", "coverage90", "told", "tuning"]]
    curves: dict[str, Curves] = {problem: defaultdict(list) for problem in SIZES}
    for problem, sizes in SIZES.items():
        metric, keys = metric_of(problem), PROBLEMS[problem] + " reference=converged" * (problem == "l63")
        for size in (20,) if study.tiny else sizes:
            entries = list(_entries(study, f"fair/{problem}_{size}", f"{keys} N={size}"))
            best = min(entry.group.mean(metric).value or 0 for entry in entries)
            for name, group, told, tuning in entries:
                curves[problem][name].append(group)
                coverage, cell = group.mean("coverage90"), error_cell(group, metric)
                records.append(
                    {"problem": problem, "N": size, "filter": name, **error_columns(group, metric)}
                    | {"coverage90": coverage.value, "coverage90_se": coverage.error, "told": told, "tuning": tuning}
                )
                shown = Bold(cell) if group.mean(metric).value == best else cell
                rows.append([problem, str(size), name, shown, str(coverage), told, tuning])
    caption = (
        "RMSE (l63: W2 to the converged reference), mean ± standard error over seeds 0 to 9. ccdm uses the exact "
        "sampler. Searches use the true error on seeds 1000 to 1009."
    )
    study.write("fair", records, rows, caption)
    draw_against_size(study.figure("fair_error_against_n"), curves)
    draw_rank_histograms(study.figure("fair_rank_histograms"), curves["l96_d20"])


def _entries(study: Study, folder: str, keys: str) -> Iterator[Entry]:
    for name, (filter, told) in UNTUNED.items():
        (group,) = study.means(f"{folder}/{name.replace(' ', '_')}", f"{keys} {filter} seed=paper").groups
        yield Entry(name, group, told, "none")
    for name, (told, grid) in TUNED.items():
        group, search = study.tuned(f"{folder}/{name}", f"{keys} filter={name}", f"{TUNING_SEEDS} {grid}")
        yield Entry(name, group, told, f"best of {len(search.candidates)}: {describe_winner(search)}")
