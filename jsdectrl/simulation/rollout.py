"""The one rollout: a batch of paths of any model under any policy, pure and differentiable.

A step's noise and events land as one kick at its middle, and the state flows from kick to kick. So
row k of the output describes the flow around time `k T / steps`, and the first and last flows are
half as long. The Euler scheme of the paper kicks at the start of a step and holds the velocity.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.checks import untraceable
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Columns, Step, Vector, column
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.poisson import COUNTS
from jsdectrl.simulation.flow import Course, flow
from jsdectrl.simulation.resolution import Resolution

# The last flow is cut ever finer, as a terminal cost makes the gain soar just before the horizon.
_LAST_FLOW_CUTS = np.r_[3.0 ** -np.arange(5), 0.0]


class Record(NamedTuple):
    """What one flow cost and did; or, with a leading axis of times, all of them."""

    state_cost: Float[Array, "*times paths"]
    control_cost: Float[Array, "*times paths"]
    floored: Float[Array, "*times paths"]
    """The number of users whom the model had to confine."""
    score: Float[Array, "*times paths"]
    """The score of the kick that followed."""
    states: Float[Array, "*times recorded paths"] | None
    controls: Float[Array, "*times recorded paths"] | None
    intensities: Float[Array, "*times recorded paths"] | None


class _State(NamedTuple):
    x: Columns
    hidden: PyTree
    memory: PyTree


def rollout(
    problem: Problem,
    policy: Policy,
    noise: Noise,
    resolution: Resolution,
    recorded: Int[Array, " recorded"] | None,
) -> tuple[Record, Float[Array, " paths"]]:
    """The records at `steps + 1` times, and the terminal cost, of the paths that `noise` names."""
    model, (steps, generations, euler) = problem.model, resolution
    length = problem.horizon / steps

    def step_at(k: Array) -> Step:
        return Step(k * length, length, noise.fork(k + 1), generations, euler)

    def look_ahead(hidden: PyTree, k: Array) -> tuple[PyTree, Columns]:
        hidden = model.kick(hidden, x0, step_at(k)).hidden
        return hidden, model.intensity(hidden, (k + 1) * length, x0)

    def advance(state: _State, k: Array) -> tuple[_State, Record]:
        step = step_at(k)
        start = step.start if euler else jnp.maximum(step.start - length / 2, 0)
        end = step.start + length if euler else step.time
        moved, record = _flow(problem, policy, state, start, end, euler, recorded)
        kick = model.kick(state.hidden, state.x if euler else moved.x, step)
        x = model.confine(moved.x + kick.change)
        return _State(x, kick.hidden, moved.memory), record._replace(score=kick.score)

    def finish(state: _State, cuts: Array) -> tuple[_State, Record]:
        start, end = problem.horizon - cuts * length / 2
        return _flow(problem, policy, state, start, end, euler, recorded)

    x0 = jnp.broadcast_to(column(problem.initial_state), (problem.users, len(noise.paths)))
    hidden = model.begin(x0, problem.horizon, noise.fork(0))
    seen = model.intensity(hidden, 0.0, x0)
    if policy.sees_future:
        seen = jnp.concatenate([seen[None], jax.lax.scan(look_ahead, hidden, jnp.arange(steps))[1]])
    memory = jax.vmap(policy.begin, -1)(x0, seen)
    state, records = _scan_in_blocks(advance, _State(x0, hidden, memory), steps)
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
    final = _each_path(problem.objective.final_cost, problem.horizon)(state.x)
    present = model.presence(state.hidden, problem.horizon)
    return records, problem.objective.terminal * jnp.sum(present * final, axis=0)


def _flow(
    problem: Problem,
    policy: Policy,
    state: _State,
    start: Array,
    end: Array,
    euler: bool,
    recorded: Array | None,
) -> tuple[_State, Record]:
    """Move from start to end with no kick, and count the cost."""
    model, objective, length = problem.model, problem.objective, end - start
    t = start if euler else start + length / 2
    present, intensity = model.presence(state.hidden, t), model.intensity(state.hidden, t, state.x)
    memory = jax.vmap(policy.observe, (0, None, 1, 1))(state.memory, start, state.x, intensity)
    # A difference, not a derivative, so that a level that jumps carries the state along too.
    carried = column(model.rest(end) - model.rest(start)) / jnp.where(length > 0, length, 1)

    def drift(x: Columns) -> Columns:
        return present * (_each_path(model.drift, t)(x) + carried)

    def act(memory: PyTree, x: Vector) -> Vector:
        return problem.admissible(_control(policy, memory, t, x))

    def control(x: Columns) -> Columns:
        return present * jax.vmap(act, (0, 1), 1)(memory, x)

    def integral(cost: Callable[..., Vector], *courses: Course) -> Float[Array, " paths"]:
        rate = _each_path(cost, t)
        early = rate(*(course.mean - course.swing for course in courses))
        late = rate(*(course.mean + course.swing for course in courses))
        return length / 2 * _sum_over_users(present * (early + late))

    if euler:
        u, still = control(state.x), jnp.zeros_like(state.x)
        x = state.x + (drift(state.x) + u) * length
        states, controls = Course(state.x, still), Course(u, still)
    else:
        x, states, controls = flow(drift, control, state.x, length)
    confined, states = model.confine(x), states._replace(mean=model.confine(states.mean))
    nothing = jnp.zeros(x.shape[1])
    watched = states.mean, controls.mean, intensity
    record = Record(
        objective.running * integral(objective.state_cost, states),
        integral(objective.control_cost, controls, states),
        nothing if confined is x else jnp.sum(confined != x, axis=0, dtype=float),
        nothing,
        *(None if recorded is None else values[recorded] for values in watched),
    )
    return _State(confined, state.hidden, memory), record


def _sum_over_users(values: Columns) -> Float[Array, " paths"]:
    """As a product, since XLA's CPU reduction over rows is five times slower."""
    # Under vmap the ones are then batched like the values, which spares these a transpose.
    ones = jnp.where(values[0, 0] > 0, 1.0, 1.0) * jnp.ones(len(values), values.dtype)
    return jnp.matmul(ones, values, precision="highest")


def _each_path(function: Callable[..., Vector], t: Array) -> Callable[..., Columns]:
    return jax.vmap(lambda *states: function(t, *states), 1, 1)


def _control(policy: Policy, memory: PyTree, t: Array, x: Vector) -> Vector:
    try:
        u: Any = policy.act(memory, t, x)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise untraceable("The policy") from error
    if u is None or jnp.shape(u) not in ((), x.shape):
        raise InputError(
            f"The policy returned {'None' if u is None else f'shape {jnp.shape(u)}'}. It must "
            f"return one number, or one for each of the {len(x)} users."
        )
    return jnp.broadcast_to(u, x.shape).astype(x.dtype)


def _scan_in_blocks(
    advance: Callable[[_State, Array], tuple[_State, Record]], state: _State, steps: int
) -> tuple[_State, Record]:
    """A scan whose gradient stores about 2 √steps states, and recomputes the rest."""
    blocks = max(n for n in range(1, math.isqrt(steps) + 1) if steps % n == 0)

    def block(state: _State, numbers: Array) -> tuple[_State, Record]:
        keep = jax.checkpoint_policies.save_only_these_names(COUNTS)
        return jax.lax.scan(jax.checkpoint(advance, prevent_cse=False, policy=keep), state, numbers)

    numbers = jnp.arange(steps).reshape(blocks, -1)
    state, records = jax.lax.scan(jax.checkpoint(block, prevent_cse=False), state, numbers)
    return state, jax.tree.map(lambda rows: rows.reshape(steps, *rows.shape[2:]), records)
