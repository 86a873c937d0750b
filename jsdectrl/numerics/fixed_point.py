"""The solution of `y = offset + linear(y)` by restarted GMRES (Saad and Schultz, 1986).

The solvers of JAX and Lineax hold the basis with its short axis last and touch all of it in every
iteration, which at millions of unknowns costs more than the map itself.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

_BASIS_ENTRIES = 2**27
_MOST_PRODUCTS = 600

Linear = Callable[[Array], Array]


def fixed_point(
    linear: Linear, offset: Float[Array, " *shape"]
) -> tuple[Float[Array, " *shape"], Bool[Array, ""]]:
    """The fixed point, and whether it was reached. Derivatives are those of the exact one."""
    y, residual = jax.lax.custom_linear_solve(
        lambda y: y - linear(y), offset, _gmres, _gmres, has_aux=True
    )
    return y, residual <= 100 * _tolerance(offset)


def _tolerance(like: Array) -> float:
    return 1e-10 if like.dtype == jnp.float64 else 1e-5


def _norm(y: Array) -> Array:
    return jnp.sqrt(_dot(y, y))


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def _gmres(apply: Linear, target: Array) -> tuple[Array, Array]:
    """Solve `apply(y) = target`; also return the residual as a share of the sizes involved."""
    length = min(max(_BASIS_ENTRIES // target.size, 5), 40)
    unit = jnp.maximum(jnp.max(jnp.abs(target)), jnp.finfo(target.dtype).tiny)
    least, tolerance = jnp.maximum(_norm(target / unit), 1), _tolerance(target)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, error, cycles = state
        return (error > tolerance) & (cycles * length < _MOST_PRODUCTS)

    def restart(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, _, cycles = state
        residual = jax.lax.cond(
            cycles == 0, lambda: target / unit, lambda: target / unit - apply(y)
        )
        # Rounding limits the residual to a share of y, which may be far larger than the target.
        size = jnp.maximum(least, _norm(y) / 10)
        y, left = _cycle(apply, y, residual, length, tolerance * size)
        return y, left / size, cycles + 1

    start = jnp.zeros_like(target), jnp.array(jnp.inf, target.dtype), jnp.array(0)
    y, error, _ = jax.lax.while_loop(unfinished, restart, start)
    return y * unit, error


def _cycle(
    apply: Linear, y: Array, residual: Array, length: int, goal: Array
) -> tuple[Array, Array]:
    """Improve y within a Krylov space of at most `length` vectors; return it and its residual."""
    size, dtype = _norm(residual), y.dtype

    def extend(state: tuple) -> tuple:
        k, basis, latest, norm, triangle, rotation = state
        latest = latest / norm
        basis = basis.at[k].set(latest)

        def project(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            image, column = pair
            overlap = _dot(basis[i], image)
            return image - overlap * basis[i], column.at[i].set(overlap)

        start = apply(latest), jnp.zeros(length + 1, dtype)
        image, column = jax.lax.fori_loop(0, k + 1, project, start)
        norm = _norm(image)
        column = jnp.sum(rotation * column, axis=1)
        radius = jnp.hypot(column[k], norm)
        cos, sin = column[k] / radius, norm / radius
        upper, lower = rotation[k], rotation[k + 1]
        rotation = rotation.at[k].set(cos * upper + sin * lower)
        rotation = rotation.at[k + 1].set(cos * lower - sin * upper)
        triangle = triangle.at[:, k].set(column.at[k].set(radius)[:length])
        return k + 1, basis, image, norm, triangle, rotation

    def left(state: tuple) -> Array:
        return size * jnp.abs(state[-1][state[0], 0])

    basis = jnp.zeros((length, *y.shape), dtype)
    start = 0, basis, residual, size, jnp.eye(length, dtype=dtype), jnp.eye(length + 1, dtype=dtype)
    end = jax.lax.while_loop(
        lambda state: (state[0] < length) & (left(state) > goal), extend, start
    )
    used, basis, _, _, triangle, rotation = end
    wanted = jnp.where(jnp.arange(length) < used, size * rotation[:length, 0], 0)
    shares = solve_triangular(triangle, wanted)
    return jax.lax.fori_loop(0, used, lambda i, y: y + shares[i] * basis[i], y), left(end)
