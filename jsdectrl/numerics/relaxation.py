"""Exponential integrators (Hochbruck and Ostermann, 2010) of `y' = −κ y + f`, for any step."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdectrl.numerics.curves import interval_stencils
from jsdectrl.numerics.host import namespace

# Shares of an interval, at which the values of a cubic give its coefficients.
_POINTS = 0.0, 0.25, 0.75, 1.0


def phi(z: Float[Array, " *shape"], order: int) -> Float[Array, " *shape"]:
    """`∫₀¹ exp(−z (1 − s)) s^(order − 1) / (order − 1)! ds`, free of cancellation near 0."""
    return _phi(z, order) if isinstance(z, np.ndarray | np.generic) else _compiled_phi(z, order)


def _phi(z: Any, order: int) -> Any:
    xp = namespace(z)
    small = xp.abs(z) < 0.5
    near, far = xp.where(small, z, 0), xp.where(small, 1, z)
    series = xp.zeros_like(z)
    for k in reversed(range(13 if z.dtype == jnp.float64 else 7)):
        series = 1 / math.factorial(k + order) - near * series
    closed = xp.exp(-far)
    for k in range(order):
        closed = (1 / math.factorial(k) - closed) / far
    return xp.where(small, series, closed)


_compiled_phi = jax.jit(_phi, static_argnums=1)


def relax(
    start: Float[Array, " users"],
    lengths: Float[Array, " nodes-1"],
    decay: Float[Array, "nodes users"],
    forcing: Float[Array, "nodes users"],
    *,
    backward: bool = False,
) -> Float[Array, "nodes users"]:
    """Second order, for a decay that differs by user and time. `backward` starts at the end."""
    nodes = len(forcing)
    order = np.arange(nodes)[::-1] if backward else np.arange(nodes)
    lengths = jnp.concatenate([jnp.zeros(1), lengths[::-1] if backward else lengths])

    def step(y: Array, interval: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        old, new, length = interval
        z = length * (decay[old] + decay[new]) / 2
        late = phi(z, 2)
        whole = 1 - z * late
        whole = jnp.where(z > 1, -jnp.expm1(-z) / jnp.maximum(z, 1), whole)
        y = jnp.exp(-z) * y + length * ((whole - late) * forcing[old] + late * forcing[new])
        return y, y

    intervals: Any = np.r_[order[0], order[:-1]], order, lengths
    if backward:
        intervals = tuple(part[::-1] for part in intervals)
    return jax.lax.scan(step, start, intervals, reverse=backward)[1]


def relaxation_matrix(
    times: Float[Array, " nodes"], decay: Float[Array, ""]
) -> Float[Array, "nodes nodes"]:
    """The W with `y = W f` from y = 0, for one constant decay. Fourth order: f is a `Curve`."""
    nodes, lengths = len(times), jnp.diff(times)
    around, values = interval_stencils(times, _POINTS)
    moments = jnp.stack([math.factorial(k) * phi(decay * lengths, k + 1) for k in range(4)], axis=1)
    powers = np.linalg.inv(np.vander(_POINTS, increasing=True))
    weights = jnp.einsum("ik,kq,iqn->in", moments, powers, values, precision="highest")
    rows = np.arange(nodes - 1)[:, None]
    gained = jnp.zeros((nodes - 1, nodes)).at[rows, around].set(lengths[:, None] * weights)
    ages = jnp.maximum(times[:, None] - times[1:], 0)
    return jnp.matmul(jnp.tril(jnp.exp(-decay * ages), -1), gained, precision="highest")


def riccati_step(p: Array, load: Array, decay: Array, g: Array, length: Array) -> Array:
    """A step of `p' = load − 2 decay p − g p²`, exact for constant coefficients."""
    rate = jnp.sqrt(decay**2 + g * load + 1e-30)
    span, fade = length * phi(2 * rate * length, 1), jnp.exp(-2 * rate * length)
    # rate − decay and rate + decay, the smaller of them without cancellation.
    large = rate + jnp.abs(decay)
    small = g * load / large
    below, above = jnp.where(decay > 0, small, large), jnp.where(decay > 0, large, small)
    return (p * (fade + below * span) + load * span) / (fade + (above + g * p) * span)
