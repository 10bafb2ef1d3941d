"""Times as the CF conventions of NetCDF hold them: numbers, with attributes that say what they count.

cftime turns the numbers into dates. It is given a tidied reference date, since it ignores what it cannot parse.
"""

import contextlib
import dataclasses
import re
import warnings
from datetime import timedelta
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.data.calendars import are_calendar_dates, counted, in_calendar
from ccdm_runner.data.grids.extra import require_extra, warn
from ccdm_runner.data.grids.masking import values_of
from ccdm_runner.data.grids.time_variable import ABSOLUTE, SINCE, as_column, spells_dates, texts
from ccdm_runner.data.intake import as_clock
from ccdm_runner.data.series import Clock
from ccdm_runner.data.sheets.dates import doubt_about_numbers, parse_dates
from ccdm_runner.data.zones import OFFSET, OFFSET_HOURS, offset_of, offset_text
from ccdm_runner.errors import InputError

#: The reference date, its time of day and its zone: the forms in section 4.4.1 of CF, and some looser ones.
REFERENCE = re.compile(
    r"(?P<day>[-+]?\d+([-/.])\d\d?\2\d\d?(?!\d))"
    r"(?:(?:[T_]|\s+)(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>[\d.]+))?)?)?\s*"
    rf"(?:\(?(?P<zone>{'|'.join(OFFSET_HOURS)})(?![a-z])\)?)?\s*"
    rf"(?P<offset>{OFFSET.pattern}(?!\d))?\s*(?P<rest>.*)",
    re.IGNORECASE,
)
#: The units that cftime lacks, in one that it has.
OTHER_UNITS = {"week": (7, "day"), "nanosecond": (1e-3, "microsecond")}
MONTHS_IN = {"month": 1, "year": 12, "yr": 12}
CALENDARS = {"360": "360_day", "365": "noleap", "utc": "standard"}
#: The usual steps of a clock, in microseconds: from a day down to a minute, and then the powers of ten.
ROUND_STEPS = [60_000_000 * minutes for minutes in (1440, 720, 360, 180, 60, 30, 15, 10, 5, 1)]
ROUND_STEPS += [10**power for power in range(7, 0, -1)]
# Times are rounded to a step if this share of them fit it, so that a few odd ones do not spoil the rest.
FITTING_SHARE = 0.9


def clock_of(coordinate: Any, time_unit: str, dates: str | None = None) -> Clock:
    """The times in the order in which they are stored. `dates` says how to read text, as for a table."""
    name, values = coordinate.name, np.ravel(coordinate)
    is_raw, is_decoded = values.dtype.kind in "iuf", values.dtype.kind == "M" or are_calendar_dates(values)
    attributes = coordinate.encoding if is_decoded else coordinate.attrs
    units, calendar = str(attributes.get("units")), str(attributes.get("calendar", "standard")).lower()
    read = _counted_dates if SINCE.fullmatch(units) else _absolute_dates if ABSOLUTE.fullmatch(units) else None
    if getattr(coordinate.dtype, "tz", None):
        return as_clock(coordinate.to_index(), time_unit)
    if read and (is_raw or (is_decoded and read is _counted_dates)):
        require_extra("Reading NetCDF's dates", ("cftime",))
        if is_raw and (holes := np.isnan(values_of(coordinate))).any():
            raise InputError(f"{name} has no value in row {holes.argmax() + 1}.")
        try:
            found, own_calendar, zone = read(coordinate, units, CALENDARS.get(calendar, calendar))
            return dataclasses.replace(as_clock(found, time_unit), calendar=own_calendar, file_zone=zone)
        except (ValueError, OverflowError) as error:
            if is_raw:
                raise InputError(
                    f"{name}, in {units!r} of the calendar {calendar}, cannot be read as dates: {error}\n"
                    "reader= takes your own function, which can open the file and set its times."
                ) from None
    if not is_decoded and (dates or spells_dates(coordinate)):
        found, zone = parse_dates(as_column(coordinate), dates)
        return as_clock(found, time_unit, zone)
    if is_raw and re.search("%y|yy(mm|dd)|mmyy", units, re.IGNORECASE):
        warn(f"{name}, in {units!r}, was read as plain numbers. If they are dates, give their format as dates=.")
    return as_clock(texts(values) if values.dtype.kind == "S" else values, time_unit)


def warn_of_unread_dates(coordinate: Any, clock: Clock) -> None:
    if (
        clock.origin is None
        and coordinate.dtype.kind in "iuf"
        and (doubt := doubt_about_numbers(as_column(coordinate)))
    ):
        warn(f"{doubt}. In Python, give the dates as times=.")


def _absolute_dates(coordinate: Any, units: str, calendar: str) -> tuple[Array, str | None, None]:
    import cftime

    # Two digits for each part after the year, and a fraction of the last.
    count = sum(map(bool, ABSOLUTE.findall(units)[0]))
    years, parts = np.ravel(coordinate).astype(float), [np.full(coordinate.size, start) for start in (1, 1, 0, 0, 0)]
    for place in reversed(range(count)):
        years, parts[place] = np.divmod(years, 100)
    months, days, hours, minutes, seconds = parts
    first = cftime.datetime(2000, 1, 1, calendar=calendar)
    fields = np.column_stack([years, months, days, hours - (hours == 24), minutes, seconds]).astype(int)
    for year, month, day, hour, minute, second in fields.tolist():
        # This refuses a date that does not exist, but for 24:00.
        cftime.datetime(year, month, day, hour, minute, second, calendar=calendar)
    dates, own = _after_months(first, 12 * (years - first.year) + months - 1, 1 if count else 12)
    return dates + np.round(86_400 * (days - 1) + 3600 * hours + 60 * minutes + seconds).astype("m8[s]"), own, None


def _counted_dates(coordinate: Any, units: str, calendar: str) -> tuple[Array, str | None, str | None]:
    """The dates in UTC, their calendar, and `Clock.file_zone`. xarray may have decoded them already."""
    import cftime

    (unit, reference), values = SINCE.findall(units)[0], np.ravel(coordinate)
    unit, is_raw = re.sub(r"(?<=..)s$", "", unit.lower()), values.dtype.kind in "iuf"
    factor, unit = OTHER_UNITS.get(unit, (1, unit))
    start, offset = _reference(coordinate.name, reference)
    first = cftime.num2date(0, f"days since {start}", calendar)
    shift = np.timedelta64(offset or 0, "us")
    if is_raw and unit in MONTHS_IN:  # cftime refuses these, since they have no fixed length.
        dates, own = _after_months(first, values.astype(float) * MONTHS_IN[unit], MONTHS_IN[unit])
        return dates - shift, own, None
    origin = counted(np.array([first]))[0][0] - shift
    xarrays_error = _compare_libraries(coordinate.name, units, calendar, origin, values.dtype.kind == "O")
    if is_raw:
        values = cftime.num2date(values if factor == 1 else values * float(factor), f"{unit} since {start}", calendar)
    dates, own = counted(values)
    dates = dates - (shift if is_raw else xarrays_error)
    types = coordinate.dtype, coordinate.encoding.get("dtype", int), type(coordinate.encoding.get("scale_factor"))
    if floats := [kind for kind in map(np.dtype, types) if kind.kind == "f"]:
        length = factor * (cftime.num2date(1, f"{unit} since {start}", calendar) - first) / timedelta(microseconds=1)
        dates = origin + _rounded(coordinate.name, dates - origin, length, min(floats))
    if offset is not None:
        # The user sees the dates that xarray decoded in UTC, and may give those as the data's times.
        return dates, own, offset_text(offset if is_raw else timedelta(0))
    are_local_days = unit in ("day", "d") and (dates == dates.astype("datetime64[D]")).all()
    return dates, own, None if are_local_days else "UTC"


def _reference(name: str, text: str) -> tuple[str, timedelta | None]:
    """The reference date as cftime reads it, and its zone's offset if it states one."""
    import pandas as pd

    text = re.sub(r"^\d{1,4}(-\d\d?)?$", lambda short: short[0] + "-1" * (1 if short[1] else 2), text)
    parts = REFERENCE.fullmatch(text) or REFERENCE.fullmatch(pd.Timestamp(text).isoformat())
    if not parts:
        raise ValueError("there is no reference date")
    if parts["rest"]:
        warn(f"{name}: {parts['rest']!r} after its reference date was not understood, and was ignored.")
    zone, clock = parts["offset"] or parts["zone"], ":".join(parts[key] or "0" for key in ("hour", "minute", "second"))
    return f"{re.sub('[/.]', '-', parts['day'])} {clock}", offset_of(zone) if zone else None


def _compare_libraries(name: str, units: str, calendar: str, origin: Any, uses_cftime: bool) -> Any:
    """Warns if a library would not start these units at `origin`. Gives xarray's error."""
    import xarray as xr

    errors, zero = {}, xr.Variable("time", [0], {"units": units, "calendar": calendar})
    for library, use_cftime in ("xarray", uses_cftime or None), ("cftime", True):
        with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            found = xr.coders.CFDatetimeCoder(use_cftime=use_cftime).decode(zero).values
            if found.dtype.kind in "MO":
                errors[library] = counted(found)[0][0] - origin
    hours = {library: error / np.timedelta64(1, "h") for library, error in errors.items()}
    if wrong := [f"{library} by {error:+g} hours" for library, error in hours.items() if abs(error) > 1e-6]:
        warn(f"{name}: {units!r} was read as the CF conventions define it. Libraries differ: {', '.join(wrong)}.")
    return errors.get("xarray", np.timedelta64(0))


def _after_months(first: Any, months: Array, span: int) -> tuple[Array, str | None]:
    """The dates that many calendar months after `first`. A fraction is a share of `span` months: one, or a year."""
    if np.allclose(2 * months, np.round(2 * months), rtol=1e-6, atol=0.01):
        months, span = np.round(2 * months) / 2, 1

    def later(count: float) -> Any:
        years, month = divmod(first.month - 1 + int(count), 12)
        start = first.replace(year=first.year + years, month=month + 1, day=1)
        return start.replace(day=min(first.day, start.daysinmonth))

    bounds = ((later(count), later(count + span)) for count in months // span * span)
    dates = [start + (end - start) * share for (start, end), share in zip(bounds, months / span % 1, strict=True)]
    return counted(np.array(dates))


def _rounded(name: str, elapsed: Array, unit: float, kind: np.dtype[Any]) -> Array:
    """Times are only as exact as their type. So they move to the coarsest step of a clock that lies within that."""
    given = elapsed.astype(np.int64)
    precision = np.spacing(np.abs(given / unit).astype(kind)).astype(float) * unit
    found, is_open = given.copy(), np.ones(len(given), dtype=bool)
    for step in ROUND_STEPS:
        nearest = (given + step // 2) // step * step
        # Sums in single precision are a little further off than one rounding.
        fits = is_open & (np.abs(nearest - given) <= np.clip(step / 100, precision / 2, 2 * precision) + 1)
        if step > precision.max() and fits.sum() >= FITTING_SHARE * is_open.sum():
            found[fits], is_open = nearest[fits], is_open & ~fits
    if (moved := np.abs(found - given).max() / 1e6) >= 0.001:
        warn(f"{name}: its times were rounded by up to {moved:.2g} s, since {kind} holds them no more exactly.")
    return found.astype("timedelta64[us]")


def numbers(clock: Clock, times: Array) -> Array:
    """Model times as they are, or for dates the seconds since the clock's origin."""
    if clock.origin is None:
        return times
    return (clock.dates(times) - clock.origin.astype("datetime64[s]")) / np.timedelta64(1, "s")


def attributes(clock: Clock) -> dict[str, str]:
    if clock.origin is None:
        return {"axis": "T"}
    start = in_calendar(np.array([clock.origin.astype("datetime64[s]")]), clock.calendar)[0].isoformat(" ")
    calendar = clock.calendar or "proleptic_gregorian"
    return {"axis": "T", "units": f"seconds since {start}", "calendar": calendar, "standard_name": "time"}
