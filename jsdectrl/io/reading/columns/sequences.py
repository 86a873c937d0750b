"""Separate sequences of one process, held in one table."""

import numpy as np
import polars as pl
from jaxtyping import Int

from jsdectrl.io.reading.columns.headers import SPLITS
from jsdectrl.io.reading.columns.ids import number_ids, read_ids
from jsdectrl.io.reading.table import Table, simplified


def groups_rows(table: Table, column: int, user: int | None) -> bool:
    """Whether a column puts rows into groups, unlike a counter of rows or of each user's posts."""
    keys = [column] if user is None else [column, user]
    frame = pl.DataFrame({str(k): table.text(k) for k in keys})
    return frame.n_unique() < 0.9 * len(table)


def read_sequences(table: Table, column: int) -> Int[np.ndarray, " rows"]:
    """Each row's sequence, numbered from 0 in the order of the ids."""
    _, [numbers] = number_ids([read_ids(table, column)])
    splits = [k for k, name in enumerate(table.header) if simplified(name) in SPLITS]
    if not splits or splits[0] == column:
        return numbers
    _, [parts] = number_ids([table.text(splits[0])])
    combined = (parts.astype(np.int64) + 1) * len(table) + numbers
    distinct, combined = np.unique(combined, return_inverse=True)
    if len(distinct) == numbers.max(initial=-1) + 1:
        return numbers
    table.guess(f"each {table.header[splits[0]]!r} numbers its own sequences.")
    return combined.astype(np.int32)
