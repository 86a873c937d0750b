"""Users who join at random times."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_per_user
from jsdectrl.model.process import Columns, Step, Vector, column
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.poisson import score


class Births(eqx.Module):
    """Each user who is not `present` at the start is born after an exponential time."""

    rate: Float[Array, " #users"]
    present: Bool[Array, " users"]

    def __init__(self, rate: Any, present: Any, users: int) -> None:
        self.rate = as_per_user("birth_rate", rate, users, "not negative")
        with jax.ensure_compile_time_eval():
            mask = jnp.asarray(present)
            if mask.dtype != bool or mask.shape not in ((), (users,)):
                raise InputError(
                    f"present has type {mask.dtype} and shape {mask.shape}. Give a boolean mask "
                    f"with one entry for each of the {users} users."
                )
            self.present = jnp.broadcast_to(mask, users)

    def share(self, elapsed: Time) -> Vector:
        """π: each user's chance of having been born."""
        return jnp.where(self.present, 1, -jnp.expm1(-self.rate * elapsed))

    def draw(self, noise: Noise) -> Columns:
        """The time of each birth."""
        times = waiting_times(jnp.broadcast_to(self.rate, self.present.shape), noise)
        return jnp.where(column(self.present), 0, times)


def waiting_times(rates: Float[Array, " rows"], noise: Noise) -> Float[Array, "rows paths"]:
    """Exponential times, infinite at a rate of 0. Their derivative is left to a score."""
    rates = column(jax.lax.stop_gradient(rates))
    return jnp.where(rates > 0, -jnp.log(noise.uniform(len(rates))) / rates, jnp.inf)


def waiting_score(
    rates: Float[Array, " #rows"], times: Float[Array, "rows paths"], step: Step
) -> Float[Array, " paths"]:
    """The score of which of these times fell within the step, and which still lie ahead."""
    place = jax.lax.stop_gradient((times - step.start) / step.length)
    ended = ((place > 0) & (place <= 1)).astype(times.dtype)
    return score(ended, column(rates) * step.length * jnp.clip(place, 0, 1))
