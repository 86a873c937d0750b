"""The kernel of a Hawkes process: `φ(age) = Σ_k B_k exp(−ω_k age)`, a sum over time scales.

An exponential kernel makes the intensity Markov (Oakes, 1975): each scale's excitation obeys
`dz_k = −ω_k z_k dt + B_k dN`. The methods compute with JAX, or in float64 after `to_numpy`.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdectrl.model.network import Network
from jsdectrl.numerics.radius import spectral_radius

Values = TypeVar("Values", Array, np.ndarray)
Ages = Array | np.ndarray | float

# Arithmetic on denormal numbers is slow.
_LEAST_EXPONENT = -200.0


def fade(decay: Ages, age: Values | float) -> Values:
    """`exp(−decay × age)`, in NumPy unless an argument is JAX's."""
    exponent = age * -decay
    if isinstance(exponent, jax.Array):
        return jnp.exp(exponent)  # pyright: ignore[reportReturnType]
    return np.exp(np.maximum(exponent, _LEAST_EXPONENT))  # pyright: ignore[reportReturnType]


def fade_integral(decay: Ages, age: Values | float) -> Values:
    """The integral of `fade` from 0 to the age: `(1 − exp(−decay × age)) / decay`."""
    exponent = age * -decay
    return -(jnp if isinstance(exponent, jax.Array) else np).expm1(exponent) / decay  # pyright: ignore


class Scale(NamedTuple):
    """One term `B exp(−ω age)` of the kernel. `scale @ counts` is the intensity's jump."""

    network: Network
    decay: Float[Array, ""]

    def fade(self, age: Values | float) -> Values:
        """The share of a jump that is left at this age."""
        return fade(self.decay, age)

    def integral(self, age: Values | float) -> Values:
        """What a jump of 1 has added to the compensator by this age."""
        return fade_integral(self.decay, age)

    def __matmul__(self, counts: Values) -> Values:
        return self.network @ counts  # pyright: ignore

    def to_numpy(self) -> "Scale":
        """The same in float64, with a SciPy CSR array for its network."""
        return Scale(self.network.to_scipy(np.float64), float(self.decay))  # pyright: ignore


class Kernel(NamedTuple):
    """The scales of excitation. The first is the dominant one, at whose decay a control fades."""

    scales: tuple[Scale, ...]

    def to_numpy(self) -> "Kernel":
        """The same in float64, for code that is not compiled."""
        return Kernel(tuple(scale.to_numpy() for scale in self.scales))

    def branching_ratio(self, tolerance: float = 1e-6) -> float:
        """The spectral radius of `Σ_k B_k / ω_k`, whose entries are one post's mean children."""
        first, *others = (scale.network / scale.decay for scale in self.to_numpy().scales)  # pyright: ignore
        return spectral_radius(sum(others, first), tolerance)
