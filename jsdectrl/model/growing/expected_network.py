"""The first two moments of a network that gains links at random, in O(edges)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.model.network import Network
from jsdectrl.model.process import Vector


class AllBut(NamedTuple):
    """`weight (11ᵀ − excluded)`: one weight on every pair but a few. Rank one plus sparse."""

    weight: Float[Array, ""]
    excluded: Network
    """With weights of 1."""

    def __matmul__(self, x: Array) -> Array:
        return self.weight * (x.sum(axis=0) - self.excluded @ x)

    def transposed(self, y: Array) -> Array:
        """As in `Network`."""
        return self.weight * (y.sum(axis=0) - self.excluded.transposed(y))

    def spread(self, gain: Vector) -> Vector:
        """As in `Network`."""
        return self.weight * self.transposed(gain)

    def dense_spread(self, gain: Array, pulled: Array) -> Vector:
        """As in `Network`."""
        return self.weight * (pulled.sum(axis=1) - self.excluded.dense_spread(gain, pulled))


class ExpectedNetwork(NamedTuple):
    """The `Operator` of `first + M`, where M has each entry of `possible` by an independent chance.

    The spreads are expectations of squares, not squares of expectations: they hold the links'
    variance.
    """

    first: Network
    possible: Network | AllBut
    """It shares no entry with `first`, and has none on the diagonal."""
    chance: Vector
    """One for each row."""

    def __matmul__(self, x: Array) -> Array:
        return self.first @ x + self._rows_times_chance(self.possible @ x)

    def transposed(self, y: Array) -> Array:
        """As in `Network`."""
        return self.first.transposed(y) + self.possible.transposed(self._rows_times_chance(y))

    def diagonal(self) -> Vector:
        """As in `Network`."""
        return self.first.diagonal()

    def spread(self, gain: Vector) -> Vector:
        """As in `Network`."""
        return self.first.spread(gain) + self.possible.spread(self.chance * gain)

    def dense_spread(self, gain: Array, pulled: Array) -> Vector:
        """As in `Network`."""
        return (
            self.first.dense_spread(gain, pulled)
            + self.possible.dense_spread(gain, pulled * self.chance)
            + self.possible.spread(self.chance * (1 - self.chance) * jnp.diag(gain))
        )

    def _rows_times_chance(self, rows: Array) -> Array:
        return jnp.expand_dims(self.chance, range(1, rows.ndim)) * rows
