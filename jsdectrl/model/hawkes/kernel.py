"""The kernel of a Hawkes process: `φ(age) = Σ_k B_k exp(−ω_k age)`, a sum over time scales.

An exponential kernel makes the intensity Markov (Oakes, 1975): each scale's excitation obeys
`dz_k = −ω_k z_k dt + B_k dN`. The methods compute with JAX, or in float64 after `to_numpy`.
"""

from itertools import combinations
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.core import Tracer
from jaxtyping import Array, Float, Int

from jsdectrl.errors import InputError
from jsdectrl.model.checks import concrete
from jsdectrl.model.network import Network
from jsdectrl.numerics.radius import spectral_radius
from jsdectrl.numerics.sparse import product

Values = TypeVar("Values", Array, np.ndarray)
Ages = Array | np.ndarray | float
Matches = dict[tuple[int, int], Int[Array, " edges"]]

# Arithmetic on denormal numbers is slow.
_LEAST_EXPONENT = -200.0
_SERIES_TERMS = 30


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


class Community(NamedTuple):
    """The rank-one matrix `receive sendᵀ`, through which everyone can excite everyone."""

    receive: Float[Array, " users"]
    send: Float[Array, " users"]


class Scale(NamedTuple):
    """One term `B exp(−ω age)` of the kernel, where B is the network plus any community.

    It is an `Operator`: `scale @ counts` is the intensity's jump.
    """

    network: Network
    decay: Float[Array, ""]
    community: Community | None = None

    def fade(self, age: Values | float) -> Values:
        """The share of a jump that is left at this age."""
        return fade(self.decay, age)

    def integral(self, age: Values | float) -> Values:
        """What a jump of 1 has added to the compensator by this age."""
        return fade_integral(self.decay, age)

    def __matmul__(self, counts: Values) -> Values:
        jumps: Any = self.network @ counts  # pyright: ignore
        return jumps if self.community is None else jumps + _outer(*self.community, counts)

    def transposed(self, y: Values) -> Values:
        """`Bᵀ y`."""
        network: Any = self.network
        found = network.T @ y if sp.issparse(network) else network.transposed(y)
        shared = self.community
        return found if shared is None else found + _outer(shared.send, shared.receive, y)

    def diagonal(self) -> Float[Array, " users"]:
        """Each user's effect on itself."""
        own = self.network.diagonal()
        return own if self.community is None else own + self.community.receive * self.community.send

    def spread(self, gain: Float[Array, " users"]) -> Float[Array, " users"]:
        """As in `Network`."""
        return self.network.spread(gain) + self._community_overlap(self, gain)

    def overlap(
        self, other: "Scale", matches: Int[Array, " edges"], gain: Float[Array, " users"]
    ) -> Float[Array, " users"]:
        """The diagonal of `Bᵀ diag(gain) B'`, given the `matches` of the two networks."""
        weights = self.network.weights * jnp.append(other.network.weights, 0)[matches]
        found = product(self.network.pattern, weights, gain, transposed=True)
        return found + self._community_overlap(other, gain)

    def _community_overlap(self, other: "Scale", gain: Array) -> Array | float:
        if self.community is None or other.community is None:
            return 0.0
        (receive, send), theirs = self.community, other.community
        mixed = theirs.send * self.network.transposed(gain * theirs.receive)
        return mixed + send * other.transposed(gain * receive)

    def dense_spread(self, gain: Array, pulled: Array) -> Float[Array, " users"]:
        """As in `Network`."""
        found = self.network.dense_spread(gain, pulled)
        if self.community is None:
            return found
        return found + self.community.send * jnp.sum(pulled * self.community.receive, axis=1)

    def visible(self) -> "Scale | None":
        """The same in float64 and SciPy's CSR, or None where `jit` or `vmap` hides a value."""
        matrix, parts = self.network.visible(), [concrete(self.decay)]
        parts += map(concrete, self.community or ())
        if matrix is None or any(part is None for part in parts):
            return None
        decay, *vectors = (np.asarray(part, np.float64) for part in parts)
        community = Community(*vectors) if vectors else None  # pyright: ignore
        return Scale(matrix.astype(np.float64), float(decay), community)  # pyright: ignore


class Kernel(NamedTuple):
    """The scales of excitation. The first is the dominant one, at whose decay a control fades."""

    scales: tuple[Scale, ...]

    @property
    def excites(self) -> bool:
        """Whether any post can cause another."""
        return any(scale.network.edges or scale.community for scale in self.scales)

    @property
    def decays(self) -> Float[Array, " scales"]:
        """ω of each scale."""
        return jnp.stack([scale.decay for scale in self.scales])

    def offspring(self, counts: Values) -> Values:
        """The mean numbers of children of these posts: `Σ_k B_k counts / ω_k`."""
        return sum(scale @ counts / scale.decay for scale in self.scales)  # pyright: ignore

    def matches(self) -> "Matches":
        """For each pair of scales, where the first's edges lie among the second's."""
        pairs = combinations(enumerate(self.scales), 2)
        return {(k, m): one.network.matches(two.network) for (k, one), (m, two) in pairs}

    def spread(
        self, matches: "Matches", gain: Float[Array, "scales scales users"]
    ) -> Float[Array, " users"]:
        """The diagonal of `Σ_km B_kᵀ diag(gain_km) B_m`: what a post adds to a quadratic."""
        own = sum(scale.spread(gain[k, k]) for k, scale in enumerate(self.scales))
        return own + 2 * sum(
            self.scales[k].overlap(self.scales[m], places, gain[k, m])
            for (k, m), places in matches.items()
        )  # pyright: ignore[reportReturnType]

    def visible(self) -> "Kernel | None":
        """The same in float64, or None where `jit` or `vmap` hides a value."""
        scales = tuple(scale.visible() for scale in self.scales)
        return None if any(scale is None for scale in scales) else Kernel(scales)  # pyright: ignore

    def to_numpy(self) -> "Kernel":
        """The same in float64, for code that is not compiled."""
        kernel = self.visible()
        if kernel is None or any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(self)):
            raise InputError(
                "A traced kernel cannot be handed to SciPy, which would lose its derivative. Use "
                "branching_ratio outside jit, vmap and grad."
            )
        return kernel

    def is_below(self, ratio: float, tolerance: float) -> bool:
        """Whether the branching ratio of a kernel in NumPy is under this one.

        It is if any positive x has `offspring(x) < ratio × x` (Collatz, 1942). A few terms of the
        Neumann series mostly give one, long before the ratio itself would be known.
        """
        sizes: Any = np.ones(self.scales[0].network.shape[0])  # pyright: ignore
        for _ in range(_SERIES_TERMS):
            if np.all((children := self.offspring(sizes) / ratio) < sizes):
                return True
            sizes = 1 + children
        return self.branching_ratio(tolerance) < ratio

    def branching_ratio(self, tolerance: float = 1e-6) -> float:
        """The spectral radius of `Σ_k B_k / ω_k`, whose entries are one post's mean children."""
        scales: Any = (self if sp.issparse(self.scales[0].network) else self.to_numpy()).scales
        first, *others = (scale.network / scale.decay for scale in scales)
        rank_one = [
            (s.community.receive / s.decay, s.community.send) for s in scales if s.community
        ]
        return spectral_radius(sum(others, first), tolerance, rank_one)  # pyright: ignore


def _outer(left: Array, right: Array, x: Values) -> Values:
    """`left rightᵀ x`."""
    total = jnp.matmul(right, x, precision="highest") if isinstance(right, jax.Array) else right @ x
    return left.reshape(-1, *[1] * (x.ndim - 1)) * total  # pyright: ignore
