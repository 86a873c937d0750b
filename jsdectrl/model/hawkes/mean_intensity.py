"""The mean intensity `λ̄ = η + φ * λ̄`, also of a process whose users and links are still arriving.

This is the integral form of `λ̄' = η' + ω (η − λ̄) + B λ̄` (Hawkes, 1971). It is not stiff, however
large ω is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jsdectrl.model.hawkes.base_rate import BaseRate
from jsdectrl.model.hawkes.kernel import Kernel
from jsdectrl.model.process import Operator, PerUser, Vector, column
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.curves import Curve, graded_grid
from jsdectrl.numerics.fixed_point import fixed_point
from jsdectrl.numerics.relaxation import relaxation_matrix

Table = Float[Array, "users nodes"]


class MeanIntensity(NamedTuple):
    """The expected rate of posts as a function of time."""

    at: Callable[[Time], Vector]
    transient: Float[ArrayLike, ""]
    """The rate at which it settles after the start."""
    converged: Bool[ArrayLike, ""]


class Growth(NamedTuple):
    """The expected excitation network, and each user's chance of having been born."""

    network: Callable[[Time], Operator]
    presence: Callable[[Time], PerUser]


def mean_intensity(
    base: BaseRate,
    kernel: Kernel,
    excess: Vector,
    window: tuple[Time, Time],
    nodes: int,
    growth: Growth | None = None,
) -> MeanIntensity:
    """Solve on a grid of `nodes` times, from `λ − η = excess`. It is that of a user who is born."""
    (scale,), (start, end) = kernel.scales, map(jnp.asarray, window)
    times = graded_grid(start, end, scale.decay / 2, 0.0, nodes)
    convolution = relaxation_matrix(times, scale.decay)

    def table(values: Callable[[Time], PerUser]) -> Table:
        return jax.vmap(lambda t: jnp.broadcast_to(values(t), len(excess)), out_axes=1)(times)

    def excitation(rates: Table) -> Table:
        if growth is None:
            jumps = scale @ rates
        else:
            network = growth.network
            jumps = jax.vmap(lambda t, row: network(t) @ row, (0, 1), 1)(times, rates)
            # Whoever has posted has been born, and so excites itself for certain.
            jumps = born * jumps + (1 - born) * column(scale.network.diagonal()) * rates
        return jnp.matmul(jumps, convolution.T, precision="highest")

    born = jnp.ones((1, 1)) if growth is None else table(growth.presence)
    immigrants = born * table(base)
    fading = born[:, :1] * jnp.outer(excess, scale.fade(times - start))
    rates, converged = fixed_point(excitation, immigrants + fading)
    excited = Curve(times, ((rates - immigrants) / jnp.where(born > 0, born, 1)).T)
    return MeanIntensity(lambda t: base(t) + excited(t), scale.decay / 2, converged)
