"""The one rollout: a scan of `step` over the horizon.

Row k of the output describes the flow around time `k T / steps`, so the first and the last row
stand for half as long.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Columns, Step, column
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.poisson import COUNTS
from jsdectrl.simulation.resolution import Resolution
from jsdectrl.simulation.step import (
    PerPath,
    Record,
    Recorded,
    State,
    flow_between,
    step,
    terminal_cost,
)

# The last flow is cut ever finer, as a terminal cost makes the gain soar just before the horizon.
_LAST_FLOW_CUTS = np.r_[3.0 ** -np.arange(5), 0.0]


def rollout(
    problem: Problem, policy: Policy, noise: Noise, resolution: Resolution, recorded: Recorded
) -> tuple[Record, PerPath]:
    """The records at `steps + 1` times, and the terminal cost, of the paths that `noise` names."""
    model, (steps, generations, euler) = problem.model, resolution
    length = problem.horizon / steps

    def step_at(k: Array) -> Step:
        return Step(k * length, length, noise.fork(k + 1), generations, euler)

    def look_ahead(hidden: PyTree, k: Array) -> tuple[PyTree, Columns]:
        hidden = model.kick(hidden, x0, step_at(k)).hidden
        return hidden, model.intensity(hidden, (k + 1) * length, x0)

    def advance(state: State, k: Array) -> tuple[State, Record]:
        start = k * length if euler else jnp.maximum(k * length - length / 2, 0)
        return step(problem, policy, state, start, step_at(k), recorded)

    def finish(state: State, cuts: Array) -> tuple[State, Record]:
        start, end = problem.horizon - cuts * length / 2
        return flow_between(problem, policy, state, start, end, euler, recorded)

    x0 = jnp.broadcast_to(column(problem.initial_state), (problem.users, len(noise.paths)))
    hidden = model.begin(x0, problem.horizon, noise.fork(0))
    seen = model.intensity(hidden, 0.0, x0)
    if policy.sees_future:
        seen = jnp.concatenate([seen[None], jax.lax.scan(look_ahead, hidden, jnp.arange(steps))[1]])
    memory = jax.vmap(policy.begin, -1)(x0, seen)
    state, records = _scan_in_blocks(advance, State(x0, hidden, memory), steps)
    cuts = np.zeros((1, 2)) if euler else np.c_[_LAST_FLOW_CUTS[:-1], _LAST_FLOW_CUTS[1:]]
    state, pieces = jax.lax.scan(jax.checkpoint(finish), state, jnp.asarray(cuts, dtype=float))
    last = jax.tree.map(lambda rows: rows[:1], pieces)._replace(
        state_cost=pieces.state_cost.sum(axis=0, keepdims=True),
        control_cost=pieces.control_cost.sum(axis=0, keepdims=True),
    )
    records = jax.tree.map(lambda *parts: jnp.concatenate(parts), records, last)
    if recorded is not None:
        states = records.states.at[0].set(x0[recorded]).at[-1].set(state.x[recorded])
        records = records._replace(states=states)
    return records, terminal_cost(problem, state)


def _scan_in_blocks(
    advance: Callable[[State, Array], tuple[State, Record]], state: State, steps: int
) -> tuple[State, Record]:
    """A scan whose gradient stores about 2 √steps states, and recomputes the rest."""
    blocks = max(n for n in range(1, math.isqrt(steps) + 1) if steps % n == 0)

    def block(state: State, numbers: Array) -> tuple[State, Record]:
        keep = jax.checkpoint_policies.save_only_these_names(COUNTS)
        return jax.lax.scan(jax.checkpoint(advance, prevent_cse=False, policy=keep), state, numbers)

    numbers = jnp.arange(steps).reshape(blocks, -1)
    state, records = jax.lax.scan(jax.checkpoint(block, prevent_cse=False), state, numbers)
    return state, jax.tree.map(lambda rows: rows.reshape(steps, *rows.shape[2:]), records)
