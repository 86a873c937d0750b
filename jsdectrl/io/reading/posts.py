"""From a log's table to its posts: one row each, inside the window."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Float

from jsdectrl.errors import InputError
from jsdectrl.io.notes import option
from jsdectrl.io.reading.checks import check_author, check_opinions, check_unused
from jsdectrl.io.reading.columns.counts import read_counts
from jsdectrl.io.reading.columns.headers import Roles
from jsdectrl.io.reading.columns.ids import is_deleted, number_ids, read_ids
from jsdectrl.io.reading.columns.objects import expand_objects
from jsdectrl.io.reading.columns.opinions import Sentiment, find_opinions, sign_by_label
from jsdectrl.io.reading.columns.roles import assign_roles
from jsdectrl.io.reading.columns.sequences import read_sequences
from jsdectrl.io.reading.columns.times import Times, check_clock, make_clock, read_bound, read_times
from jsdectrl.io.reading.replies.threads import skip_repeated_posts
from jsdectrl.io.reading.selection import Selection
from jsdectrl.io.reading.sources.recognition import recognise
from jsdectrl.io.reading.sources.source import Source
from jsdectrl.io.reading.table import Table, simplified
from jsdectrl.model.log import Clock


def find_posts(
    table: Table, selection: Selection, columns: str | Sequence[str] | None, *, may_empty: bool
) -> tuple[Roles, Source | None]:
    """Leave one row for each wanted post, and give the columns' roles and the known source."""
    named = selection.named
    if not len(table) and not table.filtered and not may_empty:
        raise InputError(f"{table.name} holds no rows. Give one post a row.")
    expand_objects(table, {simplified(named.get(role, "")) for role in ("user", "to")} - {""})
    # Whoever names the columns of a file without a header has said what it is.
    match = recognise(table) if columns is None and (table.named or "time" not in named) else None
    if match and len(table):
        match.prepare(table)
        if not len(table) and not table.filtered and not may_empty:
            raise InputError(f"{table.name} is from {match.source.name}, but holds only notices.")
    source = match.source if match else None
    roles = {}
    if len(table) and not match:
        roles = assign_roles(table, columns, named, None)
    selection.apply(table, may_empty=may_empty)
    if not len(table):
        table.header, table.columns, table.added = ["time"], [pl.Series(dtype=pl.String)], 0
        return {"time": [0]}, source
    roles = roles or assign_roles(table, columns, named, match)
    if "user" in roles:
        _skip_deleted(table, roles["user"][0], source)
        if not len(table) and not may_empty:
            raise InputError(f"Every author in {table.name} is deleted. Give posts with authors.")
    if source and "post_id" in roles:
        skip_repeated_posts(table, [*roles["post_id"], *roles["time"], *roles.get("user", [])])
    return roles, source


def read_posts(
    table: Table,
    roles: Roles,
    times: Float[np.ndarray, " rows"],
    to: int | None,
    sentiment: Sentiment | None,
    named: Collection[str],
    source: Source | None,
) -> tuple[pl.DataFrame, str | None]:
    """The posts, and where their opinions come from. Columns that were not `named` are checked."""
    authors = pl.repeat("0", len(table), eager=True)
    if "user" in roles:
        authors = read_ids(table, roles["user"][0])
        if "user" not in named and not source:
            check_author(table, roles["user"][0])
    doubted = "opinion" in roles and "opinion" not in named and table.named
    if doubted and (signed := sign_by_label(table, roles["opinion"][0])) is not None:
        roles["opinion"], doubted = [signed], False
    markup = source.markup if source else None
    marks, origin = find_opinions(table, roles, sentiment, "text" in named, markup)
    if doubted:
        check_opinions(table, roles["opinion"][0], marks)
    if not source:
        check_unused(table, roles, named)

    posts = pl.DataFrame({"time": times, "user": authors, "mark": marks})
    if to is not None:
        posts = posts.with_columns(to=table.columns[to])
    if "cascade" in roles:
        _, [cascades] = number_ids([read_ids(table, roles["cascade"][0])])
        posts = posts.with_columns(cascade=cascades)
    if "sequence" in roles:
        posts = posts.with_columns(sequence=read_sequences(table, roles["sequence"][0]))
    if "count" in roles:
        counts = read_counts(table, roles["count"][0])
        posts = posts[np.repeat(np.arange(len(posts)), counts)]
        if (counts != 1).any():
            header = table.header[roles["count"][0]]
            table.guess(
                f"each row is as many posts, at one instant, as {header!r} "
                f"says. If each is one post, give {option('count', '-')}.",
                risky="count" not in named and not source,
            )
    return posts, origin


def _skip_deleted(table: Table, column: int, source: Source | None) -> None:
    """Skip the posts of deleted accounts, which would be one user. Exports may give no id."""
    ids = table.text(column)
    gone = is_deleted(ids, source.deleted) | ids.is_null() if source else is_deleted(ids)
    table.skip(gone.to_numpy(), "the author's account is deleted", lost=gone.sum() > len(ids) / 4)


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
    reading = times.dated, order, table.time_zone, table.offsets == "other", table.notes
    start, end = (
        None if bound is None else read_bound(name, bound, *reading)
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
