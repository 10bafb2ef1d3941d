"""Simulating again: the targets, `ienks` against its published scores, and which way to spend a simulator's time."""

from typing import NamedTuple

import numpy as np

from ccdm_runner.report.aggregate import Group
from ccdm_runner.report.style import figure, line_style, shared_legend
from studies.common import Study, describe_winner, error_cell, error_columns, paired_difference
from studies.published import compare

ADAPTIVE = "filter=adaptive twin.samples_only=true"
#: Each problem's budget and target.
TARGETS = {
    "system=l96 d=10 N=20": (5, 0.56),
    "system=l96 d=20 N=20": (5, 0.63),
    "experiment=l96_spantini2019 N=40": (10, 0.50),
    "experiment=l96_sakov2008 twin.interval=0.4 N=20": (10, 0.40),
}
IENKS = "filter=ienks filter.iterations=10"
LISTED = {
    "l63_sakov2012": {f"{IENKS} N=10 filter.lag=1 filter.inflation=1.02": 0.31},
    "l96_sakov2008": {f"twin.interval=0.6 {IENKS} N=25 filter.lag=1 filter.inflation=1.2": 0.46},
    "l96_spantini2019": {f"K=300 {IENKS} N=40 filter.lag=2 filter.inflation=1.1": 0.52},
}
# On Lorenz-96, ignoring the data gives an RMSE of 3.6, and a filter that is on track stays well under this.
LOST = 2.0
TUNING_SEEDS = "seed=range(1000,1002)"


class Problem(NamedTuple):
    keys: str
    #: The fewest members. The costs are multiples of it.
    members: int
    inflations: str
    radii: str


PROBLEMS = {
    "the paper's Lorenz-96, d=20": Problem(
        "system=l96 d=20 K=120 burn_in=20", 20, "1.0,1.02,1.05", "2.0,4.0,7.0,12.0,24.0"
    ),
    "l96_spantini2019": Problem("experiment=l96_spantini2019 K=120 burn_in=20", 40, "1.02,1.1,1.2", "2.0,3.0,5.0,8.0"),
}
#: For each multiple of the cost, the (lag, iterations) that `ienks` may choose from. The rest goes into members.
SCHEDULES = {1: [], 2: [(1, 1)], 5: [(1, 2), (2, 2), (4, 1)], 10: [(1, 4), (2, 3), (4, 1)]}


class Point(NamedTuple):
    problem: str
    way: str
    settings: str
    group: Group
    #: What `adaptive` makes of the same cost in one pass.
    more_members: Group

    @property
    def calls(self) -> float:
        return self.group.settings["N"] * (self.group.mean("simulations").value or 1)


def table_simulations(study: Study) -> None:
    _targets(study)
    _equal_costs(study)
    compare(study, "published_ienks", LISTED)


def _equal_costs(study: Study) -> None:
    points = [point for name in PROBLEMS for multiple in SCHEDULES for point in _at_cost(study, name, multiple)]
    header = ["problem", "way", "settings", "calls a cycle"]
    labels = [[point.problem, point.way, point.settings, f"{point.calls:.0f}"] for point in points]
    records, rows = [], []
    for cells, point in zip(labels, points, strict=True):
        gap = paired_difference(point.group, point.more_members, "rmse")
        rows.append([*cells, error_cell(point.group, "rmse"), str(gap)])
        record = dict(zip(header, cells, strict=True)) | error_columns(point.group, "rmse")
        records.append(record | {"less_more_members": gap.value, "less_more_members_se": gap.error})
    caption = (
        "RMSE over cycles 21 to 120, mean ± standard error over seeds 0 to 9. adaptive has samples only. "
        "letkf and ienks know R, and are tuned at each cost against the truth, on seeds 1000 and 1001. "
        "Differences are taken seed by seed, at equal cost."
    )
    study.write("simulator_calls", records, [[*header, "RMSE", "less that with more members"], *rows], caption)
    _draw(study, points)


def _targets(study: Study) -> None:
    header = ["problem", "budget", "used", "RMSE", "target", "worst seed", "cycles lost", "90% coverage"]
    records, rows = [], [header]
    for index, (keys, (budget, target)) in enumerate(TARGETS.items()):
        command = f"{keys} {ADAPTIVE} filter.simulations={budget} seed=paper"
        (group,) = study.means(f"simulations/target_{index}", command).groups
        used, worst, lost = group.mean("simulations").value, max(group.values("rmse")), _share_lost(group)
        coverage = group.mean("coverage90")
        records.append(
            {"problem": keys, "budget": budget, "used": used, **error_columns(group, "rmse"), "target": target}
            | {"worst_seed": worst, "share_lost": lost, "coverage90": coverage.value}
        )
        scores = [error_cell(group, "rmse"), f"{target:.2f}", f"{worst:.3f}", f"{lost:.1%}", str(coverage)]
        rows.append([keys, str(budget), f"{used:.2f}", *scores])
    caption = (
        "adaptive with samples only and a budget of simulations: means ± standard errors over seeds 0 to 9. "
        f"A cycle is lost if its RMSE is over {LOST:g}."
    )
    study.write("simulations", records, rows, caption)


def _share_lost(group: Group) -> float:
    tables = [run.table("metrics") for run in group.runs]
    return float(np.mean([np.mean(np.array(table["rmse"]) > LOST) for table in tables if table is not None]))


def _at_cost(study: Study, name: str, multiple: int) -> list[Point]:
    problem, folder = PROBLEMS[name], f"simulations/{list(PROBLEMS).index(name)}_{multiple}"
    calls = multiple * problem.members

    def ten_seeds(label: str, keys: str) -> Group:
        return study.means(f"{folder}_{label}", f"{problem.keys} {keys} seed=paper").groups[0]

    def reported(way: str, label: str, keys: str, settings: str) -> Point:
        return Point(name, way, settings.replace("filter.", ""), ten_seeds(label, f"{keys} {settings}"), one_pass)

    one_pass = ten_seeds("members", f"{ADAPTIVE} N={calls}")
    members = Point(name, "adaptive, more members", f"N={calls}", one_pass, one_pass)
    again = f"N={problem.members} filter.simulations={multiple}"
    way = "adaptive, more simulations"
    points = [members, reported(way, "again", ADAPTIVE, again) if multiple > 1 else members._replace(way=way)]

    inflations = f"{TUNING_SEEDS} filter.inflation={'1.02,1.1' if study.tiny else problem.inflations}"
    grid = f"{inflations} filter.radius={'4.0' if study.tiny else problem.radii}"
    group, search = study.tuned(f"{folder}_letkf", f"{problem.keys} filter=letkf N={calls}", grid)
    points.append(Point(name, "letkf", f"N={calls} {describe_winner(search)}", group, one_pass))

    tried = {}
    for lag, iterations in SCHEDULES[multiple][: 1 if study.tiny else None]:
        settings = f"N={calls // (1 + lag * iterations)} filter.lag={lag} filter.iterations={iterations}"
        command = f"{problem.keys} filter=ienks {settings} {inflations}"
        for group in study.means(f"{folder}_ienks_{lag}_{iterations}", command).groups:
            tried[f"{settings} filter.inflation={group.settings['filter.inflation']}"] = group.typical("rmse")
    if tried:
        points.append(reported("ienks", "ienks", "filter=ienks", min(tried, key=tried.__getitem__)))
    return points


def _draw(study: Study, points: list[Point]) -> None:
    with figure(study.figure("error_against_calls"), 9, 4) as drawing:
        for axes, (name, problem) in zip(drawing.subplots(1, len(PROBLEMS)), PROBLEMS.items(), strict=True):
            for index, way in enumerate(dict.fromkeys(point.way for point in points)):
                own = [point for point in points if (point.problem, point.way) == (name, way)]
                errors, bars = np.array([point.group.with_error("rmse") for point in own], dtype=float).T
                axes.errorbar([point.calls for point in own], errors, bars, capsize=2, label=way, **line_style(index))
            axes.set(title=name, xscale="log", yscale="log", xlabel="simulator calls a cycle", ylabel="RMSE")
            calls = [multiple * problem.members for multiple in SCHEDULES]
            low, high = axes.get_ylim()
            levels = [level for level in (0.3, 0.4, 0.5, 0.6, 0.8, 1, 1.5, 2, 3, 4) if low <= level <= high]
            axes.set_xticks(calls, map(str, calls))
            axes.set_yticks(levels, map(str, levels))
            axes.minorticks_off()
        shared_legend(drawing, columns=4)
