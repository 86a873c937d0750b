"""Receding-horizon (model predictive) control, which feeds back the intensity as well."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, PyTree

from jsdectrl.control.hjb.method import Method, choose_method, corner_nodes
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.solve import hjb_policy, plan
from jsdectrl.errors import Status
from jsdectrl.model.checks import as_count
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.loops import batch_max

_NODES = 48
# A dense plan holds users² numbers at each time, and here every path holds one.
_MOST_AUTO_DENSE_USERS = 32


class _Memory(NamedTuple):
    policy: LinearPolicy
    interval: Float[Array, ""]
    """The number of the interval in which the path last planned."""


class Replanning(Policy):
    """The policy that `replan` returns. Called as `(t, x)`, it follows its first plan."""

    problem: Problem
    first: LinearPolicy
    plans: Float[Array, ""]
    method: Method = eqx.field(static=True)

    def __call__(self, t: Time, x: Vector) -> Vector:
        return self.first(t, x)

    def begin(self, x: Vector, intensity: Vector) -> _Memory:
        return _Memory(self.first, jnp.zeros(()))

    def observe(self, memory: _Memory, t: Time, x: Vector, intensity: Vector) -> _Memory:
        share = jax.lax.stop_gradient(t / self.problem.horizon * self.plans)
        interval = jnp.floor(jnp.minimum(share + 1e-3, self.plans - 1))

        def plan_again() -> _Memory:
            seen = self.problem.model.observed(intensity), x
            present = eqx.tree_at(lambda problem: (problem.model, problem.x0), self.problem, seen)
            return _Memory(plan_for_path(present, self.method, t, memory.policy), interval)

        return jax.lax.cond(batch_max(interval > memory.interval), plan_again, lambda: memory)

    def act(self, memory: _Memory, t: Time, x: Vector) -> Vector:
        return memory.policy(t, x)

    def without_planning(self) -> Policy:
        return self.first


def replan(
    problem: Problem, plans: int = 10, method: Literal["auto", "dense", "sparse"] = "auto"
) -> Replanning:
    """A causal policy that solves the HJB equation again from the x and λ that it observes.

    `solve` plans once, for the mean intensity. This plans at the start of each of `plans` equal
    intervals, for the mean intensity from then on, given the present one. Each simulated path
    takes that many solves. Where one of them fails, the path keeps its last plan.

    Args:
        problem: Any that `solve` takes.
        plans: How many plans a path makes, the first included; at most one a simulated step.
        method: As in `solve`, but "auto" is dense only up to 32 users.

    Raises:
        SolveError: If the first plan fails.
    """
    count = jnp.asarray(as_count("plans", plans), dtype=float)
    chosen, first = common_plan(problem, method, _NODES)
    return Replanning(problem, first, count, chosen)


def common_plan(problem: Problem, method: str, nodes: int) -> tuple[Method, LinearPolicy]:
    """The shape of every path's plans, and the plan for the mean intensity in that shape."""
    check_problem(problem)
    if method == "auto" and problem.users > _MOST_AUTO_DENSE_USERS:
        method = "sparse"
    nodes = max(nodes, 16 * round(min(problem.turns, 1024) / 4))
    chosen = choose_method(problem, method, nodes + corner_nodes(problem, 256 * problem.users, 8))
    return chosen, hjb_policy(problem, chosen.name, chosen.nodes)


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
