"""Observations in time: from arrays or pandas objects to the numbers that a model gets, and back."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.errors import InputError

DAY = np.timedelta64(86_400_000_000, "us")
TIME_COLUMN_NAMES = ("time", "date", "datetime", "timestamp", "year")


class Row(NamedTuple):
    """One cycle's input. The truth goes to the scores alone."""

    time: float
    observed: Array
    truth: Array | None = None


@dataclass(frozen=True)
class Clock:
    """The times (K,) that the model gets. With an `origin` they are days since that date."""

    times: Array
    origin: np.datetime64 | None = None

    def shown(self, times: Array) -> Array:
        """Model times as the user gave them."""
        if self.origin is None:
            return times
        # Days in a float hold milliseconds exactly for thousands of years, but not microseconds.
        return self.origin + np.round(np.asarray(times) * 86_400_000).astype("timedelta64[ms]")

    def written(self, times: Array) -> list[str]:
        if self.origin is None:
            return [f"{time:.15g}" for time in times]
        return [str(date).removesuffix(".000000").removesuffix("T00:00:00") for date in self.shown(times)]

    def beyond(self, count: int) -> Array:
        """`count` further times: by the calendar's rule if the dates follow one, else at the usual gap."""
        if self.origin is not None and len(self.times) > 2:
            import pandas as pd

            dates = pd.DatetimeIndex(self.shown(self.times))
            if rule := pd.DatetimeIndex(dates, freq="infer").freq:
                return (pd.date_range(dates[-1], periods=count + 1, freq=rule)[1:].to_numpy() - self.origin) / DAY
        gap = np.median(np.diff(self.times)) if len(self.times) > 1 else 1.0
        return self.times[-1] + gap * np.arange(1, count + 1)


@dataclass(frozen=True)
class Series:
    clock: Clock
    #: (K, p), NaN where missing.
    values: Array
    names: list[str]

    def rows(self) -> Iterator[Row]:
        return map(Row, self.clock.times.tolist(), self.values)

    def digest(self, rows: int) -> str:
        """A fingerprint of the first rows, by their meaning and not by how the file spells them."""
        table = np.column_stack([self.clock.times[:rows], self.values[:rows]])
        content = np.where(np.isnan(table), np.inf, table + 0.0).tobytes()
        return hashlib.sha256(f"{self.clock.origin}{table.shape}".encode() + content).hexdigest()[:16]


def default_names(p: int) -> list[str]:
    return [f"y{index + 1}" for index in range(p)]


def as_series(observations: Any, times: Any = None) -> Series:
    """Check observations (K, p), (K,) or pandas, and put them in the order of their times."""
    names = None
    if hasattr(observations, "iloc"):
        observations, names, found_times = _from_pandas(observations, has_times=times is not None)
        times = found_times if times is None else times
    try:
        values: Array = np.ma.filled(np.ma.array(observations, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"observations must be numbers, with NaN for a missing one: {error}") from None
    if values.ndim not in (1, 2) or values.size == 0:
        raise InputError(f"observations must have shape (K, p) or (K,) and some rows, not shape {values.shape}.")
    values = values.reshape(len(values), -1)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0] + 1
        raise InputError(f"observations hold an infinite value in row {row}, column {column}. Use NaN for missing.")

    clock = _clock(np.arange(1, len(values) + 1) if times is None else times)
    if clock.times.shape != (len(values),):
        raise InputError(f"times has shape {clock.times.shape}, but there are {len(values)} rows of observations.")
    if not np.isfinite(clock.times).all():
        raise InputError(f"times has no usable value in row {np.argmin(np.isfinite(clock.times)) + 1}.")
    order = np.argsort(clock.times, kind="stable")
    ordered = clock.times[order]
    if (repeated := ordered[1:][np.diff(ordered) == 0]).size:
        raise InputError(f"The time {clock.written(repeated)[0]} is repeated; each row needs its own time.")
    return Series(Clock(ordered, clock.origin), values[order], names or default_names(values.shape[1]))


def _from_pandas(table: Any, has_times: bool) -> tuple[Array, list[str], Any]:
    import pandas as pd

    frame = table.to_frame(table.name or "y1") if isinstance(table, pd.Series) else table
    index = frame.index
    # An unnamed index that counts rows from 0 is pandas' own, not a time.
    if index.name is None and index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index))):
        index = None
    if frame.index.name is None and frame.index.dtype.kind == "i" and frame.shape[1] > 1 and not has_times:
        for name, column in frame.items():
            if column.dtype.kind == "M" or str(name).strip().lower() in TIME_COLUMN_NAMES:
                frame, index = frame.drop(columns=name), column
                break
    try:
        values = frame.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The observations' columns {list(frame.columns)} must hold numbers: {error}") from None
    return values, [str(name) for name in frame.columns], index


def _clock(times: Any) -> Clock:
    given = np.asarray(times)
    if given.dtype.kind in "iuf":
        return Clock(given.astype(float))
    import pandas as pd

    try:
        index = pd.Index(times)
        if given.dtype.kind == "m":
            return Clock(given / DAY)
        if index.inferred_type in ("integer", "floating", "mixed-integer-float"):
            return Clock(index.to_numpy(dtype=float))
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        dates = pd.to_datetime(index, format="ISO8601", utc=True).tz_localize(None)
    except (TypeError, ValueError) as error:
        raise InputError(f"times must be numbers, dates or ISO date strings: {error}") from None
    stamps = dates.to_numpy().astype("datetime64[us]")
    origin = dates.min().to_datetime64().astype("datetime64[us]")
    return Clock((stamps - origin) / DAY, origin)
