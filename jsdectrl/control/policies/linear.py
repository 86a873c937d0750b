"""Feedback that is linear in the state."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.errors import InputError
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Bounds
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.curves import Curve


class LinearPolicy(Policy):
    """`u = −(K(t) x + k(t))`, cubic between the grid's times and constant outside them.

    Attributes:
        times: The grid, of four times or more.
        gain: K at each time: a matrix, or its diagonal.
        offset: k at each time.
        bounds: The lowest and the highest control, or None.
    """

    times: Float[Array, " nodes"]
    gain: Float[Array, "nodes users"] | Float[Array, "nodes users users"]
    offset: Float[Array, "nodes users"]
    bounds: Bounds | None = None

    def __call__(self, t: Time, x: Vector) -> Vector:
        x, users = jnp.asarray(x), self.offset.shape[1]
        if x.shape != (users,):
            raise InputError(
                f"x has shape {x.shape}. Give one entry for each of the {users} users, and use "
                "jax.vmap for many states."
            )
        gain, offset = Curve(self.times, self.gain)(t), Curve(self.times, self.offset)(t)
        pull = gain * x if gain.ndim == 1 else jnp.matmul(gain, x, precision="highest")
        u = -(pull + offset)
        return u if self.bounds is None else jnp.clip(u, *self.bounds)
