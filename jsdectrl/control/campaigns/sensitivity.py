"""The users and the edges on which the optimal cost depends most."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from jsdectrl.control.solve import solve
from jsdectrl.model.checks import as_count
from jsdectrl.model.network import Network
from jsdectrl.model.problem import Problem, check_problem

_PER_USER = {"x0", "base", "initial", "noise", "target", "weights", "control_weights"}


class UserEffect(NamedTuple):
    """The part of the optimal cost that is due to a user, to first order.

    Attributes:
        user: The user's number.
        effect: The sum of the two parts. Where it is negative, the user helps.
        own: The user's own state cost.
        on_others: The sum of the effects of the user's outgoing edges.
    """

    user: int
    effect: float
    own: float
    on_others: float


class EdgeEffect(NamedTuple):
    """The part of the optimal cost V that is due to an edge, to first order.

    Attributes:
        network: The name of the edge's network, such as "influence".
        source: j, the user who acts.
        target: i, the user who is affected.
        effect: `M[i, j] ∂V/∂M[i, j]`. A weight 1% lower changes V by −1% of this.
    """

    network: str
    source: int
    target: int
    effect: float


@dataclass(frozen=True)
class Sensitivities:
    """The derivatives of the optimal cost V, with the policy adapting to each change.

    Attributes:
        value: V.
        users: `∂V/∂θ_i` for each constant parameter of a user, by name: "x0", "base", "noise",
            "activity.base", "target", "weights" and so on. It is by user for a shared value too.
        edges: `∂V/∂M[i, j]` on the edges of each network, by name: "influence" and
            "activity.excitation", or "excitation" where activity is guided.
        problem: The problem that was solved.
    """

    value: float
    users: dict[str, Float[np.ndarray, " users"]]
    edges: dict[str, sp.csr_array]
    problem: Problem

    def top_users(self, count: int = 10) -> list[UserEffect]:
        """The users of largest effect, of either sign, largest first."""
        own = np.asarray(self.problem.objective.weights) * self.users["weights"]
        on_others = np.zeros_like(own)
        for effects in self._edge_effects().values():
            on_others += effects.sum(axis=0)
        total = own + on_others
        return [
            UserEffect(int(user), float(total[user]), float(own[user]), float(on_others[user]))
            for user in _indices_of_largest(total, count)
        ]

    def top_edges(self, count: int = 10) -> list[EdgeEffect]:
        """The edges of largest effect, of either sign and in any network, largest first."""
        found = [
            EdgeEffect(name, int(edges.col[at]), int(edges.row[at]), float(edges.data[at]))
            for name, edges in self._edge_effects().items()
            for at in _indices_of_largest(edges.data, count)
        ]
        return sorted(found, key=lambda edge: -abs(edge.effect))[:count]

    def _edge_effects(self) -> dict[str, sp.coo_array]:
        parts = _parts(self.problem)
        return {name: (parts[name].to_scipy() * self.edges[name]).tocoo() for name in self.edges}


def sensitivities(
    problem: Problem, method: Literal["auto", "dense", "sparse"] = "auto"
) -> Sensitivities:
    """Differentiate `solve(problem).value` in every user's parameters and every edge's weight.

    Args:
        problem: A problem that `solve` takes.
        method: The solver. The sparse one's gradient takes O(edges).
    """
    check_problem(problem)

    def by_user(path: tuple, part: Any) -> Any:
        return jnp.broadcast_to(part, problem.users) if _is_per_user(path, part) else part

    widened = jax.tree.map_with_path(by_user, problem, is_leaf=_is_network)
    value, gradient = eqx.filter_value_and_grad(lambda at: solve(at, method).value)(widened)
    given, users, edges = _parts(problem), {}, {}
    for name, part in _parts(gradient).items():
        if isinstance(part, Network):
            edges[name] = given[name].with_weights(part.weights).to_scipy()
        else:
            users[name] = np.asarray(part, float)
    return Sensitivities(float(value), users, edges, problem)


def _parts(problem: Problem) -> dict[str, Any]:
    """The networks and the per-user parameters, by their names within the model or objective."""
    return {
        jax.tree_util.keystr(path[1:] or path, simple=True, separator="."): part
        for path, part in jax.tree.leaves_with_path(problem, is_leaf=_is_network)
        if _is_network(part) or _is_per_user(path, part)
    }


def _is_network(part: Any) -> bool:
    return isinstance(part, Network)


def _is_per_user(path: tuple, part: Any) -> bool:
    return getattr(path[-1], "name", None) in _PER_USER and eqx.is_inexact_array(part)


def _indices_of_largest(values: Float[np.ndarray, " values"], count: int) -> np.ndarray:
    return np.argsort(-np.abs(values), kind="stable")[: as_count("count", count)]
