"""XML whose rows are elements, as in Stack Exchange's dumps, GraphML and GEXF."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from xml.parsers import expat

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.containers.streams import LimitError
from jsdectrl.io.reading.formats.json_records import from_records
from jsdectrl.io.reading.table import NoTableError, Table

_SAMPLE, _PIECE = 2**20, 2**22
_MAX_DEPTH = 100


def read_xml(blocks: Iterator[tuple[bytes, bool]], name: str, notes: Notes) -> Iterator[Table]:
    """Batches of rows. A row's attributes and the texts of its children are its cells."""
    first, last = next(blocks)
    text = first.lstrip()
    rows = _Rows(name, *_row_element(text[:_SAMPLE], name))
    try:
        for block, final in chain([(text, last)], blocks):
            for start in range(0, len(block), _PIECE):
                end = start + _PIECE
                rows.parser.Parse(block[start:end], final and end >= len(block))
                table = from_records(rows.finished, name, "XML", notes)
                table.comments, rows.finished = rows.comments, []
                yield table
    except expat.ExpatError as error:
        raise InputError(f"{name} is not valid XML: {error}. Export or copy it again.") from None


def _parser(name: str) -> expat.XMLParserType:
    """Entities and default attributes, which can swell a file or reach outside it, need a DTD."""

    def refuse_definitions(_: str, system: str | None, __: str | None, internal: bool) -> None:
        if internal or system:
            raise LimitError(
                f"{name} is XML that defines entities or points to a DTD, which is not safe to "
                "read. Remove its DOCTYPE, or save the table as CSV."
            )

    parser = expat.ParserCreate("utf-8")
    parser.StartDoctypeDeclHandler = refuse_definitions
    parser.buffer_text = True
    return parser


def _check_depth(name: str, depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise LimitError(f"{name} nests its elements deeper than the limit of {_MAX_DEPTH}.")


def _row_element(sample: bytes, name: str) -> tuple[str, int]:
    """The tag and depth of the rows: the outermost element that repeats, or a graph's edges."""
    parser, path, counts = _parser(name), [], Counter[tuple[str, int]]()

    def start(tag: str, _: dict[str, str]) -> None:
        path.append(tag)
        _check_depth(name, len(path))
        counts[tag, len(path)] += 1

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: path.pop()
    with suppress(expat.ExpatError):
        parser.Parse(sample)
    root = next(iter(counts), ("", 1))[0]
    if root in ("graphml", "gexf"):
        return "edge", 3 + (root == "gexf")
    if root in ("html", "Workbook"):
        kind = "a web page" if root == "html" else "an Excel 2003 XML sheet"
        raise NoTableError(f"{name} is {kind}. Save the table itself, as CSV or XLSX.")
    return max(
        (element for element in counts if element[1] > 1),
        key=lambda element: (counts[element] > 1, -element[1], counts[element]),
        default=("row", 2),
    )


class _Rows:
    """Gathers the rows, each with its line, as the parser meets them."""

    def __init__(self, name: str, tag: str, depth: int) -> None:
        self.name, self.tag, self.depth = name, tag, depth
        self.finished: list[tuple[int, dict[str, str]]] = []
        self.comments: list[str] = []
        self.path: list[str] = []
        self.text: list[str] = []
        self.row: tuple[int, dict[str, str]] | None = None
        self.parser = _parser(name)
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CharacterDataHandler = self.text.append

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self.path.append(tag.rpartition(":")[2])
        _check_depth(self.name, len(self.path))
        if self.row:
            prefix = ".".join(self.path[self.depth :])
            self.row[1].update({f"{prefix}.{key}": cell for key, cell in attributes.items()})
        elif tag == self.tag and len(self.path) == self.depth:
            self.row = self.parser.CurrentLineNumber, attributes
        elif "undirected" in (attributes.get("edgedefault"), attributes.get("defaultedgetype")):
            self.comments.append("undirected")
        self.text.clear()

    def _end(self, _: str) -> None:
        if self.row:
            inner, text = self.path[self.depth :], "".join(self.text)
            if text.strip():
                self.row[1].setdefault(".".join(inner) or "text", text)
            if not inner:
                self.finished.append(self.row)
                self.row = None
        self.text.clear()
        self.path.pop()
