"""An exponential integrator for drift and control, stable however high the gain.

The velocity is probed twice, and each user's is taken as linear in its own state between the
probes. That linear equation is then integrated with the (1, 2) Padé form of the exponential. The
result is second order in general, and for a gain of each user on itself it is stable at any step
and gives a transient its exact quadratic cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.model.process import Columns


class Moments(NamedTuple):
    """A quantity's time average over an interval, and its signed standard deviation in time."""

    mean: Columns
    deviation: Columns


def flow(
    drift: Callable[[Columns], Columns],
    control: Callable[[Columns], Columns],
    x: Columns,
    length: Float[Array, ""],
) -> tuple[Columns, Moments, Moments]:
    """The state at the end of the interval, and the moments of state and control within it."""
    u = control(x)
    velocity = drift(x) + u
    move = velocity * (length / 2)
    probed = control(x + move)
    braking = (velocity - drift(x + move) - probed) * length
    end, mean, deviation = _shape(move, braking)
    return (
        x + move * end,
        Moments(x + move * mean, move * deviation),
        Moments(u + (probed - u) * mean, (probed - u) * deviation),
    )


@jax.custom_jvp
def _shape(move: Columns, braking: Columns) -> tuple[Columns, Columns, Columns]:
    """End, mean and deviation of `2 (1 − exp(−z s)) / z` over s in [0, 1], z = braking / move."""
    z = braking / _moving(move, braking)
    inverse = 1 / (1 + z * (2 / 3 + z * (1 / 6)))
    spread = jnp.sqrt(jnp.maximum(1 / 3 + z * (1 / 18), 0))
    return (2 + z * (1 / 3)) * inverse, (1 + z * (1 / 3)) * inverse, spread * inverse


@_shape.defjvp
def _shape_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    # By hand, since autodiff's many divisions each take a pass over the state.
    shape = end, mean, deviation = _shape(*primals)
    moving = _moving(*primals)
    z = primals[1] / moving
    below, rise = 1 + z * (2 / 3 + z * (1 / 6)), 2 / 3 + z * (1 / 3)
    change = (tangents[1] - z * tangents[0]) * (1 / (below * moving))
    widening = deviation * (below / jnp.maximum(12 + 2 * z, 1e-6) - rise)
    return shape, ((1 / 3 - end * rise) * change, (1 / 3 - mean * rise) * change, widening * change)


def _moving(move: Columns, braking: Columns) -> Columns:
    """The move, or infinity for a user at rest, whose z would be 0 / 0."""
    return jnp.where(jnp.abs(move) > 1e-7 * jnp.abs(braking) + 1e-18, move, jnp.inf)
