"""Rows from any source, each with the line that it came from."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Bool, Int

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes, listed, name_lines

MAX_ROWS = 200_000_000
MAX_COLUMNS = 10_000
# More bad rows than this share mean that the file is misunderstood, not untidy.
_BAD_SHARE = 0.1
_BAD_ROWS = 3


def simplified(header: str) -> str:
    """A header without its case, spaces and punctuation: `User ID` is `userid`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", header).casefold())


def check_shape(name: str, rows: int, columns: int) -> None:
    """Refuse a table beyond the limits of size."""
    for count, most, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > most:
            raise InputError(f"{name} has {count:,} {what}, and the limit is {most:,}. Keep fewer.")


@dataclass
class Table:
    """Columns, known by position because headers may repeat.

    Attributes:
        name: The source, as messages call it.
        format: How the source is laid out, in words.
        header: The columns' names. Without a header row they are "1", "2" and so on.
        columns: The cells, as text or in the source's own types.
        lines: For each row its line in the file, or else its place in the source, from 1.
        notes: Where guesses and skipped rows are recorded.
        named: Whether the source names its columns.
        separator: The delimiter of a text file.
        encoding: The encoding of a text file.
        date_order: The order of day, month and year, once dates that have one were read.
    """

    name: str
    format: str
    header: list[str]
    columns: list[pl.Series]
    lines: Int[np.ndarray, " rows"]
    notes: Notes
    named: bool = True
    separator: str | None = None
    encoding: str | None = None
    date_order: str | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, header: str) -> int:
        """The position of the column with this header, in any case and spacing."""
        places = [k for k, name in enumerate(self.header) if name == header] or [
            k for k, name in enumerate(self.header) if simplified(name) == simplified(header)
        ]
        if len(places) != 1:
            raise InputError(
                f"{self.name} has {len(places) or 'no'} columns called {header!r}. Name one of "
                f"{listed(self.header, 30)}, or give each column's role with --columns "
                "(columns= in Python)."
            )
        return places[0]

    def text(self, column: int) -> pl.Series:
        """A column as trimmed text, with null for an empty cell."""
        cells = self.columns[column]
        if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary, pl.Duration):
            raise InputError(
                f"{self.name}: the column {self.header[column]!r} holds {cells.dtype}. Give one "
                "plain value a cell."
            )
        if cells.dtype.is_float():
            cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
        cells = cells.cast(pl.String).str.strip_chars()
        empty = cells == ""
        return cells.set(empty.fill_null(False), None) if empty.any() else cells

    def guess(self, sentence: str, *, risky: bool = False) -> None:
        """Record a guess about this table."""
        self.notes.guess(self.name, sentence, risky=risky)

    def skip(self, rows: Bool[np.ndarray, " rows"], reason: str, *, lost: bool = False) -> None:
        """Remove rows, and record why."""
        if rows.any():
            self.notes.skip(self.name, reason, self.lines[rows], lost=lost)
            keep = pl.Series(~rows)
            self.columns = [column.filter(keep) for column in self.columns]
            self.lines = self.lines[~rows]

    def refuse_many(
        self, bad: Bool[np.ndarray, " rows"], fault: str, cure: str, among: int | None = None
    ) -> None:
        """Raise if too many of the rows, or of `among` filled cells, are bad to pass over."""
        count, total = int(bad.sum()), len(self) if among is None else among
        if count and (count > total / 2 or count > max(_BAD_ROWS, _BAD_SHARE * total)):
            raise InputError(f"{self.name}, {name_lines(self.lines[bad])}: {fault}. {cure}")
