"""Keep XLA from computing the same values again inside each loop that reads them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def apart(compute: Callable[[], Array], witness: Float[Array, ""]) -> Array:
    """`compute()`, written to memory before anything reads it. It is NaN if the witness is.

    XLA's CPU compiler fuses through `optimization_barrier`, but not through a conditional.
    """
    like = jax.eval_shape(compute)
    return jax.lax.cond(jnp.isnan(witness), lambda: jnp.full_like(like, jnp.nan), compute)
