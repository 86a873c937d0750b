"""The Riccati equation of an intensity with several time scales.

The state is then one part s_k for each scale, and `ξ = Σ_k s_k`. Events raise each part through
its own network, and each fades at its own decay. The control moves only the first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.control.hjb.centred import Centred
from jsdectrl.model.hawkes.kernel import Kernel, Matches
from jsdectrl.model.process import Vector, column
from jsdectrl.numerics.relaxation import phi, riccati_step

Block = Float[Array, "scales scales users"]

_SWEEPS = 6


def joint_rates(
    problem: Centred, t: Array, P: Float[Array, "joint joint"], v: Float[Array, " joint"]
) -> tuple[Array, Array, Array]:
    """H, `−v'` and `−v₀'` over all parts, where `−P' = H + Hᵀ`."""
    scales, users = problem.kernel.scales, len(problem.initial)
    terms, cost, g = problem.terms(t), problem.cost(t), problem.responsive(t)

    def per_post(rows: Array) -> Array:
        parts = jnp.split(rows, len(scales))
        return sum(s.transposed(part) for s, part in zip(scales, parts, strict=True))  # pyright: ignore

    decays, pulled = jnp.repeat(problem.decays, users), per_post(P)
    spread = jnp.diag(per_post(pulled.T))
    state = jnp.tile(jnp.diag(problem.running * cost.curvature / 2), (1, len(scales)))
    half = jnp.tile(column(terms.slope) * pulled + state, (len(scales), 1)) - column(decays) * P
    load = problem.running * cost.slope + terms.slope * per_post(v) + terms.linear * spread / 2
    forcing = jnp.concatenate([scale @ jnp.asarray(terms.level) for scale in scales])
    forcing, control = forcing.at[:users].add(problem.pull(t)), -g * v[:users]
    return (
        half - jnp.matmul(P[:, :users] * g / 2, P[:users], precision="highest"),
        jnp.tile(load, len(scales))
        - decays * v
        + jnp.matmul(P, forcing.at[:users].add(control), precision="highest"),
        problem.running * cost.level
        + jnp.sum(v * forcing.at[:users].add(control / 2))
        + jnp.sum(terms.constant * spread) / 2,
    )


def own_blocks(
    problem: Centred, times: Float[Array, " nodes"]
) -> Float[Array, "nodes scales scales users"]:
    """Each user's block of P, were the others' states independent of its own."""
    own = jnp.stack([scale.diagonal() for scale in problem.kernel.scales])
    fading = column(problem.decays) - own

    def step(later: Block, interval: Array) -> tuple[Block, Block]:
        middle, length = interval.mean(), interval[1] - interval[0]
        g, load = problem.responsive(middle), problem.running * problem.cost(middle).curvature

        def sweep(_: Array, earlier: Block) -> Block:
            mean = (earlier + later) / 2
            # What a user's own posts pass from each scale to the others.
            total = jnp.sum(mean * own, axis=1)
            passed = total[:, None] - mean * own
            forcing = load + passed + passed.swapaxes(0, 1)
            first = riccati_step(later[0, 0], forcing[0, 0], fading[0], g, length)
            rates = fading.at[0].add(g * jnp.sqrt(jnp.abs(first * later[0, 0])))
            z = (rates[:, None] + rates) * length
            forcing = forcing.at[1:, 1:].add(-g * mean[0, 1:, None] * mean[0, 1:])
            return (jnp.exp(-z) * later + length * phi(z, 1) * forcing).at[0, 0].set(first)

        earlier = jax.lax.fori_loop(0, _SWEEPS, sweep, later)
        return earlier, earlier

    last = problem.terminal * problem.cost(problem.end).curvature
    last = jnp.broadcast_to(last, (len(own), *own.shape))
    intervals = jnp.stack([times, jnp.append(times[1:], times[-1])], axis=1)
    return jax.lax.scan(step, last, intervals, reverse=True)[1]


def as_one_scale(problem: Centred) -> Centred:
    """The problem in which every scale fades at the first's decay, and causes as many posts."""
    if problem.scales is None:
        return problem
    merged = _Merged(problem.kernel, problem.kernel.matches(), problem.decays)
    return problem._replace(network=lambda t: merged, scales=None)


class _Merged(NamedTuple):
    """An `Operator` with the mean effect of all scales, and the variance that their jumps add."""

    kernel: Kernel
    matches: Matches
    decays: Float[Array, " scales"]

    def __matmul__(self, x: Array) -> Array:
        return self.decays[0] * self.kernel.offspring(x)

    def transposed(self, y: Array) -> Array:
        return self.decays[0] * sum(s.transposed(y) / s.decay for s in self.kernel.scales)

    def diagonal(self) -> Vector:
        return self.decays[0] * sum(s.diagonal() / s.decay for s in self.kernel.scales)

    def spread(self, gain: Vector) -> Vector:
        overlap = 2 * self.decays[0] / (self.decays[:, None] + self.decays)
        return self.kernel.spread(self.matches, overlap[..., None] * gain)

    def dense_spread(self, gain: Array, pulled: Array) -> Vector:
        return self.spread(jnp.diag(gain))
