"""Users who join at random times."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jsdectrl.model.checks import Numbers, as_mask, as_per_user
from jsdectrl.model.process import Columns, Step, Vector, column
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.poisson import score


class Births(eqx.Module):
    """Each user who is not `present` at the start is born after an exponential time."""

    rate: Float[Array, " #users"]
    present: Bool[Array, " users"]

    def __init__(self, rate: Numbers, present: Numbers, users: int) -> None:
        self.rate = as_per_user("birth_rate", rate, users, "not negative")
        self.present = as_mask("present", present, users)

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
