"""From a column of times to a clock and a window."""

import re
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from jsdectrl.errors import InputError
from jsdectrl.io.durations import SECONDS, unit_named
from jsdectrl.io.notes import Notes, option
from jsdectrl.io.reading.columns.dates import read_dates
from jsdectrl.io.reading.columns.numbers import read_numbers
from jsdectrl.io.reading.columns.zones import from_local, note_local
from jsdectrl.io.reading.inputs import from_columns
from jsdectrl.io.reading.table import Table
from jsdectrl.model.log import Clock

PLAIN = "unit"
# Unix seconds from mid-1979 to 2103. Milliseconds and finer lie in ranges that do not overlap it.
_UNIX = 3e8, 4.2e9
_UNIX_UNITS = ("seconds", "milliseconds", "microseconds", "nanoseconds")
# A spreadsheet's day numbers, from 1990 to 2069.
_SERIAL, _SERIAL_1970 = (32_874, 62_000), 25_569
_COMPACT = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])[0-5]\d[0-5]\d)?$"
_DATE = (
    r"\d:\d\d|\d[-/]\d+[-/]\d|\d\. ?\d\d?\. ?\d{2,4}\b|\d.*\pL{3}.*\d|\pL{3}.*\d{4}|\d[年년]|\d{8}T"
)


class Times(NamedTuple):
    """Times in float64, NaN where unreadable: Unix seconds if `dated`, else counts of `unit`."""

    values: Float[np.ndarray, " rows"]
    dated: bool
    unit: str | None = None


def checked_unit(time_unit: str | None) -> str | None:
    """The full name of a unit that the user gave."""
    unit = time_unit if time_unit in (None, PLAIN) else unit_named(str(time_unit))
    if time_unit is not None and unit is None:
        raise InputError(
            f"There is no time unit {time_unit!r}. Give one of {', '.join(SECONDS)}, or "
            f"{PLAIN} to keep the log's numbers as they are."
        )
    return unit


def holds_dates(table: Table, column: int) -> bool:
    """Whether most of a column's first cells look like dates."""
    cells = table.columns[column]
    if cells.dtype not in (pl.String, pl.Categorical):
        return cells.dtype in (pl.Datetime, pl.Date)
    head = cells.drop_nulls().head(100).cast(pl.String).str.strip_chars()
    head = head.filter(head != "")
    grouped = head.str.contains(r"^\d{1,3}(\.\d{3})+(,\d+)?$")
    return 2 * (head.str.contains(_DATE) & ~grouped).sum() > len(head)


def read_times(table: Table, columns: list[int], order: str | None, plain: bool) -> Times:
    """The times in one column, or in one of dates and one of times of day.

    `order` is that of day, month and year. With `plain`, numbers are never read as dates.
    """
    column, *others = columns
    cells = table.columns[column]
    if others:
        joined = table.text(column).str.replace(r" 00:00:00(\.0+)?$", "") + " "
        return Times(read_dates(joined + table.text(others[0]), order, table), True)
    if cells.dtype == pl.Duration:
        return Times(cells.dt.total_microseconds().to_numpy() / 1e6, False, "second")
    if cells.dtype in (pl.Datetime, pl.Date):
        seconds = cells.dt.epoch("us").to_numpy() / 1e6
        if zone := getattr(cells.dtype, "time_zone", None):
            table.offsets = "UTC" if zone == "UTC" else "other"
            return Times(seconds, True)
        note_local(table)
        return Times(from_local(seconds, table.time_zone or "UTC"), True)
    if holds_dates(table, column):
        return Times(read_dates(table.text(column), order, table), True)
    values, _ = read_numbers(table, column)
    if not plain and np.isfinite(values).any():
        if np.nanmin(values) > 1.9e7 and _is_compact(table.text(column).filter(values > 0)):
            table.guess("times are dates without separators, the year first.")
            return Times(read_dates(table.text(column), order, table), True)
        if (seconds := _unix_seconds(values, table)) is not None:
            return Times(seconds, True)
        is_date = re.search("dat[eu]|created", table.header[column], re.IGNORECASE)
        if (
            (is_date or table.format == "a workbook")
            and _SERIAL[0] < np.nanmin(values)
            and np.nanmax(values) < _SERIAL[1]
        ):
            table.guess("times are a spreadsheet's dates, which count days from 1900.")
            seconds = np.round((values - _SERIAL_1970) * SECONDS["day"], 3)
            return Times(from_local(seconds, table.time_zone or "UTC"), True)
    return Times(values, False, _unit_in(table.header[column]))


def _is_compact(cells: pl.Series) -> bool:
    return cells.head(100).str.contains(_COMPACT).all() and cells.str.contains(_COMPACT).all()


def _unix_seconds(values: np.ndarray, table: Table) -> Float[np.ndarray, " rows"] | None:
    """The values as Unix seconds, if all are such but for 0 and -1, which stand for no time."""
    seconds, units = np.full(len(values), np.nan), []
    remaining = np.isfinite(values) & (values != 0) & (values != -1)
    for power, unit in enumerate(_UNIX_UNITS):
        scale = 1000.0**power
        inside = (values >= _UNIX[0] * scale) & (values < _UNIX[1] * scale)
        if inside.any():
            np.divide(values, scale, out=seconds, where=inside)
            remaining &= ~inside
            units.append(unit)
        if units and not remaining.any():
            table.guess(
                f"times are Unix {' and '.join(units)}. To keep them as plain numbers, give "
                f"{option('time_unit', PLAIN)}.",
                risky=len(units) > 1,
            )
            return seconds
    return None


def _unit_in(header: str) -> str | None:
    """The unit that ends a header such as `hours`, `time_ms` or `Time (s)`."""
    words = re.findall(r"[^\W\d_]+", header)
    return unit_named(words[-1]) if words and (len(words) > 1 or len(words[0]) > 1) else None


def parse_time(
    value: Any,
    clock: Clock,
    *,
    name: str = "time",
    order: str | None = None,
    zone: str | None = None,
    zoned: bool = False,
) -> float:
    """A date or a number, written as the log of this clock writes them, in model time.

    A date without a zone is in `zone`. Without one it is UTC, with a warning if the log is `zoned`.
    """
    notes = Notes()
    bound = read_bound(name, value, clock.dated, order, zone, zoned, notes)
    notes.warn()
    return (bound - clock.origin) / clock.scale


def read_bound(
    name: str,
    value: Any,
    dated: bool,
    order: str | None,
    zone: str | None,
    zoned: bool,
    notes: Notes,
) -> float:
    """One time that the user gave: Unix seconds for a dated log, else the number itself."""
    table = from_columns([("", [value])], name, "", Notes())
    table.time_zone = zone
    bound = read_times(table, [0], order, plain=not dated)
    if np.isnan(bound.values[0]) or bound.dated != dated:
        wanted = "a date, such as 2024-01-31T12:00Z" if dated else "a number"
        raise InputError(f"Cannot use {value!r} for {name}. Give {wanted}, like the log's times.")
    if zoned and not zone and not table.offsets and holds_dates(table, 0):
        notes.guess(
            name,
            f"{value!s} has no time zone, unlike the log's times, and was taken for UTC. End it "
            f"in Z or an offset such as +08:00, or give {option('time_zone', 'ZONE')}.",
            risky=True,
        )
    notes.warnings += table.notes.warnings
    return float(bound.values[0])


def make_clock(times: Times, origin: float, unit: str | None, table: Table) -> Clock:
    """Dates run in days unless the user chose a unit. Plain numbers keep their own scale."""
    if times.dated:
        unit = unit if unit in SECONDS else "day"
        return Clock(unit, origin, SECONDS[unit], SECONDS[unit], dated=True)
    if unit is None and times.unit:
        table.guess(f"times count {times.unit}s.")
    unit = unit or times.unit or PLAIN
    return Clock(unit, origin, 1.0, SECONDS.get(unit))


def check_clock(times: Times, clock: Clock, table: Table) -> None:
    """Refuse times of another kind than those of the log that gave the clock."""
    kinds = [
        "dates" if dated else f"counts of {unit}s" if unit in SECONDS else "plain numbers"
        for dated, unit in ((times.dated, times.unit), (clock.dated, clock.unit))
    ]
    units_differ = times.unit and clock.unit not in (times.unit, PLAIN)
    if len(table) and (times.dated != clock.dated or units_differ):
        raise InputError(
            f"The times of {table.name} are {kinds[0]}, but those of the earlier log are "
            f"{kinds[1]}. Write them in the same way."
        )
