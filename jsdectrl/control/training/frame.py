"""The units in which a trainable policy works, so that one learning rate suits every problem."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.errors import InputError
from jsdectrl.model.objectives import Track
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Step, Vector, column
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.curves import graded_grid
from jsdectrl.numerics.noise import Noise

_PROBES = 16


class Frozen(eqx.Module):
    """A part of a policy whose arrays `train` leaves as they are."""


class Frame(Frozen):
    """Rough sizes, read off the drift, the cost and the noise at x0.

    Attributes:
        times: A grid that is finest at both ends, where a good control changes fastest.
        centre: The level from which states are measured.
        length: How far states lie from it.
        speed: The size of the drift.
        slope: The size of the state cost's slope.
        control: The size of a fitting control, for each user.
    """

    times: Float[Array, " nodes"]
    centre: Vector
    length: Float[Array, ""]
    speed: Float[Array, ""]
    slope: Float[Array, ""]
    control: Vector

    def scaled(self, x: Vector) -> Vector:
        """The state of one path, in this frame."""
        if jnp.shape(x) != self.centre.shape:
            raise InputError(
                f"This policy is for {len(self.centre)} users, and x has shape {jnp.shape(x)}. "
                "Build the policy from the problem that it is used on."
            )
        return (x - self.centre) / self.length


def cost_slope(problem: Problem, t: Time, x: Vector) -> Vector:
    """`∇φ(t, x)`."""
    return jax.grad(lambda x: problem.objective.state_cost(t, x).sum())(x)


def size(values: Array) -> Float[Array, ""]:
    """The root mean square."""
    return jnp.sqrt(jnp.mean(values**2))


def or_one(unit: Array) -> Array:
    """A unit that can be divided by."""
    return jnp.where(unit > 1e-30, unit, 1)


@eqx.filter_jit
def measure_frame(problem: Problem, nodes: int) -> Frame:
    """The frame of a problem, with a grid of `nodes` times."""
    model, objective, horizon = problem.model, problem.objective, problem.horizon
    start, x0 = jnp.zeros_like(horizon), problem.initial_state
    # Fixed noise: these are units, and need not differ from run to run.
    noise = Noise(jnp.zeros(2, jnp.uint32), jnp.arange(_PROBES, dtype=jnp.uint32))
    probe = jnp.sign(noise.normal(problem.users)[:, 0])

    def final_slope(x: Vector) -> Vector:
        return jax.grad(lambda x: objective.final_cost(horizon, x).sum())(x)

    drift, decay = jax.jvp(lambda x: model.drift(start, x), (x0,), (probe,))
    slope, curvature = jax.jvp(lambda x: cost_slope(problem, horizon / 2, x), (x0,), (probe,))
    last_slope, last_curvature = jax.jvp(final_slope, (x0,), (probe,))
    decay, authority = size(decay) + 1 / horizon, jnp.mean(1 / objective.price)
    rate = decay + jnp.sqrt(objective.running * authority * size(curvature))
    last_rate = objective.terminal * authority * size(last_curvature)

    paths = jnp.broadcast_to(column(x0), (problem.users, _PROBES))
    step = Step(start, 1 / rate, noise.fork(1), 1, True)
    wander = model.kick(model.begin(paths, horizon, noise.fork(0)), paths, step).change
    centre = objective.centre(horizon) if isinstance(objective, Track) else x0.mean()
    length = size(jnp.stack([size(x0 - centre), size(drift) / decay, size(wander)])) * 3**0.5

    slope = jnp.maximum(size(slope), size(curvature) * length)
    last_slope = jnp.maximum(size(last_slope), size(last_curvature) * length)
    costate = (objective.running * slope + objective.terminal * last_slope * decay) / (
        rate + last_rate * decay / rate
    )
    control = jnp.broadcast_to(or_one(costate) / objective.price, problem.users)
    if problem.bounds is not None:
        control = jnp.minimum(control, jnp.maximum(*map(jnp.abs, problem.bounds)))
    length = or_one(jnp.maximum(length, jnp.median(control) / rate))
    return Frame(
        graded_grid(start, horizon, rate / 2, (rate + last_rate) / 2, nodes),
        jnp.broadcast_to(centre, problem.users),
        length,
        decay * length,
        or_one(slope),
        control,
    )
