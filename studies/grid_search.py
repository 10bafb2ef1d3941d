"""The paper's search for the bandwidths: all pairs with the exact sampler, and the best of them again with the ODE."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ccdm_runner.report.aggregate import Group
from ccdm_runner.report.formats import Bold
from ccdm_runner.report.search import GridSearch, find_grid_searches
from ccdm_runner.support import catalogue
from studies.common import PROBLEMS, TUNING_SEEDS, Study, error_cell, error_columns, metric_of

GRID = "filter.sigma_x=0.025,0.05,0.1,0.15,0.2 filter.sigma_y=0.25,0.5,0.75,1.0,1.5"
TINY_GRID = "filter.sigma_x=0.1,0.2 filter.sigma_y=0.5,1.0,1.5"
CONFIRMED_PAIRS = 3
# The ODE's time grows as N².
LARGEST_CONFIRMED = 250
MEASURE = "W2 to the paper's reference (l63) or RMSE, mean ± standard error over seeds 1000 to 1009"


class Line(NamedTuple):
    record: dict[str, Any]
    cells: list[str]


def grid_search(study: Study) -> None:
    searches = [(problem, search) for problem in PROBLEMS for search in _searches(study, problem)]
    header = ["problem", "N", "best σx, σy", "error", "paper's σx, σy", "error at the paper's", "seeds", "on the edge"]
    lines = [_beside_the_papers(problem, search) for problem, search in searches]
    _write(study, "grid_search", header, lines, f"The best of 25 pairs with the exact sampler. {MEASURE}.")

    header = ["problem", "N", "σx, σy", "exact", "ode", "seeds"]
    lines = [
        line
        for problem, search in searches
        if search.best.settings["N"] <= LARGEST_CONFIRMED
        for line in _confirmed(study, problem, search)
    ]
    caption = f"The exact sampler's best three pairs, run again with the ODE, whose best is in bold. {MEASURE}."
    _write(study, "grid_search_ode", header, lines, caption)


def _searches(study: Study, problem: str) -> list[GridSearch]:
    grid = TINY_GRID if study.tiny else GRID
    command = f"{PROBLEMS[problem]} {study.sizes('paper')} filter.sampler=exact {grid} {TUNING_SEEDS}"
    return find_grid_searches(study.means(f"grid/{problem}", command), metric_of(problem))


def _beside_the_papers(problem: str, search: GridSearch) -> Line:
    best, metric = search.best, search.metric
    setup, size = "{system}/{observation}/{d}".format_map(best.settings), best.settings["N"]
    published = tuple(catalogue.read("paper_bandwidths")[setup][size])
    papers = next(group for group in search.candidates if _pair(group) == published)
    edges = " ".join(key.removeprefix("filter.") for key in search.edges)
    at_papers = error_columns(papers, metric)
    record = _record(problem, best) | error_columns(best, metric)
    record |= {"paper_sigma_x": published[0], "paper_sigma_y": published[1], "edge": edges}
    record |= {"error_at_paper": at_papers["error"], "error_at_paper_se": at_papers["error_se"]}
    compared = [cell for group in (best, papers) for cell in (_label(group), error_cell(group, metric))]
    return Line(record, [problem, str(size), *compared, str(record["seeds"]), edges])


def _confirmed(study: Study, problem: str, search: GridSearch) -> Iterator[Line]:
    size, metric, leaders = search.best.settings["N"], search.metric, search.ranked[:CONFIRMED_PAIRS]

    def with_ode(exact: Group) -> Group:
        sigma_x, sigma_y = _pair(exact)
        command = f"{PROBLEMS[problem]} N={size} filter.sigma_x={sigma_x} filter.sigma_y={sigma_y} {TUNING_SEEDS}"
        return study.means(f"grid/{problem}_ode/{size}_{sigma_x}_{sigma_y}", command).groups[0]

    again = GridSearch(search.title, search.keys, [with_ode(exact) for exact in leaders], metric)
    for exact, ode in zip(leaders, again.candidates, strict=True):
        record = _record(problem, ode) | error_columns(ode, metric) | {"error_exact": exact.typical(metric)}
        cell = Bold(error_cell(ode, metric)) if ode is again.best else error_cell(ode, metric)
        yield Line(record, [problem, str(size), _label(ode), error_cell(exact, metric), cell, str(record["seeds"])])


def _pair(group: Group) -> tuple[float, float]:
    return group.settings["filter.sigma_x"], group.settings["filter.sigma_y"]


def _label(group: Group) -> str:
    return ", ".join(map(str, _pair(group)))


def _record(problem: str, group: Group) -> dict[str, Any]:
    sigma_x, sigma_y = _pair(group)
    return {"problem": problem, "N": group.settings["N"], "sigma_x": sigma_x, "sigma_y": sigma_y}


def _write(study: Study, name: str, header: list[str], lines: list[Line], caption: str) -> None:
    study.write(name, [line.record for line in lines], [header, *(line.cells for line in lines)], caption)
