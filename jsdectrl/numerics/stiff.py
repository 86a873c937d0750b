"""A solver for Riccati equations whose steps need not resolve the fastest rate.

It is the exponential Euler method (Hochbruck and Ostermann, 2010), extrapolated to fourth order
from 1, 2, 3 and 4 substeps (Hairer and Wanner, 1996, IV.9). The state is a symmetric matrix X, a
vector x and a number. With A the Jacobian of x's own equation, `A X + X Aᵀ` and `A x` are
integrated exactly. That A need only be close to the truth: the order does not depend on it.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Matrix = Float[Array, "size size"]
Vector = Float[Array, " size"]
Coefficients = tuple[Matrix, Vector, Float[Array, ""]]

# For each number of substeps, its weight in the result, and in the difference from third order.
_WEIGHTS = {1: (-1 / 6, -1 / 6), 2: (4, 2), 3: (-27 / 2, -9 / 2), 4: (32 / 3, 8 / 3)}
_SUBSTEPS = [(k, count, *_WEIGHTS[count]) for count in _WEIGHTS for k in range(1, count + 1)]
_MOST_DOUBLINGS = 80


class ExponentialExtrapolation(diffrax.AbstractAdaptiveSolver):
    """The method, as Diffrax takes it. It has no dense output."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, t1: Any, y0: Coefficients, args: Any, *_: Any
    ) -> tuple:
        def substep(sums: tuple[Coefficients, ...], row: Array) -> tuple[tuple, None]:
            (k, count, weight, error_weight), (moved, total, error) = row, sums
            length, moved = (t1 - t0) / count, jax.tree.map(lambda d: jnp.where(k > 1, d, 0), moved)
            # At the substep's end, so that a fast mode does not lag behind its forcing.
            t, (X, x, number) = t0 + k * length, _plus(y0, 1, moved)

            def vector_rate(x: Vector) -> tuple[Vector, Coefficients]:
                rates = terms.vf(t, (X, x, number), args)
                return rates[1], rates

            jacobian, rates = jax.jacfwd(vector_rate, has_aux=True)(x)
            means = _mean_flow(jax.lax.stop_gradient(length * jacobian), rates[0], rates[1])
            change = *means, rates[2]
            return (
                _plus(moved, length, change),
                _plus(total, weight * length, change),
                _plus(error, error_weight * length, change),
            ), None

        zero, rows = jax.tree.map(jnp.zeros_like, y0), jnp.array(_SUBSTEPS, y0[0].dtype)
        _, total, error = jax.lax.scan(substep, (zero, zero, zero), rows)[0]
        y1 = _plus(y0, 1, total)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _plus(y: Coefficients, factor: Array | float, change: Coefficients) -> Coefficients:
    return jax.tree.map(lambda part, other: part + factor * other, y, change)


@jax.custom_vjp
def _mean_flow(A: Matrix, X: Matrix, x: Vector) -> tuple[Matrix, Vector]:
    """The means of `exp(A s) X exp(Aᵀ s)` and `exp(A s) x` over s in [0, 1], by doubling."""
    norm = jnp.nan_to_num(jnp.abs(A).sum(axis=1).max())
    doublings = jnp.clip(jnp.ceil(jnp.log2(4 * norm)), 0, _MOST_DOUBLINGS)
    A, terms = A / 2**doublings, 10 if A.dtype == jnp.float64 else 7

    def horner(sums: tuple[Matrix, Vector, Matrix], k: Array) -> tuple[tuple, None]:
        product, vector, growth = (_product(A, part) / k for part in sums)
        return (X + (product + product.T), x + vector, A + growth), None

    # The growth is exp(A) − I: with the identity in it, slow modes would round away.
    def double(_: Array, sums: tuple[Matrix, Vector, Matrix]) -> tuple[Matrix, Vector, Matrix]:
        matrix, vector, growth = sums
        half = matrix + _product(growth, matrix)
        matrix = (matrix + half + _product(half, growth.T)) / 2
        return matrix, vector + _product(growth, vector) / 2, 2 * growth + _product(growth, growth)

    series = jax.lax.scan(horner, (X, x, A), jnp.asarray(np.arange(terms, 1, -1), A.dtype))[0]
    matrix, vector, _ = jax.lax.fori_loop(0, doublings.astype(int), double, series)
    return (matrix + matrix.T) / 2, vector


def _mean_flow_transposed(A: Matrix, cotangents: tuple[Matrix, Vector]) -> tuple:
    X, x = cotangents
    return None, *_mean_flow(A.T, (X + X.T) / 2, x)


_mean_flow.defvjp(lambda A, X, x: (_mean_flow(A, X, x), A), _mean_flow_transposed)


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
