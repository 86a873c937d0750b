"""How the solvers weigh users who may not have been born yet.

Their state is ξ for the born and 0 for the others. Whether a user is born is taken as independent
of every other user's state, which is exact without a network. What concerns one user alone, such as
its gain on itself, is not weighted: a state other than 0 shows that the user is there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Presence(NamedTuple):
    """Who has been born. With no births all three are None, and the weighing costs nothing."""

    share: Array | None = None
    """π: each user's chance of having been born."""
    arrival: Array | None = None
    """π'."""
    newborn: Array | None = None
    """ξ of a user who is born now."""

    def born(self, values: Array) -> Array:
        """`π values`."""
        return values if self.share is None else self.share * values

    def unborn(self, values: Array) -> Array:
        """`(1 − π) values`."""
        return jnp.zeros_like(values) if self.share is None else (1 - self.share) * values

    def given_birth(self, mean: Array) -> Array:
        """The mean of ξ among the born, from the mean of the state."""
        if self.share is None or self.newborn is None:
            return mean
        return jnp.where(
            self.share > 0, mean / jnp.where(self.share > 0, self.share, 1), self.newborn
        )

    def arriving(self, power: int, about: Array | float = 0.0) -> Array | float:
        """`π' (newborn − about)^power`: what births add to a moment in a unit of time."""
        if self.arrival is None or self.newborn is None:
            return 0.0
        return self.arrival * (self.newborn - about) ** power

    def waiting(self) -> Array | float:
        """The mean of ξ less that of the state: the unborn wait where they will be born."""
        return 0.0 if self.newborn is None else self.unborn(self.newborn)
