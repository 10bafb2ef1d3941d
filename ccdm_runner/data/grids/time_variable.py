"""Finds the variable of a Dataset that holds its times."""

import re
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.data.calendars import are_calendar_dates
from ccdm_runner.data.sheets.cells import Column, Source
from ccdm_runner.data.sheets.dates import is_date
from ccdm_runner.data.sheets.kinds import is_time_name

SINCE = re.compile(r"\s*(\w+?)\s+(?:since|(?:after|from|ref|@)(?=\s+\d[-/\d]{4}))\s+(.*?)\s*$", re.IGNORECASE)

#: The dates themselves as numbers: `day as %Y%m%d.%f`, as cdo writes, or `YYYYMMDDHH`.
ABSOLUTE = re.compile(r"(?:\w+ as %Y|yyyy(?=mm))(%m|mm)?(%d|dd)?(%H|hh)?(%M|mm)?(%S|ss)?(?:\.%?[fd]+)?", re.IGNORECASE)


def time_name(dataset: Any) -> str | None:
    """The variable or dimension that is most clearly the time."""

    def signs(name: Any) -> tuple[bool, ...]:
        one, units = dataset[name], str(dataset[name].attrs.get("units"))
        is_dated = one.dtype.kind == "M" or bool(SINCE.fullmatch(units) or ABSOLUTE.fullmatch(units))
        is_dated = is_dated or (one.dtype.kind == "O" and are_calendar_dates(one.values)) or spells_dates(one)
        is_marked = one.attrs.get("axis") == "T" or one.attrs.get("standard_name") == "time"
        is_named = is_time_name(str(name)) and name not in dataset.data_vars
        is_time = is_dated or is_marked or is_named or one.dtype.kind == "m"
        return is_time, one.size > 1, is_dated, is_marked, name in dataset.dims, is_named

    names = [name for name in dict.fromkeys([*dataset.dims, *dataset.variables]) if dataset[name].ndim <= 1]
    best = max(names, key=signs, default=None)
    return best if best is not None and signs(best)[0] else None


def spells_dates(variable: Any) -> bool:
    """Whether it holds dates as a table does: as text, or as numbers such as 20240131 under a name for times."""
    may_be = variable.dtype.kind in "iuf" and "yy" in str(variable.attrs.get("units", "yy")).lower()
    is_text = variable.dtype.kind in "OSU"
    # Text under any name may give the times of a dimension that has none.
    names = [variable.name, *(name for name in variable.dims if is_text and name not in variable.coords)]
    is_named = (may_be or is_text) and any(is_time_name(str(name)) for name in names)
    return is_named and variable.size > 0 and all(is_date(as_column(variable).cells[row]) for row in (0, -1))


def texts(values: Array) -> list[str]:
    return [(one.decode(errors="replace") if isinstance(one, bytes) else str(one)).strip() for one in values.tolist()]


def as_column(variable: Any) -> Column:
    cells = [text.removesuffix(".0") for text in texts(np.ravel(variable))]
    return Column(Source("the times"), 1, str(variable.name), cells, range(1, len(cells) + 1))
