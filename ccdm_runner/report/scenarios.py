"""The forecasts of a sweep's scenarios, side by side. They share their data, and so their scores."""

from pathlib import Path

import pandas as pd

from ccdm_runner.report.aggregate import Means
from ccdm_runner.report.formats import TextTable
from ccdm_runner.report.last_estimate import last_states
from ccdm_runner.store.run_folder import StoredRun

MOST_STATES, MOST_DRAWN = 4, 10


def scenarios_in(means: Means) -> dict[str, StoredRun]:
    """By what sets it apart, a run of each configuration. There are none unless the sweep is one of scenarios."""
    keys = [key for key in means.keys if len({means.shown(group, key) for group in means.groups}) > 1]
    if not ("inputs" in keys or any(group.settings.get("posterior") for group in means.groups)):
        return {}
    found = {}
    for group in means.groups if keys else ():
        if run := next((run for run in group.runs if run.status == "ok" and run.writes("forecast.csv")), None):
            found[" ".join(f"{key}={means.shown(group, key)}" for key in keys)] = run
    return {name: run for name, run in found.items() if last_states(run.folder / "forecast.csv")}


def scenario_table(scenarios: dict[str, StoredRun]) -> TextTable:
    """The first states at the end of each forecast."""
    rows = [
        [name, *state]
        for name, run in scenarios.items()
        for state in last_states(run.folder / "forecast.csv")[:MOST_STATES]
    ]
    return [["scenario", "time", "state", "mean", "sd", "q05", "q95"], *rows]


def draw_scenarios(scenarios: dict[str, StoredRun], path: Path) -> None:
    from ccdm_runner.report.overview import stored_table
    from ccdm_runner.report.style import figure, line_style, shared_legend

    tables: dict[str, pd.DataFrame] = {
        name: stored_table(run, "forecast") for name, run in list(scenarios.items())[:MOST_DRAWN]
    }
    states = [state.name for state in last_states(next(iter(scenarios.values())).folder / "forecast.csv")[:MOST_STATES]]
    with figure(path, 9, 1.3 + 2 * len(states)) as drawing:
        for state, axes in zip(states, drawing.subplots(len(states), sharex=True, squeeze=False).flat, strict=True):
            for index, (name, table) in enumerate(tables.items()):
                if f"{state}_mean" in table:
                    style, band = line_style(index), (table[f"{state}_q05"], table[f"{state}_q95"])
                    axes.fill_between(table["time"], *band, color=style["color"], alpha=0.2, linewidth=0)
                    axes.plot(table["time"], table[f"{state}_mean"], markevery=[-1], label=name[-60:], **style)
            axes.set_ylabel(state)
        axes.set_xlabel(table.attrs.get("time_label", "time"))
        part = f" ({len(tables)} of {len(scenarios)})" * (len(tables) < len(scenarios))
        drawing.suptitle(f"Each scenario's forecast, with its 90% interval{part}")
        shared_legend(drawing, 2)
