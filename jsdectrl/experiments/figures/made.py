"""What a figure hands back: its files, and the numbers to quote."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jsdectrl.io.spreadsheet import to_csv

Row = dict[str, Any]


class Made(NamedTuple):
    """The contents of each file by name, the main table, and any doubts."""

    files: Mapping[str, bytes | str]
    rows: list[Row]
    warnings: Sequence[str] = ()


def as_csv(rows: Sequence[Row]) -> str:
    """Rows with the same keys as CSV, to the digits that float32 holds."""
    cells = ([f"{v:.7g}" if isinstance(v, float) else v for v in row.values()] for row in rows)
    return to_csv(rows[0], cells)


def long_rows(fixed: Row, **columns: Any) -> Iterator[Row]:
    """One row for each entry of the columns, which broadcast together, after the fixed cells."""
    flat = (column.ravel().tolist() for column in np.broadcast_arrays(*columns.values()))
    return (fixed | dict(zip(columns, values, strict=True)) for values in zip(*flat, strict=True))
