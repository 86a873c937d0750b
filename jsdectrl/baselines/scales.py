"""The natural sizes of a problem, which let a search run alike in any units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.model.objectives import Objective
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.curves import graded_grid


class Scales(NamedTuple):
    """Each user's own rates, read off the drift and the cost at x0. The network has no part."""

    times: Float[Array, " nodes"]
    """A grid that is finest at both ends, where a good control changes fastest."""
    decay: Vector
    """The rate at which a push fades, and at least one over the horizon."""
    curvature: Vector
    memory: Vector
    """How long a push lasts once the control works against it too."""
    push: Float[Array, "nodes users"]
    """The size of a fitting control, for a unit of slope in the state cost. 0 if not controlled."""


def cost_slope(objective: Objective, t: Time, x: Vector) -> Vector:
    """`∇φ(t, x)`."""
    return jax.grad(lambda x: objective.state_cost(t, x).sum())(x)


def measure_scales(problem: Problem, nodes: int) -> Scales:
    """The scales, on a grid of `nodes` times."""
    objective, horizon, x0 = problem.objective, problem.horizon, problem.initial_state
    start, ones = jnp.zeros_like(horizon), jnp.ones_like(x0)
    decay = jnp.maximum(-jax.jvp(lambda x: problem.model.drift(start, x), (x0,), (ones,))[1], 0)
    curvature = jnp.maximum(
        jax.jvp(lambda x: cost_slope(objective, start, x), (x0,), (ones,))[1], 0
    )
    authority = ones / objective.price
    if problem.controlled is not None:
        authority = jnp.where(problem.controlled, authority, 0)
    stiffness = authority * curvature
    rate = 1 / horizon + decay + jnp.sqrt(objective.running * stiffness)
    end_rate = (rate + objective.terminal * stiffness).max()
    times = graded_grid(start, horizon, rate.max(), end_rate, nodes)
    left = horizon - times[:, None]
    ending = jnp.exp(-rate * left) / (1 + objective.terminal * stiffness * left)
    lasting = -jnp.expm1(-rate * left) / rate
    push = authority * (objective.running * lasting + objective.terminal * ending)
    return Scales(times, decay + 1 / horizon, curvature, 1 / rate, push)
