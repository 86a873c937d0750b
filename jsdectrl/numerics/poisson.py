"""Poisson counts from one uniform number each, and the score that differentiates them."""

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jsdectrl.numerics.noise import Noise, normal_quantile

COUNTS = "counts"
"""The name by which a checkpoint can keep the counts, rather than draw them again."""

_FEW_TERMS = 7
_MANY_TERMS = 30
_LARGE_MEAN = 9.0
_BATCHES, _LEAST_BATCH = 8, 64


def poisson(noise: Noise, mean: Float[Array, "rows paths"]) -> Float[Array, "rows paths"]:
    """Invert the upper tail of the Poisson law at `noise.uniform`. No count is cut off.

    Up to a mean of 9 the terms are summed. Above it an expansion around the normal law takes over,
    whose distribution function is within 1e-4 of Poisson's.
    """
    mean = jax.lax.stop_gradient(mean)
    if noise.mean_field:
        return mean + jnp.sqrt(mean) * noise.displacement(len(mean))
    size, counts = len(mean), _summed(noise.uniform(len(mean)), mean, _FEW_TERMS)
    batch = max(size // _BATCHES, min(size, _LEAST_BATCH))

    def with_large_counts() -> Array:
        """Draw again the rows that need more terms, so that a few hubs do not slow all."""
        short = jnp.max(counts, axis=1) >= _FEW_TERMS
        (order,) = jnp.nonzero(short, size=size, fill_value=0)

        def mend(number: Array, counts: Array) -> Array:
            rows = jax.lax.dynamic_slice_in_dim(order, number * batch, batch)
            uniform, means = noise.uniform(rows), mean[rows]
            summed = _summed(uniform, means, _MANY_TERMS)
            large = (means > _LARGE_MEAN) | (summed == _MANY_TERMS)
            return counts.at[rows].set(jnp.where(large, _expanded(uniform, means), summed))

        return jax.lax.fori_loop(0, -(-short.sum() // batch), mend, counts)

    few = jnp.max(counts) < _FEW_TERMS
    return checkpoint_name(jax.lax.cond(few, lambda: counts, with_large_counts), COUNTS)


def _summed(uniform: Array, mean: Array, terms: int) -> Array:
    term, counts = jnp.exp(-mean), jnp.zeros_like(uniform)
    # A series keeps the digits of a rare event at a third of the cost of expm1.
    series = mean * (1 - mean * (1 / 2 - mean * (1 / 6 - mean * (1 / 24 - mean * (1 / 120)))))
    tail = jnp.where(mean < 0.1, series, 1 - term)
    for k in range(1, terms + 1):
        counts = counts + (uniform < tail)
        term = term * (mean * (1 / k))
        tail = tail - term
    return jnp.where(mean > _LARGE_MEAN, terms, counts)


def _expanded(uniform: Array, mean: Array) -> Array:
    """The Cornish-Fisher expansion of the quantile, to the order 1 / mean."""
    w = normal_quantile(jnp.clip(1 - 2 * uniform, 2.0**-24 - 1, 1 - 2.0**-24))
    mean = jnp.maximum(mean, 1.0)
    root, square = jnp.sqrt(mean), w * w
    skew = 1 / 3 + square / 6 - w * (2 + square) / (72 * root)
    rest = (-16 + square * (7 + 3 * square)) / (810 * mean)
    return jnp.maximum(jnp.floor(mean + root * w + skew + rest), 0)


@jax.custom_jvp
def score(
    counts: Float[Array, "rows paths"], mean: Float[Array, "rows paths"]
) -> Float[Array, " paths"]:
    """Zero, with the derivative of each path's log-probability of these counts."""
    return jnp.zeros(counts.shape[1:], counts.dtype)


@score.defjvp
def _score_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    counts, mean = primals
    slope = jnp.where(mean > 0, counts / jnp.where(mean > 0, mean, 1) - 1, 0)
    return score(counts, mean), jnp.sum(slope * tangents[1], axis=0)
