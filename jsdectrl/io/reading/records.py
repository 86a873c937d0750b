"""JSON lines, and JSON arrays of objects."""

import json
from collections.abc import Iterator
from io import BytesIO
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.table import Table, check_shape

_BATCH = 100_000
# Numbers stay text, so that a long id keeps every digit.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None)


def read_records(data: bytes, name: str, notes: Notes) -> Table:
    """A table with one row an object. The key `id` inside `user` becomes the column `user.id`."""
    is_array = data.lstrip()[:1] == b"["
    check_shape(name, data.count(b"\n"), 0)
    records = enumerate(_array(data, name), 1) if is_array else _lines(data)
    frames, lines, broken = [], [], []
    while batch := list(islice(records, _BATCH)):
        lines += [line for line, _ in batch]
        broken += [not isinstance(record, dict) for _, record in batch]
        rows = [_flat(record) if isinstance(record, dict) else {} for _, record in batch]
        keys = dict.fromkeys(key for row in rows for key in row) or [""]
        check_shape(name, len(lines), len(keys))
        frames.append(pl.DataFrame([_column(key, rows) for key in keys]))
    frame = pl.concat(frames, how="diagonal") if frames else pl.DataFrame()
    kind = "a JSON array" if is_array else "JSON lines"
    table = Table(name, kind, frame.columns, frame.get_columns(), np.array(lines, int), notes)
    bad = np.array(broken, bool)
    table.refuse_many(bad, "not a JSON object", "Give one object a line, or an array of objects.")
    table.skip(bad, "not a JSON object", lost=True)
    return table


def _array(data: bytes, name: str) -> list[Any]:
    try:
        return _DECODER.decode(data.decode())
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid JSON: {error}. Give one object a line, or an array of objects."
        ) from None


def _lines(data: bytes) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(BytesIO(data), 1):
        if text := line.decode().strip().removesuffix(","):
            try:
                yield number, _DECODER.decode(text)
            except (json.JSONDecodeError, RecursionError):
                yield number, None


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str | None]:
    row = {}
    for key, value in record.items():
        if isinstance(value, dict):
            row |= _flat(value, f"{prefix}{key}.")
        elif isinstance(value, bool | list):
            row[prefix + key] = json.dumps(value)
        else:
            row[prefix + key] = value
    return row


def _column(key: str, rows: list[dict[str, str | None]]) -> pl.Series:
    cells = [row.get(key) for row in rows]
    try:
        return pl.Series(key, cells, pl.String)
    except (UnicodeEncodeError, TypeError):
        # Text that was cut in the middle of an emoji ends in half a surrogate pair.
        mended = [cell and cell.encode(errors="replace").decode() for cell in cells]
        return pl.Series(key.encode(errors="replace").decode(), mended, pl.String)
