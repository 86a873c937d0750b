"""Who affects whom, and how much."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.typing import DTypeLike

from jsdectrl.errors import InputError
from jsdectrl.model.checks import Numbers, as_array, concrete
from jsdectrl.numerics.sparse import Pattern, make_pattern, product


class Network(eqx.Module):
    """A sparse square matrix M, in which `M[i, j]` is the effect of user j on user i.

    `network @ x` multiplies a vector, or a matrix of one row a user, in O(edges).

    Args:
        matrix: A dense array or a SciPy sparse matrix. The edges are a dense array's non-zero
            entries and a sparse matrix's stored ones. A dense array that JAX is tracing keeps all
            its entries; to differentiate a large network, use `with_weights`.

    Attributes:
        weights: One number an edge, row by row, in the order of `to_scipy().data`.
    """

    weights: Float[Array, " edges"]
    pattern: Pattern = eqx.field(repr=False)

    def __init__(self, matrix: "NetworkLike") -> None:
        if isinstance(matrix, Network):
            self.weights, self.pattern = matrix.weights, matrix.pattern
        elif isinstance(matrix, Tracer):
            size = _size_of_square(matrix.shape)
            self.weights = as_array("A network's weights", matrix).ravel()
            self.pattern = make_pattern(size * np.arange(size + 1), np.tile(np.arange(size), size))
        else:
            csr = _as_csr(matrix)
            self.weights = as_array("A network's weights", csr.data)
            self.pattern = make_pattern(csr.indptr, csr.indices)

    @property
    def users(self) -> int:
        """The number of rows and of columns."""
        return self.pattern.row_starts.shape[-1] - 1

    @property
    def edges(self) -> int:
        """The number of stored entries."""
        return self.weights.shape[-1]

    def with_weights(self, weights: Float[ArrayLike, " edges"]) -> "Network":
        """The same edges with other weights, which may be traced."""
        weights = as_array("weights", weights)
        if weights.shape != (self.edges,):
            raise InputError(
                f"weights has shape {weights.shape}. Give one for each of the {self.edges} edges."
            )
        return eqx.tree_at(lambda network: network.weights, self, weights)

    def not_negative(self, name: str) -> "Network":
        """The network, whose weights `as_array` has checked."""
        weights = as_array(name, self.weights, "not negative")
        return self if concrete(weights) is not None else self.with_weights(weights)

    def to_scipy(self, dtype: DTypeLike | None = None) -> sp.csr_array:
        """A copy as a SciPy CSR array, by default in the weights' precision."""
        matrix = self.visible()
        if matrix is None or isinstance(self.weights, Tracer):
            raise InputError(
                "A traced network cannot be handed to SciPy, which would lose its derivative. "
                "Use to_scipy and branching_ratio outside jit, vmap and grad."
            )
        return sp.csr_array(matrix, dtype=dtype, copy=True)

    def visible(self) -> sp.csr_array | None:
        """A read-only SciPy view, or None where `jit` or `vmap` hides the values."""
        parts = [concrete(p) for p in (self.weights, self.pattern.columns, self.pattern.row_starts)]
        if any(part is None for part in parts):
            return None
        return sp.csr_array(tuple(parts), shape=(self.users, self.users))

    def __matmul__(self, x: Float[Array, " users *columns"]) -> Float[Array, " users *columns"]:
        return product(self.pattern, self.weights, self._checked(x))

    def transposed(self, y: Float[Array, " users *columns"]) -> Float[Array, " users *columns"]:
        """`Mᵀ y`."""
        return product(self.pattern, self.weights, self._checked(y), transposed=True)

    def diagonal(self) -> Float[Array, " users"]:
        """Each user's effect on itself."""
        rows, columns = self.pattern.rows, self.pattern.columns
        return jax.ops.segment_sum(jnp.where(rows == columns, self.weights, 0), rows, self.users)

    def spread(self, gain: Float[Array, " users"]) -> Float[Array, " users"]:
        """The diagonal of `Mᵀ diag(gain) M`: what one event of each user adds to a quadratic."""
        return product(self.pattern, self.weights**2, gain, transposed=True)

    def matches(self, other: "Network") -> Int[Array, " edges"]:
        """Where each edge lies among the other's weights, or `other.edges` if it has no such."""
        rows, columns, theirs = self.pattern.rows, self.pattern.columns, other.pattern
        listed, last = jnp.append(theirs.columns, -1), theirs.row_starts[rows + 1]

        def bisect(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (span[0] + span[1]) // 2
            before = (listed[middle] < columns) & (middle < span[1])
            return jnp.where(before, middle + 1, span[0]), jnp.where(before, span[1], middle)

        span = theirs.row_starts[rows], last
        found = jax.lax.fori_loop(0, self.users.bit_length(), bisect, span)[0]
        return jnp.where((found < last) & (listed[found] == columns), found, other.edges)

    def dense_spread(
        self, gain: Float[Array, "users users"], pulled: Float[Array, "users users"]
    ) -> Float[Array, " users"]:
        """The diagonal of `Mᵀ gain M`, given `pulled = Mᵀ gain`."""
        rows, columns = self.pattern.rows, self.pattern.columns
        return jax.ops.segment_sum(self.weights * pulled[columns, rows], columns, self.users)

    def _checked(self, x: Float[Array, " users *columns"]) -> Float[Array, " users *columns"]:
        x = jnp.asarray(x)
        if x.shape[:1] != (self.users,):
            raise InputError(
                f"A network of {self.users} users cannot multiply an array of shape {x.shape}. "
                "Give it one row a user."
            )
        return x


NetworkLike = Network | sp.sparray | sp.spmatrix | Numbers


def _size_of_square(shape: tuple[int, ...]) -> int:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise InputError(
            f"A network is a square matrix of one user or more, but this one has shape {shape}. "
            "Give it one row and one column a user."
        )
    return shape[0]


def _as_csr(matrix: Any) -> sp.csr_array:
    if not sp.issparse(matrix):
        try:
            matrix = np.asarray(matrix, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(
                f"A network is a dense array or a SciPy sparse matrix, not {matrix!r:.60}."
            ) from None
    _size_of_square(matrix.shape)
    csr = sp.csr_array(matrix, dtype=np.float64, copy=True)
    csr.sum_duplicates()
    return csr
