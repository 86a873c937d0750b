"""JSON as it streams in: a document whole, and lines block by block."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np
import polars as pl

from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.containers.files import check_size
from jsdectrl.io.reading.formats.json_records import (
    decode_line,
    from_records,
    is_json_lines,
    read_document,
    unwrapped,
)
from jsdectrl.io.reading.selection import Selection
from jsdectrl.io.reading.sources.recognition import recognise
from jsdectrl.io.reading.table import Table, check_shape

_BATCH, _SAMPLE = 100_000, 2_000


def read_json(
    blocks: Iterator[tuple[bytes, bool]], name: str, selection: Selection, notes: Notes
) -> Iterator[Table]:
    """Batches of rows, one for each object."""
    first, last = next(blocks)
    blocks = chain([(first, last)], blocks)
    if is_json_lines(first):
        yield from _read_lines(blocks, name, selection, notes)
        return
    data = bytearray()
    for block, _ in blocks:
        data += block
        check_size(name, len(data))
    rows, comments = read_document(bytes(data), name)
    for table in _batches(enumerate(rows, 1), name, "JSON", notes):
        table.comments = comments
        yield table


def _batches(
    records: Iterator[tuple[int, Any]], name: str, kind: str, notes: Notes
) -> Iterator[Table]:
    batch = list(islice(records, _BATCH))
    yield from_records(batch, name, kind, notes)
    while batch := list(islice(records, _BATCH)):
        yield from_records(batch, name, kind, notes)


def _read_lines(
    blocks: Iterator[tuple[bytes, bool]], name: str, selection: Selection, notes: Notes
) -> Iterator[Table]:
    start, sample, schema, words = 1, None, None, None
    for block, last in blocks:
        lines = pl.read_lines(block, row_index_name="number", row_index_offset=start)
        start += len(lines)
        check_shape(name, 0 if selection.where else start - 1, 0)
        if sample is None and not last:
            head, lines = lines.head(_SAMPLE), lines.slice(_SAMPLE)
            sample = from_records(list(_records(head, name, notes)), name, "JSON lines", notes)
            # Pages hold many rows a line, so that their lines cannot be judged as rows.
            plain = len(np.unique(sample.lines)) == len(sample)
            words = selection.required_words(sample) if plain else None
            schema = _flat_schema(sample, selection) if plain else None
            yield sample
        left_out = np.zeros(0, int)
        if words:
            reason, texts = words
            kept = lines["line"].str.contains_any(texts) | (lines["line"] == "")
            left_out, lines = lines["number"].filter(~kept).to_numpy(), lines.filter(kept)
            notes.skip(name, reason, left_out)
        for table in _parsed(lines, schema, name, notes):
            table.filtered, left_out = len(left_out), left_out[:0]
            yield table


def _flat_schema(sample: Table, selection: Selection) -> pl.Schema | None:
    """The fields to ask polars for, where a known source names them all and none is nested."""
    found = recognise(sample)
    if found is None or not selection.may_drop_columns:
        return None
    headers = [header for header in sample.header if selection.wants(header)]
    headers = list(dict.fromkeys([*headers, *found.missing_fields(sample)]))
    flat = not any("." in header for header in headers)
    return pl.Schema(dict.fromkeys(headers, pl.String())) if flat else None


def _parsed(
    lines: pl.DataFrame, schema: pl.Schema | None, name: str, notes: Notes
) -> Iterator[Table]:
    # Polars is ten times faster, but stops at a broken line and does not say which.
    if schema is not None and len(lines):
        with suppress(pl.exceptions.PolarsError):
            frame = pl.read_ndjson(lines["line"].str.join("\n").cast(pl.Binary)[0], schema=schema)
            if len(frame) == len(lines):
                columns = [cells for cells in frame if cells.count()]
                headers, numbers = [cells.name for cells in columns], lines["number"].to_numpy()
                return iter(
                    [Table(name, "JSON lines", headers, columns, numbers.astype(int), notes)]
                )
    return _batches(_records(lines, name, notes), name, "JSON lines", notes)


def _records(lines: pl.DataFrame, name: str, notes: Notes) -> Iterator[tuple[int, Any]]:
    comments: list[int] = []
    for number, line in lines.iter_rows():
        text = line.strip()
        if text.startswith(("#", "//", "```")):
            comments.append(number)
        elif text.removesuffix(","):
            record = decode_line(text)
            rows: Sequence[Any] | None = record if isinstance(record, list) else unwrapped(record)
            yield from ((number, row) for row in ([record] if rows is None else rows))
    notes.skip(name, "a comment", comments)
