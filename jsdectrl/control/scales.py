"""The characteristic rates and sizes of a problem, so that no method depends on its units."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jsdectrl.errors import InputError
from jsdectrl.model.objectives import Objective
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Step, Vector, column
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.curves import graded_grid
from jsdectrl.numerics.noise import Noise

_PROBES = 16


def cost_slope(objective: Objective, t: Time, x: Vector) -> Vector:
    """`∇φ(t, x)`, the gradient of the state cost."""
    return jax.grad(lambda x: objective.state_cost(t, x).sum())(x)


def control_authority(problem: Problem) -> Vector:
    """g: one over each user's price of control, or 0 for a user who is not controlled."""
    authority = jnp.ones(problem.users) / problem.objective.price
    return authority if problem.controlled is None else jnp.where(problem.controlled, authority, 0)


def closed_loop_rate(horizon: Array, decay: ArrayLike, stiffness: ArrayLike) -> Array:
    """Roughly, the rate at which a deviation fades under optimal feedback, for `w_R g φ''`."""
    return 1 / horizon + decay + jnp.sqrt(stiffness)


def rms(values: Array) -> Float[Array, ""]:
    """The root mean square."""
    return jnp.sqrt(jnp.mean(values**2))


def or_one(unit: Array) -> Array:
    """The unit, or 1 where it is too small to divide by."""
    return jnp.where(unit > 1e-30, unit, 1)


class UserScales(NamedTuple):
    """Each user's rates, from the drift and the cost at x0, were there no network."""

    times: Float[Array, " nodes"]
    """A grid that is finest at both ends, where a good control changes fastest."""
    decay: Vector
    """The rate at which a deviation fades with no control, and at least one over the horizon."""
    curvature: Vector
    """The second derivative of the state cost."""
    memory: Vector
    """One over the closed-loop rate."""
    push: Float[Array, "nodes users"]
    """The optimal control, roughly, for a unit of slope in the state cost. 0 if not controlled."""


def user_scales(problem: Problem, nodes: int) -> UserScales:
    """The scales of each user, on a grid of `nodes` times. The searched baselines use them."""
    objective, horizon = problem.objective, problem.horizon
    start, authority = jnp.zeros_like(horizon), control_authority(problem)
    (_, growth), (_, curvature) = _linearised(problem, start, jnp.ones(problem.users))
    decay, curvature = jnp.maximum(-growth, 0), jnp.maximum(curvature, 0)
    stiffness = authority * curvature
    rate = closed_loop_rate(horizon, decay, objective.running * stiffness)
    end_rate = (rate + objective.terminal * stiffness).max()
    times = graded_grid(start, horizon, rate.max(), end_rate, nodes)
    left = horizon - times[:, None]
    ending = jnp.exp(-rate * left) / (1 + objective.terminal * stiffness * left)
    lasting = -jnp.expm1(-rate * left) / rate
    push = authority * (objective.running * lasting + objective.terminal * ending)
    return UserScales(times, decay + 1 / horizon, curvature, 1 / rate, push)


class Frozen(eqx.Module):
    """A part of a policy whose arrays `train` leaves as they are."""


class Units(Frozen):
    """The sizes by which a trainable policy divides, so that one learning rate suits any problem.

    Attributes:
        times: A grid that is finest at both ends, where a good control changes fastest.
        centre: The level from which states are measured.
        length: How far states lie from it.
        speed: The size of the drift.
        slope: The size of the state cost's slope.
        control: The size of the optimal control, for each user.
    """

    times: Float[Array, " nodes"]
    centre: Vector
    length: Float[Array, ""]
    speed: Float[Array, ""]
    slope: Float[Array, ""]
    control: Vector

    def scaled(self, x: Vector) -> Vector:
        """The state of one path, in these units."""
        if jnp.shape(x) != self.centre.shape:
            raise InputError(
                f"This policy is for {len(self.centre)} users, and x has shape {jnp.shape(x)}. "
                "Build the policy from the problem that it is used on."
            )
        return (x - self.centre) / self.length


@eqx.filter_jit
def policy_units(problem: Problem, nodes: int) -> Units:
    """The units of a problem, from its drift, cost and noise at x0, with a grid of `nodes`."""
    model, objective, horizon = problem.model, problem.objective, problem.horizon
    start, x0 = jnp.zeros_like(horizon), problem.initial_state
    # Fixed noise: these are units, and need not differ from run to run.
    noise = Noise.fixed(_PROBES)
    probe = jnp.sign(noise.normal(problem.users)[:, 0])
    (drift, growth), (slope, curvature) = _linearised(problem, horizon / 2, probe)
    final_slope = jax.grad(lambda x: objective.final_cost(horizon, x).sum())
    last_slope, last_curvature = jax.jvp(final_slope, (x0,), (probe,))
    decay, authority = rms(growth) + 1 / horizon, jnp.mean(1 / objective.price)
    rate = closed_loop_rate(horizon, rms(growth), objective.running * authority * rms(curvature))
    last_rate = objective.terminal * authority * rms(last_curvature)

    paths = jnp.broadcast_to(column(x0), (problem.users, _PROBES))
    step = Step(start, 1 / rate, noise.fork(1), 1, True)
    noisy = model.kick(model.begin(paths, horizon, noise.fork(0)), paths, step).change
    centre = x0.mean() if (goal := objective.goal(horizon)) is None else goal
    length = rms(jnp.stack([rms(x0 - centre), rms(drift) / decay, rms(noisy)])) * 3**0.5

    slope = jnp.maximum(rms(slope), rms(curvature) * length)
    last_slope = jnp.maximum(rms(last_slope), rms(last_curvature) * length)
    costate = (objective.running * slope + objective.terminal * last_slope * decay) / (
        rate + last_rate * decay / rate
    )
    control = jnp.broadcast_to(or_one(costate) / objective.price, problem.users)
    if problem.bounds is not None:
        control = jnp.minimum(control, jnp.maximum(*map(jnp.abs, problem.bounds)))
    length = or_one(jnp.maximum(length, jnp.median(control) / rate))
    times = graded_grid(start, horizon, rate / 2, (rate + last_rate) / 2, nodes)
    centre = jnp.broadcast_to(centre, problem.users)
    return Units(times, centre, length, decay * length, or_one(slope), control)


def _linearised(problem: Problem, t: Time, direction: Vector) -> list[tuple[Vector, Vector]]:
    """The drift at time 0 and the cost's slope at t, each at x0 and with its derivative there."""
    start, x0 = jnp.zeros_like(problem.horizon), problem.initial_state
    both = lambda x: problem.model.drift(start, x), lambda x: cost_slope(problem.objective, t, x)
    return [jax.jvp(function, (x0,), (direction,)) for function in both]
