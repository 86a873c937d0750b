"""Excel and OpenDocument workbooks."""

import csv
import re
import zipfile
from collections.abc import Collection, Iterator
from io import BytesIO, StringIO

from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetTypeEnum

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.containers.files import check_size, read_whole
from jsdectrl.io.reading.containers.streams import Budget, LimitError, Stream, unpacking
from jsdectrl.io.reading.formats.delimited import read_delimited
from jsdectrl.io.reading.table import NoTableError, Table

MAX_CELLS = 50_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br=["\']([A-Z]+)(\d+)["\'][^>]*(?<!/)>')


def read_workbook(data: bytes, name: str, known: Collection[str]) -> Iterator[Table]:
    """A table for each sheet that holds anything. Titles and totals are passed over, as in CSV."""
    if data.startswith(b"PK"):
        _check_limits(data, name)
    try:
        book = CalamineWorkbook.from_filelike(BytesIO(data))
        sheets = [
            sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet
        ]
        texts = {
            sheet: _as_text(book.get_sheet_by_name(sheet).to_python(skip_empty_area=False))
            for sheet in sheets
        }
    except PasswordError:
        raise InputError(f"{name} is locked with a password. Save it without one.") from None
    except CalamineError as error:
        raise NoTableError(
            f"{name} is a document, or a workbook that cannot be read ({error!s:.80}). Save the "
            "table as CSV."
        ) from None
    texts = {sheet: text for sheet, text in texts.items() if text.strip()}
    if not texts:
        raise NoTableError(f"{name} is empty. Export it again.")
    for sheet, text in texts.items():
        label = name if len(texts) == 1 else f"{name}/{sheet}"
        [table] = read_delimited(iter([(text, True)]), label, known, Notes(), separator="\t")
        table.format, table.separator = "a workbook", None
        yield table


def _check_limits(data: bytes, name: str) -> None:
    """The parser holds a sheet as one grid, so a lone far cell would exhaust the memory."""
    budget = Budget(name)
    budget.spend(0, len(data))
    with unpacking(name), zipfile.ZipFile(BytesIO(data)) as archive:
        sizes = sum(entry.file_size for entry in archive.infolist())
        check_size(name, sizes)
        budget.spend(1, sizes)
        for entry in archive.infolist():
            content = read_whole(Stream(name, archive.open(entry), budget, 2))
            letters, rows = set(), 0
            for cell in _FILLED_CELL.finditer(content):
                letters.add(cell[1])
                rows = max(rows, int(cell[2][:12]))
            if rows * max(map(_column_number, letters), default=0) > MAX_CELLS:
                raise LimitError(
                    f"A sheet of {name} spans more than the limit of {MAX_CELLS:,} cells. Clear "
                    "the cells far from the table, or save it as CSV."
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[:8][::-1]))


def _as_text(rows: list[list]) -> bytes:
    text = StringIO()
    first = min((k for row in rows[:300] for k, cell in enumerate(row) if cell != ""), default=0)
    first = first if all(cell == "" for row in rows for cell in row[:first]) else 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([_cell_text(cell) for cell in row[first:]] for row in rows)
    return text.getvalue().encode()


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        # A sheet keeps 15 digits, and this spelling shows that a longer id has lost some.
        return f"{cell:.16e}" if abs(cell) > 2**53 else repr(cell).removesuffix(".0")
    return re.sub(r"[\t\r\n]", " ", str(cell).lower() if isinstance(cell, bool) else str(cell))
