"""Signs that a guessed column is not what its header suggests. Naming the column silences each."""

from collections.abc import Collection

import numpy as np
import polars as pl
from jaxtyping import Float

from jsdectrl.io.notes import listed, option
from jsdectrl.io.reading.columns.counts import holds_counts
from jsdectrl.io.reading.columns.headers import LABELS, MAYBE, Roles
from jsdectrl.io.reading.columns.roles import unused
from jsdectrl.io.reading.columns.sequences import groups_rows
from jsdectrl.io.reading.columns.times import holds_dates
from jsdectrl.io.reading.table import Table, simplified

_CLIENTS = (
    r"(?i)^<a href|^twitter (for|web)|^tweetdeck$|^(web|ios|iphone|ipad|android|mobile|desktop|api)"
    r"( app| client)?$"
)
_WEAK_AUTHORS = "name", "source", "sourceid"
_FEW = 10


def check_author(table: Table, column: int) -> None:
    """Warn if the authors look like apps, texts, times, measurements or the posts' own ids."""
    header, head = table.header[column], table.text(column).head(10_000)

    def mostly(pattern: str) -> bool:
        return 2 * head.str.contains(pattern).sum() > len(head)

    many = 20 if simplified(header) in _WEAK_AUTHORS else 50
    signs = {
        "the apps that posts were sent from": mostly(_CLIENTS),
        "texts": mostly(r"(\S+\s+){5}"),
        "lists or objects": mostly(r"^(\[.*,.*\]|\{.*:.*\})$"),
        "times": holds_dates(table, column) and mostly(r"^\d+[-/.]\d+[-/.]\d+([ T]\d+:|$)"),
        "measurements": mostly(r"^-?\d+\.\d*[1-9]\d*$") and len(head) >= _FEW,
        "the posts' own ids, as no two rows share one": len(head) >= many
        and head.is_unique().all()
        and table.text(column).is_unique().all(),
    }
    if kind := next((kind for kind, shown in signs.items() if shown), None):
        table.guess(
            f"the authors in {header!r} ({listed(head.to_list(), 2)}) look like {kind}. Name the "
            f"column of authors, even if it is this one, with {option('user', 'COLUMN')}.",
            risky=True,
        )


def check_opinions(table: Table, column: int, marks: Float[np.ndarray, " rows"]) -> None:
    """Warn if the opinions look like counts of votes, or like a classifier's confidence."""
    values, header = marks[np.isfinite(marks)], table.header[column]
    if len(values) < _FEW:
        return
    whole, top = (values == np.round(values)).all(), values.max()
    labelled = any(simplified(name) in LABELS for name in table.header)
    vague = simplified(header) in ("score", "value", "sentimentscore")
    if whole and top > 10 and top >= 5 * np.median(abs(values)) and values.min() > -top / 2:
        kind = f"counts of votes (from {values.min():g} to {top:g})"
    elif vague and not whole and top <= 1 and values.min() >= (0 if labelled else 1 / 3):
        kind = "a classifier's confidence, which has no sign"
    else:
        return
    table.guess(
        f"the opinions in {header!r} look like {kind}. Score a text with "
        f"{option('text', 'COLUMN')}, or name the column of opinions, even if it is this one, with "
        "--opinion; - is none.",
        risky=True,
    )


def check_unused(table: Table, roles: Roles, named: Collection[str]) -> None:
    """Warn of an unused column that would change what a row means: counts, or sequences."""
    user = next(iter(roles.get("user", [])), None)
    for column in unused(table, roles):
        header = table.header[column]
        if table.columns[column].dtype.is_nested():
            continue
        for role in {"count", "sequence"} - {*roles, *named}:
            if simplified(header) not in MAYBE[role].split():
                continue
            if role == "count" and "text" not in roles and holds_counts(table, column):
                meaning = "counts, yet each row was read as one post"
            elif role == "sequence" and _splits_rows(table, column, user):
                meaning = "the numbers of separate sequences, yet the log was read as one"
            else:
                continue
            table.guess(
                f"the unused column {header!r} looks like {meaning}. Use it with "
                f"{option(role, header)}, or give - if it is not.",
                risky=True,
            )


def _splits_rows(table: Table, column: int, user: int | None) -> bool:
    cells: pl.Series = table.text(column)
    return cells.n_unique() > 1 and groups_rows(table, column, user)
