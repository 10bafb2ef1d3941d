"""Input series on their way to a model: put on the data's clock, checked, compared and stored."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.data.intake import on_clock
from ccdm_runner.data.series import Clock, Series
from ccdm_runner.data.zones import in_utc, utc_offsets
from ccdm_runner.errors import InputError
from ccdm_runner.model.binding import functions_taking
from ccdm_runner.model.definition import Model
from ccdm_runner.model.inputs.series import Rows, Span

# A table counts as regular, so that a longer step is a hole, if it has this many steps and this share are alike.
FEWEST_REGULAR_STEPS, REGULAR_SHARE = 5, 0.8
# Months differ in length, and so do days when the clocks change.
STEP_TOLERANCE = 0.25


class GivenInputs(NamedTuple):
    """All of a run's inputs, in the order of the model's names."""

    rows: dict[str, Rows]
    clock: Clock
    warnings: list[str]


def gathered(
    model: Model, names: Sequence[str], tables: Sequence[Series], in_data: Series | None, clock: Clock
) -> GivenInputs:
    """The inputs on the data's clock, from tables of their own and from the data's columns."""
    rows = placed(in_data, clock, in_data=True) if in_data else {}
    found = []
    for table in tables:
        rows |= placed(table, clock)
        found += zone_warnings(table.clock, clock)
    # Absent rows matter only to the simulator. Columns of the data are checked only if it must be what reads them.
    columns_drive = not tables and not functions_taking(model, "inputs").keys().isdisjoint(
        ("step", "simulator", "simulate")
    )
    found += hole_warnings({name: one for name, one in rows.items() if columns_drive or not one.in_data}, clock)
    return GivenInputs({name: rows[name] for name in names}, clock, list(dict.fromkeys(found)))


def placed(series: Series, clock: Clock, in_data: bool = False) -> dict[str, Rows]:
    """Each column as an input on the data's clock."""
    series = _without_replicates(series)
    if found := series.first_censored():
        raise InputError(f"The value {found} is censored, but it is an input, which the model needs as a number.")
    times = times_on(series.clock, clock)
    rows = {}
    for name, span in series.columns.items():
        is_field = span.stop - span.start > 1
        rows[name] = Rows(times, series.values[:, span if is_field else span.start].copy(), in_data)
        if series.absent is not None:
            rows[name] = rows[name].part(~series.absent[:, span.start])
    return rows


def _without_replicates(series: Series) -> Series:
    """An input has one value at a time, which the rows of replicates may repeat."""
    if series.replicates == 1 or series.sides is not None:
        return series
    each = series.each_replicate()
    least, most = (pick.reduce([one.values for one in each]) for pick in (np.fmin, np.fmax))
    for row, column in np.argwhere(least < most)[:1]:
        raise InputError(
            f"The input {series.names[column]} is both {least[row, column]:g} and {most[row, column]:g} at time "
            f"{series.clock.written(series.clock.times[row : row + 1])[0]}. Replicates share their inputs.\n"
            "Give it one value at each time. Measurements that differ in their noise need columns of their own."
        )
    return dataclasses.replace(each[0], values=most)


def counted_on(inputs: GivenInputs, clock: Clock) -> GivenInputs:
    """The inputs on a clock that differs from theirs at most in its origin."""
    if clock.origin == inputs.clock.origin:
        return inputs
    rows = {
        name: own._replace(times=clock.times_of(inputs.clock.dates(own.times))) for name, own in inputs.rows.items()
    }
    return inputs._replace(rows=rows, clock=clock)


def times_on(own: Clock, clock: Clock) -> Array:
    """Where only one of the two has a zone, the other's dates are local times in it, as daily rain is."""
    zone, data_zone = _zone(own), _zone(clock)
    if own.origin is None or clock.origin is None or own.calendar or clock.calendar:
        return on_clock(own, clock, "The inputs")
    dates = own.dates(own.times)
    if zone and not data_zone:
        dates = dates + utc_offsets(dates, zone)
    elif data_zone and not zone:
        dates = in_utc(dates, data_zone)
    if (clashes := np.flatnonzero(dates[1:] <= dates[:-1])).size:
        raise InputError(
            f"The inputs' time {own.written(own.times[clashes[:1] + 1])[0]} falls on a change of the clocks, and only "
            f"the {'inputs' if zone else 'data'} have a time zone. Give both with their zone, or both without."
        )
    return clock.times_of(dates)


def _zone(clock: Clock) -> str | None:
    return clock.zone or clock.file_zone


def zone_warnings(own: Clock, clock: Clock) -> list[str]:
    """Says where a zone had to be assumed. Whole dates are surely local, and need no warning."""
    if own.origin is None or clock.origin is None or own.calendar or clock.calendar:
        return []
    for plain, zoned, without, other in (own, clock, "inputs", "data"), (clock, own, "data", "inputs"):
        if not (zoned.zone or zoned.file_zone not in (None, "UTC", "+00:00")):
            continue
        if plain.file_zone == "UTC" and _zone(zoned) not in ("UTC", "+00:00"):
            return [f"The {without} state no time zone, and were taken to be in UTC, as is the rule for NetCDF."]
        dates = plain.dates(plain.times)
        if not _zone(plain) and (dates != dates.astype("datetime64[D]")).any():
            advice = "If not, give theirs."
            return [f"The {without} have no time zone, and were taken to be in that of the {other}. {advice}"]
    return []


def hole_warnings(inputs: Mapping[str, Rows], clock: Clock) -> list[str]:
    """Rows that a regular table lacks during the data. Nothing else would show them: `between` just finds none."""
    found = []
    for name, rows in inputs.items():
        steps = np.diff(rows.times)
        if len(steps) < FEWEST_REGULAR_STEPS:
            continue
        relative = steps / np.median(steps) - 1
        is_during = (rows.times[1:] > clock.times[0]) & (rows.times[:-1] < clock.times[-1])
        holes = np.flatnonzero((relative > 2 * STEP_TOLERANCE) & is_during)
        if holes.size and (abs(relative) < STEP_TOLERANCE).mean() >= REGULAR_SHARE:
            before, after = clock.written(rows.times[holes[0] : holes[0] + 2])
            found.append(
                f"The input {name} is regular but lacks rows in {holes.size} place(s), first between {before} and "
                f"{after}. There, `between` finds no rows and `at` gives the earlier one. If that is wrong, add them."
            )
    return found


def first_change(name: str, before: Rows, now: Rows, clock: Clock) -> str | None:
    """The earliest difference between two versions of an input, in words."""
    if np.array_equal(before.times, now.times) and np.array_equal(before.values, now.values, equal_nan=True):
        return None
    times = np.union1d(before.times, now.times)
    if before.values.ndim > 1 or now.values.ndim > 1:
        old_fields, new_fields = (dict(zip(rows.times, rows.values, strict=True)) for rows in (before, now))
        differ = (not np.array_equal(old_fields.get(t, ()), new_fields.get(t, ()), equal_nan=True) for t in times)
        time = next((t for t, differs in zip(times, differ, strict=True) if differs), None)
        return None if time is None else f"the field {name} differs at time {clock.written(np.array([time]))[0]}"

    def cells(rows: Rows) -> Array:
        # No value is infinite, so the infinities can stand for an empty cell and for no row.
        found = np.full(len(times), -np.inf)
        found[times.searchsorted(rows.times)] = np.nan_to_num(rows.values, nan=np.inf)
        return found

    old, new = cells(before), cells(now)
    changed = np.flatnonzero(old != new)
    was, has = (
        {np.inf: "empty", -np.inf: "absent"}.get(cell, f"{cell:.15g}") for cell in (old[changed[0]], new[changed[0]])
    )
    more = f", and {changed.size - 1} later row(s) differ" * (changed.size > 1)
    return f"{name} at time {clock.written(times[changed[:1]])[0]} was {was} and is now {has}{more}"


def as_stored(inputs: Mapping[str, Rows], used: Mapping[str, Span]) -> tuple[list[Any], dict[str, Array]]:
    """Facts and arrays for a checkpoint. The arrays are numbered, since a name may hold any character."""
    facts = [[name, rows.in_data, rows.trimmed, used[name]] for name, rows in inputs.items()]
    return facts, {str(i): as_table(rows) for i, rows in enumerate(inputs.values())}


def as_table(rows: Rows) -> Array:
    """The times, and under them the values: one line, or one for each of a field's cells."""
    return np.vstack([rows.times, rows.values.T])


def from_stored(facts: list[Any], arrays: Mapping[str, Array]) -> tuple[dict[str, Rows], dict[str, Span]]:
    rows = {}
    for i, (name, *flags, _) in enumerate(facts):
        table = arrays[str(i)]
        rows[name] = Rows(table[0], table[1] if len(table) == 2 else table[1:].T, *flags)
    return rows, {name: (first, last) for name, *_, (first, last) in facts}
