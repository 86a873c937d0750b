"""Users' ids, which stay text, and their numbering."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Bool, Int

from jsdectrl.errors import InputError
from jsdectrl.io.notes import listed
from jsdectrl.io.reading.columns.numbers import is_missing
from jsdectrl.io.reading.table import Table

_DELETED = (
    "[deleted]",
    "[removed]",
    "<deleted>",
    "Deleted User",
    "Deleted User#0000",
    "Deleted Account",
)


def read_ids(table: Table, column: int) -> pl.Series:
    """A column of ids, null where a cell is empty."""
    cells, header = table.columns[column], table.header[column]
    exact = 2**24 if cells.dtype == pl.Float32 else 2**53
    if cells.dtype.is_float() and (cells.fill_nan(None).abs() > exact).any():
        raise InputError(
            f"{table.name}: the ids in {header!r} are floating-point numbers too long to have "
            "kept their last digits. Load that column as text."
        )
    ids = table.text(column)
    rounded = ids.filter(ids.str.contains(r"^\d[.,]\d+[eE]\+\d\d$"))
    if len(rounded):
        table.guess(
            f"ids such as {rounded[0]!r} in {header!r} were rounded by a spreadsheet, which may "
            "have merged users. Export that column as text.",
            risky=True,
        )
    return ids


def read_references(table: Table, column: int, posters: pl.Series) -> pl.Series:
    """A column of ids that refer to users of the log, who are listed in `posters`."""
    ids, header = read_ids(table, column), table.header[column]
    distinct = ids.drop_nulls().unique()
    unknown = distinct.filter(~distinct.is_in(posters.implode()))
    nobody = unknown.filter(is_missing(unknown) | (unknown == "-1")).sort()
    if len(nobody):
        table.guess(f"{listed(nobody.to_list())} in {header!r} stands for nobody.")
        ids = ids.replace(nobody, None)
    # Whole numbers gain a point when pandas stores them beside empty cells.
    floats = len(distinct) - len(nobody)
    if floats and unknown.str.contains(r"^\d+\.0$").sum() == floats:
        table.guess(f"ids such as 12.0 in {header!r} are the users written as 12.")
        ids = ids.str.strip_suffix(".0")
    return ids


def is_deleted(ids: pl.Series, others: Sequence[str] = ()) -> pl.Series:
    """Which cells hold what a platform shows in place of every deleted account."""
    return ids.is_in([*_DELETED, *others]).fill_null(False)


def number_ids(columns: list[pl.Series]) -> tuple[list[str], list[Int[np.ndarray, " rows"]]]:
    """All ids in order, whole numbers by value, and each cell's place in it (-1 for null).

    Spellings that differ only in how accents are stored are one id.
    """
    spellings = pl.concat([column.drop_nulls().unique() for column in columns]).unique()
    digits = pl.col("form").str.contains("^[0-9]+$")
    frame = (
        pl.DataFrame({"id": spellings, "form": spellings.str.normalize("NFC")})
        .sort(~digits, pl.when(digits).then(pl.col("form").str.len_bytes()), "form", "id")
        .with_columns(number=pl.col("form").rle_id())
    )
    ids = frame.unique("number", keep="last", maintain_order=True)["id"].to_list()
    numbers = [
        column.replace_strict(frame["id"], frame["number"], default=-1, return_dtype=pl.Int32)
        for column in columns
    ]
    return ids, [column.to_numpy() for column in numbers]


def note_similar_ids(ids: Sequence[str], table: Table) -> None:
    """Point out ids that may be one user's, typed in two ways, or nobody's. They stay as given."""
    given = pl.Series(ids, dtype=pl.String)
    plain = given.str.normalize("NFKC").str.to_lowercase()
    plain = plain.str.replace(r"^(\d+)(\.0+|e\+00)$", "$1").str.replace_all(r"^[@0]+\B|^@|\.$", "")
    alike = plain.is_duplicated()
    if alike.any():
        group = given.filter(plain == plain.filter(alike)[0]).to_list()
        table.guess(
            f"{alike.sum():,} ids look like another, such as {listed(group, 3)}, and were kept "
            "apart. If they are the same users, write them alike.",
            risky=True,
        )
    if len(markers := given.filter(is_missing(given))):
        table.guess(f"{listed(markers.to_list())} is a user's id, not an empty cell.")


def as_texts(wanted: Any) -> list[str]:
    """A value, or each of a list of them, as text."""
    many = isinstance(wanted, list | tuple | set | frozenset | range | np.ndarray)
    return sorted(str(value).strip() for value in (wanted if many else [wanted]))


def matching(table: Table, header: str, wanted: Any) -> Bool[np.ndarray, " rows"]:
    """Which rows hold, in the column with this header, the value or one of a list of them."""
    values = [unicodedata.normalize("NFC", value) for value in as_texts(wanted)]
    values += [value.lower() for value in values if value in ("True", "False")]
    cells = table.text(table.find(header)).fill_null("").str.normalize("NFC")
    return cells.is_in(values).to_numpy()
