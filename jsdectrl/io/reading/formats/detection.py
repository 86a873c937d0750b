"""Tell a file's format from its content, and read it as tables."""

import re
from collections.abc import Iterator
from itertools import chain

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.containers.files import read_whole
from jsdectrl.io.reading.containers.streams import Stream
from jsdectrl.io.reading.formats.delimited import read_delimited
from jsdectrl.io.reading.formats.encodings import TextBlocks
from jsdectrl.io.reading.formats.graphs import is_networkx, read_matrix_market, read_networkx
from jsdectrl.io.reading.formats.json_lines import read_json
from jsdectrl.io.reading.formats.json_records import is_json
from jsdectrl.io.reading.formats.parquet import read_parquet
from jsdectrl.io.reading.formats.workbooks import read_workbook
from jsdectrl.io.reading.formats.xml_rows import read_xml
from jsdectrl.io.reading.selection import Selection
from jsdectrl.io.reading.table import NoTableError, Table

_SAVE = "Save the table as CSV, JSON lines or Parquet."
_UNSUPPORTED = {
    rb"SQLite format": f"an SQLite database. {_SAVE}",
    rb"%PDF-": f"a PDF. {_SAVE}",
    rb"\x89PNG|\xff\xd8\xff": f"a picture. {_SAVE}",
    rb"ARROW1\0": f"an Arrow or Feather file. {_SAVE}",
    rb"\x93NUMPY": "a NumPy file. Load it in Python, and give read_log the array.",
    rb"\x80[\x02-\x05][\x95}\](c]": f"a Python pickle, which could run any code. {_SAVE}",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive. Unpack it, and give the folder.",
}
_UNSUPPORTED_TEXT = {
    rb"(?i)\s*<(!doctype html|html)": "a web page. Export the data itself, as JSON or CSV.",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Fetch it with git lfs pull.",
    rb"(?i)(creator .*)?\s*graph\s*\[|\*vertices ": "a GML or Pajek graph. Give an edge list.",
}


def read_tables(
    stream: Stream, selection: Selection, encoding: str | None, notes: Notes
) -> Iterator[Table]:
    """The table in a file, or that of each sheet of a workbook."""
    name, head = stream.name, stream.peek(64)
    _refuse(name, head, _UNSUPPORTED)
    if re.match(rb"PAR1[\x00-\x08\x15-\x1f]", head):
        yield selection.collect(read_parquet(read_whole(stream), name, notes))
    elif head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        yield from read_workbook(read_whole(stream), name, selection.known)
    else:
        text = TextBlocks(stream, encoding, notes)
        table = selection.collect(_read_text(iter(text), name, selection, notes))
        table.encoding = text.encoding
        yield table


def _read_text(
    blocks: Iterator[tuple[bytes, bool]], name: str, selection: Selection, notes: Notes
) -> Iterator[Table]:
    first, last = next(blocks)
    blocks = chain([(first, last)], blocks)
    if not re.search(rb"\S", first):
        raise NoTableError(f"{name} is empty. Export it again.")
    _refuse(name, first, _UNSUPPORTED_TEXT)
    if re.match(rb"(?i)\s*<(\?xml|!doctype|!--|[a-z][\w:.-]*(\s[^<>]*)?>\s*<)", first):
        return read_xml(blocks, name, notes)
    if is_json(first):
        return read_json(blocks, name, selection, notes)
    if first[:14].lower() == b"%%matrixmarket":
        return read_matrix_market(blocks, name, notes)
    if is_networkx(first):
        return read_networkx(blocks, name, notes)
    if re.match(rb'\s*\[\s*(\[|"[^"\n]*"\s*[,\]]|-?\d[\d.]*\s*,|\{\s*\})|\s*\{\s*\}\s*$', first):
        raise InputError(f"{name} is JSON without named fields. Give one object for each row.")
    return read_delimited(blocks, name, selection.known, notes)


def _refuse(name: str, head: bytes, kinds: dict[bytes, str]) -> None:
    for signature, kind in kinds.items():
        if re.match(signature, head):
            raise NoTableError(f"{name} is {kind}")
