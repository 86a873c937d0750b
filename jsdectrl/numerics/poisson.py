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


def poisson(noise: Noise, mean: Float[Array, "rows paths"]) -> Float[Array, "rows paths"]:
    """Invert the upper tail of the Poisson law at `noise.uniform`. No count is cut off.

    Up to a mean of 9 the terms are summed. Above it an expansion around the normal law takes over,
    whose distribution function is within 1e-4 of Poisson's.
    """
    mean = jax.lax.stop_gradient(mean)
    counts = _summed(noise.uniform(len(mean)), mean, _FEW_TERMS)

    def any_size() -> Array:
        # Drawn again, since handing them over would make every step store the uniform numbers.
        uniform = noise.uniform(len(mean))
        summed = _summed(uniform, mean, _MANY_TERMS)
        large = (mean > _LARGE_MEAN) | (summed == _MANY_TERMS)
        return jnp.where(large, _expanded(uniform, mean), summed)

    few = jnp.max(counts) < _FEW_TERMS
    return checkpoint_name(jax.lax.cond(few, lambda: counts, any_size), COUNTS)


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
