"""Random numbers addressed by user and path.

A draw depends on the key and on its own user and path alone, so a path is the same however the
paths are split among batches, devices or hosts. `jax.random` gives that only with one key a path,
which lays the numbers out against the sparse product and doubles the time of a rollout.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


class Noise(NamedTuple):
    """A source of one uniform and one normal number for each row and path. `fork` gives more."""

    key: UInt32[Array, "2"]
    paths: UInt32[Array, " paths"]

    @classmethod
    def from_key(cls, key: PRNGKeyArray, paths: Int[Array, " paths"]) -> "Noise":
        """The noise of the paths with these numbers."""
        return cls(jax.random.bits(key, (2,), jnp.uint32), paths.astype(jnp.uint32))

    def fork(self, label: Int[ArrayLike, ""]) -> "Noise":
        """An independent source for each label."""
        words = threefry(self.key, jnp.asarray(label).astype(jnp.uint32), np.uint32(2**32 - 1))
        return Noise(jnp.stack(words), self.paths)

    def uniform(self, rows: int) -> Float[Array, "rows paths"]:
        """Uniform on (0, 1], with all 32 bits kept near 0, where rare events are decided."""
        return (self._words(rows)[0].astype(float) + 0.5) * 2.0**-32

    def normal(self, rows: int) -> Float[Array, "rows paths"]:
        """Standard normal, independent of `uniform`."""
        odd = (self._words(rows)[1].astype(jnp.int32) >> 7) | 1
        return 2**0.5 * jax.lax.erf_inv(odd.astype(float) * 2.0**-24)

    def _words(self, rows: int) -> tuple[UInt32[Array, "rows paths"], UInt32[Array, "rows paths"]]:
        return threefry(self.key, jnp.arange(rows, dtype=jnp.uint32)[:, None], self.paths)


def threefry(
    key: UInt32[Array, "2"], first: UInt32[ArrayLike, "..."], second: UInt32[ArrayLike, "..."]
) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """Threefry-2x32 (Salmon et al., 2011), JAX's default hash, unrolled so that XLA fuses it."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    left, right = keys[0] + first, keys[1] + second
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = left ^ ((right << bits) | (right >> (32 - bits)))
        left, right = left + keys[block % 3], right + (keys[(block + 1) % 3] + np.uint32(block))
    return left, right
