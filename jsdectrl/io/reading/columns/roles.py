"""Which column of a log is which."""

from collections.abc import Mapping, Sequence

import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import listed, option
from jsdectrl.io.reading.columns.sequences import EVENT_TYPES, groups_rows
from jsdectrl.io.reading.columns.times import holds_dates
from jsdectrl.io.reading.table import Table, simplified

IGNORE = "-"
# The usual headers of each role, `simplified`, the surest first.
USUAL = {
    "user": "user userid useridstr username uid author authorid authorname screenname "
    "userscreenname handle account accountid sender senderid from fromid fromuser fromuserid "
    "poster rater reviewer reviewerid actor actorid person personid member memberid customer "
    "customerid participant speaker agent node nodeid site src source sourceid name users "
    "benutzer nutzer utilisateur usuario",
    "time": "time timestamp datetime createdat createdutc created createdtime postedat posted "
    "publishedat sentat eventtime posttime timeutc timestamputc date ts t times when unix "
    "unixtime unixtimestamp epoch timestampms timems timeseconds timesec timeminutes timemin "
    "timehours timeh timedays seconds minutes hours days second minute hour day zeit datum fecha",
    "opinion": "opinion sentiment stance rating polarity sentimentscore opinionscore compound "
    "stars vote mark score value opinions marks",
    "to": "to toid touser touserid replytouser replytouserid inreplytouserid inreplytouseridstr "
    "inreplytoscreenname recipient recipientid receiver receiverid addressee target targetid "
    "ratee rated dst destination",
    "text": "text fulltext body content message tweet tweettext comment review reviewtext",
    "cascade": "cascade cascadeid meme memeid",
    "sequence": "sequence sequenceid seqidx seqid seq realization realisation",
}
KNOWN = {header for headers in USUAL.values() for header in headers.split()}

Roles = dict[str, list[int]]


def assign_roles(
    table: Table, columns: str | Sequence[str] | None, named: Mapping[str, str | None]
) -> Roles:
    """The columns of each role: one, or two where dates and times of day stand apart.

    Args:
        table: The log.
        columns: One role for each column, if the user gave that.
        named: For each role, the header that the user gave, `IGNORE` or None.
    """
    roles = {} if columns is None else _by_position(table, columns)
    for role, header in named.items():
        if header is not None:
            roles[role] = [] if header == IGNORE else [table.find(str(header))]
    if columns is None:
        _guess(table, roles)
    if not roles.get("time"):
        raise InputError(_no_time(table))
    if len(roles["time"]) == 1 and _is_time_of_day(table, roles["time"][0]):
        roles["time"] = _with_date(table, roles["time"][0])
    roles["time"].sort(key=lambda column: _is_time_of_day(table, column))
    return {role: roles[role] for role in USUAL if roles.get(role)}


def unused(table: Table, roles: Roles) -> list[int]:
    """The columns that have no role."""
    taken = {column for columns in roles.values() for column in columns}
    return [column for column in range(len(table.header)) if column not in taken]


def _by_position(table: Table, columns: str | Sequence[str]) -> Roles:
    given = columns.split(",") if isinstance(columns, str) else columns
    given = [str(role).strip().lower() for role in given]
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
    beyond = range(len(given), len(table.header))
    if len(given) > len(table.header) or any(_is_filled(table, column) for column in beyond):
        raise InputError(
            f"{table.name} has {len(table.header)} columns, but the option columns gives "
            f"{len(given)} roles. Give one for each, with {IGNORE} for a column to ignore."
        )
    return roles


def _guess(table: Table, roles: Roles) -> None:
    headers = [simplified(header) for header in table.header]
    if roles.get("text"):
        roles.setdefault("opinion", [])
    for role, usual in USUAL.items():
        if role in roles or (role == "text" and roles.get("opinion")):
            continue
        free = unused(table, roles)
        found = [k for header in usual.split() for k in free if headers[k] == header]
        found = found or _by_content(table, role, free)
        if role == "sequence":
            found = [k for k in found if _holds_sequences(table, k, roles)]
        if found:
            roles[role] = found[:1]
            rivals = listed([table.header[column] for column in found[1:]])
            others = f", not {rivals}" if rivals else ""
            twins = len(found) > 1 and headers[found[0]] == headers[found[1]]
            table.guess(f"{role} is the column {table.header[found[0]]!r}{others}.", risky=twins)
    types = [k for k in unused(table, roles) if headers[k] in EVENT_TYPES]
    if "user" not in roles and roles.get("sequence") and types:
        roles["user"] = types[:1]
        table.guess(f"each kind of event in {table.header[types[0]]!r} is a user.")
    if "user" not in roles and roles.get("time"):
        others = [
            k for k in unused(table, roles) if headers[k] not in KNOWN and _is_filled(table, k)
        ]
        if others and not table.named:
            raise InputError(_no_time(table))
        cure = f" If one holds users, name it with {option('user', 'COLUMN')}." * bool(others)
        table.guess(
            f"no column is known as users', so all posts are one user's.{cure}", risky=bool(others)
        )


def _holds_sequences(table: Table, column: int, roles: Roles) -> bool:
    """Posts with calendar dates share one time line, unless the user says otherwise."""
    if not roles.get("time") or holds_dates(table, roles["time"][0]):
        return False
    return groups_rows(table, column, next(iter(roles.get("user", [])), None))


def _by_content(table: Table, role: str, free: list[int]) -> list[int]:
    """The column of a role that has no usual header, where only one can be it."""
    if role == "time":
        filled = [column for column in range(len(table.header)) if _is_filled(table, column)]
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
    if table.named or not len(table):
        return (
            f"{table.name} has no column that is known to hold times, among "
            f"{listed(table.header, 30)}. Name it with {option('time', 'COLUMN')}."
        )
    return (
        f"{table.name} has no header, and starts with {listed([c[0] for c in table.columns])}. "
        f"Give each column its role out of {', '.join(USUAL)} and {IGNORE} (ignore), as in "
        f"{option('columns', 'user,time,opinion')}. One must be time."
    )
