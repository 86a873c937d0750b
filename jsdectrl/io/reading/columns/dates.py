"""Dates as text, to Unix seconds."""

import re
from datetime import date

import numpy as np
import polars as pl
from jaxtyping import Float

from jsdectrl.errors import InputError
from jsdectrl.io.notes import option
from jsdectrl.io.reading.columns.zones import (
    AMBIGUOUS,
    MINUTES,
    from_local,
    note_ambiguous,
    note_local,
)
from jsdectrl.io.reading.table import Table

ORDERS = ("dmy", "mdy", "ymd")
_ISO = {
    "%Y-%m-%dT%H:%M:%S%.fZ": True,
    "%+": True,
    "%Y-%m-%d %H:%M:%S%.f": False,
    "%Y-%m-%dT%H:%M:%S%.f": False,
}
_IN_UTC = r"(?i)(z|utc|[-+]00:?(00)?)$"
_CLOCK = (
    r"^(?<before>(?:.*?(?:\d[t:_]|[^\d:]))??)(?<hour>\d\d?):(?<minute>[0-5]\d)"
    r"(?::(?<second>[0-5]\d|60)(?:[.,](?<fraction>\d+))?)?(?:\s*(?<half>[ap])\.?m\b\.?)?"
    rf"(?:\s*(?<zone>{'|'.join(MINUTES)})\b)?"
    r"(?:\s*(?<sign>[-+])(?<hours>[01]?\d):?(?<minutes>[0-5]\d)?\b(?:\s*(?:\(.*\)|\[.*\]|utc))?)?"
    r"(?<after>(?:[\s,\]].*)?)$"
)
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_STOP_WORDS = {"st", "nd", "rd", "th", "of", "at", "t", "年", "月", "日", "년", "월", "일"}


def read_dates(cells: pl.Series, order: str | None, table: Table) -> Float[np.ndarray, " rows"]:
    """Unix seconds, NaN for a cell that is no date. The default zone is the table's, or UTC."""
    seconds, zoned = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    for pattern, has_zone in _ISO.items():
        if np.isfinite(_iso(cells.head(20), pattern)).any():
            seconds = _iso(cells, pattern)
            zoned[:] = has_zone
            if has_zone:
                local = pattern == "%+" and not cells.str.contains(_IN_UTC).all()
                table.offsets = "other" if local else "UTC"
            break
    rest = np.isnan(seconds)
    if rest.any():
        seconds[rest], zoned[rest] = _any_dates(cells.filter(pl.Series(rest)), order, table)
    dated = np.isfinite(seconds)
    if not zoned[dated].all():
        note_local(table, mixed=bool(zoned[dated].any()))
        if table.time_zone:
            seconds = np.where(zoned, seconds, from_local(seconds, table.time_zone))
    return seconds


def _iso(cells: pl.Series, pattern: str) -> Float[np.ndarray, " rows"]:
    parsed = cells.str.to_datetime(
        pattern, strict=False, time_unit="us", time_zone="UTC", cache=False
    )
    seconds = parsed.dt.epoch("us").to_numpy() / 1e6
    # The pattern takes the first number of 01-02-03 for the year 1.
    return np.where(seconds < -3e10, np.nan, seconds)


def _any_dates(cells: pl.Series, order: str | None, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Times of day are read in bulk. The days that remain are few, and read one by one."""
    cells = cells.str.normalize("NFKC").str.to_lowercase().str.replace("−", "-")
    cells = cells.str.replace(r"^(\d{4})(\d\d)(\d\d)[t_ ]?(\d\d)(\d\d)(\d\d)", "$1-$2-$3 $4:$5:$6")

    def number(part: str) -> pl.Expr:
        return pl.col(part).cast(pl.Int64, strict=False).fill_null(0)

    hour, half = number("hour"), pl.col("half")
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    offset = (60 * number("hours") + number("minutes")) * (1 - 2 * pl.col("sign").eq_missing("-"))
    # An offset outranks a name, and the user's zone an ambiguous name.
    name = pl.when(pl.col("sign").is_null()).then("zone")
    name = pl.when(~name.is_in(AMBIGUOUS)).then(name) if table.time_zone else name
    offset += name.replace_strict(MINUTES, default=0)
    fraction = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64, strict=False)
    seconds = 60 * (60 * hour + number("minute") - offset) + number("second")
    parts = (
        cells.str.extract_groups(_CLOCK)
        .struct.unnest()
        .select(
            day=(pl.col("before") + " " + pl.col("after")).fill_null(pl.lit(cells)),
            micros=pl.when(hour <= 24).then(10**6 * seconds + fraction.fill_null(0)),
            zoned=name.is_not_null() | pl.col("sign").is_not_null(),
            name=name,
            offset=offset,
        )
    )
    note_ambiguous(set(parts["name"].drop_nulls().unique()), table)
    if parts["zoned"].any():
        table.offsets = "other" if (parts["offset"] != 0).any() else table.offsets or "UTC"
    days = _days(parts["day"].drop_nulls().unique(maintain_order=True).to_list(), order, table)
    day = parts["day"].replace_strict(days, default=None, return_dtype=pl.Int64)
    return (day * 86_400_000_000 + parts["micros"]).to_numpy() / 1e6, parts["zoned"].to_numpy()


def _days(texts: list[str], order: str | None, table: Table) -> dict[str, int]:
    """Days since 1970, under the one order of day, month and year that reads the most."""
    if order:
        table.date_order = order
        return _read_days(texts, order)
    readings = {order: _read_days(texts, order) for order in ORDERS}
    best = max(readings, key=lambda order: len(readings[order]))
    days = readings[best]
    rivals = [other for other in ORDERS if readings[other] != days]
    for rival in rivals:
        other = readings[rival]
        ambiguous = [text for text in other if other[text] != days.get(text)]
        # A rival is ruled out by a day that it cannot read, unless it reads one that the best
        # cannot. Nobody writes the month first with dots.
        mixed = rival != "ymd" and best != "ymd" and other.keys() - days.keys()
        dotted = best == "dmy" and all("." in text for text in ambiguous)
        if ambiguous and (mixed or (len(other) == len(days) and not dotted)):
            example = (min(mixed) if mixed else ambiguous[0]).strip(" t")
            fault = "is in another order than other dates" if mixed else "can be read in two ways"
            raise InputError(
                f"{table.name}: the date {example!r} {fault}. Give the order of day, month and "
                f"year with {option('date_order', best)}, or {rival}."
            )
    if rivals:
        table.date_order = best
        table.guess(f"dates are in the order {best}.")
    return days


def _read_days(texts: list[str], order: str) -> dict[str, int]:
    days = {text: _day(text, order) for text in texts}
    return {text: (day - date(1970, 1, 1)).days for text, day in days.items() if day}


def _day(text: str, order: str) -> date | None:
    numbers = re.findall(r"\d+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text) if word not in _STOP_WORDS]
    words = [word for word in words if not _name_index(word, _WEEKDAYS)]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if len(words) == 1 and len(numbers) == 2:
        year_first = len(numbers[0]) == 4
        numbers.insert(1, str(_name_index(words[0], _MONTHS)))
        order = "ymd" if year_first else "dmy"
    elif words or len(numbers) != 3:
        return None
    parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    if len(parts["y"]) not in (2, 4) or max(len(parts["m"]), len(parts["d"])) > 2:
        return None
    year = int(parts["y"])
    century = 0 if len(parts["y"]) == 4 else 2000 if year < 69 else 1900
    try:
        return date(century + year, int(parts["m"]), int(parts["d"]))
    except ValueError:
        return None


def _name_index(word: str, names: str) -> int:
    """Which of the names, from 1, a word of three letters or more begins. 0 for none."""
    places = (k for k, name in enumerate(names.split(), 1) if name.startswith(word))
    return next(places, 0) if len(word) > 2 else 0
