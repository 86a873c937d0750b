"""Files that say something of each user: who can be nudged, and each one's weights."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes, listed, name_lines
from jsdectrl.io.reading.columns.ids import read_ids
from jsdectrl.io.reading.columns.numbers import read_numbers
from jsdectrl.io.reading.containers.files import read_bytes
from jsdectrl.io.reading.formats.encodings import as_utf8
from jsdectrl.io.reading.inputs import open_table
from jsdectrl.io.reading.table import Table, simplified

_USER = "user", "userid", "users", "id"
_WEIGHTS = {"weight": "weights", "controlweight": "control_weights"}


def read_mask(path: Path, ids: Sequence[str], notes: Notes) -> Bool[np.ndarray, " users"]:
    """Which users a file lists, one id a line, with or without the header `user`."""
    mask = np.zeros(len(ids), bool)
    mask[_listed_users(_as_lines(path, ids, notes) or _open_user_table(path, notes), ids)] = True
    return mask


def read_weights(
    path: Path, ids: Sequence[str], notes: Notes
) -> dict[str, Float[np.ndarray, " users"]]:
    """An objective's `weights` and `control_weights`, which are 1 where the file gives none."""
    table = _open_user_table(path, notes)
    headers = [simplified(header).removesuffix("s") for header in table.header]
    if not _WEIGHTS.keys() & headers:
        raise InputError(
            f"{table.name} has no weights. Give it the headers user, and weight or control_weight."
        )
    users, found = _listed_users(table, ids), {}
    repeated = np.ones(len(users), bool)
    repeated[np.unique(users, return_index=True)[1]] = False
    _refuse(table, repeated, "the user is listed already. Give each user one row.")
    for header in _WEIGHTS.keys() & headers:
        values, unreadable = read_numbers(table, headers.index(header))
        _refuse(table, unreadable | (values < 0), "a weight must be a number, and not negative.")
        if header == "controlweight":
            _refuse(table, values == 0, "a control_weight of 0 makes nudges free. Give more.")
        found[_WEIGHTS[header]] = np.ones(len(ids))
        found[_WEIGHTS[header]][users] = np.nan_to_num(values, nan=1.0)
    return found


def _as_lines(path: Path, ids: Sequence[str], notes: Notes) -> Table | None:
    """A file in which whole lines are ids, whose spaces and commas then part no columns."""
    try:
        text = as_utf8(read_bytes(path.expanduser()), path.name, None, Notes())[0].decode()
    except InputError:
        return None
    lines, known = [line.strip() for line in text.splitlines()], set(ids)
    lines = [line if line in known else line.rstrip(",;") for line in lines]
    if known.isdisjoint(lines) or any(line.startswith('"') for line in lines):
        return None
    kept = [
        place
        for place, line in enumerate(lines)
        if line in known or (line and simplified(line) not in _USER)
    ]
    names = pl.Series([lines[place] for place in kept])
    return Table(path.name, "a list", ["user"], [names], np.add(kept, 1), notes)


def _open_user_table(path: Path, notes: Notes) -> Table:
    table = open_table(path, path.name, {*_USER, *_WEIGHTS}, None, notes)
    if table is None or not len(table):
        raise InputError(f"{path} lists no users. Give one a line.")
    return table


def _listed_users(table: Table, ids: Sequence[str]) -> Int[np.ndarray, " rows"]:
    """Each row's user, after skipping the rows that name nobody in the log."""
    headers = [simplified(header) for header in table.header]
    column = next((headers.index(name) for name in _USER if name in headers), 0)
    numbers = {unicodedata.normalize("NFC", name): user for user, name in enumerate(ids)}
    names = read_ids(table, column).fill_null("").str.normalize("NFC").to_list()
    users = np.array([numbers.get(name, -1) for name in names])
    if (users < 0).all():
        raise InputError(
            f"No user of {table.name} ({listed(names, 3)}) is in the log ({listed(ids, 3)}). "
            "Write the ids alike in both, under the header user."
        )
    table.skip(users < 0, "the user is not in the log", lost=True)
    return users[users >= 0]


def _refuse(table: Table, bad: Bool[np.ndarray, " rows"], message: str) -> None:
    if bad.any():
        raise InputError(f"{table.name}, {name_lines(table.lines[bad])}: {message}")
