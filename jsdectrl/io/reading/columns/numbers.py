"""Numbers as people and spreadsheets write them."""

import numpy as np
import polars as pl
from jaxtyping import Bool, Float

from jsdectrl.errors import InputError
from jsdectrl.io.reading.table import Table

_MISSING = r"(?i)^(na|n/a|#n/a|<na>|nan|nat|null|none|nil|\\n|[-–—.?])$"
_GROUPED = r"^[-+]?[1-9]\d{0,2}(%s\d{3})+(%s\d*)?$"


def is_missing(cells: pl.Series) -> pl.Series:
    """Which cells are empty, or hold a word for an empty cell."""
    return cells.str.contains(_MISSING).fill_null(True)


def read_numbers(
    table: Table, column: int
) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """A column in float64, NaN where it has no number, and which of those cells are not empty."""
    cells = table.columns[column]
    if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        values = cells.cast(pl.Float64).to_numpy()
        return np.where(np.isinf(values), np.nan, values), np.isinf(values)
    cells = table.text(column)
    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.null_count() > cells.null_count():
        tidy = _normalized(cells)
        numbers = _with_decimal_point(tidy, table, column).cast(pl.Float64, strict=False)
    values = numbers.to_numpy()
    absent = ~np.isfinite(values)
    unreadable = absent & ~is_missing(cells).to_numpy() if absent.any() else absent
    return np.where(absent, np.nan, values), unreadable


def _normalized(cells: pl.Series) -> pl.Series:
    if not cells.str.contains(r"[^0-9,.+\-]|-$").any():
        return cells
    return (
        cells.str.normalize("NFKC")
        .str.replace("^[−–]", "-")
        .str.replace(r"^\((.+)\)$", "-$1")
        .str.replace(r"^(.+)-$", "-$1")
        .str.replace_all(r"[ '’](\d{3})\b", "$1")
    )


def _with_decimal_point(cells: pl.Series, table: Table, column: int) -> pl.Series:
    """Decide for the whole column whether a comma marks decimals or thousands."""
    english = cells.str.contains(_GROUPED % (",", r"\."))
    german = cells.str.contains(_GROUPED % (r"\.", ","))
    comma = cells.str.contains(r"^[-+]?\d*,\d+([eE][-+]?\d+)?$")
    point = cells.str.contains(r"^[-+]?\d*\.\d+([eE][-+]?\d+)?$")
    for_comma = (comma & ~english) | (german & ~point)
    for_point = (point & ~german) | (english & ~comma)
    ambiguous = english & comma
    decimal_comma = bool(for_comma.any())
    header = table.header[column]
    if ambiguous.any() and for_comma.any() == for_point.any():
        row = ambiguous.arg_true()[0]
        if table.separator not in (",", ";") or decimal_comma:
            raise InputError(
                f"{table.name}, line {table.lines[row]}: the comma of {cells[row]!r} may mark "
                "decimals or thousands. Save the numbers with a decimal point and no grouping."
            )
        decimal_comma = table.separator == ";"
        marks = "decimals" if decimal_comma else "thousands"
        table.guess(f"the comma of {cells[row]!r} in {header!r} marks {marks}.", risky=True)
    elif decimal_comma:
        table.guess(f"the column {header!r} has decimal commas.")
    if not decimal_comma:
        return cells.str.replace_all(",", "", literal=True).zip_with(english, cells)
    # In a column that mixes both marks, 1.234 is more likely a decimal than a thousand.
    grouped = german & ~point if for_point.any() else german
    plain = cells.str.replace_all(".", "", literal=True).zip_with(grouped, cells)
    return plain.str.replace(",", ".", literal=True)
