"""Solve at a rounded size, so that logs of about one size share their compiled solver.

The added users copy the last one's parameters and have no tie to anyone, so they change no real
user's control.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp

from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.solve import hjb_policy
from jsdectrl.model.network import Network
from jsdectrl.model.objectives import Maximize, Track
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.host import placed

# From here on the solver is the sparse one, and no other axis of a model is as long as the users'.
_FEWEST_USERS = 1000
_SIZES_A_DOUBLING, _SPARE_USERS = 4, 1.02


def padded_hjb_policy(problem: Problem) -> LinearPolicy:
    """`hjb_policy`, which for a large fitted model is solved with up to a fifth more users."""
    larger = padded(problem)
    if larger is problem:
        return hjb_policy(problem)

    def real(table: Any) -> Any:
        by_user = np.shape(table)[-1:] == (larger.users,)
        return placed(np.asarray(table)[..., : problem.users].copy()) if by_user else table

    return jax.tree.map(real, hjb_policy(larger))


def padded(problem: Problem) -> Problem:
    """The problem with rounded numbers of users and of edges, or itself if that is not safe."""
    parts, users = problem.model.describe(), problem.users
    plain = parts.guided is problem.model and type(problem.objective) in (Track, Maximize)
    on_host = all(
        not callable(part) or getattr(part, "runs_on_host", 0) for part in problem.varying
    )
    size = _rounded(_SPARE_USERS * users)
    networks = [part for part in jax.tree.leaves(problem, _is_network) if _is_network(part)]
    room = all(_rounded(n.edges) - n.edges <= (size - users) * size for n in networks)
    if users < _FEWEST_USERS or not (plain and on_host and room) or parts.activity is None:
        return problem

    def widened(part: Any, mode: Any = "edge") -> Any:
        if _is_network(part):
            return _with_idle_edges(part, size)
        if np.shape(part)[-1:] != (users,):
            return part
        widths = [(0, 0)] * (np.ndim(part) - 1) + [(0, size - users)]
        return placed(np.pad(np.asarray(part), widths, mode))

    larger = jax.tree.map(widened, problem, is_leaf=_is_network)
    if (community := parts.activity.community) is None:
        return larger
    apart = tuple(widened(part, "constant") for part in community)
    return eqx.tree_at(lambda p: p.model.describe().activity.community, larger, apart)


def _with_idle_edges(network: Network, size: int) -> Network:
    """The added edges have no weight, and lead to the added users."""
    edges = network.to_scipy().tocoo()
    rows, columns = np.divmod(np.arange(_rounded(edges.nnz) - edges.nnz), size)
    places = np.r_[edges.row, network.users + rows], np.r_[edges.col, columns]
    return Network(sp.csr_array((np.r_[edges.data, 0 * rows], places), shape=(size, size)))


def _rounded(count: float) -> int:
    steps = np.ceil(_SIZES_A_DOUBLING * np.log2(max(count, 1)))
    return int(np.ceil(2 ** (steps / _SIZES_A_DOUBLING))) if count else 0


def _is_network(part: object) -> bool:
    return isinstance(part, Network)
