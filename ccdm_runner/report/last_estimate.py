"""The last row of a run's estimate or forecast, in words."""

import collections
import csv
from pathlib import Path
from typing import NamedTuple

from ccdm_runner.report.digits import to_deviation
from ccdm_runner.report.formats import one_line
from ccdm_runner.store.files import plain_text


class LastState(NamedTuple):
    """Each number has the digits that the deviation calls for."""

    time: str
    name: str
    mean: str
    sd: str
    q05: str
    q95: str


def last_states(path: Path) -> list[LastState]:
    """From a table in the form of `estimate.csv`. There are none if it is gone, or has been edited beyond reading."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            (written,) = collections.deque(csv.DictReader(file), maxlen=1)
        row = {plain_text(column): cell for column, cell in written.items() if column}
        return [_state(row, column.removesuffix("_q05")) for column in row if column.endswith("_q05")]
    except (OSError, KeyError, TypeError, ValueError, csv.Error):
        return []


def _state(row: dict[str, str], name: str) -> LastState:
    numbers = [float(row[f"{name}_{end}"]) for end in ("mean", "sd", "q05", "q95")]
    return LastState(row["time"], name, *(to_deviation(number, numbers[1]) for number in numbers))


def last_estimate(path: Path, kind: str = "estimate") -> list[str]:
    """A heading and a line for each state, or no lines."""
    states = last_states(path)
    lines = [f"  {one_line(one.name)}: {one.mean} ± {one.sd}, 90% interval {one.q05} to {one.q95}" for one in states]
    return [f"{kind} at time {states[0].time}:", *lines] if states else []
