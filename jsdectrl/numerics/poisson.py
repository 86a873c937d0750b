"""Poisson counts from one uniform number each, and the score that differentiates them."""

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from jsdectrl.numerics.loops import COUNTS, batch_max
from jsdectrl.numerics.noise import Noise, normal_quantile
from jsdectrl.numerics.sparse import IN_BOUNDS, taken

_FEW_TERMS = 7
_MANY_TERMS = 30
_LARGE_MEAN = 9.0
_MORE = 2.0**64
"""Stands for a count that the terms did not reach."""
_BATCHES, _LEAST_BATCH = 8, 64


def poisson(
    noise: Noise, mean: Float[Array, "rows paths"], numbers: Int[Array, " rows"] | None = None
) -> Float[Array, "rows paths"]:
    """Invert the upper tail of the Poisson law at `noise.uniform`. No count is cut off.

    Up to a mean of 9 the terms are summed. Above it an expansion around the normal law takes over,
    whose distribution function is within 1e-4 of Poisson's. `numbers` are the rows of the noise.
    """
    mean = jax.lax.stop_gradient(mean)
    if noise.mean_field:
        return mean + jnp.sqrt(mean) * noise.displacement(len(mean))
    size = len(mean)
    counts = _summed(noise.uniform(size if numbers is None else numbers), mean, _FEW_TERMS)
    batch = max(size // _BATCHES, min(size, _LEAST_BATCH))

    def mend(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Draw again some rows that need more terms, so that a few hubs do not slow all."""
        counts, totals = state
        rows = jax.lax.top_k(totals, batch)[1]
        uniform, means = (
            noise.uniform(rows if numbers is None else numbers[rows]),
            taken(mean, rows),
        )
        summed = _summed(uniform, means, _MANY_TERMS)
        mended = jnp.where(summed == _MORE, _expanded(uniform, means), summed)
        return counts.at[rows].set(mended, **IN_BOUNDS), totals.at[rows].set(-1, **IN_BOUNDS)

    def is_short(state: tuple[Array, Array]) -> Array:
        return batch_max(state[1].max() >= _MORE)

    # A product, since XLA's CPU reductions are five times slower.
    totals = jnp.matmul(counts, jnp.ones(counts.shape[1], counts.dtype), precision="highest")
    counts = jax.lax.while_loop(is_short, mend, (counts, totals))[0]
    return checkpoint_name(counts, COUNTS)


def _summed(uniform: Array, mean: Array, terms: int) -> Array:
    term, counts = jnp.exp(-mean), jnp.zeros_like(uniform)
    # A series keeps the digits of a rare event at a third of the cost of expm1.
    series = mean * (1 - mean * (1 / 2 - mean * (1 / 6 - mean * (1 / 24 - mean * (1 / 120)))))
    tail = jnp.where(mean < 0.1, series, 1 - term)
    for k in range(1, terms):
        counts = jnp.where(uniform < tail, k, counts)
        term = term * (mean * (1 / k))
        tail = tail - term
    return jnp.where((uniform < tail) | (mean > _LARGE_MEAN), _MORE, counts)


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
