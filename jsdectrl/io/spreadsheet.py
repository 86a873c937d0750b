"""CSV that a spreadsheet shows as it stands, and never runs."""

import csv
import io
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import polars as pl

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def to_csv(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """A table as CSV, with an apostrophe before text that a spreadsheet would take for a formula.

    Numbers stay as they are, and so does text that spells one, such as the id `-5`.
    """
    return "".join(_line(row) for row in (header, *rows))


def without_guard(cells: "pl.Series") -> "pl.Series":
    """Text as it was before `to_csv` put an apostrophe before it."""
    return cells.str.replace(f"^'({_FORMULA.pattern})", "$1")


def _line(row: Iterable[Any]) -> str:
    # Before Python 3.13 a carriage return is quoted only if it is part of the line end.
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow(map(_inert, row))
    return line.getvalue()[:-2] + "\n"


def _inert(cell: Any) -> Any:
    runs = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if runs else cell
