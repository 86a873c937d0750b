"""Random numbers addressed by row and path.

A draw depends on the key and on its own row and path alone, so a path is the same however the paths
are split among batches, devices or hosts. Each path and each fork has 64 random bits. A draw adds
those and its row, and scrambles the sum twice, as in SplitMix (Steele, Lea and Flood, 2014). JAX's
Threefry is a loop on a CPU, which would take half the time of a rollout and much of its compiling.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

_UNIFORM, _NORMAL = np.uint32(0), np.uint32(0x6A09E667)
_GOLDEN_RATIO = np.uint32(0x9E3779B9)
# A minimax fit of √2 erfinv(u) / u in w = −log(1 − u²) from 0 to 16, highest power first.
_NUMERATOR = 1.05158267e-05, 0.00114878448, 0.0137297192, 0.102561398, 0.498998705, 1.25331449
_DENOMINATOR = 0.000122792321, 0.00319607671, 0.0330745815, 0.136351224, 1.0

Rows = int | Int[Array, " rows"]
"""The first so many rows, or the numbers of some."""
Words = tuple[Any, Any]
"""64 bits, as two unsigned integers or two arrays of them."""


class Noise(NamedTuple):
    """A source of one uniform and one normal number for each row and path. `fork` gives more.

    In the mean field, a normal or Poisson draw is its expectation, moved by about `deviations` of
    its standard deviations in a direction that is fixed for its row.
    """

    key: Words
    streams: Words
    """Each path's own bits."""
    mean_field: bool = False
    deviations: Float[Array, ""] | None = None

    @classmethod
    def from_key(cls, key: PRNGKeyArray, paths: Int[Array, " paths"]) -> "Noise":
        """The noise of the paths with these numbers."""
        return cls.from_words(jax.random.key_data(key), paths)

    @classmethod
    def from_words(cls, words: UInt32[Array, " words"], paths: Int[Array, " paths"]) -> "Noise":
        """The same from the key's data."""
        seed = reduce(_mixed, words[2:], _mixed((words[0], words[1]), 0))
        return cls((_UNIFORM, _NORMAL), _mixed(seed, paths))

    @classmethod
    def fixed(cls, paths: int) -> "Noise":
        """The same numbers in every call, for probing a matrix."""
        return cls((_UNIFORM, _NORMAL), _mixed((_UNIFORM, _NORMAL), jnp.arange(paths)))

    @property
    def paths(self) -> UInt32[Array, " paths"]:
        """A number for each path."""
        return self.streams[0]

    def fork(self, label: Int[ArrayLike, ""]) -> "Noise":
        """An independent source for each label."""
        return self._replace(key=_mixed(self.key, label))

    def unforked(self) -> "Noise":
        """The source from which this one was forked, and all its ancestors."""
        return self._replace(key=(_UNIFORM, _NORMAL))

    def uniform(self, rows: Rows) -> Float[Array, "rows paths"]:
        """Uniform on (0, 1], with 31 bits kept near 0, where rare events are decided."""
        return ((self.bits(rows, _UNIFORM) >> 1).astype(jnp.int32).astype(float) + 0.5) * 2.0**-31

    def normal(self, rows: Rows) -> Float[Array, "rows paths"]:
        """Standard normal, independent of `uniform`."""
        if self.mean_field:
            return self.displacement(rows if isinstance(rows, int) else len(rows), _NORMAL)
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
        numbers = jax.lax.iota(np.uint32, rows) if isinstance(rows, int) else rows.astype(np.uint32)
        first = (numbers * _GOLDEN_RATIO + self.key[0])[:, None] + self.streams[0]
        return _scramble(_scramble(first) ^ (self.streams[1] + (self.key[1] + stream)))


def normal_quantile(u: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """`√2 erfinv(u)` to 3e-7 of itself, in half the operations of JAX's."""
    w = -jnp.log((1 - u) * (1 + u))
    above, below = (reduce(lambda y, c: y * w + c, part) for part in (_NUMERATOR, _DENOMINATOR))
    return u * above / below


@jax.jit
def _mixed(words: Words, label: Int[ArrayLike, " *labels"]) -> Words:
    """Other bits for each label, by three Feistel rounds."""
    left, right = words[0], words[1] + jnp.asarray(label).astype(np.uint32)
    for _ in range(3):
        left, right = right, left + _scramble(right + _GOLDEN_RATIO)
    return left, right


def _scramble(word: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """The finaliser of MurmurHash3: a bijection in which every bit moves every other."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
