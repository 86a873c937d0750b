"""Who can affect whom: edge lists, matrices and graphs."""

import re
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.sparse as sp
from jaxtyping import Bool, Int

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes, listed
from jsdectrl.io.reading.columns.ids import read_references
from jsdectrl.io.reading.inputs import from_columns, open_table
from jsdectrl.io.reading.sources.datasets import konect_kind
from jsdectrl.io.reading.table import Table, simplified
from jsdectrl.model.network import Network

_NAME = "the network"
# The header of the user who affects, then of the one affected. `id` may follow either.
_PAIRS = (
    "followee follower, followed follower, following follower, leader follower, "
    "influencer follower, influencer influenced, friend follower, follows user, followee user, "
    "followed user, following user, user follower, source target, source destination, src dst, "
    "src dest, from to, fromnode tonode, fromuser touser, sender receiver, sender recipient, "
    "parent child, user1 user2, node1 node2, usera userb, u v"
)
_DIRECTED = [pair.split() for pair in _PAIRS.split(", ")]
EDGE_HEADERS = {header + end for pair in _DIRECTED for header in pair for end in ("", "id")}
_UNDIRECTED = {
    "type": ["undirected", "mutual"],
    "direction": ["undirected", "both", "u"],
    "directed": ["false", "0", "no"],
    "undirected": ["true", "1", "yes"],
}


class Edges(NamedTuple):
    """Edges by id, each from a cause to the user it affects. `users` includes those with none."""

    causes: pl.Series
    affected: pl.Series
    users: pl.Series
    source: str
    direction: str


def read_edges(network: Any, posters: pl.Series, encoding: str | None, notes: Notes) -> Edges:
    """The edges of whatever the user gave as `network`, for a log with these users."""
    if isinstance(network, Network | np.ndarray) or sp.issparse(network):
        edges = _from_matrix(network)
    elif hasattr(network, "is_directed") and hasattr(network, "nodes"):
        edges = _from_graph(network)
    else:
        table = open_table(network, _NAME, EDGE_HEADERS, encoding, notes)
        edges = _from_table(_from_pairs(network, notes) if table is None else table, posters)
    named = edges.users.str.normalize("NFC").implode()
    linked = int(posters.str.normalize("NFC").is_in(named).sum())
    if len(posters) and not linked:
        raise InputError(
            f"No user of the log ({listed(posters.sort().to_list(), 3)}) is in {edges.source} "
            f"({listed(edges.users.sort().to_list(), 3)}). Write the ids alike in both."
        )
    return edges


def as_network(
    causes: Int[np.ndarray, " edges"], affected: Int[np.ndarray, " edges"], users: int
) -> Network:
    """Edges between numbered users, each of weight 1 however often it is listed."""
    matrix = sp.csr_array((np.ones(len(causes)), (affected, causes)), shape=(users, users))
    matrix.data[:] = 1
    return Network(matrix)


def _from_matrix(matrix: Any) -> Edges:
    network = Network(matrix)
    entries = network.to_scipy().tocoo()
    ends = entries.col, entries.row, np.arange(network.users)
    causes, affected, users = (pl.Series(end).cast(pl.String) for end in ends)
    return Edges(causes, affected, users, "the matrix", "entry [i, j] lets user j affect user i")


def _from_graph(graph: Any) -> Edges:
    pairs, direction = list(graph.edges()), "an edge from u to v lets u affect v"
    if not graph.is_directed():
        pairs, direction = pairs + [(v, u) for u, v in pairs], "each edge acts both ways"
    ends = [u for u, _ in pairs], [v for _, v in pairs], graph.nodes
    causes, affected, users = (
        pl.Series([str(node).strip() for node in end], dtype=pl.String) for end in ends
    )
    return Edges(causes, affected, users, "the graph", direction)


def _from_pairs(pairs: Any, notes: Notes) -> Table:
    if not isinstance(pairs, list | tuple | set) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise InputError(
            f"Cannot read a network from {pairs!r:.60}. Give the path of an edge list, a frame, "
            "pairs of ids, a NetworkX graph, or a NumPy or SciPy matrix."
        )
    columns = [("source", [u for u, _ in pairs]), ("target", [v for _, v in pairs])]
    return from_columns(columns, _NAME, "pairs", notes)


def _from_table(table: Table, posters: pl.Series) -> Edges:
    ends, both_ways = edge_ends(table), undirected_rows(table)
    causes, affected = (read_references(table, column, posters) for column in ends)
    users = pl.concat([causes, affected]).drop_nulls().unique()
    if not len(users):
        raise InputError(f"{table.name} holds no edges. Give an edge a row, or no network.")
    half = (causes.is_null() | affected.is_null()).to_numpy()
    table.refuse_many(half, "an edge lacks an end", "Give two users a row.")
    table.skip(half, "an edge lacks an end", lost=True)
    if others := [
        name for k, name in enumerate(table.header[: table.width]) if k not in ends and name
    ]:
        table.guess(f"edges have no weights, as the fit finds those: {listed(others)} is unused.")
    direction = "column {!r} affects column {!r}".format(*(table.header[k] for k in ends))
    if both_ways.all():
        direction = "each edge acts both ways, as the file says"
    elif both_ways.any():
        direction += ", and back where the row says undirected"
    whole, back = pl.Series(~half), pl.Series(both_ways & ~half)
    forward = causes.filter(whole), affected.filter(whole)
    causes, affected = (
        forward[0].append(affected.filter(back)),
        forward[1].append(causes.filter(back)),
    )
    return Edges(causes, affected, users, table.name, direction)


def undirected_rows(table: Table) -> Bool[np.ndarray, " rows"]:
    """Which edges the file declares undirected: all, in a comment, or each in a column."""
    for column, header in enumerate(map(simplified, table.header)):
        if header in _UNDIRECTED and not table.columns[column].dtype.is_nested():
            cells = table.text(column).str.to_lowercase()
            marked = cells.is_in(_UNDIRECTED[header]).fill_null(_declared_undirected(table))
            if marked.any() or cells.is_in(["directed", "true"]).any():
                return marked.to_numpy()
    return np.full(len(table), _declared_undirected(table))


def _declared_undirected(table: Table) -> bool:
    says = r"(?i)(?<!not )\bundirected\b(?!\W+(false|no|0)\b)|\bdirected\W+(false|no)\b"
    declared = any(re.search(says, comment) for comment in table.comments)
    return declared or konect_kind(table)[0] == "sym" or ".ungraph." in table.name


def edge_ends(table: Table) -> tuple[int, int]:
    """The columns of the user who affects and of the one affected."""
    if konect_kind(table)[0] == "bip":
        raise InputError(
            f"{table.name} is bipartite: its second column numbers items, not users. Give edges "
            "between users."
        )
    headers = [simplified(header).removesuffix("id") for header in table.header]
    for cause, affected in _DIRECTED:
        if cause in headers and affected in headers:
            return headers.index(cause), headers.index(affected)
    # Frames are saved with their row numbers in a first column that has no header.
    columns = [k for k, header in enumerate(table.header[: table.width]) if header]
    if len(columns) < 2:
        raise InputError(f"{table.name} has one column. An edge list has two users a row.")
    diagonal = (table.text(k)[row] for row, k in enumerate(columns))
    square = len(table) == len(columns) > 2 and not konect_kind(table)[0]
    if square and (len(table) > 4 or set(diagonal) <= {"0", "0.0"}):
        raise InputError(
            f"{table.name} looks like a matrix. Give an edge list, with two users a row; or, in "
            "Python, the matrix itself as an array."
        )
    described = [k for k in columns[2:] if simplified(table.header[k]) not in _UNDIRECTED]
    if table.named and described:
        raise InputError(
            f"Cannot tell which of {listed(table.header)} in {table.name} hold an edge's users. "
            "Call them source and target (who affects whom), or follower and followee."
        )
    if undirected_rows(table).all():
        return columns[0], columns[1]
    table.guess(
        "the first column's user affects the second's. If the first follows the second, give the "
        "columns the headers follower and followee.",
        risky=table.named,
    )
    return columns[0], columns[1]
