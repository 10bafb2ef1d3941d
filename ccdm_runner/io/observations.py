"""Reads a file of observations as people save them."""

import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ccdm_runner.checks import require_choice, suggestion
from ccdm_runner.errors import InputError
from ccdm_runner.io.cells import read_cells
from ccdm_runner.io.layout import Table, find_table
from ccdm_runner.io.values import Column, compact_dates, decimal_sign, numbers, parse_dates

if TYPE_CHECKING:
    import pandas as pd

TIME_NAME = re.compile(
    r"(t|time|times|date|datetime|date_time|timestamp|year|month|week|day|days|hour|hours|step|datum|zeit|jahr)"
    r"(_(s|ms|min|h|d|sec|seconds|hours|days|utc)| *[(\[].*)?",
    re.IGNORECASE,
)
INDEX_NAMES = ("", "unnamed: 0", "index", "row", "x", "k")


def read_observations(
    path: str | os.PathLike[str],
    time: str | None = None,
    columns: str | Sequence[str] | None = None,
    *,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """A table for `assimilate`: a column for each observed quantity, indexed and sorted by time.

    Args:
        path: a CSV, text or .xlsx file.
        time: the time column's name or position, or "none". By default it is found by its name or its
            dates, and without one the times are 1...K.
        columns: the observed columns, by name or position. By default all others, a row index aside.
        dates: "dmy", "mdy" or a strptime format, where the dates do not settle it.
        decimal: "." or ",", where the numbers do not settle it.
        encoding: a text file's encoding, if it is not UTF-8, UTF-16 or Windows-1252.
        sheet: a workbook's sheet, if several hold numbers.
    """
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    if dates is not None and "%" not in dates:
        require_choice("dates", dates, ("dmy", "mdy"))
    cells = read_cells(Path(path), encoding, sheet, decimal)
    table = find_table(Path(path), cells.lines)
    if cells.separator == "," and table.has_header and decimal is None:
        _refuse_split_decimals(table)
    clock, others = _time_column(table, time)
    observed = _observed_columns(table, others, columns)
    if clock is None and table.empty and len(table.columns) == 1:
        cells.notes.append("empty lines were passed over (write NA for a missing value)")

    dated = clock is not None and (clock.holds_dates or compact_dates(clock) or "%" in (dates or ""))
    decimal = decimal or decimal_sign([*observed, *([clock] if clock and not dated else [])], cells.separator)
    values = {
        column.name or f"y{index}": numbers(column, decimal) for index, column in enumerate(observed, 1)
    }
    times = _times(clock, dated, dates, decimal) if clock else range(1, len(observed[0].cells) + 1)

    import pandas as pd

    frame = pd.DataFrame(
        values, index=pd.Index(times, name=clock and (clock.name or "time")), dtype=float
    ).sort_index()
    skipped = (
        [f"{len(table.skipped)} line(s) of text were skipped, from line {table.skipped[0]}"]
        if table.skipped
        else []
    )
    frame.attrs = {"path": str(path), "notes": [*cells.notes, *skipped]}
    return frame


def describe(frame: "pd.DataFrame") -> str:
    """What `read_observations` read."""
    first, last = (str(moment).removesuffix(" 00:00:00") for moment in frame.index[[0, -1]])
    names = ", ".join(frame.columns[:12]) + (", ..." if frame.shape[1] > 12 else "")
    lines = [
        f"Read {len(frame)} rows from {frame.attrs['path']}",
        f"time column: {frame.index.name or 'none, so the rows are counted'} ({first} to {last})",
        f"observed columns: {names}",
        f"missing values: {frame.isna().to_numpy().sum()}",
    ]
    return "\n  ".join(lines + frame.attrs["notes"])


def _refuse_split_decimals(table: Table) -> None:
    """One name over rows such as 1,5 is either R's table with row names, or decimal commas."""
    first = table.columns[0]
    if len(table.columns) == 2 and not first.name and not _counts_rows(first) and not first.holds_dates:
        raise first.error(
            0, "this column has no name. If the comma is a decimal sign, set decimal=, and otherwise name it."
        )


def _counts_rows(column: Column) -> bool:
    counts = sorted(int(cell) if cell.isdecimal() else -1 for cell in column.cells)
    return counts[0] in (0, 1) and counts == list(range(counts[0], counts[0] + len(counts)))


def _named(table: Table, key: str, wanted: object) -> Column:
    def plain(name: object) -> str:
        return " ".join(str(name).split()).casefold()

    for matches in (
        [column for column in table.columns if column.name == wanted],
        [column for column in table.columns if plain(column.name) == plain(wanted)],
        [column for column in table.columns if str(column.position) == str(wanted)],
    ):
        if matches:
            return matches[0]
    names = [column.name or str(column.position) for column in table.columns]
    raise InputError(
        f"{table.columns[0].path} has no column {wanted} (from {key}=).{suggestion(wanted, names)}\n"
        f"Its columns: {', '.join(names[:30])}."
    )


def _time_column(table: Table, time: str | None) -> tuple[Column | None, list[Column]]:
    """The time column, and the columns that are not part of it."""
    if time is not None:
        found = [] if time == "none" else [_named(table, "time", time)]
    else:
        found = [
            column
            for column in table.columns
            if column.holds_dates or (column.position == 1 and compact_dates(column))
        ]
        # A lone t may be the time, but beside another candidate it is likelier a temperature.
        named = [column for column in table.columns if TIME_NAME.fullmatch(column.name)]
        found = (
            found
            or [column for column in named if len(column.name) > 1]
            or named[: len(table.columns) - 1][:1]
        )
        if len(found) > 1:
            raise InputError(
                f"{found[0].path}: both {found[0].name} and {found[1].name} could be the time.\n"
                "Name one with time=NAME, and the observed ones with columns=[a,b]."
            )
    others = [column for column in table.columns if column not in found]
    hours = [
        column
        for column in others
        if all(re.fullmatch(r"\d\d?:\d\d(:[\d.]+)?", cell) for cell in column.cells)
    ]
    if found and hours and found[0].holds_dates:
        joined = [
            f"{day.removesuffix(' 00:00:00')} {'0' * (hour[1] == ':')}{hour}"
            for day, hour in zip(found[0].cells, hours[0].cells, strict=True)
        ]
        return dataclasses.replace(found[0], cells=joined), [
            column for column in others if column is not hours[0]
        ]
    return (found[0] if found else None), others


def _observed_columns(table: Table, others: list[Column], wanted: str | Sequence[str] | None) -> list[Column]:
    if wanted is not None:
        observed = [
            _named(table, "columns", name) for name in ([wanted] if isinstance(wanted, str) else wanted)
        ]
    else:
        first = table.columns[0]
        is_index = table.has_header and (
            not first.name or (first.name.lower() in INDEX_NAMES and _counts_rows(first))
        )
        observed = [column for column in others if not (is_index and column is first and len(others) > 1)]
    if not observed:
        raise InputError(
            f"{table.columns[0].path} has no observed column besides the time. If that is one, set time=none."
        )
    names = [column.name for column in observed if column.name]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{observed[0].path} has two observed columns named {repeated[0]}. Rename one.")
    return observed


def _times(clock: Column, dated: bool, dates: str | None, decimal: str) -> list[Any]:
    times: list[Any] = parse_dates(clock, dates) if dated else numbers(clock, decimal)
    first_row: dict[Any, int] = {}
    for row, moment in enumerate(times):
        if moment != moment:
            raise clock.error(row, "the time is missing, and every row needs one.")
        if (earlier := first_row.setdefault(moment, row)) != row:
            raise clock.error(
                row, f"the time {clock.cells[row]} is repeated from line {clock.lines[earlier]}."
            )
    return (
        [int(moment) for moment in times]
        if not dated and all(moment.is_integer() for moment in times)
        else times
    )
