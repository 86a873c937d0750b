"""Rows that each stand for a number of posts."""

import numpy as np
import polars as pl
from jaxtyping import Int

from jsdectrl.errors import InputError
from jsdectrl.io.notes import name_lines, option
from jsdectrl.io.reading.columns.numbers import read_numbers
from jsdectrl.io.reading.table import Table, check_shape


def holds_counts(table: Table, column: int) -> bool:
    """Whether a column holds whole numbers that are not all 1, and do not just number the rows."""
    values = table.text(column).cast(pl.Float64, strict=False).to_numpy()
    values = values[np.isfinite(values)]
    if len(values) < 0.9 * len(table) or not ((values >= 0) & (values == np.round(values))).all():
        return False
    numbering = len(values) > 3 and (np.diff(np.sort(values)) == 1).all()
    return bool((values != 1).any()) and not numbering


def read_counts(table: Table, column: int) -> Int[np.ndarray, " rows"]:
    """How many posts each row stands for."""
    values, _ = read_numbers(table, column)
    bad = ~((values >= 0) & (values == np.round(values)))
    if bad.any():
        name, lines = table.locate(bad)
        raise InputError(
            f"{name}, {name_lines(lines)}: {table.header[column]!r} is no whole number of posts. "
            f"Correct it, or give {option('count', '-')}."
        )
    check_shape(f"{table.name}, with a row for each counted post,", int(values.sum()), 0)
    return values.astype(int)
