"""Refuse to differentiate a simulation in a rate that is exactly 0.

The score function learns what events do from those that happen. At a rate of 0 none does, and
it would report no effect, though the derivative exists and `solve` finds it.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike

from jsdectrl.errors import InputError
from jsdectrl.model.checks import concrete


def guard(name: str, values: Any, silent: ArrayLike) -> Any:
    """The values. Where `silent`, their derivative raises an error, or under `jit` is NaN."""
    if not isinstance(values, Tracer):
        return values
    silent = jnp.asarray(silent)
    return _guarded(name, values, silent if values.ndim else silent.any())


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(name: str, values: Array, silent: Array) -> Array:
    """The values, whose derivative is refused, or NaN under `jit`, wherever `silent` holds."""
    return values


@_guarded.defjvp
def _guarded_jvp(name: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values, silent = primals
    if (seen := concrete(silent)) is not None and seen.any():
        raise InputError(
            f"A simulation cannot be differentiated in {name} where the rate of events is exactly "
            "0: no event shows what one would do. Give a rate above 0, or differentiate solve."
        )
    return values, tangents[0] * jnp.where(silent, jnp.nan, 1)
