"""Read a log of posts, as people have it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.columns.dates import ORDERS
from jsdectrl.io.reading.columns.ids import (
    as_texts,
    note_similar_ids,
    number_ids,
    read_ids,
    read_references,
)
from jsdectrl.io.reading.columns.opinions import Sentiment, find_opinions
from jsdectrl.io.reading.columns.roles import IGNORE, KNOWN, Roles, assign_roles, unused
from jsdectrl.io.reading.columns.sequences import read_sequences
from jsdectrl.io.reading.columns.times import PLAIN, checked_unit
from jsdectrl.io.reading.edges import Edges, as_network, read_edges
from jsdectrl.io.reading.inputs import open_table
from jsdectrl.io.reading.posts import from_arrays, keep_where, place_in_time, timed_rows
from jsdectrl.io.reading.table import Table, simplified
from jsdectrl.model.checks import check_choice
from jsdectrl.model.events import Events
from jsdectrl.model.log import Clock, Log


def read_log(
    source: Any,
    *,
    network: Any = None,
    columns: str | Sequence[str] | None = None,
    user: str | None = None,
    time: str | None = None,
    opinion: str | None = None,
    to: str | None = None,
    text: str | None = None,
    cascade: str | None = None,
    sequence: str | None = None,
    start: str | float | date | None = None,
    end: str | float | date | None = None,
    where: Mapping[str, Any] | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    sentiment: Sentiment | None = None,
    clock: Clock | None = None,
) -> Log:
    """Read who posted when, with what opinion and to whom. Usual headers need no option.

    `Log.reading` says what was read, guessed and skipped. Lost rows and risky guesses also raise
    a warning.

    Args:
        source: The path of a text table, JSON lines or Parquet, compressed or not; a pandas or
            polars frame; a mapping of columns; or a list with one array of times for each user.
        network: Who can affect whom: an edge list (a path, a frame or pairs of ids), a NetworkX
            graph, or a matrix over the users "0", "1", ... Without it, users who address one
            another are linked both ways.
        columns: One role for each column in order, out of user, time, opinion, to, text, cascade,
            sequence and - (ignore).
        user: The header of the authors' column. A log without one is one user's. Here and for the
            other roles, "-" means that there is none.
        time: The header of the times: numbers, Unix times or dates.
        opinion: The header of the posts' opinions.
        to: The header of the users addressed.
        text: The header of the posts' text, which is scored if there are no opinions.
        cascade: The header of the cascades that the posts belong to.
        sequence: The header of the sequences, in a log of separate runs of one process.
        start: The start of the window, written like the log's times. By default the first post.
        end: The end of the window, included. By default the last post.
        where: Keeps the rows that hold a value, or one of a list, in each named column.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        time_unit: The unit of model time, such as "hour". Dates run in days by default. Plain
            numbers are taken to count this unit; "unit" keeps even Unix times as plain numbers.
        encoding: The encoding of files that are not Unicode. By default it is guessed.
        sentiment: Gives a text's opinion, or None. By default VADER's compound score.
        clock: The clock of an earlier log, on which to read this one. It may then be empty.
    """
    named = {"user": user, "time": time, "opinion": opinion, "to": to}
    named |= {"text": text, "cascade": cascade, "sequence": sequence}
    unit = checked_unit(time_unit)
    if date_order is not None:
        check_choice("date_order", date_order, ORDERS)
    if sentiment is not None and not callable(sentiment):
        raise InputError(f"sentiment must be a function of one text, not {sentiment!r:.60}.")

    notes, listed_users = Notes(), pl.Series(dtype=pl.String)
    known = KNOWN | {simplified(str(header)) for header in named.values() if header}
    table = open_table(source, "the log", known - {""}, encoding, notes)
    if table is None:
        table, listed_users = from_arrays(source, notes)
    rows = len(table)
    if not rows and clock is None:
        raise InputError(f"{table.name} holds no rows. Give one post a row.")
    if not table.columns:
        table.header, table.columns = ["time"], [pl.Series(dtype=pl.String)]
    roles = assign_roles(table, columns, named) if rows else {"time": [0]}
    keep_where(table, where if rows and where else {}, may_empty=clock is not None)
    plain = unit == PLAIN if clock is None else not clock.dated
    times = timed_rows(table, roles, date_order, plain)
    times, window, clock = place_in_time(table, times, (start, end), date_order, unit, clock)

    authors = pl.repeat("0", len(table), eager=True)
    if "user" in roles:
        authors = read_ids(table, roles["user"][0])
    posters = pl.concat([authors.unique(), listed_users]).unique()
    edges = None if network is None else read_edges(network, posters, encoding, notes)
    required = text is not None or columns is not None
    marks, opinion_source = find_opinions(table, roles, sentiment, required)
    posts = pl.DataFrame({"time": times, "user": authors, "mark": marks})
    if "to" in roles:
        posts = posts.with_columns(to=read_references(table, roles["to"][0], posters))
    if "cascade" in roles:
        _, [cascades] = number_ids([read_ids(table, roles["cascade"][0])])
        posts = posts.with_columns(cascade=cascades)
    if "sequence" in roles:
        posts = posts.with_columns(sequence=read_sequences(table, roles["sequence"][0]))

    log = _assemble(posts, posters, edges, window, clock)
    reading = _describe(log, table, roles, edges) | {"rows": rows, "opinion_source": opinion_source}
    reading["options"] = _options(table, columns, named, where, sentiment)
    note_similar_ids(log.ids, table)
    notes.warn()
    return replace(log, reading=reading | asdict(notes))


def _assemble(
    posts: pl.DataFrame,
    posters: pl.Series,
    edges: Edges | None,
    window: tuple[float, float],
    clock: Clock,
) -> Log:
    people = posts.select(pl.col("^(user|to)$"))
    ends = [edges.causes, edges.affected, edges.users] if edges else []
    ids, numbers = number_ids([*people, posters, *ends])
    # The order that Events keeps, with ties settled by the columns that it does not hold.
    posts = posts.with_columns(**dict(zip(people.columns, numbers, strict=False))).sort(pl.all())
    column = {cells.name: cells.to_numpy() for cells in posts}
    users, marks, addressees = column["user"], column["mark"], column.get("to")
    network = None
    if edges:
        network = as_network(numbers[-3], numbers[-2], len(ids))
    elif addressees is not None and (linked := (addressees >= 0) & (addressees != users)).any():
        pairs = np.stack([users[linked], addressees[linked]])
        network = as_network(pairs.ravel(), pairs[::-1].ravel(), len(ids))
    marks = None if np.isnan(marks).all() else marks
    ids = ids or ["0"]
    events = Events(column["time"], users, window[1], marks, start=window[0], population=len(ids))
    cascades, sequences = column.get("cascade"), column.get("sequence")
    return Log(events, tuple(ids), clock, network, addressees, cascades, sequences=sequences)


def _describe(log: Log, table: Table, roles: Roles, edges: Edges | None) -> dict[str, Any]:
    events = log.events
    keys = [key for key in (events.times, events.users, log.sequences) if key is not None]
    if repeats := int(np.all([np.diff(key) == 0 for key in keys], axis=0).sum()):
        table.guess(f"posts at the same time as another by their author were kept: {repeats:,}.")
    network = log.network and {
        "source": edges.source if edges else "who addresses whom",
        "edges": log.network.edges,
        "direction": edges.direction if edges else "each edge acts both ways",
    }
    return {
        "source": table.name,
        "format": table.format,
        "encoding": table.encoding,
        "events": len(events),
        "users": len(log.ids),
        "silent_users": len(log.ids) - int(np.count_nonzero(np.bincount(events.users))),
        "sequences": None if log.sequences is None else int(log.sequences.max(initial=-1)) + 1,
        "opinions": 0 if events.marks is None else int(np.isfinite(events.marks).sum()),
        "columns": {role: " + ".join(table.header[k] for k in roles[role]) for role in roles},
        "unused_columns": [table.header[k] for k in unused(table, roles) if table.header[k]],
        "start": log.clock.label(events.start),
        "end": log.clock.label(events.horizon),
        "time_unit": log.clock.unit,
        "date_order": table.date_order,
        "network": network,
    }


def _options(
    table: Table,
    columns: str | Sequence[str] | None,
    named: Mapping[str, str | None],
    where: Mapping[str, Any] | None,
    sentiment: Sentiment | None,
) -> dict[str, Any]:
    """The keywords that read a later log alike, with the guesses that a short one could miss."""
    options = {role: str(header) for role, header in named.items() if header is not None} | {
        "columns": columns if columns is None or isinstance(columns, str) else ",".join(columns),
        "where": {str(header): as_texts(wanted) for header, wanted in (where or {}).items()},
        "date_order": table.date_order,
        "encoding": None if str(table.encoding).startswith("utf") else table.encoding,
    }
    if sentiment is not None:
        # A function cannot be recorded, and VADER's scores would be on another scale.
        options["text"] = IGNORE
    return {keyword: value for keyword, value in options.items() if value}
