"""The figure of a fit's residuals, with a row of four panels for each observed column."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccdm_runner.arrays import Array
from ccdm_runner.report.style import BLUE, VERMILION, figure

#: More columns than this would make the panels too small to read.
MOST_COLUMNS = 6
# A right model's residuals lie within this 19 times in 20.
USUAL_LIMIT = 1.96


class ResidualPanels(NamedTuple):
    name: str
    #: For each value: its time as the user gave it, the fitted value, and the residual as a normal score.
    times: Any
    fitted: Array
    scores: Array
    #: At the lags 1, 2, ...
    correlations: Array
    #: How the residuals contradict the model, or an empty string.
    remark: str


def draw_residuals(columns: Sequence[ResidualPanels], path: Path | None) -> Figure:
    from scipy.special import ndtri

    with figure(path, 11, 0.5 + 2.3 * len(columns)) as drawing:
        drawing.suptitle("Residuals, in deviations of the noise. If the model is right, most lie within the grey bands")
        for row, column in zip(drawing.subfigures(len(columns), squeeze=False)[:, 0], columns, strict=True):
            in_time, by_value, by_lag, quantiles = row.subplots(1, 4)
            title = f"{column.name}: {column.remark}" if column.remark else column.name
            row.suptitle(title, x=0.01, ha="left", color=VERMILION if column.remark else "black")
            count = len(column.scores)
            size = float(np.clip(900 / max(count, 1), 1.5, 12))
            for axes, along, label in (in_time, column.times, "time"), (by_value, column.fitted, "fitted value"):
                _band(axes, USUAL_LIMIT)
                axes.scatter(along, column.scores, size, color=BLUE, linewidths=0)
                axes.set(xlabel=label, ylabel="residual")
            _band(by_lag, min(USUAL_LIMIT / np.sqrt(max(count, 1)), 1))
            by_lag.bar(np.arange(len(column.correlations)) + 1, column.correlations, 0.6, color=BLUE)
            by_lag.set(xlabel="lag, in values", ylabel="autocorrelation", ylim=(-1, 1))
            by_lag.locator_params("x", integer=True)
            quantiles.axline((0, 0), slope=1, color="grey", linewidth=0.8)
            expected = ndtri((np.arange(count) + 0.5) / max(count, 1))
            quantiles.scatter(expected, np.sort(column.scores), size, color=BLUE, linewidths=0)
            quantiles.set(xlabel="Gaussian quantile", ylabel="sorted residual")
    return drawing


def _band(axes: Axes, limit: float) -> None:
    axes.axhspan(-limit, limit, color="0.92", zorder=0)
    axes.axhline(0, color="grey", linewidth=0.8, zorder=0.5)
