"""A sparse-times-dense product that stays on the native kernel under `vmap` and `grad`.

JAX's own BCSR product leaves its kernel as soon as it is batched or transposed, and is then 10 to
20 times slower. This primitive has its own rules for both.
"""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int

from jsdectrl.numerics.host import placed

# From this many columns on, a block-diagonal matrix beats the two transposes that fold a batch in.
_WIDE = 16
# The native kernel is three times faster on this many columns than on fewer.
_NARROW = 8
MOST_GATHERED = 2**26
"""Off the CPU the product gathers edges × columns, and takes no more than this at once."""
IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""Options of `array.at[...]` that spare it all checks of the indices."""


class Pattern(NamedTuple):
    """Where a square matrix has entries, sorted by row and, for its transpose, by column."""

    rows: Int[Array, " edges"]
    columns: Int[Array, " edges"]
    row_starts: Int[Array, " users+1"]
    column_order: Int[Array, " edges"]
    rows_by_column: Int[Array, " edges"]
    column_starts: Int[Array, " users+1"]


def make_pattern(
    row_starts: Int[np.ndarray, " users+1"], columns: Int[np.ndarray, " edges"]
) -> Pattern:
    """Index the entries of a CSR matrix both ways."""
    size = len(row_starts) - 1
    rows = np.repeat(np.arange(size), np.diff(row_starts))
    order = np.argsort(columns, kind="stable")
    column_starts = np.r_[0, np.cumsum(np.bincount(columns, minlength=size))]
    parts = rows, columns, row_starts, order, rows[order], column_starts
    return Pattern(*(placed(part.astype(np.int32)) for part in parts))


def ranges(starts: Int[np.ndarray, " n"], counts: Int[np.ndarray, " n"]) -> Int[np.ndarray, " sum"]:
    """`arange(start, start + count)` for each start and count, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def taken(table: Array, rows: Int[Array, " *shape"]) -> Array:
    """`table[rows]`, for rows that are known to be there."""
    return table.at[rows].get(**IN_BOUNDS)


def product(
    pattern: Pattern,
    weights: Float[Array, " edges"],
    x: Float[Array, " users *columns"],
    *,
    transposed: bool = False,
) -> Float[Array, " users *columns"]:
    """`M @ x`, or `M.T @ x`."""
    dtype = jnp.result_type(weights, x)
    if weights.shape[0] == 0:
        return jnp.zeros(x.shape, dtype)
    matrix = x.reshape(x.shape[0], -1).astype(dtype)
    result = _product_p.bind(weights.astype(dtype), matrix, *pattern, transposed=transposed)
    return result.reshape(x.shape)


def _multiply(weights: Array, x: Array, *indices: Array, transposed: bool) -> Array:
    from jax.experimental.sparse import BCSR  # Slow to import, and a fit never needs it.

    pattern, size = Pattern(*indices), x.shape[0]
    if x.shape[1] == 1:
        # The native kernel is several times slower than a scatter on one vector.
        into, source = _ends(pattern, transposed)
        return jax.ops.segment_sum(weights * x[source, 0], into, size)[:, None]
    if transposed:
        parts = weights[pattern.column_order], pattern.rows_by_column, pattern.column_starts
    else:
        parts = weights, pattern.columns, pattern.row_starts
    width = x.shape[1]
    if width < _NARROW:
        x = jnp.pad(x, ((0, 0), (0, _NARROW - width)))
    return (BCSR(parts, shape=(size, size)) @ x)[:, :width]


def _multiply_in_blocks(weights: Array, x: Array, *indices: Array, transposed: bool) -> Array:
    """This bounds the memory under any `vmap` or `grad` too, which a batch of paths cannot see."""
    (users, width), most = x.shape, max(MOST_GATHERED // len(weights), 1)
    if width <= most:
        return _multiply(weights, x, *indices, transposed=transposed)
    count = math.ceil(width / most)
    blocks = jnp.pad(x, ((0, 0), (0, -width % count))).reshape(users, count, -1).swapaxes(0, 1)
    found = jax.lax.map(lambda x: _multiply(weights, x, *indices, transposed=transposed), blocks)
    return found.swapaxes(0, 1).reshape(users, -1)[:, :width]


def _ends(pattern: Pattern, transposed: bool) -> tuple[Array, Array]:
    """For each edge, the row that it adds to and the row that it reads."""
    return (pattern.columns, pattern.rows) if transposed else (pattern.rows, pattern.columns)


def _transpose(cotangent: Any, weights: Any, x: Any, *indices: Array, transposed: bool) -> list:
    cotangent, no_indices = ad.instantiate_zeros(cotangent), [None] * len(indices)
    if ad.is_undefined_primal(x):
        back = _product_p.bind(weights, cotangent, *indices, transposed=not transposed)
        return [None, back, *no_indices]
    into, source = _ends(Pattern(*indices), transposed)
    return [_along_edges(cotangent, into, x, source), None, *no_indices]


def _along_edges(left: Array, into: Array, right: Array, source: Array) -> Float[Array, " edges"]:
    """For each edge, the product of a row of each. `sum` would first write out edges × columns."""
    terms = taken(left, into) * taken(right, source)
    # Added slice by slice, the gathers fuse into one loop.
    slices = math.gcd(terms.shape[1], 8 if terms.shape[1] > 64 else 2)
    folded = reduce(jnp.add, jnp.split(terms, slices, axis=1))
    return jnp.matmul(folded, jnp.ones(folded.shape[1], folded.dtype), precision="highest")


def _batch(_: Any, arguments: list, axes: list, *, transposed: bool) -> tuple[Array, int | None]:
    weights, x, *indices = arguments
    mapped = [place for place, axis in enumerate(axes) if axis is not None]
    if not mapped:
        return _product_p.bind(*arguments, transposed=transposed), None
    if mapped == [1] and x.size < _WIDE * x.shape[axes[1]] * (indices[2].shape[0] - 1):
        x = jnp.moveaxis(x, axes[1], 1)
        return product(Pattern(*indices), weights, x, transposed=transposed), 1

    size = arguments[mapped[0]].shape[axes[mapped[0]]]
    weights, x, *indices = (
        jnp.broadcast_to(part, (size, *part.shape)) if axis is None else jnp.moveaxis(part, axis, 0)
        for part, axis in zip(arguments, axes, strict=True)
    )
    blocks = _block_diagonal(Pattern(*indices))
    flat = product(blocks, weights.ravel(), x.reshape(-1, x.shape[2]), transposed=transposed)
    return flat.reshape(x.shape), 0


def _block_diagonal(stacked: Pattern) -> Pattern:
    """One pattern with a stack of them along its diagonal."""
    (count, edges), users = stacked.rows.shape, stacked.row_starts.shape[1] - 1
    block = jnp.arange(count, dtype=jnp.int32)[:, None]

    def starts(parts: Array) -> Array:
        return jnp.append(parts[:, :-1] + block * edges, np.int32(count * edges))

    return Pattern(
        (stacked.rows + block * users).ravel(),
        (stacked.columns + block * users).ravel(),
        starts(stacked.row_starts),
        (stacked.column_order + block * edges).ravel(),
        (stacked.rows_by_column + block * users).ravel(),
        starts(stacked.column_starts),
    )


_product_p = Primitive("jsdectrl_sparse_product")
_product_p.def_impl(jax.jit(_multiply_in_blocks, static_argnames="transposed"))
_product_p.def_abstract_eval(lambda weights, x, *_, transposed: x.update(weak_type=False))
_lowering = partial(mlir.lower_fun, multiple_results=False)
mlir.register_lowering(_product_p, _lowering(_multiply_in_blocks))
mlir.register_lowering(_product_p, _lowering(_multiply), platform="cpu")
ad.defjvp(
    _product_p,
    lambda tangent, weights, x, *rest, **options: _product_p.bind(tangent, x, *rest, **options),
    lambda tangent, weights, x, *rest, **options: _product_p.bind(
        weights, tangent, *rest, **options
    ),
    *[None] * len(Pattern._fields),
)
ad.primitive_transposes[_product_p] = _transpose
batching.fancy_primitive_batchers[_product_p] = _batch
