"""Which column of a log is which."""

from collections.abc import Mapping, Sequence

import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import listed, option
from jsdectrl.io.reading.columns.counts import holds_counts
from jsdectrl.io.reading.columns.headers import EVENT_TYPES, IGNORE, KNOWN, USUAL, Roles, usual
from jsdectrl.io.reading.columns.sequences import groups_rows
from jsdectrl.io.reading.columns.times import holds_dates
from jsdectrl.io.reading.sources.datasets import konect_kind
from jsdectrl.io.reading.sources.recognition import Match
from jsdectrl.io.reading.sources.source import Source
from jsdectrl.io.reading.table import Table, simplified


def assign_roles(
    table: Table, columns: str | Sequence[str] | None, named: Mapping[str, str], match: Match | None
) -> Roles:
    """The columns of each role: one, or two where dates and times of day stand apart.

    Args:
        table: The log.
        columns: One role for each column, if the user gave that.
        named: The header that the user gave for a role, or `IGNORE`.
        match: The known source of the log, whose entry goes before any guess.
    """
    roles = {} if columns is None else _by_position(table, columns)
    for role, header in named.items():
        roles[role] = [] if header == IGNORE else [table.find(header)]
    if columns is None:
        if roles.get("text"):
            roles.setdefault("opinion", [])
        if match:
            roles |= match.roles(table, {*roles, *["text"] * bool(roles.get("opinion"))})
        _guess(table, roles, match.source if match else None)
    if not roles.get("time"):
        raise InputError(_no_time(table))
    if len(roles["time"]) == 1 and _is_time_of_day(table, roles["time"][0]):
        roles["time"] = _with_date(table, roles["time"][0])
    roles["time"].sort(key=lambda column: _is_time_of_day(table, column))
    return {role: roles[role] for role in USUAL if roles.get(role)}


def unused(table: Table, roles: Roles) -> list[int]:
    """The source's own columns that have no role, and no part in a column that has one."""
    taken = {column for columns in roles.values() for column in columns}
    parts = {part for k in taken if k >= table.width for part in table.header[k].split(" + ")}
    return [k for k in range(table.width) if k not in taken and table.header[k] not in parts]


def _by_position(table: Table, columns: str | Sequence[str]) -> Roles:
    given = columns.split(",") if isinstance(columns, str) else columns
    given = [str(role).strip().lower().replace("post-id", "post_id") for role in given]
    roles: Roles = {}
    for column, role in enumerate(given):
        if role in USUAL and len(roles.get(role, [])) <= (role == "time"):
            roles.setdefault(role, []).append(column)
        elif role != IGNORE:
            fault = f"names {role!r} twice" if role in USUAL else f"has no role {role!r}"
            raise InputError(
                f"The option columns {fault}. Give each column one of {', '.join(USUAL)}, or "
                f"{IGNORE} to ignore it."
            )
    beyond = range(len(given), table.width)
    if len(given) > table.width or any(_is_filled(table, column) for column in beyond):
        raise InputError(
            f"{table.name} has {table.width} columns, but the option columns gives "
            f"{len(given)} roles. Give one for each, with {IGNORE} for a column to ignore."
        )
    return roles


def _guess(table: Table, roles: Roles, source: Source | None) -> None:
    """Guess all but the roles of replies, which have to be checked against the authors."""
    headers = [simplified(header) for header in table.header]
    ignored = source.ignored if source else ()
    for role in ("user", "time", "opinion", "text", "cascade", "sequence", "count"):
        if role in roles or (role == "text" and roles.get("opinion")):
            continue
        free = [column for column in unused(table, roles) if headers[column] not in ignored]
        found = [k for header in usual(role) for k in free if headers[k] == header]
        found = [k for k in found if _is_plausible(table, role, k, roles)]
        found = found or ([] if source and role == "user" else _by_content(table, role, free))
        if found:
            roles[role] = found[:1]
            rivals = listed([table.header[column] for column in found[1:]])
            others = f", not {rivals}" if rivals else ""
            twins = len(found) > 1 and headers[found[0]] == headers[found[1]]
            table.guess(f"{role} is the column {table.header[found[0]]!r}{others}.", risky=twins)
    if source and roles.get("opinion"):
        roles.pop("text", None)
    types = [k for k in unused(table, roles) if headers[k] in EVENT_TYPES]
    if "user" not in roles and roles.get("sequence") and types:
        roles["user"] = types[:1]
        table.guess(f"each kind of event in {table.header[types[0]]!r} is a user.")
    if "user" not in roles and roles.get("time"):
        _note_no_user(table, roles, source)


def _note_no_user(table: Table, roles: Roles, source: Source | None) -> None:
    if source and source.one_author:
        table.guess("this is one author's archive, so all posts are one user's.")
    elif source:
        cure = source.no_author or f"If a column holds them, give {option('user', 'COLUMN')}."
        table.guess(f"the posts have no author, so all were read as one user's. {cure}", risky=True)
    else:
        others = [
            column
            for column in unused(table, roles)
            if simplified(table.header[column]) not in KNOWN and _is_filled(table, column)
        ]
        if others and not table.named:
            raise InputError(_no_time(table))
        cure = f" If one holds users, name it with {option('user', 'COLUMN')}." * bool(others)
        table.guess(
            f"no column is known as users', so all posts are one user's.{cure}", risky=bool(others)
        )


def _is_plausible(table: Table, role: str, column: int, roles: Roles) -> bool:
    """Counts and sequences change what a row means, so that their cells have to agree too."""
    if role not in ("count", "sequence"):
        return True
    if table.columns[column].dtype.is_nested() or not roles.get("time"):
        return False
    if role == "count":
        # A row with a text or an id of its own is one post, whatever else it counts.
        single = {*usual("text"), *usual("post_id")} - {"name", "itemid"}
        others = {
            simplified(table.header[k]) for k in unused(table, {"user": roles.get("user", [])})
        }
        return not single & others and not roles.get("text") and holds_counts(table, column)
    # Posts with calendar dates share one time line, unless the user says otherwise.
    time = roles["time"][0]
    dated = holds_dates(table, time) or (table.text(time).head(100).str.contains(r"^1\d{9}").all())
    return not dated and groups_rows(table, column, next(iter(roles.get("user", [])), None))


def _by_content(table: Table, role: str, free: list[int]) -> list[int]:
    """The column of a role that has no usual header, where only one can be it."""
    if role == "time":
        filled = [column for column in range(table.width) if _is_filled(table, column)]
        found = filled if len(filled) == 1 else [k for k in free if holds_dates(table, k)]
        return found if len(found) == 1 else []
    if role == "user":
        # An `id` that repeats names users, not posts.
        ids = [column for column in free if simplified(table.header[column]) == "id"]
        return [column for column in ids if table.columns[column].n_unique() < 0.9 * len(table)]
    return []


def _is_filled(table: Table, column: int) -> bool:
    cells = table.columns[column]
    return bool(cells.str.contains(r"\S").any() if cells.dtype == pl.String else cells.count())


def _is_time_of_day(table: Table, column: int) -> bool:
    cells = table.columns[column]
    if cells.dtype != pl.String:
        return cells.dtype == pl.Time
    head = cells.drop_nulls().head(100)
    return 2 * head.str.contains(r"^\s*\d\d?:\d\d[\d:.,]*\s*[\pL.]*([-+][\d:]+)?\s*$").sum() > len(
        head
    )


def _with_date(table: Table, time: int) -> list[int]:
    dates = [k for k in range(len(table.header)) if k != time and holds_dates(table, k)]
    dates = [k for k in dates if simplified(table.header[k]) in KNOWN] or dates
    if len(dates) != 1:
        raise InputError(
            f"{table.name}: the column {table.header[time]!r} holds times of day. Give their dates "
            f"too: mark both columns as time, as in {option('columns', 'user,time,time')}."
        )
    table.guess(f"the dates of these times are the column {table.header[dates[0]]!r}.")
    return [dates[0], time]


def _no_time(table: Table) -> str:
    if konect_kind(table)[0] or table.format in ("Matrix Market", "a NetworkX edge list"):
        return f"{table.name} is a network without times. Give it as --network, beside a log."
    if table.named or not len(table):
        return (
            f"{table.name} has no column that is known to hold times, among "
            f"{listed(table.header, 30)}. Name it with {option('time', 'COLUMN')}."
        )
    first = listed([cells[0] for cells in table.columns[: table.width]])
    return (
        f"{table.name} has no header, and starts with {first}. "
        f"Give each column its role out of {', '.join(USUAL)} and {IGNORE} (ignore), as in "
        f"{option('columns', 'user,time,opinion')}. One must be time."
    )
