"""Functions of time, held as values on a grid that is finest where they change fastest.

A time that the grid holds twice is a corner: no interpolation reaches across it.
"""

from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jsdectrl.numerics.host import namespace

# Not a NumPy array, which JAX would keep in the precision of its first use.
_GAUSS_POINTS = 0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5
LEAST_NODES = 4
"""Between two corners."""
# The log of the largest ratio of neighbouring steps between corners. Beyond it a cubic overshoots.
_STEEPEST_GRADING = 0.8


class Curve(eqx.Module):
    """The cubic through the four nearest grid values; constant outside the grid."""

    times: Float[Array, " nodes"]
    values: PyTree[Float[Array, "nodes ..."]]

    def __call__(self, t: Float[ArrayLike, ""]) -> Any:
        interpolated = _interpolated if namespace(self, t) is np else _compiled
        return interpolated(self.times, self.values, t)  # pyright: ignore


def _interpolated(times: Float[Array, " nodes"], values: PyTree, t: Float[Array, ""]) -> PyTree:
    xp = namespace(times, t)
    t = xp.clip(t, times[0], times[-1])
    interval = xp.clip(xp.sum(times <= t) - 1, 0, len(times) - 2)
    first, weights = stencil(times, interval, t - _row(times, interval))
    return jax.tree.map(
        lambda rows: reduce(xp.add, (weights[k] * _row(rows, first + k) for k in range(4))), values
    )


_compiled = jax.jit(_interpolated)


def _row(rows: Array, index: Array) -> Array:
    """`rows[index]`, without the handling of negative indices, which slows compiling."""
    return _rows(rows, index, 1).squeeze(0)


def _rows(rows: Array, first: Array, count: int) -> Array:
    if namespace(rows, first) is np:
        return rows[first : first + count]
    return jax.lax.dynamic_slice_in_dim(rows, first, count, allow_negative_indices=False)


def stencil(
    times: Float[Array, " nodes"], interval: Int[Array, ""], offset: Float[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, "4"]]:
    """The first of four nodes, and their Lagrange weights at the time `times[interval] + offset`.

    Where rounding has left no four distinct times in a row, the weights are those of a line.
    """
    xp = namespace(times, interval, offset)
    # With the ends doubled, they are corners too.
    padded = xp.concatenate([times[:1], times[:1], times, times[-1:], times[-1:]])
    around = _rows(padded, interval, 6)
    apart = around[1:] > around[:-1]
    fits = apart[:3] & apart[1:4] & apart[2:]
    start = xp.where(fits[1], 1, xp.where(fits[2], 2, 0))
    first = xp.clip(interval + start - 2, 0, len(times) - 4)
    nodes = _rows(times, first, 4)
    gaps, place = nodes[:, None] - nodes, first + np.arange(4) - interval
    # A line is the Lagrange polynomial of the interval's own two nodes.
    used = fits.any() | (place == 0) | (place == 1)
    factors = (offset + (around[2] - nodes)) / xp.where(gaps == 0, 1, gaps)
    weights = xp.prod(xp.where((gaps == 0) | ~used, 1, factors), axis=1)
    return first, xp.where(apart[2], weights * used, place == 1)


def interval_stencils(
    times: Float[Array, " nodes"], shares: tuple[float, ...]
) -> tuple[Int[Array, "nodes-1 4"], Float[Array, "nodes-1 points 4"]]:
    """The four nodes that each interval reads, and their weights at these shares of its length."""
    offsets = jnp.diff(times)[:, None] * jnp.array(shares)
    at_points = jax.vmap(stencil, (None, None, 0), (None, 0))
    first, weights = jax.vmap(at_points, (None, 0, 0))(times, jnp.arange(len(offsets)), offsets)
    return first[:, None] + np.arange(4), weights


def quadrature(times: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    """The weights that integrate a `Curve` on this grid."""
    nodes, weights = interval_stencils(times, _GAUSS_POINTS)
    return jnp.zeros_like(times).at[nodes].add(jnp.diff(times)[:, None] * weights.mean(axis=1))


def graded(
    share: Float[ArrayLike, " *nodes"],
    length: Float[Array, " *#nodes"],
    start_rate: Float[ArrayLike, " *#nodes"],
    end_rate: Float[ArrayLike, " *#nodes"],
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
    corners: Float[Array, " corners"] | None = None,
) -> Float[Array, " nodes"]:
    """A `graded` grid from start to end, no finer than the precision can tell times apart.

    Args:
        start: The first time.
        end: The last time.
        start_rate: The rate of the transient after the start, and after each corner.
        end_rate: The rate of the transient before the end.
        nodes: The number of times.
        corners: Increasing times after the start, to hold twice. Those from the end on are
            left out, and all are if fewer than `LEAST_NODES` nodes would lie between two.
    """
    if corners is None:
        return _graded_between(np.linspace(0, 1, nodes), nodes, start, end, start_rate, end_rate)
    inside = corners < end
    inside &= (inside.sum() + 1) * LEAST_NODES <= nodes
    pieces = inside.sum() + 1
    edges = jnp.concatenate([start[None], jnp.where(inside, corners, end), end[None]])
    # The pieces share half of the nodes equally, and the rest by their lengths.
    each = jnp.maximum(nodes // (2 * pieces), LEAST_NODES)
    passed = jax.lax.stop_gradient((edges - start) / (end - start))
    firsts = each * np.arange(len(edges)) + jnp.round((nodes - each * pieces) * passed).astype(int)
    piece = jnp.searchsorted(firsts, np.arange(nodes), side="right") - 1
    count, low, high = firsts[piece + 1] - firsts[piece], edges[piece], edges[piece + 1]
    share = (np.arange(nodes) - firsts[piece]) / (count - 1)
    end_rate = jnp.where(piece == pieces - 1, end_rate, jnp.minimum(start_rate, end_rate))
    logs = jnp.log1p((high - low) * jnp.stack([start_rate + 0 * end_rate, end_rate]))
    steepest = _STEEPEST_GRADING * (count - 1)
    rates = jnp.expm1(logs * steepest / jnp.maximum(logs.sum(axis=0), steepest)) / (high - low)
    return _graded_between(share, count, low, high, *rates)


def _graded_between(
    share: ArrayLike,
    count: ArrayLike,
    start: Array,
    end: Array,
    start_rate: ArrayLike,
    end_rate: ArrayLike,
) -> Float[Array, " nodes"]:
    # This keeps the shortest step near one rounding of the time.
    grain = count * jnp.finfo(end.dtype).eps / 8
    start_rate = start_rate / (1 + start_rate * grain * start)
    end_rate = end_rate / (1 + end_rate * grain * end)
    times = start + graded(share, end - start, start_rate, end_rate)
    # Rounding must not make the times fall.
    times = jnp.where((jnp.asarray(share) == 1) | (times > end), end, times)
    held = jax.lax.stop_gradient(times)
    return jax.lax.cummax(held) + (times - held)
