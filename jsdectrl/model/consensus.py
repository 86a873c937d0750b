"""Costs on how far users are from each other (Musco, Musco and Tsourakakis, 2018)."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.errors import InputError
from jsdectrl.model.checks import Numbers, as_count, as_scalar
from jsdectrl.model.network import Network, NetworkLike
from jsdectrl.model.objectives import Track
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time, VaryingLike


class Consensus(Track):
    """`φ = ½ p Σ (x_i − x̄)² + ½ Σ D[i, j] (x_i − x_j)² + ½ Σ w_i (x_i − a_i)²`.

    The first term is polarisation, and the second disagreement across edges.

    Args:
        users: Their number.
        rho: As in `Track`, and so are `running`, `terminal` and `control_weights`.
        polarization: p.
        disagreement: D, with no negative entry. By default there is no such term.
        target: a.
        weights: w. By default 0, so that any common opinion is as good as another.
    """

    users: int = eqx.field(static=True)
    polarization: Float[Array, ""]
    disagreement: Network | None

    def __init__(
        self,
        users: int,
        rho: Numbers,
        running: Numbers = 1.0,
        terminal: Numbers = 1.0,
        *,
        polarization: Numbers = 1.0,
        disagreement: NetworkLike | None = None,
        target: VaryingLike = 0.0,
        weights: Numbers = 0.0,
        control_weights: Numbers = 1.0,
    ) -> None:
        factors = {"weights": weights, "control_weights": control_weights}
        super().__init__(target, rho, running, terminal, **factors)
        self.users = as_count("users", users)
        self.polarization = as_scalar("polarization", polarization, "not negative")
        self.disagreement = (
            None if disagreement is None else Network(disagreement).not_negative("disagreement")
        )

    def state_cost(self, t: Time, x: Vector) -> Vector:
        apart, edges = x - x.mean(), self.disagreement
        cost = self.polarization * apart**2
        if edges is not None:
            cost += apart * (apart * (edges @ jnp.ones_like(x)) - 2 * (edges @ apart))
            cost += edges @ apart**2
        return super().state_cost(t, x) + cost / 2

    @property
    def curvature(self) -> Vector:
        ones, edges = jnp.ones(self.users), self.disagreement
        own = self.weights + self.polarization * (ones - 1 / self.users)
        if edges is None:
            return own
        return own + edges @ ones + edges.transposed(ones) - 2 * edges.diagonal()

    @property
    def cross(self) -> Callable[[Vector], Vector]:
        return self._cross

    def bending(self, t: Time, x: Vector, final: bool = False) -> Vector:
        return self.curvature

    def check(self, users: int, horizon: float | None) -> None:
        super().check(users, horizon)
        for size in self.users, self.disagreement.users if self.disagreement else users:
            if size != users:
                raise InputError(
                    f"The objective is for {size} users, and the model has {users}. Build both "
                    "over the same users."
                )

    def _cross(self, x: Vector) -> Vector:
        others, edges = self.polarization * (x / self.users - x.mean()), self.disagreement
        if edges is None:
            return others
        return others - edges @ x - edges.transposed(x) + 2 * edges.diagonal() * x
