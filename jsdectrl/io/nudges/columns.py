"""The columns of one file of nudges."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Bool, Float

from jsdectrl.errors import InputError
from jsdectrl.io.notes import listed, name_lines
from jsdectrl.io.reading.columns.headers import IGNORE, KNOWN, USUAL
from jsdectrl.io.reading.columns.ids import read_ids
from jsdectrl.io.reading.columns.numbers import is_missing, read_numbers
from jsdectrl.io.reading.columns.roles import assign_roles
from jsdectrl.io.reading.columns.times import check_clock
from jsdectrl.io.reading.posts import timed_rows
from jsdectrl.io.reading.table import Table, simplified
from jsdectrl.io.spreadsheet import without_guard
from jsdectrl.model.log import Clock

HEADER = "user", "time", "nudged", "probability"
# The usual headers, `simplified`, the surest first.
_OWN = {
    "user": f"{USUAL['user']} participantid subject subjectid recipient recipientid id",
    "nudged": "nudged nudge isnudged wasnudged treated treatment sent issent notified send "
    "intervention action a",
    "probability": "probability prob p propensity propensityscore chance probabilities "
    "nudgeprobability treatmentprobability randomisationprobability randomizationprobability "
    "randprob proba probabilityofnudge",
    "kind": "kind nudgekind nudgetype type arm variant channel",
}
HEADERS = KNOWN | {header for headers in _OWN.values() for header in headers.split()}
_YES = "1 true t yes y nudged nudge sent treated treatment wahr ja vrai oui verdadero sí si"
_NO = "0 false f no n none control falsch nein faux non falso"


def read_rows(table: Table, clock: Clock, options: Mapping[str, Any]) -> pl.DataFrame:
    """Each row's user, model time, nudged, probability and kind, with null for what is absent.

    Args:
        table: The file.
        clock: The log's.
        options: Those with which the log was read. They settle what the file leaves open.
    """
    own = _own_columns(table, options)
    named = dict.fromkeys(USUAL.keys() - {"time"}, IGNORE) | {"user": table.header[own["user"]]}
    if not table.named:
        named["time"] = table.header[1]
    elif options.get("time") in table.header:
        named["time"] = options["time"]
    try:
        roles = assign_roles(table, None, named, None)
    except InputError:
        raise _no_column(table, "time") from None
    table.time_zone = options.get("time_zone")
    times = timed_rows(table, roles, options.get("date_order"), plain=not clock.dated)
    check_clock(times, clock, table)

    rows = len(table)
    nudged = _nudged(table, own["nudged"]) if "nudged" in own else np.ones(rows, bool)
    chance = np.full(rows, np.nan)
    if "probability" in own:
        chance = _probabilities(table, own["probability"], nudged)
    kinds = table.text(own["kind"]) if "kind" in own else pl.Series([None] * rows, dtype=pl.String)
    return pl.DataFrame(
        {
            "user": without_guard(read_ids(table, own["user"])).str.normalize("NFC"),
            "time": (times.values - clock.origin) / clock.scale,
            "nudged": nudged,
            "probability": pl.Series(chance).fill_nan(None),
            "kind": without_guard(kinds).set(is_missing(kinds), None),
        }
    )


def _own_columns(table: Table, options: Mapping[str, Any]) -> dict[str, int]:
    if not table.named:
        roles = (*HEADER, "kind")[: len(table.header)]
        if not 2 <= len(table.header) <= len(roles):
            raise _no_column(table, "user")
        table.guess(f"with no header, the columns are {', '.join(roles)}.", risky=True)
        return {role: column for column, role in enumerate(roles) if role != "time"}
    headers, found = [simplified(header) for header in table.header], {}
    for role, usual in _OWN.items():
        wanted = [*usual.split(), simplified(options.get(role, "")) or role]
        if places := [headers.index(header) for header in wanted if header in headers]:
            found[role] = places[0]
    if "user" not in found:
        raise _no_column(table, "user")
    if "nudged" not in found and "probability" in found:
        raise _no_column(table, "nudged")
    return found


def _no_column(table: Table, role: str) -> InputError:
    return InputError(
        f"{table.name} has no column called {role}, among {listed(table.header, 30)}. Give a file "
        f"of nudges the headers {', '.join(HEADER)}, and kind if there are several."
    )


def _nudged(table: Table, column: int) -> Bool[np.ndarray, " rows"]:
    words = table.text(column).fill_null("").str.normalize("NFKC").str.to_lowercase()
    words = words.str.replace(r"^([01])[.,]0*$", "$1")
    yes, no = (words.is_in(answers.split()).to_numpy() for answers in (_YES, _NO))
    _refuse(
        table,
        ~yes & ~no,
        column,
        "does not say whether a nudge was sent. Write 1 or 0 in a column called nudged, and the "
        "kind of nudge in a column called kind.",
    )
    return yes


def _probabilities(
    table: Table, column: int, nudged: Bool[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    cells, scale = table.text(column), 1.0
    if (percent := cells.str.ends_with("%").fill_null(False)).any():
        table.columns[column] = cells.str.strip_suffix("%").str.strip_chars()
        scale = np.where(percent.to_numpy(), 100, 1)
    values, unreadable = read_numbers(table, column)
    values, table.columns[column] = values / scale, cells
    cure = "is no probability. Give a number from 0 to 1, or a percentage with its sign."
    _refuse(table, unreadable | (values < 0) | (values > 1), column, cure)
    _refuse(
        table,
        values == ~nudged,
        column,
        "makes what was decided impossible. Give the probability of a nudge, and count a nudge "
        "that was sent but did not arrive as sent.",
    )
    return values


def _refuse(table: Table, bad: Bool[np.ndarray, " rows"], column: int, fault: str) -> None:
    """A decision is never skipped for its outcome or its probability, which could bias the rest."""
    if bad.any():
        cell = table.text(column)[int(bad.argmax())] or ""
        raise InputError(
            f"{table.name}, {name_lines(table.lines[bad])}: {cell!r:.40} in "
            f"{table.header[column]!r} {fault}"
        )
