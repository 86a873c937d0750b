"""The networks of a scenario: random, with hubs, or from an edge file."""

from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import polars as pl
import scipy.sparse as sp
from jaxtyping import Float, Int

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes, listed, name_lines
from jsdectrl.io.reading.columns.ids import read_ids
from jsdectrl.io.reading.columns.numbers import read_numbers
from jsdectrl.io.reading.edges import EDGE_HEADERS, edge_ends, undirected_rows
from jsdectrl.io.reading.inputs import open_table
from jsdectrl.io.reading.table import simplified
from jsdectrl.io.scenarios.values import NotNegative, PerEdge, Population, Table, one_of
from jsdectrl.numerics.radius import spectral_radius

_HUB_EXPONENT = 2.2
_MOST_EDGES = 2**31 - 1

Codes = Int[np.ndarray, " edges"]
"""For each edge, `affected × users + cause`."""


class Generated(Table):
    degree: NotNegative
    kind: Literal["random", "hubs"] = "random"
    weight: PerEdge = 1.0
    radius: NotNegative | None = None

    def edges(self, users: int, rng: np.random.Generator) -> Codes:
        """Exactly `users × degree` edges, so that every seed shares the compiled code."""
        most = min(users - 1 if self.kind == "random" else users / 4, _MOST_EDGES / users)
        if self.degree > most:
            raise InputError(
                f"degree is {self.degree:g}, but a network of kind {self.kind!r} and {users:,} "
                f"users can have {most:g} at most. Lower it, or change the number of users."
            )
        count = round(users * self.degree)
        if self.kind == "hubs":
            return _hub_edges(users, count, rng)
        pairs = rng.choice(users * (users - 1), count, replace=False, shuffle=False)
        affected, other = np.divmod(pairs, max(users - 1, 1))
        return affected * users + other + (other >= affected)


class FromFile(Table):
    file: str
    weight: PerEdge | None = None
    radius: NotNegative | None = None


NetworkTable: TypeAlias = one_of(  # pyright: ignore
    "A network is a table with a degree, or with a file.", Generated, FromFile
)


class EdgeList(NamedTuple):
    """An edge file's rows."""

    causes: pl.Series
    affected: pl.Series
    weights: Float[np.ndarray, " rows"] | None


def read_edge_list(path: Path, weighted: bool, notes: Notes) -> EdgeList:
    """The edges, and if `weighted` the column `weight`, which a plain list of pairs may lack."""
    table = open_table(path, path.name, {*EDGE_HEADERS, "weight"}, None, notes)
    assert table is not None
    ends = edge_ends(table)
    causes, affected = (read_ids(table, column) for column in ends)
    bad, weights = (causes.is_null() | affected.is_null()).to_numpy(), None
    headers = [simplified(header) for header in table.header]
    others = [name for place, name in enumerate(table.header) if name and place not in ends]
    if any(headers[place] == "weight" for place in ends):
        raise InputError(f"{table.name} lacks a column of users. Give it a source and a target.")
    if weighted and "weight" in headers:
        weights = read_numbers(table, headers.index("weight"))[0]
        bad = bad | np.isnan(weights)
    elif weighted and others:
        raise InputError(
            f"{table.name} has no column headed weight, but has {listed(others)}. Give one that "
            "header, or set the network's weight in the scenario."
        )
    if bad.any():
        raise InputError(
            f"{table.name}, {name_lines(table.lines[bad])}: an edge lacks a user, or a number for "
            "its weight. Complete the row, or remove it."
        )
    # An undirected edge acts both ways, once, even if the file lists it both ways.
    unlisted = ~(affected + "\n" + causes).is_in((causes + "\n" + affected).implode())
    back = np.flatnonzero(undirected_rows(table) & unlisted.to_numpy())
    weights = None if weights is None else np.r_[weights, weights[back]]
    return EdgeList(
        pl.concat([causes, affected[back]]), pl.concat([affected, causes[back]]), weights
    )


def as_matrix(
    key: str,
    table: Generated | FromFile,
    codes: Codes,
    weights: Float[np.ndarray, " edges"] | None,
    population: Population,
) -> sp.csr_array:
    """The network. An edge that is listed twice has the sum of the weights listed for it."""
    users = population.size
    if weights is None:
        codes = np.unique(codes)
        given = 1.0 if table.weight is None else table.weight
        drawn = replace(population, size=len(codes)).value(f"{key}.weight", given)
        weights = np.broadcast_to(drawn, len(codes))
    matrix = sp.csr_array((weights, np.divmod(codes, users)), shape=(users, users))
    if table.radius is not None:
        radius = spectral_radius(abs(matrix))
        if radius == 0 and table.radius > 0:
            raise InputError(
                f"{key}.radius: The network has no cycle, so its spectral radius is 0 whatever "
                "its weights. Remove radius, or add edges."
            )
        matrix.data *= table.radius / (radius or 1)
    return matrix


def _hub_edges(users: int, count: int, rng: np.random.Generator) -> Codes:
    """In- and out-degrees follow independent power laws."""
    popularity = np.arange(1, users + 1) ** (-1 / (_HUB_EXPONENT - 1))
    shares = [rng.permutation(popularity) / popularity.sum() for _ in range(2)]
    codes = np.zeros(0, np.int64)
    while len(codes) < count:
        affected, causes = (rng.choice(users, 2 * count, p=share) for share in shares)
        codes = np.r_[codes, (affected * users + causes)[affected != causes]]
        codes = codes[np.sort(np.unique(codes, return_index=True)[1])]
    return codes[:count]
