"""One run at a glance: the estimate, the data against their forecast, and the errors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccdm_runner.data.replicates import LATER_REPLICATE
from ccdm_runner.report import maps
from ccdm_runner.report.style import BLUE, GREEN, ORANGE, PURPLE, VERMILION, figure, shared_legend
from ccdm_runner.store.run_folder import GROWING_FIELDS, StoredRun

MOST_STATES = 4
MOST_OBSERVED = 2
MOST_SERIES, SERIES_IN_A_ROW = 12, 4
ERRORS = {"rmse": ("RMSE", VERMILION, "-"), "spread": ("spread", BLUE, "--"), "w2": ("W2", PURPLE, ":")}
#: By the side on which a value is censored. Its marker is at the limit, and points to where the value lies.
DATA_MARKERS: dict[int, dict[str, Any]] = {
    0: {"marker": ".", "markersize": 3, "label": "data"},
    -1: {"marker": "v", "markersize": 4.5, "fillstyle": "none", "label": "below this limit"},
    1: {"marker": "^", "markersize": 4.5, "fillstyle": "none", "label": "above this limit"},
}


@dataclass(frozen=True)
class Tables:
    """Those of a run's folder, under their names there, with times that Matplotlib can draw."""

    metrics: pd.DataFrame
    estimate: pd.DataFrame
    predicted: pd.DataFrame
    smoothed: pd.DataFrame | None
    forecast: pd.DataFrame | None
    forecast_predicted: pd.DataFrame | None


def can_draw_overview(run: StoredRun) -> bool:
    tables = (run.folder / run.file_for(f"{name}.csv") for name in ("metrics", "estimate", "predicted"))
    return bool(run.summary and run.summary["cycles"]) and all(path.is_file() for path in tables)


def draw_overview(run: StoredRun, path: Path) -> None:
    summary, settings = run.summary or {}, run.settings
    subject = short_name(settings["model"]) if settings["model"] else summary["system"]
    subject += f" on {Path(settings['data']).name}" if settings["data"] else ""
    title = title_of(subject, summary["filter"], summary["N"], summary["seed"], run.status)
    if run.is_gridded:
        estimate, predicted = (maps.opened(run.folder / name) for name in GROWING_FIELDS)
        with estimate, predicted:
            draw_fields(estimate, predicted, stored_table(run, "metrics"), title, path)
    else:
        draw_series(Tables(*(stored_table(run, table.name) for table in fields(Tables))), title, path)


def short_name(model_file: str) -> str:
    """Many a model's file is called model.py, and only its folder tells which it is."""
    path = Path(model_file)
    return f"{path.parent.name}/{path.name}".lstrip("/") if path.name == "model.py" else path.name


def title_of(subject: str | None, filter: str, n: int, seed: int, status: str) -> str:
    return f"{subject}: " * bool(subject) + f"{filter}, N={n}, seed {seed}" + f", {status}" * (status != "ok")


def draw_fields(estimate: Any, predicted: Any, metrics: pd.DataFrame, title: str, path: Path | None) -> Figure:
    """`estimate` and `predicted` are Datasets in the form of a run's NetCDF files."""
    heights = [maps.ROW_INCHES * maps.row_count(estimate)] + [1.8] * bool(_known_errors(metrics))
    with figure(path, 12, 0.8 + sum(heights)) as drawing:
        rows = drawing.add_gridspec(len(heights), height_ratios=heights)
        maps.draw_maps(drawing.add_subfigure(rows[0]), estimate, predicted)
        if _known_errors(metrics):
            _errors(drawing.add_subfigure(rows[1]).subplots(), metrics)
            shared_legend(drawing, 4)
        drawing.suptitle(title)
    return drawing


def draw_series(tables: Tables, title: str, path: Path | None) -> Figure:
    estimate, predicted, errors = tables.estimate, tables.predicted, _known_errors(tables.metrics)
    states, is_twin = _names(estimate), "rmse" in errors
    # A trajectory with hundreds of turns is unreadable, so a twin of many states shows fewer of them.
    shown_states = states[: 2 if is_twin and len(states) > MOST_STATES else MOST_STATES]
    shown_observed = _names(predicted)[: 1 if is_twin else MOST_OBSERVED]
    rows = len(shown_states) + len(shown_observed) + bool(errors)
    with figure(path, 9, 0.9 + 1.6 * rows) as drawing:
        panels = iter(drawing.subplots(rows, sharex=True, squeeze=False).flat)
        for name in shown_states:
            axes = next(panels)
            _band(axes, estimate, name, BLUE, "estimate, 90% interval")
            _band(axes, tables.smoothed, name, VERMILION, "smoothed, from all the data")
            _band(axes, tables.forecast, name, ORANGE, "past the data")
            if f"{name}_true" in estimate:
                axes.plot(estimate["time"], estimate[f"{name}_true"], "k--", linewidth=0.9, label="truth")
        for name in shown_observed:
            axes = next(panels)
            _band(axes, predicted, name, GREEN, "forecast of the data, 90% interval")
            _band(axes, tables.forecast_predicted, name, ORANGE, "past the data")
            _data(axes, predicted, name)
            _scale_past_first_forecast(axes, predicted, tables.forecast_predicted, name)
            axes.set_ylabel(name + ", observed" * (name in states))
        if errors:
            _errors(next(panels), tables.metrics)
        drawing.axes[-1].set_xlabel(_time_label(tables.metrics))
        if pd.api.types.is_numeric_dtype(times := estimate["time"]) and not (times % 1).any():
            # Years and cycles get no ticks at halves.
            drawing.axes[-1].locator_params("x", integer=True, steps=[1, 2, 5, 10])

        part = f" ({len(shown_states)} of {len(states)} states)" if len(states) > len(shown_states) else ""
        drawing.suptitle(title + part)
        shared_legend(drawing, 4)
    return drawing


def draw_each_series(
    predicted: Mapping[str, tuple[pd.DataFrame, pd.DataFrame | None]], title: str, path: Path | None
) -> Figure:
    """The data against their forecast. `predicted` has each series' table, and that for the times past its data."""
    names, columns = _names(next(iter(predicted.values()))[0])[:MOST_OBSERVED], min(len(predicted), SERIES_IN_A_ROW)
    rows = math.ceil(len(predicted) / columns) * len(names)
    with figure(path, max(7, 2.8 * columns), 0.9 + 2 * rows) as drawing:
        grid = drawing.add_gridspec(rows, columns)
        for place, (heading, (table, future)) in enumerate(predicted.items()):
            for offset, name in enumerate(names):
                axes = drawing.add_subplot(grid[place // columns * len(names) + offset, place % columns])
                _band(axes, table, name, GREEN, "forecast of the data, 90% interval")
                _band(axes, future, name, ORANGE, "past the data")
                _data(axes, table, name)
                _scale_past_first_forecast(axes, table, future, name)
                axes.set(title="" if offset else heading[:40], xlabel=_time_label(table) * (name == names[-1]))
        drawing.suptitle(title)
        shared_legend(drawing, 4)
    return drawing


def by_cycle(table: pd.DataFrame) -> pd.DataFrame:
    """For a climate model's calendar: Matplotlib has no 30 February."""
    table["time"] = table["k"]
    table.attrs["time_label"] = "cycle"
    return table


def _time_label(table: pd.DataFrame) -> str:
    return table.attrs.get("time_label", "time")


def stored_table(run: StoredRun, name: str) -> Any:
    """A table with its times, or None. Without `smooth`, a smoothed.csv is the user's own."""
    if (name == "smoothed" and not run.settings["smooth"]) or (table := run.table(name)) is None:
        return None
    return by_cycle(table) if "calendar" in run.config["fingerprints"] else with_dates(table)


def with_dates(table: pd.DataFrame) -> pd.DataFrame:
    if not pd.api.types.is_numeric_dtype(table["time"]):
        table["time"] = pd.to_datetime(table["time"], format="ISO8601")
    return table


def _names(table: pd.DataFrame) -> list[str]:
    """Replicates have no panels of their own."""
    names = [column.removesuffix("_q05") for column in table.columns if column.endswith("_q05")]
    return [name for name in names if not ((later := LATER_REPLICATE.fullmatch(name)) and later[1] in names)]


def _measurements(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """A row for each value of this name, replicates included."""
    parts, kinds = [], ("observed", "set_aside", "censored")
    for column in (column.removesuffix("_observed") for column in table.columns if column.endswith("_observed")):
        if column == name or ((later := LATER_REPLICATE.fullmatch(column)) and later[1] == name):
            parts.append(
                pd.DataFrame({"time": table["time"]} | {one: table.get(f"{column}_{one}", 0) for one in kinds})
            )
    return pd.concat(parts, ignore_index=True).dropna(subset="observed").fillna({"censored": 0})


def _band(axes: Axes, table: pd.DataFrame | None, name: str, colour: str, label: str) -> None:
    if table is not None:
        axes.fill_between(
            table["time"], table[f"{name}_q05"], table[f"{name}_q95"], color=colour, alpha=0.25, linewidth=0
        )
        marker = "." if len(table) == 1 else ""
        axes.plot(table["time"], table[f"{name}_mean"], color=colour, marker=marker, linewidth=1.2, label=label)
        axes.set_ylabel(name)


def _data(axes: Axes, table: pd.DataFrame, name: str) -> None:
    table = _measurements(table, name)
    aside = table["set_aside"] > 0
    for side, style in DATA_MARKERS.items():
        if len(shown := table[~aside & (table["censored"] == side)]):
            axes.plot(shown["time"], shown["observed"], color="k", linestyle="", **style)
    if aside.any():
        # At the panel's edge: their own values would flatten everything else.
        edge = axes.get_xaxis_transform()
        axes.plot(table["time"][aside], [0.05] * aside.sum(), "x", color=VERMILION, transform=edge, label="set aside")


def _scale_past_first_forecast(axes: Axes, table: pd.DataFrame, future: pd.DataFrame | None, name: str) -> None:
    """That forecast comes from `initial` alone, and a vague start would flatten the whole panel."""
    bands = pd.concat([table.iloc[1:], future])
    data = _measurements(table, name).query("set_aside == 0")["observed"]
    shown = pd.concat([bands[f"{name}_q05"], bands[f"{name}_q95"], data])
    if len(bands) and (margin := 0.05 * (shown.max() - shown.min())) > 0:
        axes.set_ylim(shown.min() - margin, shown.max() + margin)


def _known_errors(metrics: pd.DataFrame) -> dict[str, tuple[str, str, str]]:
    """Those against the truth if there is one, else that of the forecasts, which needs data."""
    known = set(metrics.dropna(axis="columns", how="all"))
    wanted = ERRORS if "rmse" in known else {"forecast_crps": ("forecast's error (CRPS)", PURPLE, "-")}
    return {column: style for column, style in wanted.items() if column in known}


def _errors(axes: Axes, metrics: pd.DataFrame) -> None:
    for column, (label, colour, dashes) in _known_errors(metrics).items():
        known = metrics[column].notna()
        axes.plot(metrics["time"][known], metrics[column][known], dashes, color=colour, linewidth=1, label=label)
    axes.set(xlabel=_time_label(metrics), ylabel="error", ylim=(0, None))
