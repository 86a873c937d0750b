"""Formats made for graphs, read as edge lists: Matrix Market, and NetworkX's own."""

import re
from collections.abc import Iterator
from io import BytesIO

import numpy as np
import polars as pl
import scipy
import scipy.sparse as sp

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.table import Table, from_frame

_NETWORKX = (
    r"""^(?P<source>[^{}#]+?)[ \t,;|]+(?P<target>[^{}\s,;|]+)[ \t,;|]+(?P<data>\{.*\})\s*$"""
)


def is_networkx(data: bytes) -> bool:
    """Whether text opens like `write_edgelist`'s: two nodes, then a dict of the edge's data."""
    lines = data[: 2**16].decode(errors="ignore").split("\n")[:20]
    lines = [line for line in lines if line.strip() and not line.startswith("#")]
    pattern = r"[^{}\s,;|]+[ \t,;|][^{}\s,;|]+[ \t,;|]\{('.*)?\}\s*"
    return bool(lines) and all(re.fullmatch(pattern, line) for line in lines)


def read_networkx(blocks: Iterator[tuple[bytes, bool]], name: str, notes: Notes) -> Iterator[Table]:
    """The edges, with their weights if any has one. NetworkX takes a missing weight for 1."""
    lines = pl.read_lines(b"".join(block for block, _ in blocks))["line"]
    parts = lines.str.extract_groups(_NETWORKX).struct.unnest()
    weight = parts["data"].str.extract(r"'weight': (?:np\.\w+\()?([^,})]+)")
    frame = parts.select("source", "target")
    if weight.count():
        frame = frame.with_columns(weight=weight.fill_null("1"))
    table = from_frame(frame, name, "a NetworkX edge list", notes)
    comments = lines.filter(lines.str.starts_with("#"))
    table.comments = comments.head(20).to_list()
    table.skip(lines.str.contains(r"^\s*(#|$)").to_numpy(), "a comment")
    yield table


def read_matrix_market(
    blocks: Iterator[tuple[bytes, bool]], name: str, notes: Notes
) -> Iterator[Table]:
    """An edge from row to column for each entry that is not 0, numbered from 1 as in the file."""
    data = b"".join(block for block, _ in blocks).rstrip() + b"\n"
    # Some collections write the banner with one mark, or pad it.
    data = b"%%MatrixMarket" + data.lstrip(b"%")[12:]
    try:
        rows, columns, entries, *_ = scipy.io.mminfo(BytesIO(data))
        if entries > len(data):
            raise ValueError(f"it declares {entries:,} entries and holds fewer")
        matrix = sp.coo_array(scipy.io.mmread(BytesIO(data), spmatrix=False))
    except (ValueError, OverflowError, IndexError) as error:
        raise InputError(f"{name} is not valid Matrix Market: {error}. Copy it again.") from None
    if rows != columns:
        raise InputError(
            f"{name} is a matrix of {rows:,} rows and {columns:,} columns. A network among users "
            "is square."
        )
    filled = matrix.data != 0
    frame = pl.DataFrame({"source": matrix.row[filled] + 1, "target": matrix.col[filled] + 1})
    if (matrix.data[filled] != 1).any():
        frame = frame.with_columns(weight=np.real(matrix.data[filled]))
    table = from_frame(frame, name, "Matrix Market", notes)
    table.guess("users are numbered from 1, and the entry i j lets user i affect user j.")
    yield table
