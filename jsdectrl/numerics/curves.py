"""Functions of time, held as values on a grid that is finest where they change fastest."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

# Not a NumPy array, which JAX would keep in the precision of its first use.
_GAUSS_POINTS = 0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5


class Curve(eqx.Module):
    """The cubic through the four nearest grid values; constant outside the grid."""

    times: Float[Array, " nodes"]
    values: Float[Array, "nodes ..."]

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "..."]:
        first, weights = stencil(self.times, jnp.clip(t, self.times[0], self.times[-1]))
        return sum(weights[k] * self.values[first + k] for k in range(4))  # pyright: ignore


def stencil(
    times: Float[Array, " nodes"], t: Float[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, "4"]]:
    """The first of the four nodes around t, and the weight of each in the cubic through them."""
    first = jnp.clip(jnp.sum(times <= t) - 2, 0, len(times) - 4)
    nodes, same = jax.lax.dynamic_slice_in_dim(times, first, 4), np.eye(4, dtype=bool)
    factors = (t - nodes) / jnp.where(same, 1, nodes[:, None] - nodes)
    return first, jnp.prod(jnp.where(same, 1, factors), axis=1)


def quadrature(times: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    """The weights that integrate a `Curve` on this grid."""
    lengths = jnp.diff(times)
    points = (times[:-1, None] + lengths[:, None] * jnp.array(_GAUSS_POINTS)).ravel()
    first, weights = jax.vmap(stencil, (None, 0))(times, points)
    weights = weights * jnp.repeat(lengths, 2)[:, None] / 2
    return jnp.zeros_like(times).at[first[:, None] + np.arange(4)].add(weights)


def graded(
    share: Float[ArrayLike, " *nodes"],
    length: Float[Array, ""],
    start_rate: Float[ArrayLike, ""],
    end_rate: Float[ArrayLike, ""],
) -> Float[Array, " *nodes"]:
    """Map [0, 1] onto [0, length], slowly near each end, where a transient of that rate lives.

    The density of nodes is `1 / (t + a) + 1 / (length − t + b)`, with a and b the transients'
    durations, so the number of nodes that a transient needs grows with the log of its rate.
    """
    a, b = 1 / (1 + length * start_rate), 1 / (1 + length * end_rate)
    growth = jnp.expm1(share * (jnp.log1p(1 / a) + jnp.log1p(1 / b)))
    return length * a * (1 + b) * growth / (1 + b + a * (1 + growth))


def graded_grid(
    start: Float[Array, ""],
    end: Float[Array, ""],
    start_rate: Float[ArrayLike, ""],
    end_rate: Float[ArrayLike, ""],
    nodes: int,
) -> Float[Array, " nodes"]:
    """A `graded` grid from start to end, no finer than the precision can tell times apart."""
    grain = nodes * jnp.finfo(end.dtype).eps
    start_rate = start_rate / (1 + start_rate * grain * start)
    end_rate = end_rate / (1 + end_rate * grain * end)
    times = start + graded(np.linspace(0, 1, nodes), end - start, start_rate, end_rate)
    return times.at[-1].set(end)
