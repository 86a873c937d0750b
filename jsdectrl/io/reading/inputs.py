"""Open a file or a frame as a table."""

import os
import re
from collections.abc import Collection, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.containers.files import read_bytes
from jsdectrl.io.reading.formats.delimited import read_delimited
from jsdectrl.io.reading.formats.encodings import as_utf8
from jsdectrl.io.reading.formats.json_records import is_json, read_records
from jsdectrl.io.reading.table import Table, check_shape


def open_table(
    source: Any, name: str, known: Collection[str], encoding: str | None, notes: Notes
) -> Table | None:
    """The table in a file, a frame or a mapping of columns. None for any other source.

    Args:
        source: What the user gave.
        name: What messages call a source that has no path.
        known: Headers to look out for, `simplified`.
        encoding: The encoding of a file that is not Unicode.
        notes: Where guesses and skipped rows are recorded.
    """
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source).expanduser(), known, encoding, notes)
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


def from_frame(frame: pl.DataFrame, name: str, kind: str, notes: Notes) -> Table:
    """A table of a polars frame, with the fields of nested columns as columns of their own."""
    while nested := [key for key, dtype in frame.schema.items() if dtype == pl.Struct]:
        frame = frame.unnest(nested, separator=".")
    check_shape(name, *frame.shape)
    return Table(name, kind, frame.columns, frame.get_columns(), 1 + np.arange(len(frame)), notes)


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


def _from_file(path: Path, known: Collection[str], encoding: str | None, notes: Notes) -> Table:
    data, name = read_bytes(path), path.name
    if re.match(rb"PAR1[\x00-\x08\x15-\x1f]", data):
        try:
            return from_frame(pl.read_parquet(BytesIO(data)), name, "Parquet", notes)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
            raise InputError(f"{path} is Parquet, but cut off or damaged. Copy it again.") from None
    data, encoding = as_utf8(data, name, encoding, notes)
    if not re.search(rb"\S", data):
        raise InputError(f"{path} is empty. Export it again.")
    if re.match(rb"(?i)\s*<(!doctype|html|\?xml)", data):
        raise InputError(f"{path} is a web page or XML. Save the table itself, as CSV.")
    if is_json(data):
        table = read_records(data, name, notes)
    else:
        table = read_delimited(data, name, known, notes)
    table.encoding = encoding
    return table
