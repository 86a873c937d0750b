"""JSON lines, and JSON arrays of objects."""

import json
import re
from collections.abc import Iterator
from io import BytesIO
from itertools import chain, islice
from typing import Any

import numpy as np
import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.table import Table, check_shape

_BATCH = 100_000
# Numbers stay text, so that a long id keeps every digit.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None)


def is_json(data: bytes) -> bool:
    """Whether text opens, after any comments, with an object or an array of objects."""
    return bool(re.compile(rb'(\[\s*)?\{\s*"|\[\s*\]\s*$').match(data, _start(data)))


def _start(data: bytes) -> int:
    return next(re.finditer(rb"(?:\s|(?:#|//|```).*)*+", data)).end()


def read_records(data: bytes, name: str, notes: Notes) -> Table:
    """A table with one row an object. The key `id` inside `user` becomes the column `user.id`."""
    check_shape(name, data.count(b"\n"), 0)
    document = _document(data, name)
    records = _lines(data, name, notes) if document is None else enumerate(document, 1)
    frames, lines, broken = [], [], []
    while batch := list(islice(records, _BATCH)):
        lines += [line for line, _ in batch]
        broken += [not isinstance(record, dict) for _, record in batch]
        rows = [record if isinstance(record, dict) else {} for _, record in batch]
        check_shape(name, len(lines), len(set(chain.from_iterable(rows))))
        columns = {column.name: column for column in _columns(rows)}
        frames.append(pl.DataFrame(columns or {"": pl.Series([None] * len(rows), dtype=pl.String)}))
    frame = pl.concat(frames, how="diagonal") if frames else pl.DataFrame()
    kind = "JSON lines" if document is None else "JSON"
    table = Table(name, kind, frame.columns, frame.get_columns(), np.array(lines, int), notes)
    bad = np.array(broken, bool)
    table.refuse_many(bad, "not a JSON object", "Give one object a line, or an array of objects.")
    table.skip(bad, "not a JSON object", lost=True)
    return table


def _document(data: bytes, name: str) -> list[Any] | None:
    """The rows of a file that is one JSON value. None for JSON lines."""
    start = _start(data)
    if re.compile(rb"\{.*[^[\s] *\n(\s|(#|//).*)*+\{").match(data, start):
        return None
    try:
        value = _DECODER.decode(data[start:].decode().rstrip().removesuffix("```"))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid JSON: {error}. Give one object a line, or an array of objects."
        ) from None
    return value if isinstance(value, list) else _rows_of(value)


def _rows_of(value: dict[str, Any]) -> list[Any]:
    """The one array of objects inside an object, or its columns; or else it is one row."""
    parts = list(value.values())
    tables = [
        part for part in parts if isinstance(part, list) and part and isinstance(part[0], dict)
    ]
    if len(tables) == 1:
        return tables[0]
    if all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
        return [{header: cells[row] for header, cells in value.items()} for row in parts[0]]
    if all(isinstance(part, list) and len(part) == len(parts[0]) for part in parts):
        return [dict(zip(value, row, strict=True)) for row in zip(*parts, strict=True)]
    return [value]


def _lines(data: bytes, name: str, notes: Notes) -> Iterator[tuple[int, Any]]:
    comments = []
    for number, line in enumerate(BytesIO(data), 1):
        text = line.decode().strip().removesuffix(",")
        if text.startswith(("#", "//", "```")):
            comments.append(number)
        elif text:
            try:
                yield number, _DECODER.decode(text[:-2] + "}" if text.endswith(",}") else text)
            except (json.JSONDecodeError, RecursionError):
                yield number, None
    notes.skip(name, "a comment", comments)


def _columns(rows: list[dict[str, Any]], prefix: str = "") -> Iterator[pl.Series]:
    for key in dict.fromkeys(chain.from_iterable(rows)):
        cells, header = [row.get(key) for row in rows], _valid_text(prefix + key)
        kinds = set(map(type, cells)) - {type(None)}
        if dict in kinds:
            yield from _columns([c if isinstance(c, dict) else {} for c in cells], f"{header}.")
        if kinds == {dict}:
            continue
        if kinds - {str}:
            cells = [c if c is None or isinstance(c, str) else json.dumps(c) for c in cells]
        try:
            yield pl.Series(header, cells, pl.String)
        except (UnicodeEncodeError, TypeError):
            yield pl.Series(header, [cell and _valid_text(cell) for cell in cells], pl.String)


def _valid_text(text: str) -> str:
    """Text that was cut in the middle of an emoji ends in half a surrogate pair."""
    return text.encode(errors="replace").decode()
