"""Parquet files."""

import base64
import re
from collections.abc import Iterator
from io import BytesIO

import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.table import Table, check_shape, from_frame

_BATCH = 2_000_000
_ARROW = "ARROW:schema"


def read_parquet(data: bytes, name: str, notes: Notes) -> Iterator[Table]:
    """The file's rows, in batches."""
    if not data.endswith(b"PAR1"):
        raise InputError(f"{name} is Parquet, but cut off or damaged. Copy it again.")
    try:
        frame = pl.scan_parquet(BytesIO(_without_offset_zones(data)))
        rows = frame.select(pl.len()).collect().item()
        check_shape(name, rows, 0)
        for start in range(0, max(rows, 1), _BATCH):
            table = from_frame(frame.slice(start, _BATCH).collect(), name, "Parquet", notes)
            table.lines += start
            yield table
    except InputError:
        raise
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{name} is Parquet that polars cannot read ({cause:.200}). Save it again, with "
            "columns of plain types."
        ) from None


def _without_offset_zones(data: bytes) -> bytes:
    """Polars knows no zone such as +05:30. Without Arrow's note of it, the same times are UTC."""
    schema = base64.b64decode(pl.read_parquet_metadata(BytesIO(data)).get(_ARROW, ""))
    if not re.search(rb"[-+]\d\d:?\d\d\0", schema):
        return data
    before, key, after = data.rpartition(_ARROW.encode())
    return before + key.lower() + after
