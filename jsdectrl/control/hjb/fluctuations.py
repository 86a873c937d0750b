"""Each user's distribution about the mean path, were the users independent.

An opinion is taken as normal. An intensity is shot noise above a lowest level, for which a gamma
distribution with the same two moments holds from rare spikes to a steady stream.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, ndtr
from jaxtyping import Array, ArrayLike, Float

from jsdectrl.control.hjb.centred import Centred
from jsdectrl.control.hjb.sparse import Decentralised, Table
from jsdectrl.model.process import Operator, Vector
from jsdectrl.numerics.relaxation import relax

_SHAPES, _FARTHEST, _TERMS = (1e-4, 16.0), 45.0, 80
_TINY = 1e-30


class Distribution(NamedTuple):
    """`mean + deviation Z`, where Z is a standardised gamma variable or, with no shape, normal."""

    mean: Table
    deviation: Table
    shape: Table | None

    def tail(self, z: Table) -> tuple[Table, Table, Table]:
        """The means of 1, Z and Z², each counted only where Z is above z."""
        if (k := self.shape) is None:
            chance, density = ndtr(-z), jnp.exp(-(z**2) / 2) / (2 * jnp.pi) ** 0.5
            return chance, density, chance + z * density
        x = k + z * jnp.sqrt(k)
        inside, chance = (x > _TINY) & (x < _FARTHEST), 1.0 * (x <= _TINY)
        x = jnp.where(inside, x, 1)
        density = jnp.where(inside, jnp.exp(k * jnp.log(x) - x - gammaln(k)), 0)
        # The series of the incomplete gamma function, which is many times faster than JAX's loop.
        series = jax.lax.fori_loop(
            0, _TERMS, lambda n, total: 1 + total * x / (k + _TERMS - n), 0 * x, unroll=16
        )
        chance = jnp.where(inside, jnp.maximum(1 - density * series / k, 0), chance)
        return chance, density / jnp.sqrt(k), chance + (x - k + 1) * density / k


class Fluctuations(NamedTuple):
    """For each time scale, the variance of its part of the state."""

    variance: Float[Array, "scales nodes users"]
    excited: Float[Array, "scales nodes users"] | None
    """The mean of what events have added, if they only raise the state."""
    jumps: Table
    """The variance of what each user sends in a unit of time."""

    def of(self, mean: Table, weights: ArrayLike = 1.0) -> Distribution:
        """The distribution of a weighted sum of the parts."""
        variance = jnp.sum(weights**2 * self.variance, axis=0) + _TINY
        if self.excited is None:
            return Distribution(mean, jnp.sqrt(variance), None)
        shape = jnp.sum(weights * self.excited, axis=0) ** 2 / variance
        return Distribution(mean, jnp.sqrt(variance), jnp.clip(shape, *_SHAPES))


def fluctuations(problem: Centred, path: Decentralised) -> Fluctuations:
    """The moments under the feedback of `path`."""
    times, lengths = path.times, jnp.diff(path.times)
    terms, m = jax.vmap(problem.terms)(times), path.mean
    feedback = jax.vmap(problem.responsive)(times) * path.gains.blocks[:, 0, 0]
    further = () if problem.scales is None else problem.kernel.scales[1:]
    networks = problem.network, *(lambda t, scale=scale: scale for scale in further)
    decays = problem.decay + feedback, *(scale.decay + 0 * feedback for scale in further)

    def accumulated(network: object, decay: Table, sent: Table, squared: bool) -> Table:
        def received(t: Array, row: Vector) -> Vector:
            operator: Operator = network(t)  # pyright: ignore[reportCallIssue]
            row = problem.presence(t).born(row)
            return jax.vjp(operator.spread, row)[1](row)[0] if squared else operator @ row

        forcing = jax.vmap(received)(times, jnp.maximum(sent, 0))
        return relax(0 * m[0], lengths, decay, forcing + squared * terms.diffusion)

    jumps = (terms.quadratic * m + terms.linear) * m + terms.constant
    variance = [accumulated(n, 2 * a, jumps, True) for n, a in zip(networks, decays, strict=True)]
    jumps = jnp.maximum(jumps + terms.quadratic * variance[0], 0)
    if not problem.floor:
        return Fluctuations(jnp.stack(variance), None, jumps)
    excited = [accumulated(n, a, jumps, False) for n, a in zip(networks, decays, strict=True)]
    return Fluctuations(jnp.stack(variance), jnp.stack(excited), jumps)
