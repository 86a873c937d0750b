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
from jsdectrl.model.hawkes.kernel import Kernel, Scale
from jsdectrl.model.process import Operator, PerUser, Vector, column
from jsdectrl.model.schedule import Time, corners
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
    """The first scale's expected network, and each user's chance of having been born."""

    network: Callable[[Time], Operator]
    presence: Callable[[Time], PerUser]


def mean_intensity(
    base: BaseRate,
    kernel: Kernel,
    initial: Float[Array, "scales users"],
    window: tuple[Time, Time],
    nodes: int,
    growth: Growth | None = None,
) -> MeanIntensity:
    """Solve on a grid of `nodes` times, from each scale's excitation, for users who are born."""
    scales, (start, end) = kernel.scales, map(jnp.asarray, window)
    transient = jnp.stack([scale.decay for scale in scales]).max() / 2
    times = graded_grid(start, end, transient, 0.0, nodes, corners((base,), start, nodes))
    convolutions = [relaxation_matrix(times, scale.decay) for scale in scales]

    def table(values: Callable[[Time], PerUser]) -> Table:
        return jax.vmap(lambda t: jnp.broadcast_to(values(t), len(initial[0])), out_axes=1)(times)

    def jumps(scale: Scale, rates: Table) -> Table:
        if growth is None:
            return scale @ rates
        network = growth.network if scale is scales[0] else lambda t: scale.network
        found = jax.vmap(lambda t, row: scale._replace(network=network(t)) @ row, (0, 1), 1)(
            times, rates
        )  # pyright: ignore
        # Whoever has posted has been born, and so excites itself for certain.
        return born * found + (1 - born) * column(scale.diagonal()) * rates

    def excitation(rates: Table) -> Table:
        return sum(
            jnp.matmul(jumps(scale, rates), convolution.T, precision="highest")
            for scale, convolution in zip(scales, convolutions, strict=True)
        )  # pyright: ignore[reportReturnType]

    born = jnp.ones((1, 1)) if growth is None else table(growth.presence)
    immigrants = born * table(base)
    fading = born[:, :1] * sum(map(jnp.outer, initial, [s.fade(times - start) for s in scales]))
    rates, converged = fixed_point(excitation, immigrants + fading)
    excited = Curve(times, ((rates - immigrants) / jnp.where(born > 0, born, 1)).T)
    return MeanIntensity(lambda t: base(t) + excited(t), transient, converged)
