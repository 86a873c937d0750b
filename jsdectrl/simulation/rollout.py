"""The one rollout: `step` over a time grid, from the initial state to the terminal cost.

Row k of the output describes the flow around time `k T / rows`, so the first and the last row
stand for half as long.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Step, column
from jsdectrl.numerics.noise import Noise
from jsdectrl.simulation.grid import Grid, over_grid
from jsdectrl.simulation.step import (
    PerPath,
    Record,
    Recorded,
    Scalar,
    State,
    flow_between,
    step,
    terminal_cost,
)

# The last flow is cut ever finer, as a terminal cost makes the gain soar just before the horizon.
_LAST_FLOW_CUTS = np.r_[3.0 ** -np.arange(5), 0.0]
_AVERAGED = "floored", "states", "controls", "intensities"

Stepper = Callable[[Problem, Policy, State, Scalar, Step, Recorded], tuple[State, Record]]


def rollout(
    problem: Problem,
    policy: Policy,
    noise: Noise,
    grid: Grid,
    rows: int,
    euler: bool = False,
    recorded: Recorded = None,
    stepper: Stepper = step,
) -> tuple[Record, PerPath]:
    """The records at `rows + 1` times, and the terminal cost, of the paths that `noise` names.

    A row's score is that of all the events that its costs depend on.
    """
    model, horizon = problem.model, problem.horizon

    def weighted(record: Record) -> Record:
        return _scaled(record, record.duration + 1e-12 * horizon)

    def averaged(sums: Record) -> Record:
        return _scaled(sums, 1 / (sums.duration + 1e-12 * horizon))

    def advance(state: State, start: Scalar, interval: Step) -> tuple[State, Record]:
        state, record = stepper(problem, policy, state, start, interval, recorded)
        return state, weighted(record)

    def look_ahead(hidden: PyTree, start: Scalar, interval: Step) -> tuple[PyTree, Record]:
        seen, nothing = model.intensity(hidden, interval.start, x0), jnp.zeros(len(noise.paths))
        record = Record(
            nothing + interval.length, nothing, nothing, nothing, nothing, None, None, seen
        )
        return model.kick(hidden, x0, interval).hidden, weighted(record)

    def finish(state: State, cuts: Array) -> tuple[State, Record]:
        start, end = horizon - cuts * (horizon - kicked)
        state, record = flow_between(problem, policy, state, start, end, euler, recorded)
        return state, weighted(record)

    x0 = jnp.broadcast_to(column(problem.initial_state), (problem.users, len(noise.paths)))
    hidden = model.begin(x0, horizon, noise.fork(0))
    seen = model.intensity(hidden, 0.0, x0)
    if policy.sees_future:
        last, _, ahead = over_grid(look_ahead, hidden, problem, grid, rows, noise, euler)
        seen = (
            jnp.asarray(averaged(ahead).intensities).at[-1].set(model.intensity(last, horizon, x0))
        )
    state = State(x0, hidden, jax.vmap(policy.begin, -1)(x0, seen))
    state, kicked, sums = over_grid(advance, state, problem, grid, rows, noise, euler)
    cuts = np.zeros((1, 2)) if euler else np.c_[_LAST_FLOW_CUTS[:-1], _LAST_FLOW_CUTS[1:]]
    state, pieces = jax.lax.scan(jax.checkpoint(finish), state, jnp.asarray(cuts, dtype=float))
    sums = jax.tree.map(lambda total, parts: total.at[-1].add(parts.sum(axis=0)), sums, pieces)
    records = averaged(sums)._replace(score=jnp.cumsum(sums.score, axis=0))
    if recorded is not None and records.states is not None:
        states = records.states.at[0].set(x0[recorded]).at[-1].set(state.x[recorded])
        records = records._replace(states=states)
    return records, terminal_cost(problem, state, euler)


def _scaled(record: Record, factor: Array) -> Record:
    """The record with each of its time averages multiplied by a factor for each path."""
    factor, parts = (
        jax.lax.stop_gradient(factor),
        {name: getattr(record, name) for name in _AVERAGED},
    )

    def scale(part: Array) -> Array:
        return part * (factor if part.ndim == factor.ndim else factor[..., None, :])

    return record._replace(**jax.tree.map(scale, parts))
