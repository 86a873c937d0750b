"""Rows from any source, each with the line that it came from."""

import re
import unicodedata
from dataclasses import dataclass, field
from functools import lru_cache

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


class NoTableError(InputError):
    """A file is no table at all, and so can be passed over among others."""


@lru_cache(maxsize=2**14)
def simplified(header: str) -> str:
    """A header without its case, spaces and punctuation: `User ID` is `userid`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", header).casefold())


def as_json(cells: pl.Series) -> pl.Series:
    """The lists of a frame or of Parquet as the JSON that a text file would hold."""
    encoded = cells.rename("_").to_frame().to_struct().struct.json_encode().alias(cells.name)
    return encoded.str.strip_prefix('{"_":').str.strip_suffix("}").replace("null", None)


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
        time_zone: The zone of dates that name none, if the user gave it.
        offsets: Whether dates name a zone ("UTC", or "other" if any is not UTC), once read.
        comments: What a file says above its rows, such as that its edges are undirected.
        added: How many of the last columns the reader made, such as each row's file.
        dropped: The headers of the columns that were not kept of a large file.
        filtered: How many rows `where` removed while a large file streamed in.
        files: For each row its file, in a table of several.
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
    time_zone: str | None = None
    offsets: str | None = None
    comments: list[str] = field(default_factory=list)
    added: int = 0
    dropped: list[str] = field(default_factory=list)
    filtered: int = 0
    files: pl.Series | None = None

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def width(self) -> int:
        """The number of the source's own columns."""
        return len(self.header) - self.added

    def add(self, header: str, cells: pl.Series) -> int:
        """Append a column that the source does not have, and return its position."""
        self.header, self.columns = [*self.header, header], [*self.columns, cells]
        self.added += 1
        return len(self.header) - 1

    def places(self, header: str) -> list[int]:
        """The columns with this header, in any case and spacing, or else nested under that key."""
        names = list(enumerate(self.header))
        places = (
            [k for k, name in names if name == header]
            or [k for k, name in names if simplified(name) == simplified(header)]
            or [k for k, name in names if name.endswith(f".{header}")]
        )
        return [k for k in places if k < self.width] or places[:1]

    def find(self, header: str) -> int:
        """The position of the one column with this header."""
        places = self.places(header)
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
            name, lines = self.locate(rows)
            self.notes.skip(name, reason, lines, lost=lost)
            self.take(np.flatnonzero(~rows))

    def take(self, rows: Int[np.ndarray, " chosen"]) -> None:
        """Keep the rows at these positions."""
        self.columns = [column.gather(rows) for column in self.columns]
        self.files = None if self.files is None else self.files.gather(rows)
        self.lines = self.lines[rows]

    def locate(self, rows: Bool[np.ndarray, " rows"]) -> tuple[str, Int[np.ndarray, " chosen"]]:
        """The file or files that hold these rows, and their lines there."""
        if self.files is None or not rows.any():
            return self.name, self.lines[rows]
        files = self.files.filter(pl.Series(rows)).unique(maintain_order=True)
        return files[0] + f" and {len(files) - 1:,} more" * (len(files) > 1), self.lines[rows]

    def refuse_many(
        self, bad: Bool[np.ndarray, " rows"], fault: str, cure: str, among: int | None = None
    ) -> None:
        """Raise if too many of the rows, or of `among` filled cells, are bad to pass over."""
        count, total = int(bad.sum()), len(self) if among is None else among
        if count and (count > total / 2 or count > max(_BAD_ROWS, _BAD_SHARE * total)):
            name, lines = self.locate(bad)
            raise InputError(f"{name}, {name_lines(lines)}: {fault}. {cure}")


def from_frame(frame: pl.DataFrame, name: str, kind: str, notes: Notes) -> Table:
    """A table of a polars frame, with the fields of nested columns as columns of their own."""
    while nested := [key for key, dtype in frame.schema.items() if dtype == pl.Struct]:
        frame = frame.unnest(nested, separator=".")
    check_shape(name, *frame.shape)
    return Table(name, kind, frame.columns, frame.get_columns(), 1 + np.arange(len(frame)), notes)
