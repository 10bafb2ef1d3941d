"""The figures of the fair comparison."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from ccdm_runner.report.aggregate import Group
from ccdm_runner.report.style import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, figure
from ccdm_runner.store.files import read_records
from studies.common import metric_of

#: Each filter's groups, one for each N.
Curves = dict[str, list[Group]]

TITLES = {"l96_d10": "Lorenz-96, 10 states", "l96_d20": "Lorenz-96, 20 states", "l63": "Lorenz-63"}
ERRORS = {"rmse": "RMSE of the mean", "w2": "W2 distance from the posterior"}
#: Each curve's label and colour, and the filters of which it shows the best.
SHOWN = {
    "adaptive": (BLUE, ["adaptive"]),
    "ccdm": (VERMILION, ["ccdm"]),
    "ccdm local": (PURPLE, ["ccdm local"]),
    "better of ensf\nand enff": (SKY, ["ensf", "enff"]),
    "best tuned\nKalman filter": (GREEN, ["perturbed_enkf", "etkf", "letkf"]),
    "tuned particle\nfilter": (ORANGE, ["regularised_pf"]),
    "no data": ("#777777", ["climatology"]),
}
# In shares of a panel's height: the room that a label of two lines needs.
LABEL_GAP = 0.085
HISTOGRAMS_PER_ROW = 5


def draw_against_size(path: Path, curves: dict[str, Curves]) -> None:
    with figure(path, 10.5, 3.9) as drawing:
        for axes, (problem, named) in zip(drawing.subplots(1, 3), curves.items(), strict=True):
            metric, ends = metric_of(problem), {}
            sizes = [group.settings["N"] for group in named["adaptive"]]
            for label, (colour, filters) in SHOWN.items():
                by_size = zip(*(named[name] for name in filters), strict=True)
                best = [min(groups, key=lambda group: group.typical(metric)) for groups in by_size]
                values = [group.typical(metric) for group in best]
                errors = [group.with_error(metric).error or 0 for group in best]
                axes.errorbar(sizes, values, errors, color=colour, marker="o", markersize=3, capsize=2)
                ends[label] = values[-1]
            axes.set(title=TITLES[problem], xscale="log", yscale="log", xlabel="members", ylabel=ERRORS[metric])
            axes.set_xticks(sizes, map(str, sizes))
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            for axis in axes.xaxis, axes.yaxis:
                axis.set_minor_locator(NullLocator())
            _label_ends(axes, ends)


def _label_ends(axes: Axes, ends: dict[str, float]) -> None:
    """Name each curve at its right end, moved up where it would touch the label below."""
    low, high = np.log(axes.get_ylim())
    height = -LABEL_GAP
    for label, value in sorted(ends.items(), key=lambda item: item[1]):
        height = max((np.log(value) - low) / (high - low), height + LABEL_GAP)
        axes.text(1.01, height, label, color=SHOWN[label][0], transform=axes.transAxes, va="center")


def draw_rank_histograms(path: Path, curves: Curves) -> None:
    with figure(path, 10, 6.2) as drawing:
        for index, (name, groups) in enumerate(curves.items(), start=1):
            axes = drawing.add_subplot(math.ceil(len(curves) / HISTOGRAMS_PER_ROW), HISTOGRAMS_PER_ROW, index)
            group = groups[len(groups) // 2]
            counts = np.sum(
                [[row["count"] for row in read_records(run.folder / "ranks.csv")] for run in group.runs], axis=0
            )
            axes.bar(np.arange(1, 11), counts / counts.sum(), color=BLUE)
            axes.axhline(0.1, color="black", linestyle="--", linewidth=0.8)
            axes.set_title(name)
        drawing.supxlabel(
            f"decile of the truth's rank among the members (Lorenz-96, d=20, N={group.settings['N']}); "
            "flat is calibrated"
        )
        drawing.supylabel("share")
