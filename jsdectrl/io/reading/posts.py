"""From a log's table to its posts: one row each, inside the window."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Float

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes, listed, option
from jsdectrl.io.reading.columns.ids import matching
from jsdectrl.io.reading.columns.roles import Roles
from jsdectrl.io.reading.columns.times import Times, check_clock, make_clock, read_bound, read_times
from jsdectrl.io.reading.inputs import from_frame
from jsdectrl.io.reading.table import Table
from jsdectrl.model.log import Clock


def from_arrays(source: Any, notes: Notes) -> tuple[Table, pl.Series]:
    """The table of one array of times for each user, and all those users, silent ones too."""
    try:
        flat = len(source) and np.ndim(source[0]) == 0
        arrays = [np.asarray(times, dtype=np.float64) for times in ([source] if flat else source)]
    except (TypeError, ValueError, KeyError):
        arrays = []
    if not arrays or any(times.ndim != 1 for times in arrays):
        raise InputError(
            f"Cannot read a log from {source!r:.60}. Give a path, a pandas or polars frame, a "
            "mapping of columns, or a list with one array of times for each user."
        )
    users = np.arange(len(arrays))
    frame = pl.DataFrame(
        {"user": np.repeat(users, [len(times) for times in arrays]), "time": np.concatenate(arrays)}
    )
    return from_frame(frame, "the log", "arrays of times", notes), pl.Series(users).cast(pl.String)


def keep_where(table: Table, where: Mapping[str, Any], *, may_empty: bool) -> None:
    """Keep the rows that hold the wanted value in every named column."""
    if not isinstance(where, Mapping):
        raise InputError(
            f"where must map headers to values, as in {{'topic': 'a'}}, not {where!r}."
        )
    for header, wanted in where.items():
        rows = matching(table, str(header), wanted)
        if not rows.any() and not may_empty:
            values = table.text(table.find(str(header))).drop_nulls().unique().sort().to_list()
            raise InputError(
                f"No row of {table.name} has {wanted!r} in {header!r}. Choose among "
                f"{listed(values)}."
            )
        table.skip(~rows, f"{header} is not {wanted!r:.60}")


def timed_rows(table: Table, roles: Roles, order: str | None, plain: bool) -> Times:
    """The rows' times, after skipping the few rows that lack a time or a user."""
    times = read_times(table, roles["time"], order, plain)
    bad = np.isnan(times.values)
    if bad.any():
        cells = [table.columns[column][int(bad.argmax())] for column in roles["time"]]
        cell = " ".join(str(cell) for cell in cells if cell is not None)
        fault = f"cannot read the time {cell!r:.60}" if cell.strip() else "no time"
        cure = (
            "Give numbers, or dates such as 2024-01-31T12:00:00+01:00. If the times are in another "
            f"column, name it with {option('time', 'COLUMN')}."
        )
        table.refuse_many(bad, fault, cure)
        times = _without(table, times, bad, fault, lost=True)
    for role in (role for role in ("user", "sequence") if role in roles):
        bad = table.text(roles[role][0]).is_null().to_numpy()
        cure = f"Fill in or remove those rows, or name the column with {option(role, 'COLUMN')}."
        table.refuse_many(bad, f"no {role}", cure)
        times = _without(table, times, bad, f"no {role}", lost=True)
    return times


def place_in_time(
    table: Table,
    times: Times,
    bounds: tuple[Any, Any],
    order: str | None,
    unit: str | None,
    clock: Clock | None,
) -> tuple[Float[np.ndarray, " rows"], tuple[float, float], Clock]:
    """The rows' model times, their window and the clock, after skipping rows outside the bounds."""
    if clock is not None:
        check_clock(times, clock, table)
        times = times._replace(dated=clock.dated)
    start, end = (
        None if bound is None else read_bound(name, bound, times.dated, order)
        for name, bound in zip(("start", "end"), bounds, strict=True)
    )
    if start is not None and end is not None and start >= end:
        raise InputError("The window's end must be later than its start. Swap or widen them.")
    whole = times.values
    if start is not None:
        times = _without(table, times, times.values < start, "before the start")
    if end is not None:
        times = _without(table, times, times.values > end, "after the end")
    if clock is None and not len(table):
        label = Clock(dated=times.dated).label
        raise InputError(
            f"No post of {table.name} lies in the window. Choose one between "
            f"{label(whole.min())} and {label(whole.max())}."
        )
    _note_outliers(table, times.values)
    span = np.r_[times.values, [bound for bound in (start, end) if bound is not None]]
    clock = clock or make_clock(times, float(span.min()), unit, table)
    span = (span - clock.origin) / clock.scale
    first, last = (float(span.min()), float(span.max())) if len(span) else (0.0, 0.0)
    # A window has some length, even where all that is known is one instant.
    return span[: len(table)], (first if first < last else last - 1, last), clock


def _without(
    table: Table, times: Times, rows: np.ndarray, reason: str, *, lost: bool = False
) -> Times:
    table.skip(rows, reason, lost=lost)
    return times._replace(values=times.values[~rows])


def _note_outliers(table: Table, times: Float[np.ndarray, " rows"]) -> None:
    """Warn if a few posts stretch the window a hundredfold, as a mistyped time does."""
    if len(times) >= 20:
        low, high = np.quantile(times, [0.05, 0.95])
        distance = np.maximum(low - times, times - high)
        if distance.max() > 100 * (high - low) > 0:
            table.guess(
                f"the time on line {table.lines[distance.argmax()]} lies far from nearly all "
                "others, and was kept. If it is wrong, cut the window with --start or --end "
                "(start= and end= in Python).",
                risky=True,
            )
