"""CSV and its relatives."""

import csv
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import chain

import numpy as np
import polars as pl

from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.formats.dialect import SEPARATORS, single_spaced, sniff
from jsdectrl.io.reading.formats.quoting import Splitter
from jsdectrl.io.reading.table import Table, check_shape, simplified

_SAMPLE_BYTES, _SAMPLE_LINES = 2**20, 300
_TOTALS = {"total", "totals", "total:", "sum", "grand total", "summe", "gesamt"}


def read_delimited(
    blocks: Iterator[tuple[bytes, bool]],
    name: str,
    known: Collection[str],
    notes: Notes,
    separator: str | None = None,
) -> Iterator[Table]:
    """The table in blocks of UTF-8 text, without its title, comments, empty rows and totals."""
    data, last = next(blocks)
    head = data[:_SAMPLE_BYTES].decode(errors="ignore").split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    with _long_cells():
        dialect = sniff(head, known, separator)
    above = head[: dialect.preamble - (dialect.header is not None)]
    notes.skip(name, "above the table", [k for k, line in enumerate(above, 1) if line.strip()])
    body = b"".join(data.split(b"\n", dialect.preamble)[dialect.preamble :])
    splitter, row_names = Splitter(name, dialect, notes), None
    for block, final in chain([(body, last)], blocks):
        check_shape(name, block.count(b"\n"), dialect.width)
        if dialect.separator == " ":
            block = single_spaced(block.decode()).encode()
        with _long_cells():
            frame, lines = splitter.split(block, final)
        table = Table(
            name,
            f"{SEPARATORS[dialect.separator]}-separated text" if dialect.width > 1 else "text",
            list(dialect.header or [str(place + 1) for place in range(dialect.width)]),
            frame.get_columns(),
            lines,
            notes,
            named=dialect.header is not None,
            separator=dialect.separator if dialect.width > 1 else None,
            comments=[line for line in above if line.startswith(("#", "%"))],
        )
        _skip_non_data_rows(table, final)
        row_names = _has_row_names(table) if row_names is None else row_names
        if row_names:
            table.guess("the first column has no header, and was taken for row numbers.")
            table.header.insert(0, "")
        else:
            _skip_overlong(table)
        yield table


@contextmanager
def _long_cells() -> Iterator[None]:
    earlier = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(earlier)


def _skip_non_data_rows(table: Table, last: bool) -> None:
    def alone() -> pl.Series:
        rest = [table.text(k).is_null() for k in range(1, len(table.columns))]
        return pl.select(pl.all_horizontal(rest)).to_series()

    def skip(rows: pl.Series, reason: str) -> None:
        table.skip(rows.fill_null(False).to_numpy(), reason)

    if table.text(0).has_nulls():
        skip(table.text(0).is_null() & alone(), "empty")
    # `#metoo` may be an id: a comment has a space after its mark, or is not as wide as the table.
    if table.text(0).str.contains("^[#%`]").any():
        first, wrong_width = table.text(0), alone() | table.text(-1).is_not_null()
        marked = first.str.contains(r"^[#%]+(\s|$)") | (first.str.contains("^[#%`]") & wrong_width)
        skip(marked, "a comment")
    if table.named and (table.columns[0] == table.header[0]).any():
        same = [table.text(k).fill_null("") == name for k, name in enumerate(table.header)]
        skip(pl.select(pl.all_horizontal(same)).to_series(), "the header again")
    if last and len(table) > 1:
        label = (table.columns[0][-1] or "").strip()
        if label.casefold() in _TOTALS and (table.text(0) == label).sum() == 1:
            table.skip(table.lines == table.lines[-1], "a row of totals", lost=True)


def _has_row_names(table: Table) -> bool:
    overlong = table.text(-1).is_not_null().any()
    return table.named and overlong and _is_row_numbers(table.text(0))


def _skip_overlong(table: Table) -> None:
    # JODIE's last header stands for any number of cells.
    open_ended = any(simplified(header).endswith("listoffeatures") for header in table.header)
    overlong = table.text(-1).is_not_null().to_numpy() & (not open_ended)
    fault = f"more than the table's {len(table.header)} cells"
    cure = "Put quotes around cells that hold the separator, decimal commas included."
    table.refuse_many(overlong, fault, cure)
    table.skip(overlong, fault, lost=True)
    table.columns.pop()


def _is_row_numbers(cells: pl.Series) -> bool:
    """Whether these are the row names that R writes without a header."""
    numbers = cells.cast(pl.Int64, strict=False).to_numpy()
    return len(cells) > 2 and np.array_equal(numbers, 1 + np.arange(len(cells)))
