"""`make table-dimension`: the error against N for 5 to 1000 states, and the N that each filter needs."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import FixedLocator, NullLocator, StrMethodFormatter

from ccdm_runner.report.style import figure, line_style, shared_legend
from studies.common import Study
from studies.dimension_problems import FILTERS, MOST_SEARCHED_MEMBERS, SEARCHED_STATES, LinearUpdate, Lorenz96, Measured

DIMENSIONS = (5, 10, 20, 100, 1000)
SIZES = (10, 30, 100, 300, 1000, 3000, 10_000)
# These two limits keep the study short. Only the cheap filters without localisation go on to more members.
MOST_NUMBERS, MOST_MEMBERS = 100_000, 300
UNLOCALISED = ("ccdm", "sir")
ERROR_TICKS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.7, 1, 1.5, 2, 3, 5)

Problem = Lorenz96 | LinearUpdate
#: By N, in rising order.
Curve = dict[int, Measured]
#: By filter and d.
Curves = dict[str, dict[int, Curve]]


class Needed(NamedTuple):
    """The smallest N that reaches an error. `bound` is "≤" or ">" where that lies outside the sizes tried."""

    size: float
    bound: str = ""

    def __str__(self) -> str:
        return f"{self.bound} {float(f'{self.size:.2g}'):.0f}".strip()


def table_dimension(study: Study) -> None:
    dimensions = DIMENSIONS[:2] if study.tiny else DIMENSIONS
    found: dict[Problem, Curves] = {
        problem: {name: {d: _curve(problem, name, d) for d in dimensions} for name in FILTERS}
        for problem in (Lorenz96(study), LinearUpdate(study))
    }
    _write_errors(study, found)
    _write_needed(study, found, dimensions)
    _draw(study.figure("dimension"), found, dimensions)


def needed_size(errors: Mapping[int, float], target: float) -> Needed:
    """Where the errors at rising sizes first reach the target, by interpolating their logarithms."""
    sizes = list(errors)
    first = next((index for index, n in enumerate(sizes) if errors[n] <= target), None)
    if first is None:
        return Needed(sizes[-1], ">")
    if first == 0:
        return Needed(sizes[0], "≤")
    fewer, more = sizes[first - 1], sizes[first]
    if math.isinf(errors[fewer]):
        return Needed(more, "≤")
    share = math.log(errors[fewer] / target) / math.log(errors[fewer] / errors[more])
    return Needed(fewer * (more / fewer) ** share)


def growth(needed: Mapping[int, Needed]) -> str:
    """The power of d that fits the sizes which were bracketed, and the range of d that it describes.

    It is empty if the target was missed within that range, since no power describes that.
    """
    known = {d: size for d, (size, bound) in needed.items() if not bound}
    missed = [d for d, (_, bound) in needed.items() if bound == ">"]
    if len(known) < 2 or any(d < max(known) for d in missed):
        return ""
    power = np.polyfit(np.log(list(known)), np.log(list(known.values())), 1)[0]
    return f"d^{round(power, 1) + 0:.1f}, for d from {min(known)} to {max(known)}"


def _curve(problem: Problem, name: str, d: int) -> Curve:
    sizes = [n for n in SIZES if n * d <= MOST_NUMBERS and (n <= MOST_MEMBERS or name in UNLOCALISED)]
    return {n: problem.measured(name, d, n) for n in (sizes[:1] if problem.study.tiny else sizes)}


def _errors(curve: Curve) -> dict[int, float]:
    return {n: math.inf if error.value is None else error.value for n, (error, *_) in curve.items()}


def _write_errors(study: Study, found: dict[Problem, Curves]) -> None:
    records, rows = [], [["problem", "filter", "d", *(f"N={n}" for n in SIZES)]]
    for problem, curves in found.items():
        for name, by_dimension in curves.items():
            for d, curve in by_dimension.items():
                rows.append([problem.title, name, str(d), *(_cell(curve[n]) if n in curve else "" for n in SIZES)])
                records += [
                    {"problem": problem.title, "filter": name, "d": d, "N": n, "error": error.value}
                    | {"error_se": error.error, "seeds": seeds, "diverged": diverged, "settings": settings}
                    for n, (error, seeds, diverged, settings) in curve.items()
                ]
    caption = (
        "Means ± standard errors over seeds from 0. Lorenz-96 is the paper's, and its error is the RMSE of cycles 41 "
        f"to 100, with four seeds, or three from d={SEARCHED_STATES} on. The error of the linear update is the miss, "
        "the RMS distance of the mean from the exact one in posterior standard deviations, with ten seeds. Both "
        "kinds of ccdm have automatic bandwidths, and adaptive has h, R and coordinates. The settings of ccdm local, "
        f"ensf, enff and letkf were searched on seeds 1000 and 1001 at d={SEARCHED_STATES}, for each N up to "
        f"{MOST_SEARCHED_MEMBERS}, and are in the CSV file. Empty cells were not run."
    )
    study.write("dimension", records, rows, caption)


def _cell(measured: Measured) -> str:
    return f"median {measured.error} ({measured.diverged} diverged)" if measured.diverged else str(measured.error)


def _write_needed(study: Study, found: dict[Problem, Curves], dimensions: tuple[int, ...]) -> None:
    records, rows = [], [["problem", "to reach", "filter", *(f"d={d}" for d in dimensions), "N grows as"]]
    for problem, curves in found.items():
        for name, by_dimension in curves.items():
            needed = {d: needed_size(_errors(curve), problem.target) for d, curve in by_dimension.items()}
            target = f"{problem.measure} {problem.target:g}"
            rows.append([problem.title, target, name, *map(str, needed.values()), growth(needed)])
            records += [
                {"problem": problem.title, "target": problem.target, "filter": name, "d": d, "N": size, "bound": bound}
                for d, (size, bound) in needed.items()
            ]
    caption = (
        "The smallest N whose mean error reaches the target, interpolated in logarithms between the sizes of the "
        "table of errors. Where the error falls slowly with N, a small change in it moves this N far. With ≤ the "
        "fewest members tried were enough, and with > the most were not. The growth is fitted to the other cells."
    )
    study.write("dimension_needed", records, rows, caption)


def _draw(path: Path, found: dict[Problem, Curves], dimensions: tuple[int, ...]) -> None:
    with figure(path, 11, 6.4) as drawing:
        panels = drawing.subplots(len(found), len(dimensions), sharex=True, sharey="row")
        for row, (problem, curves) in zip(panels, found.items(), strict=True):
            for axes, d in zip(row, dimensions, strict=True):
                axes.axhline(problem.target, color="#777777", linewidth=0.8, label="target")
                for index, (name, by_dimension) in enumerate(curves.items()):
                    errors = _errors(by_dimension[d])
                    bars = [measured.error.error or 0 for measured in by_dimension[d].values()]
                    axes.errorbar(list(errors), list(errors.values()), bars, label=name, ms=3.5, **line_style(index))
                axes.set(title=f"{problem.title}, d={d}", xscale="log", yscale="log")
                axes.yaxis.set_major_locator(FixedLocator(ERROR_TICKS))
                for axis in axes.xaxis, axes.yaxis:
                    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
                    axis.set_minor_locator(NullLocator())
            row[0].set_ylabel(problem.measure)
        for axes in panels[-1]:
            axes.set_xlabel("members")
        shared_legend(drawing, columns=len(FILTERS) + 1)
