"""The one rollout: flows and kicks over a time grid, from the initial state to the terminal cost.

Row k of the output describes the flow around time `k T / rows`, so the first and the last row
stand for half as long.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Step, column
from jsdectrl.numerics.noise import Noise
from jsdectrl.simulation.grid import Grid, Stage, over_grid
from jsdectrl.simulation.step import (
    PerPath,
    Record,
    Recorded,
    State,
    flow_between,
    kicked,
    terminal_cost,
    with_draws,
)
from jsdectrl.simulation.step_error import mean_field_kick

_AVERAGED = "floored", "states", "controls", "intensities"


class Scheme(NamedTuple):
    """What a rollout is compiled for. The names are those of `Resolution`."""

    rows: int
    euler: bool = False
    bursts: bool = True


class Rollout(NamedTuple):
    """What a batch of paths gives."""

    records: Record
    terminal_cost: PerPath
    scores: Float[Array, "times paths"]
    """Each row's is that of the kicks since the last. In the mean field: see `mean_field_kick`."""


def rollout(
    problem: Problem,
    policy: Policy,
    noise: Noise,
    grid: Grid,
    scheme: Scheme,
    recorded: Recorded = None,
    mean_field: Bool[Array, ""] | bool = False,
) -> Rollout:
    """Simulate the paths that `noise` names, or the mean field.

    With `mean_field` as an array, one compiled program serves both.
    """
    model, horizon, (rows, euler, bursts) = problem.model, problem.horizon, scheme
    nothing, first = jnp.zeros(len(noise.paths)), Step(0 * horizon, horizon, noise, 1, euler)
    first = first._replace(bursts=bursts)

    def advance(state: State, stage: Stage) -> tuple[State, tuple[Record, PerPath]]:
        state = with_draws(policy, state, stage.interval.noise, stage.kicks)
        moved, record = flow_between(problem, policy, state, *stage[:2], euler, recorded)
        arguments = problem, policy, moved, state.x if euler else moved.x, stage.interval
        kicks = [lambda: kicked(*arguments)] if mean_field is not True else []
        kicks += [lambda: mean_field_kick(*arguments)] if mean_field is not False else []
        choice = stage.kicks * (1 + (len(kicks) > 1) * jnp.asarray(mean_field, int))
        state, score = jax.lax.switch(choice, [lambda: (moved, nothing), *kicks])
        # A little more than its length, so that flows of none still give their row a value.
        weight = stage.end - stage.start + 1e-14 * horizon
        return state, (_scaled(record._replace(duration=nothing + weight), weight), score)

    def look_ahead(hidden: PyTree, stage: Stage) -> tuple[PyTree, tuple]:
        interval = stage.interval
        weight = jnp.where(stage.kicks, interval.length, 0)
        seen = weight * model.intensity(hidden, interval.start, x0), weight
        moved = jax.lax.cond(
            stage.kicks, lambda: model.kick(hidden, x0, interval)[1], lambda: hidden
        )
        return moved, (seen, None)

    x0 = jnp.broadcast_to(column(problem.initial_state), (problem.users, len(nothing)))
    hidden = model.begin(x0, horizon, noise.fork(0))
    seen = model.intensity(hidden, 0.0, x0)
    watched = [None] * 3 if recorded is None else [x0[recorded]] * 2 + [seen[recorded]]
    if policy.sees_future:
        like = (seen, horizon), None
        last, ((ahead, weights), _), _ = over_grid(
            look_ahead, hidden, like, problem, grid, rows, first
        )
        ahead /= jnp.where(weights > 0, weights, 1)[:, None, None]
        seen = ahead.at[-1].set(model.intensity(last, horizon, x0))
    state = State(x0, hidden, jax.vmap(policy.begin, -1)(x0, seen))
    like = Record(*[nothing] * 4, *watched), nothing
    state, (sums, scores), finished = over_grid(advance, state, like, problem, grid, rows, first)
    records = _scaled(sums, 1 / jnp.where(sums.duration > 0, sums.duration, 1))
    if recorded is not None and records.states is not None:
        states = records.states.at[0].set(x0[recorded]).at[-1].set(state.x[recorded])
        records = records._replace(states=states)
    terminal = terminal_cost(problem, state, euler) * jnp.where(finished, 1, jnp.nan)
    return Rollout(records, terminal, scores)


def _scaled(record: Record, factor: Array) -> Record:
    """The record with each of its time averages multiplied by a factor for each time and path."""
    factor = jax.lax.stop_gradient(factor)

    def scale(part: Array) -> Array:
        return part * (factor if factor.ndim in (0, part.ndim) else factor[..., None, :])

    parts = {name: getattr(record, name) for name in _AVERAGED}
    return record._replace(**jax.tree.map(scale, parts))
