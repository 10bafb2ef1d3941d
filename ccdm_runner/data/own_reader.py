"""Any other format, through the user's own function. Its result becomes columns, so that the options apply."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ccdm_runner.data.grids.cf_time import clock_of
from ccdm_runner.data.grids.decoding import decoded
from ccdm_runner.data.grids.masking import values_of
from ccdm_runner.data.grids.time_variable import time_name
from ccdm_runner.data.sheets.cells import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, Column, Source
from ccdm_runner.data.sheets.elapsed import written_elapsed
from ccdm_runner.data.sheets.kinds import is_time_name
from ccdm_runner.data.zones import zone_of


def reader_columns(
    reader: Callable[[str], Any], path: Path, source: Source
) -> tuple[list[Column], Column | None, str | None]:
    """The columns, the one that was the index if that can be the time, and the zone of its dates."""
    import pandas as pd

    name = getattr(reader, "__name__", "the reader")
    try:
        found = reader(str(path))
    except Exception as error:  # The user's code may raise anything.
        raise source.refusal(f"reader={name} failed with {type(error).__name__}: {error}") from error
    if hasattr(found, "dims") and hasattr(found, "to_dataframe"):
        found = _from_xarray(found, source)
    if isinstance(found, pd.Series):
        found = found.to_frame("y1" if found.name is None else found.name)
    if not isinstance(found, pd.DataFrame):
        raise source.refusal(f"reader={name} must return a pandas or xarray object, not {type(found).__name__}.")
    if found.empty:
        raise source.refusal(f"reader={name} returned no data.")
    _require_size(len(found), found.shape[1], source)

    index = found.index
    # An unnamed index of whole numbers that starts at 0 is pandas' own, not a time.
    is_plain = index.nlevels == 1 and index.name is None and index.dtype.kind == "i"
    is_plain = is_plain and (index.equals(pd.RangeIndex(len(index))) or any(map(_may_be_time, found.items())))
    levels = [] if is_plain else [index.get_level_values(level) for level in range(index.nlevels)]
    named = [(level.name or "time", level) for level in levels] + list(found.items())
    source.name += f", as {name} read it"
    columns = [
        Column(source, number, _title(title), _cells(values), range(1, len(found) + 1))
        for number, (title, values) in enumerate(named, 1)
    ]
    zoned = (pd.DatetimeIndex(values).dropna() for _, values in named if getattr(values.dtype, "tz", None))
    zone = next(map(zone_of, zoned), None)
    has_index = len(levels) == 1 and (levels[0].dtype.kind in "Mm" or not any(map(_may_be_time, found.items())))
    return columns, columns[0] if has_index else None, zone if zone and zone[0].isalpha() else None


def _may_be_time(column: tuple[Any, Any]) -> bool:
    return column[1].dtype.kind == "M" or is_time_name(str(column[0]))


def _from_xarray(found: Any, source: Source) -> Any:
    dataset = decoded(found, "y1")
    if (time := time_name(dataset)) in dataset.variables and dataset[time].ndim:
        clock = clock_of(dataset[time], "days")
        if clock.origin is not None:
            dataset[time] = (dataset[time].dims, clock.shown(clock.times))
    # A station's position would be taken for an observation.
    dataset = dataset.reset_coords(drop=True).drop_vars([name for name, one in dataset.items() if not one.dims])
    if not dataset.data_vars:
        raise source.refusal("the reader returned no variable that changes with time.")
    used = {dimension: size for variable in dataset.data_vars.values() for dimension, size in variable.sizes.items()}
    _require_size(math.prod(used.values()), len(dataset.data_vars), source)
    dataset = dataset.assign(
        {name: (one.dims, values_of(one)) for name, one in dataset.items() if one.dtype.kind == "f"}
    )
    dataset = dataset.drop_dims(set(dataset.dims) - set(used))
    if max(used.values()) > 1:
        dataset = dataset.squeeze(drop=True)
    return dataset.to_dataframe()


def _require_size(rows: int, columns: int, source: Source) -> None:
    source.require_at_most(rows, MAX_ROWS, "lines")
    source.require_at_most(columns, MAX_COLUMNS, "columns")
    source.require_at_most(rows * columns, MAX_CELLS, "cells")


def _title(title: Any) -> str:
    return "_".join(map(str, title)) if isinstance(title, tuple) else str(title)


def _cells(values: Any) -> list[str]:
    import pandas as pd

    index = pd.Index(values)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype.kind == "m":
        return ["" if pd.isna(duration) else written_elapsed(duration) for duration in index]
    elif index.dtype.kind == "b":
        index = index.astype("Float64")
    # The text of a float gives the same float back.
    cells = (value.isoformat() if hasattr(value, "isoformat") else str(value).strip() for value in index.tolist())
    return ["" if absent else cell for cell, absent in zip(cells, index.isna(), strict=True)]
