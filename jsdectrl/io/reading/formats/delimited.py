"""CSV and its relatives."""

import csv
import io
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import islice

import numpy as np
import polars as pl
from jaxtyping import Int

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.formats.dialect import SEPARATORS, Dialect, single_spaced, sniff
from jsdectrl.io.reading.table import Table, check_shape

_SAMPLE_BYTES, _SAMPLE_LINES = 2**20, 300
_BATCH = 100_000
_TOTALS = {"total", "totals", "total:", "sum", "grand total", "summe", "gesamt"}

_Rows = tuple[pl.DataFrame, Int[np.ndarray, " rows"]]


def read_delimited(data: bytes, name: str, known: Collection[str], notes: Notes) -> Table:
    """The table in UTF-8 text, without its title, comments, empty rows and totals."""
    head = data[:_SAMPLE_BYTES].decode(errors="ignore").split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    with _long_cells():
        dialect = sniff(head, known)
        check_shape(name, data.count(b"\n"), dialect.width)
        if dialect.separator == " ":
            data = single_spaced(data.decode()).encode()
        frame, lines = _split(data, name, dialect, notes)
    above = head[: dialect.preamble - (dialect.header is not None)]
    titles = [number for number, line in enumerate(above, 1) if line.strip()]
    notes.skip(name, "above the table", titles)
    table = Table(
        name,
        f"{SEPARATORS[dialect.separator]}-separated text" if dialect.width > 1 else "text",
        dialect.header or [str(place + 1) for place in range(dialect.width)],
        frame.get_columns(),
        lines,
        notes,
        named=dialect.header is not None,
        separator=dialect.separator if dialect.width > 1 else None,
    )
    _skip_non_data_rows(table)
    _skip_overlong(table)
    return table


@contextmanager
def _long_cells() -> Iterator[None]:
    earlier = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(earlier)


def _split(data: bytes, name: str, dialect: Dialect, notes: Notes) -> _Rows:
    """The cells, with one spare column that shows which rows are too long."""
    stream = io.BytesIO(data)
    body = data[sum(map(len, islice(stream, dialect.preamble))) :]
    lines = dialect.preamble + 1 + np.arange(body.count(b"\n") + (body[-1:] not in b"\n"))
    # Polars is many times faster, but its quoting is strict and it does not count lines.
    if b'"' not in body or f'{dialect.separator} "'.encode() not in body:
        with suppress(pl.exceptions.PolarsError):
            frame = _split_in_polars(body, dialect, '"')
            if len(frame) == len(lines):
                return frame, lines
    try:
        return _split_in_python(body, name, dialect)
    except InputError:
        if dialect.separator != "\t":
            raise
    notes.guess(name, "quotes do not pair up, so they were read as part of the text.")
    return _split_in_polars(body, dialect, None), lines


def _schema(dialect: Dialect) -> pl.Schema:
    return pl.Schema({str(place): pl.String() for place in range(dialect.width + 1)})


def _split_in_polars(body: bytes, dialect: Dialect, quote: str | None) -> pl.DataFrame:
    return pl.read_csv(
        body,
        has_header=False,
        separator=dialect.separator,
        quote_char=quote,
        schema=_schema(dialect),
        truncate_ragged_lines=True,
        raise_if_empty=False,
        missing_columns="insert",
        extra_columns="ignore",
    )


def _split_in_python(body: bytes, name: str, dialect: Dialect) -> _Rows:
    text = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="\n")
    lines = (line.replace('"', "") if line.startswith("# ") else line for line in text)
    reader = csv.reader(lines, delimiter=dialect.separator, skipinitialspace=True, strict=True)
    starts, padding = [dialect.preamble + 1], [None] * (dialect.width + 1)

    def rows() -> Iterator[list]:
        for cells in reader:
            starts.append(dialect.preamble + reader.line_num + 1)
            yield (cells + padding)[: len(padding)]

    frames, remaining = [pl.DataFrame(schema=_schema(dialect))], rows()
    try:
        while batch := list(islice(remaining, _BATCH)):
            frames.append(pl.DataFrame(batch, schema=_schema(dialect), orient="row"))
    except csv.Error:
        raise InputError(
            f"{name}, line {starts[-1]}: a cell opens a quote and does not end with one. Close "
            'it, and write a quote inside a cell twice: "say ""yes""".'
        ) from None
    return pl.concat(frames), np.array(starts[:-1], dtype=int)


def _skip_non_data_rows(table: Table) -> None:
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
    if len(table) > 1:
        label = (table.columns[0][-1] or "").strip()
        if label.casefold() in _TOTALS and (table.text(0) == label).sum() == 1:
            table.skip(table.lines == table.lines[-1], "a row of totals", lost=True)


def _skip_overlong(table: Table) -> None:
    overlong = table.text(-1).is_not_null().to_numpy()
    if table.named and overlong.any() and _is_row_numbers(table.text(0)):
        table.guess("the first column has no header, and was taken for row numbers.")
        table.header = ["", *table.header]
        return
    fault = f"more than the table's {len(table.header)} cells"
    cure = "Put quotes around cells that hold the separator, decimal commas included."
    table.refuse_many(overlong, fault, cure)
    table.skip(overlong, fault, lost=True)
    table.columns.pop()


def _is_row_numbers(cells: pl.Series) -> bool:
    """Whether these are the row names that R writes without a header."""
    numbers = cells.cast(pl.Int64, strict=False).to_numpy()
    return len(cells) > 2 and np.array_equal(numbers, 1 + np.arange(len(cells)))
