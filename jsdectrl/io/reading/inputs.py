"""Open files or a frame as a table."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.combining import combine
from jsdectrl.io.reading.containers.files import as_paths, find_files, unpack
from jsdectrl.io.reading.containers.streams import LimitError
from jsdectrl.io.reading.formats.detection import read_tables
from jsdectrl.io.reading.formats.json_records import from_records, unwrapped
from jsdectrl.io.reading.selection import Selection
from jsdectrl.io.reading.table import Table, from_frame


def open_table(
    source: Any, name: str, known: Collection[str] | Selection, encoding: str | None, notes: Notes
) -> Table | None:
    """The table in files, a frame, a mapping of columns or records. None for any other source.

    Args:
        source: What the user gave.
        name: What messages call a source that has no path.
        known: Headers to look out for, `simplified`, or a whole selection of rows and columns.
        encoding: The encoding of a file that is not Unicode.
        notes: Where guesses and skipped rows are recorded.
    """
    if paths := as_paths(source):
        selection = known if isinstance(known, Selection) else Selection(known)
        return _from_files(paths, selection, encoding, notes)
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return from_frame(source.lazy().collect(), name, "a polars frame", notes)
    if isinstance(source, Mapping):
        return from_columns(list(source.items()), name, "a mapping of columns", notes)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        index = source.index
        levels = [
            (label or "time", index.get_level_values(level))
            for level, label in enumerate(index.names)
            if (label or index.dtype.kind == "M") and (label or "time") not in source.columns
        ]
        return from_columns([*source.items(), *levels], name, "a pandas frame", notes)
    if isinstance(source, list | tuple) and source and all(type(row) is dict for row in source):
        rows = [row for record in source for row in unwrapped(record) or [record]]
        return from_records(list(enumerate(rows, 1)), name, "records", notes)
    if isinstance(source, np.ndarray) and source.dtype.names:
        columns = [(header, source[header]) for header in source.dtype.names]
        return from_columns(columns, name, "a structured array", notes)
    return None


def from_columns(columns: list[tuple[Any, Any]], name: str, kind: str, notes: Notes) -> Table:
    """A table of (header, cells) pairs."""
    if not all(hasattr(cells, "__len__") and not isinstance(cells, str) for _, cells in columns):
        raise InputError(f"{name} has a column that is one value. Give a list for each column.")
    if len({len(cells) for _, cells in columns}) > 1:
        raise InputError(f"{name} has columns of different lengths. Give each one cell a row.")
    frame = pl.DataFrame({str(k): _series(cells) for k, (_, cells) in enumerate(columns)})
    table = from_frame(frame, name, kind, notes)
    table.header = [str(header) for header, _ in columns]
    return table


def _series(cells: Any) -> pl.Series:
    """A column from Python, NumPy or pandas. Polars would need PyArrow for most of pandas's."""
    if isinstance(cells, pl.Series):
        return cells
    dtype = getattr(cells, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        return pl.Series(cells.to_numpy("datetime64[us]")).dt.replace_time_zone("UTC")
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM" and cells.ndim == 1:
        exact = {"M": "datetime64[us]", "m": "timedelta64[us]"}.get(dtype.kind)
        return pl.Series(np.asarray(cells, dtype=exact))
    if hasattr(cells, "isna"):
        cells = cells.astype(object).where(~cells.isna(), None).tolist()
    return pl.Series([_text(cell) for cell in cells], dtype=pl.String)


def _text(cell: Any) -> str | None:
    if isinstance(cell, float | np.floating):
        return None if np.isnan(cell) else str(cell).removesuffix(".0")
    return None if cell is None else str(cell)


def _from_files(
    paths: list[Path], selection: Selection, encoding: str | None, notes: Notes
) -> Table:
    name, files = find_files(paths)
    tables, failures = [], {}
    for label, path in files.items():
        for stream in unpack(path, label):
            try:
                tables += list(read_tables(stream, selection, encoding, Notes()))
            except LimitError:
                raise
            except InputError as error:
                failures[stream.name] = error
    tables, failures = selection.choose_files(name, tables, failures)
    return combine(name, tables, failures, selection.known, selection.named.get("time"), notes)
