"""All filters on the paper's three problems, each with what it needs and a real search."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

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
# The dear filters are searched on this many cycles of Lorenz-96, and with at most this many members.
SHORT_SEARCH_CYCLES, SHORT_SEARCH_MEMBERS = 200, 100


class Tuned(NamedTuple):
    """A filter whose settings are searched."""

    keys: str
    told: str
    #: Without one, the search has the grid of `ccdm-tune`.
    grid: str = ""
    #: The grid for Lorenz-63, if its sharper observation calls for another.
    l63_grid: str = ""
    has_short_search: bool = False


TUNED = {
    "perturbed_enkf": Tuned("filter=perturbed_enkf", "h and R"),
    "etkf": Tuned("filter=etkf", "h and R"),
    "letkf": Tuned(
        "filter=letkf",
        "h, R and distances",
        "filter.inflation=1.0,1.02,1.04,1.06,1.08,1.12 filter.radius=2.0,4.0,8.0,16.0",
    ),
    "regularised_pf": Tuned("filter=regularised_pf", "the likelihood"),
    "ccdm local": Tuned(
        "filter=ccdm filter.sigma_x=auto filter.sigma_y=auto",
        "distances",
        "filter.radius=1.0,1.5,2.0,3.0,5.0",
        has_short_search=True,
    ),
    # These likelihoods are too broad to need the default's 200 steps.
    "ensf": Tuned(
        "filter=ensf filter.steps=25",
        "h, its gradient and R",
        "filter.epsilon_alpha=0.03,0.1,0.3 filter.epsilon_beta=0.1,0.4,1.0",
        "filter.epsilon_alpha=0.1,0.3,0.6 filter.epsilon_beta=0.1,0.4,1.0",
        has_short_search=True,
    ),
    "enff": Tuned(
        "filter=enff",
        "h, its gradient and R",
        "filter.sigma=0.2,0.45,1.0 filter.guidance=1.5,2.5,4.0",
        "filter.sigma=0.02,0.07,0.2,0.45 filter.guidance=0.2,0.5,1.2",
        has_short_search=True,
    ),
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


def tune_fair(study: Study, names: Collection[str] = TUNED) -> None:
    """Search the settings of the filters with these `names`. The others keep theirs."""
    kept = {(row["problem"], row["N"], row["filter"]): row for row in read_records(SETTINGS)}
    records = [
        _winner(study, case, name) if name in names else kept[*case, name] for case in _cases(study) for name in TUNED
    ]
    write_records(study.outputs / SETTINGS.name if study.tiny else SETTINGS, records)


def _winner(study: Study, case: Case, name: str) -> dict[str, Any]:
    tuned, is_l63 = TUNED[name], case.problem == "l63"
    grid = (is_l63 and tuned.l63_grid) or tuned.grid
    if study.tiny:
        grid = " ".join(",".join(word.split(",")[:2]) for word in grid.split())
    searched, keys = case, f"{tuned.keys} {TUNING_SEEDS} {grid}"
    if tuned.has_short_search:
        searched = case._replace(size=min(case.size, SHORT_SEARCH_MEMBERS))
        keys += "" if is_l63 else f" K={SHORT_SEARCH_CYCLES}"
    (search,) = study.searches(searched.folder(f"{name}_search"), f"{searched.keys} {keys}")
    where = "" if searched == case else f" at N={searched.size}"
    tuning = f"best of {len(search.candidates)}{where}: {describe_winner(search)}"
    return {"problem": case.problem, "N": case.size, "filter": name, "keys": winning_keys(search), "tuning": tuning}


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
        f"the true error on seeds 1000 to 1009; for ccdm local, ensf and enff, on {SHORT_SEARCH_CYCLES} cycles of "
        "Lorenz-96. ccdm local has a radius and automatic bandwidths, and is not in the paper. ensf takes 25 steps."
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
            yield Entry(
                name, ten_seeds(name, f"{TUNED[name].keys} {winner['keys']}"), TUNED[name].told, winner["tuning"]
            )
