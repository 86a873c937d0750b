"""Feedback that is linear in the state, but for its bounds and an intensity's floor."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Bounds
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.curves import Curve
from jsdectrl.numerics.host import namespace

Gain = Float[Array, "nodes users"] | Float[Array, "nodes users users"]

# The exact approach to the floor has an infinite gain there. This keeps it under √(2 / 0.05) k.
_ROUNDED = 0.05


class Floor(eqx.Module):
    """What a policy must know of an intensity near 0.

    Attributes:
        inflow: At each time, the drift of an intensity of 0.
        decay: The rate at which the drift falls as the intensity rises.
    """

    inflow: Float[Array, "nodes users"]
    decay: Float[Array, ""]


class ScaleFeedback(eqx.Module):
    """How a policy answers the excitation z of one further time scale: by `−gain (z − mean)`.

    Attributes:
        gain: At each time, a matrix or its diagonal.
        mean: The expected z at each time.
    """

    gain: Gain
    mean: Float[Array, "nodes users"]


class LinearPolicy(Policy):
    """`u = −(K(t) x + k(t))`, cubic between the grid's times and constant outside them.

    Attributes:
        times: The grid, of four times or more.
        gain: K at each time: a matrix, or its diagonal.
        offset: k at each time.
        bounds: The lowest and the highest control, or None.
        floor: For an intensity. Where the linear rule would drive it below 0, the policy brings it
            to rest at 0 instead, along the path of least cost.
        scales: For an intensity of several time scales, the feedback on each but the first.
    """

    times: Float[Array, " nodes"]
    gain: Gain
    offset: Float[Array, "nodes users"]
    bounds: Bounds | None = None
    floor: Floor | None = None
    scales: tuple[ScaleFeedback, ...] | None = None

    def __call__(self, t: Time, x: Vector, excitation: Sequence[ArrayLike] | None = None) -> Vector:
        """The control. `excitation` is that of the further time scales: by default, their mean."""
        xp = namespace(self, t, x, excitation)
        x, users = xp.asarray(x), self.offset.shape[1]
        if x.shape != (users,):
            raise InputError(
                f"x has shape {x.shape}. Give one entry for each of the {users} users, and use "
                "jax.vmap for many states."
            )
        scales = [(scale.gain, scale.mean) for scale in self.scales or ()]
        tables = self.gain, self.offset, scales, self.floor and self.floor.inflow
        gain, offset, scales, inflow = Curve(self.times, tables)(t)
        u, own, lasting = -(_times(gain, x) + offset), _diagonal(gain), x
        for k, (answer, mean) in enumerate(scales):
            z = mean if excitation is None else xp.asarray(excitation[k])
            u = u - _times(answer, z - mean)
            # The part of a spike that the policy lets fade by itself is no distance from the floor.
            lasting = lasting - xp.clip(-_diagonal(answer) / xp.where(own > 0, own, 1), 0, 1) * z
        if self.floor is not None:
            u = u + _relief(u + inflow + own * lasting, self.floor.decay + own, lasting)
        return u if self.bounds is None else xp.clip(u, *self.bounds)

    def with_scales(self, memory: PyTree, excitation: tuple[Vector, ...]) -> PyTree:
        return excitation

    def act(self, memory: PyTree, t: Time, x: Vector) -> Vector:
        return self(t, x, memory)


def _relief(at_floor: Vector, rate: Vector, x: Vector) -> Vector:
    """What to add to a linear control whose velocity is `at_floor − rate x`.

    That control aims for a depth d below 0. On a path that stops at 0 the Hamiltonian is that of
    rest there, so the velocity is `−rate √(x² + 2 d x)`.
    """
    xp = namespace(at_floor, rate, x)
    pushes = (at_floor < 0) & (rate > 0)
    depth = xp.where(pushes, -at_floor, 1) / xp.where(pushes, rate, 1)
    haste = xp.sqrt((xp.abs(x) + 2 * depth) / (xp.abs(x) + _ROUNDED * depth + 1e-30))
    return xp.where(pushes, rate * (x + depth - x * haste), 0)


def _times(gain: Array, x: Vector) -> Vector:
    if gain.ndim == 1:
        return gain * x
    return gain @ x if namespace(gain, x) is np else jnp.matmul(gain, x, precision="highest")


def _diagonal(gain: Array) -> Vector:
    return gain if gain.ndim == 1 else gain.ravel()[:: len(gain) + 1]
