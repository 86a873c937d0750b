"""One time step of a batch of paths, for any model and policy: pure and differentiable.

The scheme is Strang's splitting (1968). An interval's noise and events are applied as one
increment, the kick, at its middle, and drift and control flow from kick to kick. The Euler scheme
of the paper kicks at the start of an interval and holds the velocity.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.policy import Policy, PostsPolicy, checked_control
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Columns, Posts, Step, Vector, column
from jsdectrl.numerics.noise import Noise
from jsdectrl.simulation.flow import Moments, flow

Scalar = Float[Array, ""]
PerPath = Float[Array, " paths"]
Recorded = Int[Array, " recorded"] | None

# Labels of noise, beyond any that a model's generations reach.
_POLICY_NOISE, _MEASUREMENT_NOISE = 2**30, 2**30 + 1


class Record(NamedTuple):
    """The costs and trajectories of one flow; or, with a leading axis of times, all of them."""

    duration: Float[Array, "*times paths"]
    state_cost: Float[Array, "*times paths"]
    control_cost: Float[Array, "*times paths"]
    floored: Float[Array, "*times paths"]
    """The number of users whom the model had to confine."""
    states: Float[Array, "*times recorded paths"] | None
    controls: Float[Array, "*times recorded paths"] | None
    intensities: Float[Array, "*times recorded paths"] | None


class State(NamedTuple):
    """A batch of paths between two steps: x, the model's hidden state and the policy's memory."""

    x: Columns
    hidden: PyTree
    memory: PyTree


def with_draws(policy: Policy, state: State, noise: Noise, anew: Array) -> State:
    """The state with the policy's random choices for the next flow, if they are made `anew`."""
    if not policy.stochastic:
        return state
    words = noise.fork(_POLICY_NOISE).bits(2, np.uint32(0)).T
    keys = jax.random.wrap_key_data(words, impl="threefry2x32")
    drawn = jax.vmap(policy.draw)(state.memory, keys)
    return state._replace(memory=jax.lax.cond(anew, lambda: drawn, lambda: state.memory))


def kicked(
    problem: Problem, policy: Policy, state: State, x: Columns, interval: Step
) -> tuple[State, PerPath]:
    """The state after an interval's noise and events, which see x; and the events' score."""
    model, interval = problem.model, interval._replace(observed=policy.sees_posts)
    kick, memory = model.kick(state.hidden, x, interval), state.memory
    if isinstance(policy, PostsPolicy):
        posts = _as_seen(problem, kick.posts, interval)
        memory = jax.vmap(policy.update, (0, None, 1))(memory, kick_time(interval), posts)
    return State(model.confine(state.x + kick.change), kick.hidden, memory), kick.score


def kick_time(interval: Step) -> Scalar:
    """Where one flow ends and the next begins."""
    return interval.start + interval.length if interval.euler else interval.time


def _as_seen(problem: Problem, posts: Posts | None, interval: Step) -> Posts:
    if posts is None:
        raise InputError(
            f"This {type(problem.model).__name__} has no posts to observe: its kick gives none, or "
            "its events are not one kind for each user. Observe its state."
        )
    if problem.measurement_noise is None:
        return posts
    errors = interval.noise.fork(_MEASUREMENT_NOISE).normal(problem.users)
    spread = problem.measurement_noise * jax.lax.stop_gradient(jnp.sqrt(posts.counts))
    return posts._replace(shown=posts.shown + spread * errors)


def terminal_cost(problem: Problem, state: State, euler: bool = False) -> PerPath:
    """`w_T ψ(x)`, summed over the users who exist at the horizon."""
    end, objective = problem.horizon, problem.objective
    final = _each_path(objective.final_cost, end)(state.x)
    level = problem.model.level(state.hidden, end, end, euler)
    if level is not None and level.spikes is not None:
        final += (
            column(level.spikes.spread(objective.bending(end, state.x[:, 0], True))) * state.x / 2
        )
    return objective.terminal * jnp.sum(problem.model.presence(state.hidden, end) * final, axis=0)


def flow_between(
    problem: Problem,
    policy: Policy,
    state: State,
    start: Scalar,
    end: Scalar,
    euler: bool,
    recorded: Recorded,
) -> tuple[State, Record]:
    """Integrate drift, control and running cost from start to end, with no noise or events."""
    model, objective, length = problem.model, problem.objective, end - start
    t = start if euler else start + length / 2
    present, intensity = model.presence(state.hidden, t), model.intensity(state.hidden, t, state.x)
    memory = jax.vmap(policy.observe, (0, None, 1, 1))(state.memory, start, state.x, intensity)
    level, first, seen = model.level(state.hidden, start, end, euler), state.x, memory
    if level is not None and level.scales:
        seen = jax.vmap(policy.with_scales, (0, 1))(memory, level.scales)
    # A difference, not a derivative, so that a level that jumps carries the state along too.
    carried = column(model.rest(end) - model.rest(start)) / jnp.where(length > 0, length, 1)
    if level is not None:
        first = first + present * (level.mean - level.start)

    def drift(x: Columns) -> Columns:
        if level is None:
            return present * (_each_path(model.drift, t)(x) + carried)
        return present * _each_path(model.drift, t)(x - level.mean + column(model.rest(t)))

    def act(memory: PyTree, x: Vector) -> Vector:
        return problem.admissible(checked_control(policy, memory, t, x))

    def control(x: Columns) -> Columns:
        return present * jax.vmap(act, (0, 1), 1)(seen, x)

    def integral(cost: Callable[..., Vector], *ranges: Moments) -> PerPath:
        rate = _each_path(cost, t)
        early = rate(*(part.mean - part.deviation for part in ranges))
        late = rate(*(part.mean + part.deviation for part in ranges))
        return length / 2 * _sum_over_users(present * (early + late))

    if euler:
        u, still = control(state.x), jnp.zeros_like(state.x)
        x = state.x + (drift(state.x) + u) * length
        states, controls = Moments(state.x, still), Moments(u, still)
    else:
        x, states, controls = flow(drift, control, first, length)
    x = x if level is None else x + present * (level.end - level.mean)
    confined, states = model.confine(x), states._replace(mean=model.confine(states.mean))
    nothing = jnp.zeros(x.shape[1])
    watched = states.mean, controls.mean, model.intensity(state.hidden, t, states.mean)
    state_cost = integral(objective.state_cost, states)
    if level is not None and level.spikes is not None:
        per_event = column(level.spikes.spread(objective.bending(t, states.mean[:, 0]))) / 2
        state_cost += length * _sum_over_users(present * per_event * states.mean)
    record = Record(
        nothing + length,
        objective.running * state_cost,
        integral(objective.control_cost, controls, states),
        nothing if confined is x else jnp.sum(confined != x, axis=0, dtype=float),
        *(None if recorded is None else values[recorded] for values in watched),
    )
    return State(confined, state.hidden, memory), record


def _sum_over_users(values: Columns) -> PerPath:
    """As a product, since XLA's CPU reduction over rows is five times slower."""
    # Under vmap the ones are then batched like the values, which spares these a transpose.
    ones = jnp.where(values[0, 0] > 0, 1.0, 1.0) * jnp.ones(len(values), values.dtype)
    return jnp.matmul(ones, values, precision="highest")


def _each_path(function: Callable[..., Vector], t: Array) -> Callable[..., Columns]:
    return jax.vmap(lambda *states: function(t, *states), 1, 1)
