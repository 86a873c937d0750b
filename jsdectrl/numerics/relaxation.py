"""Exponential integrators (Hochbruck and Ostermann, 2010) of `y' = −κ y + f`, for any step."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def phi(z: Float[Array, " *shape"], order: int) -> Float[Array, " *shape"]:
    """`∫₀¹ exp(−z (1 − s)) s^(order − 1) / (order − 1)! ds`, free of cancellation near 0."""
    small = jnp.abs(z) < 0.5
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    series = jnp.zeros_like(z)
    for k in reversed(range(13 if z.dtype == jnp.float64 else 7)):
        series = 1 / math.factorial(k + order) - near * series
    closed = jnp.exp(-far)
    for k in range(order):
        closed = (1 / math.factorial(k) - closed) / far
    return jnp.where(small, series, closed)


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
    around = np.clip(np.arange(nodes - 1) - 1, 0, nodes - 4)[:, None] + np.arange(4)
    places = (times[around] - times[:-1, None]) / lengths[:, None]
    moments = [math.factorial(k) * phi(decay * lengths, k + 1) for k in range(4)]

    def weight(node: int) -> Array:
        a, b, c = (places[:, other] for other in range(4) if other != node)
        powers = -a * b * c, a * b + a * c + b * c, -(a + b + c), 1
        here = places[:, node]
        total = sum(power * moment for power, moment in zip(powers, moments, strict=True))
        return lengths * total / ((here - a) * (here - b) * (here - c))

    rows = np.arange(nodes - 1)[:, None]
    weights = jnp.stack([weight(node) for node in range(4)], axis=1)
    gained = jnp.zeros((nodes - 1, nodes), times.dtype).at[rows, around].set(weights)
    ages = jnp.maximum(times[:, None] - times[1:], 0)
    return jnp.matmul(jnp.tril(jnp.exp(-decay * ages), -1), gained, precision="highest")
