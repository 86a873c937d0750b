"""Detect a text table's dialect from its first lines: separator, header and preamble."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from jsdectrl.io.reading.table import simplified

# The rarer a separator is inside cells, the more its presence says.
SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_DATE_THEN_TIME = re.compile(r"(\d[-/.]\d+[-/.]\d+) (\d\d?:\d\d)")
VALUE = re.compile(r"[-+−(]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?\)?|.*\d([:/]\d\d|[-./]\d+[-./]\d).*")
_HEADER_DEPTH = 60


class Dialect(NamedTuple):
    """The separator, the header if there is one, and the number of lines before the first row."""

    separator: str
    header: list[str] | None
    width: int
    preamble: int


class _Row(NamedTuple):
    start: int
    end: int
    cells: list[str]
    commented: bool


def sniff(lines: list[str], known: Collection[str], separator: str | None = None) -> Dialect:
    """The dialect that best fits a file's first lines, given `simplified` headers to expect."""
    # KONECT parts its cells with spaces and tabs alike, often in one line.
    if re.match(r"%\s*(a?sym|bip)\b", lines[0]):
        separator = " "
    if separator:
        return _dialect(_rows(lines, separator), separator, known)[1]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    if declared and declared[1] in SEPARATORS:
        return _dialect(_rows(["", *lines[1:]], declared[1]), declared[1], known)[1]
    scored = [_dialect(_rows(lines, separator), separator, known) for separator in SEPARATORS]
    return max(scored, key=lambda pair: pair[0])[1]


def single_spaced(text: str) -> str:
    """Space-separated text with one space between cells, and none inside a date and its time."""
    text = text.replace("\t", " ")
    while "  " in text:
        text = text.replace("  ", " ")
    text = text.replace("\n ", "\n").replace(" \n", "\n").removeprefix(" ").removesuffix(" ")
    return _DATE_THEN_TIME.sub(r"\1T\2", text) if ":" in text else text


def _rows(lines: list[str], separator: str) -> list[_Row]:
    lines = [single_spaced(line) for line in lines] if separator == " " else lines
    # A comment may hold the header, so it is split too; a quote in it opens no cell.
    marked = [re.match(r"[#%]+(\s+|$)", line) for line in lines]
    plain = [
        line[mark.end() :].replace('"', "") if mark else line
        for line, mark in zip(lines, marked, strict=True)
    ]
    quoting = (
        csv.QUOTE_NONE if separator == "\t" and _has_loose_quotes(plain) else csv.QUOTE_MINIMAL
    )
    reader = csv.reader(plain, delimiter=separator, skipinitialspace=True, quoting=quoting)
    rows, start = [], 0
    for cells in reader:
        if any(cell.strip() for cell in cells):
            trimmed = [cell.strip() for cell in cells]
            rows.append(_Row(start, reader.line_num, trimmed, bool(marked[start])))
        start = reader.line_num
    return rows


def _has_loose_quotes(lines: list[str]) -> bool:
    """Tab-separated text often has quotes that quote nothing."""
    try:
        list(csv.reader(lines, delimiter="\t", strict=True))
    except csv.Error:
        return True
    return False


def _dialect(rows: list[_Row], separator: str, known: Collection[str]) -> tuple[tuple, Dialect]:
    """A dialect with this separator, and its score."""
    body = [row for row in rows if not row.commented]
    widths = Counter(len(row.cells) for row in body if _has_values(row)) or Counter(
        len(row.cells) for row in body
    )
    width, agreeing = max(widths.items(), key=lambda pair: pair[::-1], default=(1, 0))
    share = agreeing / max(widths.total(), 1)
    full = [row for row in body if _is_full(row, width)]
    header = _known_header(rows, full, width, known)
    names = _known_names(header, known) if header else 0
    if header is None and full and not _has_values(full[0]) and any(map(_has_values, full)):
        header = full[0] if _looks_like_header(full) else None
    if header is None:
        dialect = Dialect(separator, None, width, full[0].start if full else 0)
    else:
        dialect = Dialect(separator, header.cells, len(header.cells), header.end)
    fits = header is None or len(header.cells) >= width - 1
    split = dialect.width > 1 and share >= 0.5
    # A lone known header means one column, whatever commas and spaces its values hold.
    return (names if dialect.width > 1 or width == 1 else 0, split and fits, share >= 0.8), dialect


def _known_header(
    rows: list[_Row], full: list[_Row], width: int, known: Collection[str]
) -> _Row | None:
    """The row with most known names. One name alone counts only at the top of the table."""
    top = next((row.end for row in full if _has_values(row)), full[0].end if full else 0)
    candidates = [
        row
        for row in rows[:_HEADER_DEPTH]
        if (len(row.cells) == width or not row.commented)
        and (_known_names(row, known) > 1 or (row.end <= top and _is_full(row, width)))
        and _known_names(row, known) > _has_values(row)
    ]
    return max(
        candidates,
        key=lambda row: (_known_names(row, known), len(row.cells) == width, not row.commented),
        default=None,
    )


def _looks_like_header(full: list[_Row]) -> bool:
    """Whether some column holds words in the first row and values in nearly all the others."""
    columns = zip(*(row.cells for row in full[1:]), strict=False)
    return any(
        sum(bool(VALUE.fullmatch(cell)) for cell in cells) >= 0.8 * len(cells) for cells in columns
    )


def _known_names(row: _Row, known: Collection[str]) -> int:
    return len({simplified(cell) for cell in row.cells if len(cell) < 100}.intersection(known))


def _has_values(row: _Row) -> bool:
    return any(VALUE.fullmatch(cell) for cell in row.cells if len(cell) < 100)


def _is_full(row: _Row, width: int) -> bool:
    """Whether a row spans the table, unlike a title that a spreadsheet has padded."""
    return len(row.cells) >= width and (width == 1 or any(row.cells[1:]))
