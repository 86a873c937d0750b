"""Random numbers addressed by user and path.

A draw depends on the key and on its own row and path alone, so a path is the same however the paths
are split among batches, devices or hosts. JAX's Threefry gives every row and every path 64 bits,
and a draw scrambles the sum of its two (tabulation hashing). Any three draws are then independent,
and the scrambling hides the one relation that is left, among the corners of a rectangle. Threefry
for every draw would take half the time of a rollout.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

_FORK, _UNIFORM, _NORMAL = map(np.uint32, (0, 2, 4))
# A minimax fit of √2 erfinv(u) / u in w = −log(1 − u²) from 0 to 16, highest power first.
_NUMERATOR = 1.05158267e-05, 0.00114878448, 0.0137297192, 0.102561398, 0.498998705, 1.25331449
_DENOMINATOR = 0.000122792321, 0.00319607671, 0.0330745815, 0.136351224, 1.0

Rows = int | Int[Array, " rows"]
"""The first so many rows, or the numbers of some."""


class Noise(NamedTuple):
    """A source of one uniform and one normal number for each row and path. `fork` gives more.

    In the mean field, a normal or Poisson draw is its expectation, moved by about `deviations` of
    its standard deviations in a direction that is fixed for its row.
    """

    key: UInt32[Array, "2"]
    paths: UInt32[Array, " paths"]
    mean_field: bool = False
    deviations: Float[Array, ""] | None = None

    @classmethod
    def from_key(cls, key: PRNGKeyArray, paths: Int[Array, " paths"]) -> "Noise":
        """The noise of the paths with these numbers."""
        return cls(jax.random.bits(key, (2,), jnp.uint32), paths.astype(jnp.uint32))

    def fork(self, label: Int[ArrayLike, ""]) -> "Noise":
        """An independent source for each label."""
        label = jnp.asarray(label).astype(jnp.uint32)
        # JAX cannot lower Threefry on one batched and one plain word.
        words = threefry2x32_p.bind(*self.key, label, 0 * label + _FORK)
        return self._replace(key=jnp.stack(words))

    def uniform(self, rows: Rows) -> Float[Array, "rows paths"]:
        """Uniform on (0, 1], with 31 bits kept near 0, where rare events are decided."""
        return ((self.bits(rows, _UNIFORM) >> 1).astype(jnp.int32).astype(float) + 0.5) * 2.0**-31

    def normal(self, rows: int) -> Float[Array, "rows paths"]:
        """Standard normal, independent of `uniform`."""
        if self.mean_field:
            return self.displacement(rows, _NORMAL)
        odd = (self.bits(rows, _NORMAL).astype(jnp.int32) >> 7) | 1
        return normal_quantile(odd.astype(float) * 2.0**-24)

    def displacement(self, rows: int, stream: np.uint32 = _UNIFORM) -> Float[Array, "rows paths"]:
        """In standard deviations, how far a draw of the mean field lies from its expectation."""
        if self.deviations is None:
            return jnp.zeros((rows, len(self.paths)))
        # Unequal sizes, so that two rows never cancel exactly.
        signed = self.bits(rows, stream).astype(jnp.int32).astype(float) * 2.0**-32
        return self.deviations * (signed + 0.75 * jnp.sign(signed))

    def bits(self, rows: Rows, stream: np.uint32) -> UInt32[Array, "rows paths"]:
        """32 random bits for each row and path."""
        named = jnp.arange(rows) if isinstance(rows, int) else rows
        numbers, rows = named.astype(jnp.uint32), len(named)

        def hashed(numbers: Array, streams: ArrayLike) -> list[Array]:
            return threefry2x32_p.bind(*self.key[:, None], numbers, 0 * numbers + streams)

        if len(self.paths) == 1:  # Apart, so that a vmap over single paths shares the rows' tables.
            pairs = zip(hashed(numbers, stream), hashed(self.paths, stream + 1), strict=True)
        else:
            numbers = jnp.concatenate([numbers, self.paths])
            tables = hashed(numbers, stream + (jnp.arange(len(numbers)) >= rows).astype(jnp.uint32))
            pairs = ((table[:rows], table[rows:]) for table in tables)
        first, second = (of_rows[:, None] + of_paths for of_rows, of_paths in pairs)
        return _scramble(_scramble(first) ^ second)


def normal_quantile(u: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """`√2 erfinv(u)` to 3e-7 of itself, in half the operations of JAX's."""
    w = -jnp.log((1 - u) * (1 + u))
    above, below = (reduce(lambda y, c: y * w + c, part) for part in (_NUMERATOR, _DENOMINATOR))
    return u * above / below


def _scramble(word: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """The finaliser of MurmurHash3: a bijection in which every bit moves every other."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
