"""The standard workload as one would write it in JAX alone: Euler steps under `u = 1 − x`.

It takes the shortcuts that a careful user would: a hash for its noise, a few terms of Poisson's
law, the native sparse product, wide vectors, and a thread for each batch of paths.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCSR
from jaxtyping import Array

HORIZON, RHO, NOISE, WIDTH = 10.0, 0.1, 0.2, 128


def _hashed(bits: Array) -> Array:
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35):
        bits = (bits ^ bits >> shift) * np.uint32(factor)
    return bits ^ bits >> 16


@partial(jax.jit, static_argnums=4, compiler_options={"xla_cpu_prefer_vector_width": 512})
def _costs(influence: BCSR, excitation: BCSR, base: Array, paths: Array, steps: int) -> Array:
    length, seeds = HORIZON / steps, _hashed(paths + 1)
    users = jnp.arange(len(base), dtype=jnp.uint32)[:, None]

    def uniform(draw: Array) -> Array:
        counter = (draw * len(base) + users) * np.uint32(0x9E3779B9)
        return ((_hashed(_hashed(counter + seeds) ^ seeds) >> 9) + 0.5) / 2**23

    def poisson(share: Array, mean: Array) -> Array:
        chance = below = jnp.exp(-mean)
        count = jnp.zeros_like(mean)
        for k in range(1, 8):
            count, chance = count + (share > below), chance * mean * (1 / k)
            below += chance
        return count

    def advance(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, rate, squares = state
        posts = poisson(uniform(2 * k.astype(jnp.uint32)), rate * length)
        normal = 2**0.5 * jax.lax.erf_inv(2 * uniform(2 * k.astype(jnp.uint32) + 1) - 1)
        moved = (base[:, None] + 1 - 2 * x) * length + NOISE * length**0.5 * normal
        rate += (1 - rate) * length + excitation @ posts
        return x + moved + influence @ (posts * x), rate, squares + (1 - x) ** 2

    ones = jnp.ones((len(base), WIDTH))
    x, _, squares = jax.lax.fori_loop(0, steps, advance, (-10 * ones, ones, 0 * ones))
    return jnp.sum((1 + RHO) * length * squares + (1 - x) ** 2, axis=0) / 2


def jax_rollout(
    influence: sp.csr_array, excitation: sp.csr_array, base: np.ndarray, paths: int, steps: int
) -> np.ndarray:
    """Each path's cost."""
    arrays = *map(BCSR.from_scipy_sparse, (influence, excitation)), base.astype(np.float32)
    batches = np.arange(paths, dtype=np.uint32).reshape(-1, WIDTH)
    with ThreadPoolExecutor(2) as pool:
        return np.concatenate(
            list(pool.map(lambda b: np.asarray(_costs(*arrays, b, steps)), batches))
        )
