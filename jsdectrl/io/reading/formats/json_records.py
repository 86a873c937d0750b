"""From JSON objects to rows: the key `id` inside `user` becomes the column `user.id`."""

import json
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.columns.headers import usual
from jsdectrl.io.reading.table import Table, check_shape, simplified

# Numbers stay text, so that a long id keeps every digit.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None)
# Where the pages of APIs and the exports of chats keep their posts.
_PAGES = "data", "statuses", "feed", "posts", "items", "orderedItems", "children"
_ENVELOPES = frozenset((*_PAGES, "messages", "list", "chats", "left_chats"))
_TIMES = frozenset(usual("time")) | {"timeus", "creationdate", "published"}
_AUTHORS = frozenset(("user", "user_id", "author", "author_id"))
# A Twitter archive's files are scripts that assign the JSON to a variable.
_PRELUDE = rb"(?:\s|(?:#|//|```).*)*+(?:(?:window|Grailbird)\.[\w.]+\s*=\s*)?"


def is_json(data: bytes) -> bool:
    """Whether text opens, after any comments, with an object or an array of objects."""
    return bool(re.compile(rb'(\[\s*)?\{\s*"|\[\s*\]\s*$').match(data, _start(data)))


def is_json_lines(data: bytes) -> bool:
    """Whether the first line is a whole value, and another follows."""
    pattern = rb"(\{.*[^[\s]|\[\{.*\}\]) *\n(\s|(#|//).*)*+[{[]"
    return bool(re.compile(pattern).match(data, _start(data)))


def _start(data: bytes) -> int:
    return next(re.finditer(_PRELUDE, data)).end()


def decode_line(text: str) -> Any:
    """The value on one line, or None if there is none."""
    text = text.removesuffix(",")
    try:
        return _DECODER.decode(text[:-2] + "}" if text.endswith(",}") else text)
    except (json.JSONDecodeError, RecursionError):
        return None


def read_document(data: bytes, name: str) -> tuple[list[Any], list[str]]:
    """The rows of one JSON value or of several in a row, and what a graph says of its edges."""
    text, values, end = data[_start(data) :].decode().rstrip().rstrip("`;").rstrip(), [], 0
    try:
        while end < len(text):
            value, end = _DECODER.raw_decode(text, end)
            values.append(value)
            end = next(re.compile(r"\s*").finditer(text, end)).end()
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid JSON: {error}. Give one object a line, or an array of objects."
        ) from None
    if len(values) == 1 and isinstance(whole := values[0], dict):
        edges = whole.get("links", whole.get("edges"))
        if "nodes" in whole and isinstance(edges, list):
            return edges, ["undirected"] * (whole.get("directed") is False)
        return unwrapped(whole) or _rows_of(whole), []
    records = chain.from_iterable(value if isinstance(value, list) else [value] for value in values)
    return [row for record in records for row in unwrapped(record) or [record]], []


def unwrapped(record: Any) -> list[Any] | None:
    """The posts in a page of an API or in a chat, each with its chat. None for any other record."""
    rows = _contents(record, 0)
    return rows if rows and (_has_time(rows[0], 3) or {"id", "text"} <= rows[0].keys()) else None


def _has_time(record: dict[str, Any], depth: int) -> bool:
    return any(
        simplified(key) in _TIMES
        or (depth and isinstance(part, dict) and _has_time(part, depth - 1))
        for key, part in record.items()
    )


def _contents(record: Any, depth: int) -> list[dict[str, Any]] | None:
    if not isinstance(record, dict) or _ENVELOPES.isdisjoint(record) or depth > 4:
        return None
    if _has_time(record, 0) or not _AUTHORS.isdisjoint(record):
        return None
    rows, found = [], False
    for key, part in record.items():
        if key in _ENVELOPES and isinstance(part, dict):
            inner = _contents(part, depth + 1)
            rows, found = rows + (inner or []), found or inner is not None
        elif key in _ENVELOPES and isinstance(part, list) and all(type(p) is dict for p in part):
            context, found = _chat_of(record) if key == "messages" else {}, True
            for row in part:
                inner = _contents(row, depth + 1)
                rows += [context | row] if inner is None else inner
    return rows if found else None


def _chat_of(record: dict[str, Any]) -> dict[str, Any]:
    if isinstance(record.get("channel"), dict):
        return {"channel": {key: record["channel"].get(key) for key in ("id", "name")}}
    return {"chat": {key: record.get(key) for key in ("id", "name")}} if "id" in record else {}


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


def from_records(records: list[tuple[int, Any]], name: str, kind: str, notes: Notes) -> Table:
    """A table of objects, each given with its line. Any other value is skipped."""
    rows = [record if isinstance(record, dict) else {} for _, record in records]
    check_shape(name, len(rows), len(set(chain.from_iterable(rows))))
    try:
        columns = {column.name: column for column in _columns(rows)}
    except RecursionError:
        raise InputError(f"{name} nests its objects too deeply. Give flat rows.") from None
    lines = np.array([line for line, _ in records], int)
    table = Table(name, kind, list(columns), list(columns.values()), lines, notes)
    bad = np.array([not isinstance(record, dict) for _, record in records], bool)
    table.refuse_many(bad, "not a JSON object", "Give one object a line, or an array of objects.")
    table.skip(bad, "not a JSON object", lost=True)
    return table


def _columns(rows: list[dict[str, Any]], prefix: str = "") -> Iterator[pl.Series]:
    for key in dict.fromkeys(chain.from_iterable(rows)):
        cells, header = [row.get(key) for row in rows], _valid_text(f"{prefix}{key}")
        kinds = set(map(type, cells)) - {type(None)}
        if dict in kinds:
            yield from _columns([c if isinstance(c, dict) else {} for c in cells], f"{header}.")
        if kinds == {dict}:
            continue
        if kinds - {str}:
            cells = [c if c is None or isinstance(c, str) else _as_json(c) for c in cells]
        try:
            yield pl.Series(header, cells, pl.String)
        except (UnicodeEncodeError, TypeError):
            yield pl.Series(header, [cell and _valid_text(cell) for cell in cells], pl.String)


def _as_json(cell: Any) -> str:
    if isinstance(cell, list | bool):
        return json.dumps(cell, ensure_ascii=False, default=str)
    return str(cell).removesuffix(".0")


def _valid_text(text: str) -> str:
    """Text that was cut in the middle of an emoji ends in half a surrogate pair."""
    return text.encode(errors="replace").decode()
