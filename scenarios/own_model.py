"""The functions of own_model.toml. An argument after `*` names a parameter or a network."""

import jax.numpy as jnp
from jax import Array

from jsdectrl import Network


def drift(t: Array, x: Array, *, conviction: Array, follows: Network) -> Array:
    """Each user is drawn to the nearer of −1 and 1, and toward the side of those it follows."""
    return conviction * (x - x**3) + follows @ jnp.tanh(x)


def outrage(t: Array, x: Array) -> Array:
    """Users with strong opinions have more events."""
    return x**2


def polarisation(t: Array, x: Array) -> Array:
    """Each user's squared distance from the mean opinion."""
    return (x - x.mean()) ** 2
