"""Find which known source a table is from, and take its posts and columns as its entry says."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.reading.sources.chats import CHATS
from jsdectrl.io.reading.sources.datasets import DATASETS
from jsdectrl.io.reading.sources.social import SOCIAL
from jsdectrl.io.reading.sources.source import Field, Source, headers_of
from jsdectrl.io.reading.sources.twitter import TWITTER
from jsdectrl.io.reading.table import Table, as_json, simplified

SOURCES = *SOCIAL, *TWITTER, *CHATS, *DATASETS
SOURCE_HEADERS = frozenset(
    simplified(prefix + header)
    for source in SOURCES
    for prefix in source.prefixes
    for header in source.headers()
)


@dataclass(frozen=True)
class Match:
    """A source, and the key under which a table holds its fields."""

    source: Source
    prefix: str

    def column(self, table: Table, header: str) -> int | None:
        """Where the table has one of the source's fields."""
        wanted = self.prefix + header
        if wanted in table.header:
            return table.header.index(wanted)
        headers = [simplified(name) for name in table.header]
        return headers.index(simplified(wanted)) if simplified(wanted) in headers else None

    def missing_fields(self, table: Table) -> list[str]:
        """The source's fields that the table lacks so far."""
        absent = [header for header in self.source.headers() if self.column(table, header) is None]
        return [self.prefix + header for header in absent]

    def evaluate(self, table: Table, expression: pl.Expr) -> pl.Series:
        """An expression's value for each row."""
        cells = {}
        for header in headers_of(expression):
            column = self.column(table, header)
            empty = pl.repeat(None, len(table), dtype=pl.String, eager=True)
            cells[header] = empty if column is None else _as_text(table, column)
        # pandas adds a point to whole numbers that stand beside empty cells.
        frame = pl.DataFrame(cells).select(pl.all().str.replace(r"^(-?\d+)\.0$", "$1"))
        return frame.select(expression).to_series()

    def prepare(self, table: Table) -> None:
        """Give the table one row for each post, and the columns that `where` may ask for."""
        if self.source.doubt:
            table.guess(self.source.doubt, risky=True)
        if self.source.lists:
            self._explode(table)
        if self.source.notice is not None:
            notices = self.evaluate(table, self.source.notice).fill_null(False)
            table.skip(notices.to_numpy(), "a notice, not a post")
        for header, expression in self.source.columns.items():
            if header not in table.header and (cells := self.evaluate(table, expression)).count():
                table.add(header, cells)

    def roles(self, table: Table, named: Collection[str]) -> dict[str, list[int]]:
        """Each role's column, but for those that the user named. `to` gets all its candidates."""
        roles = {}
        for role, choices in self.source.roles.items():
            if role not in named:
                found = (k for part in choices if (k := self._place(table, part, role)) is not None)
                columns = list(found) if role == "to" else [next(found, None)]
                if columns and columns[0] is not None:
                    roles[role] = columns
        return roles

    def _place(self, table: Table, part: Field, role: str) -> int | None:
        """The column of a field that holds anything, which is added if it has to be computed."""
        columns = [
            k for header in headers_of(part) if (k := self.column(table, header)) is not None
        ]
        filled = [column for column in columns if _is_filled(table, column)]
        if not filled:
            return None
        if isinstance(part, str):
            return filled[0]
        cells = self.evaluate(table, part)
        # A column of authors who are all deleted is still the column of authors.
        if not cells.count() and role != "user":
            return None
        if len(filled) == 1 and cells.equals(_as_text(table, filled[0])):
            return filled[0]
        aliased = not part.meta.undo_aliases().meta.eq(part)
        label = cells.name if aliased else " + ".join(table.header[column] for column in filled)
        return table.add(label, cells)

    def _explode(self, table: Table) -> None:
        places = [
            k for header in self.source.lists if (k := self.column(table, header)) is not None
        ]
        lists = [_as_text(table, column) for column in places]
        if not all(cells.str.starts_with("[").all() for cells in lists):
            return
        entries = [cells.fill_null("").str.extract_all(r'[^\[\]",\s]+') for cells in lists]
        lengths = entries[0].list.len()
        uneven = np.any([(cells.list.len() != lengths).to_numpy() for cells in entries], axis=0)
        if uneven.any():
            raise InputError(
                f"{table.name}, row {table.lines[uneven][0]}: the lists "
                f"{' and '.join(self.source.lists)} differ in length. Give each one entry an event."
            )
        if self.column(table, "seq_idx") is None:
            table.add("seq_idx", pl.Series(table.lines))
        rows = np.repeat(np.arange(len(table)), lengths.to_numpy())
        table.take(rows)
        for column, cells in zip(places, entries, strict=True):
            table.columns[column] = cells.filter(lengths > 0).explode()


def recognise(table: Table) -> Match | None:
    """The first known source whose signs the table shows."""
    headers = {simplified(header) for header in table.header}
    for source in SOURCES:
        for prefix in source.prefixes:
            match = Match(source, prefix)
            signatures = (signature.split() for signature in source.signatures)
            if (
                any(all(simplified(prefix + h) in headers for h in some) for some in signatures)
                and (source.test is None or source.test(table))
                and (source.evidence is None or match.evaluate(table, source.evidence).any())
            ):
                return match
    return None


def _is_filled(table: Table, column: int) -> bool:
    cells = table.columns[column]
    return bool((cells != "").any() if cells.dtype == pl.String else cells.count())


def _as_text(table: Table, column: int) -> pl.Series:
    cells = table.columns[column]
    return as_json(cells) if cells.dtype.is_nested() else table.text(column)
