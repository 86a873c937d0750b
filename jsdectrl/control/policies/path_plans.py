"""Solves inside a rollout, for policies under which each path has a plan of its own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import PyTree

from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.solve import Method, choose_method, plan, solve
from jsdectrl.errors import Status
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.schedule import Time

# A dense plan holds users² numbers at each time, and here every path holds one.
_MOST_AUTO_DENSE_USERS = 32


def common_plan(problem: Problem, method: str, nodes: int) -> tuple[Method, LinearPolicy]:
    """The shape of every path's plans, and the plan for the mean intensity in that shape."""
    check_problem(problem)
    if method == "auto" and problem.users > _MOST_AUTO_DENSE_USERS:
        method = "sparse"
    name: Any = choose_method(problem, method).name
    nodes = max(nodes, 16 * round(min(problem.turns, 1024) / 4))
    return Method(name, nodes), solve(problem, name, nodes=nodes).policy


def plan_for_path(
    problem: Problem, method: Method, start: Time, fallback: LinearPolicy
) -> LinearPolicy:
    """The plan from `start` on, or `fallback` if the solve fails.

    Under `vmap` the paths take turns, so that one solver's workspace serves them all.
    """
    arrays, static = eqx.partition(problem, eqx.is_array)

    def solved(arrays: PyTree, start: Time, fallback: LinearPolicy) -> LinearPolicy:
        _, policy, status = plan(eqx.combine(arrays, static), method, start)
        return jax.tree.map(
            lambda new, old: jnp.where(status == Status.SOLVED, new, old), policy, fallback
        )

    # `sequential_vmap` has no transpose, so the way back takes turns by a rule of its own.
    in_turn = jax.custom_vjp(sequential_vmap(solved))
    back = sequential_vmap(lambda given, cotangent: jax.vjp(solved, *given)[1](cotangent))
    in_turn.defvjp(lambda *given: (in_turn(*given), given), back)
    return in_turn(arrays, jnp.asarray(start, dtype=float), fallback)
