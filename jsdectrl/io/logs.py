"""Read a log of posts, as people have it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from datetime import date
from typing import Any

import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.arrays import from_arrays
from jsdectrl.io.reading.assembly import assemble, describe
from jsdectrl.io.reading.columns.dates import ORDERS
from jsdectrl.io.reading.columns.headers import IGNORE, KNOWN, USUAL, Roles, usual
from jsdectrl.io.reading.columns.ids import as_texts, note_similar_ids, read_ids
from jsdectrl.io.reading.columns.opinions import Sentiment
from jsdectrl.io.reading.columns.times import PLAIN, checked_unit
from jsdectrl.io.reading.columns.zones import check_zone
from jsdectrl.io.reading.edges import read_edges
from jsdectrl.io.reading.inputs import open_table
from jsdectrl.io.reading.posts import find_posts, place_in_time, read_posts, timed_rows
from jsdectrl.io.reading.replies.addressees import Replies
from jsdectrl.io.reading.selection import Condition, Selection, conditions
from jsdectrl.io.reading.table import Table, simplified
from jsdectrl.model.checks import check_choice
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
    count: str | None = None,
    parent: str | None = None,
    post_id: str | None = None,
    start: str | float | date | None = None,
    end: str | float | date | None = None,
    where: Mapping[str, Any] | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    time_zone: str | None = None,
    encoding: str | None = None,
    sentiment: Sentiment | None = None,
    clock: Clock | None = None,
) -> Log:
    """Read who posted when, with what opinion and to whom. Usual headers need no option.

    `Log.reading` says what was read, guessed and skipped. Lost rows and risky guesses also raise
    a warning.

    Args:
        source: The path of a text table, JSON, XML, a workbook or Parquet, compressed or not; an
            archive, a folder, a pattern such as "logs/*.csv" or a list of paths; a pandas or
            polars frame; a mapping of columns; records; `(times, users)`; or a list with one
            array of times for each user. The exports of well-known platforms are recognised.
        network: Who can affect whom: an edge list (a path, a frame or pairs of ids), a NetworkX
            graph, or a matrix over the users "0", "1", ... Without it, users who address one
            another are linked both ways.
        columns: One role for each column in order, out of user, time, opinion, to, text, cascade,
            sequence, count, parent, post_id and - (ignore).
        user: The header of the authors' column. A log without one is one user's. Here and for the
            other roles, "-" means that there is none.
        time: The header of the times: numbers, Unix times or dates.
        opinion: The header of the posts' opinions.
        to: The header of the users addressed.
        text: The header of the posts' text, which is scored if there are no opinions.
        cascade: The header of the cascades that the posts belong to.
        sequence: The header of the sequences, in a log of separate runs of one process.
        count: The header of the number of posts that each row stands for.
        parent: The header of the ids of the posts replied to, whose authors are the addressees.
        post_id: The header of the posts' own ids, to which `parent` refers.
        start: The start of the window, written like the log's times. By default the first post.
        end: The end of the window, included. By default the last post.
        where: Keeps the rows that hold a value, or one of a list, in each named column. A
            header that ends in "!=" removes those rows instead.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        time_unit: The unit of model time, such as "hour". Dates run in days by default. Plain
            numbers are taken to count this unit; "unit" keeps even Unix times as plain numbers.
        time_zone: The zone of dates that name none or an ambiguous one, such as "Asia/Manila" or
            "+08:00". By default UTC.
        encoding: The encoding of files that are not Unicode. By default it is guessed.
        sentiment: Gives a text's opinion, or None. By default VADER's compound score.
        clock: The clock of an earlier log, on which to read this one. It may then be empty.
    """
    given = {"user": user, "time": time, "opinion": opinion, "to": to, "text": text}
    given |= {"cascade": cascade, "sequence": sequence, "count": count}
    given |= {"parent": parent, "post_id": post_id}
    named = {role: str(header) for role, header in given.items() if header is not None}
    unit = checked_unit(time_unit)
    check_zone(time_zone)
    if date_order is not None:
        check_choice("date_order", date_order, ORDERS)
    if sentiment is not None and not callable(sentiment):
        raise InputError(f"sentiment must be a function of one text, not {sentiment!r:.60}.")

    notes, listed_users = Notes(), pl.Series(dtype=pl.String)
    known = KNOWN | {simplified(header) for header in named.values()} - {""}
    selection = Selection(known, conditions(where), named, may_drop_columns=columns is None)
    table = open_table(source, "the log", selection, encoding, notes)
    if table is None:
        table, listed_users = from_arrays(source, notes)
    table.time_zone, rows, alone = time_zone, len(table) + table.filtered, clock is None
    roles, platform = find_posts(table, selection, columns, may_empty=not alone)
    settled = set(named if columns is None else USUAL)

    plain = unit == PLAIN if clock is None else not clock.dated
    times = timed_rows(table, roles, date_order, plain)
    # Replies are resolved first, since a post before the window may be answered inside it.
    addressees = Replies(table, roles, settled, platform, times.values, alone).read()
    to_column = None if addressees is None else table.add("", addressees)
    times, window, clock = place_in_time(table, times, (start, end), date_order, unit, clock)
    posts, opinion_source = read_posts(table, roles, times, to_column, sentiment, settled, platform)
    if alone and not len(posts):
        raise InputError(f"The counts of {table.name} are all 0. Give a log with posts.")

    # A user whose counts are all 0 is still a user.
    authors = read_ids(table, roles["user"][0]) if "count" in roles and "user" in roles else None
    posters = pl.concat([(posts["user"] if authors is None else authors).unique(), listed_users])
    posters = posters.unique()
    edges = None if network is None else read_edges(network, posters, encoding, notes)
    log = assemble(posts, posters, edges, window, clock)
    reading = describe(log, table, roles, edges) | {"rows": rows, "opinion_source": opinion_source}
    reading["known_source"] = platform and platform.name
    reading["options"] = _options(table, roles, columns, named, selection.where, sentiment)
    note_similar_ids(log.ids, table)
    notes.warn()
    return replace(log, reading=reading | asdict(notes))


def _options(
    table: Table,
    roles: Roles,
    columns: str | Sequence[str] | None,
    named: Mapping[str, str],
    where: Sequence[Condition],
    sentiment: Sentiment | None,
) -> dict[str, Any]:
    """The keywords that read a later log alike, with the guesses that a short one could miss."""
    options = {
        **named,
        "columns": columns if columns is None or isinstance(columns, str) else ",".join(columns),
        "where": {header + "!=" * excluded: as_texts(values) for header, values, excluded in where},
        "date_order": table.date_order,
        "time_zone": table.time_zone,
        "encoding": None if str(table.encoding).startswith("utf") else table.encoding,
    }
    if columns is None and "count" in roles:
        options["count"] = table.header[roles["count"][0]]
    if columns is None and not table.named and len(roles) > 1:
        positions = {roles[role][0]: role for role in roles}
        options["columns"] = ",".join(positions.get(k, IGNORE) for k in range(table.width))
    headers = {simplified(header) for header in table.header}
    if columns is None and not roles.keys() & {"to", "parent"} and headers & set(usual("to")):
        options["to"] = IGNORE
    if sentiment is not None:
        # A function cannot be recorded, and VADER's scores would be on another scale.
        options["text"] = IGNORE
    return {keyword: value for keyword, value in options.items() if value}
