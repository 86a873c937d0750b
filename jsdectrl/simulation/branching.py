"""The one exact sampler of Hawkes posts, in O(posts) and in pure JAX.

A Hawkes process is a branching process (Hawkes and Oakes, 1974): a post of j has children at i at
the rate `B[i, j] exp(−ω age)`. Immigrants are the children of roots, which stand for stretches of
the base rate. Every post has a slot in one buffer, which is filled a chunk at a time, parents
first. Times are shares of the horizon, and rates are in that unit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jsdectrl.model.hawkes.kernel import Kernel
from jsdectrl.numerics.loops import batch_max
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.poisson import poisson
from jsdectrl.numerics.relaxation import phi
from jsdectrl.numerics.sparse import IN_BOUNDS, taken

Times = Float[Array, " slots"]
Numbers = Int[Array, " slots"]

# Edges are picked by whole numbers, since a running sum of floats would lose the small weights.
_PICK_BITS = 30
_CHUNKS, _LEAST_CHUNK, _MOST_CHUNK = 16, 64, 8192


class Roots(NamedTuple):
    """Each has children at the rate `rates exp(−decay age)`, from its start to its end."""

    rates: Float[Array, "roots users"]
    starts: Float[Array, " roots"]
    ends: Float[Array, " roots"]
    decays: Float[Array, " roots"]


class Offspring(NamedTuple):
    """Who has children where. Parents are the users and then the roots.

    A parent has several routes, such as one scale's network or its community. Each is a stretch of
    the edges, from `first` to `last`, whose weights it multiplies by its factor.
    """

    factors: Float[Array, "parents routes"]
    heights: Float[Array, "parents routes"]
    """The rate of children at age 0."""
    decays: Float[Array, "parents routes"]
    first: Int[Array, "parents routes"]
    last: Int[Array, "parents routes"]
    ends: Float[Array, " parents"]
    starts: Float[Array, " roots"]
    children: Int[Array, " edges"]
    weights: Float[Array, " edges"]
    cumulative: UInt32[Array, " edges+1"]
    """The running sum of each edge's share in its stretch, which may wrap around."""

    @classmethod
    def of(cls, kernel: Kernel, horizon: Float[Array, ""], roots: Roots) -> "Offspring":
        """The tables for posts up to the horizon."""
        count, users = roots.rates.shape
        edges, routes, everyone = [], [], jnp.arange(users, dtype=jnp.int32)

        def add(children: Array, weights: Array, totals: Array) -> int:
            offset = sum(len(earlier[0]) for earlier in edges)
            shares = weights / jnp.where(totals > 0, totals, 1)
            edges.append((children, weights.ravel(), shares.ravel()))
            return offset

        for network, decay, community in kernel.scales:
            pattern, totals = network.pattern, network.transposed(jnp.ones(users))
            weights, sources = network.weights, pattern.columns
            parts = weights[pattern.column_order], totals[sources[pattern.column_order]]
            starts = add(pattern.rows_by_column, *parts) + pattern.column_starts
            routes.append((horizon, horizon * totals, horizon * decay, starts[:-1], starts[1:] - 1))
            if community is not None:
                total, factor = community.receive.sum(), horizon * community.send
                first = add(everyone, community.receive, total)
                routes.append((factor, factor * total, horizon * decay, first, first + users - 1))
        totals = roots.rates.sum(axis=1)
        first = add(jnp.tile(everyone, count), roots.rates, totals[:, None])
        first += users * jnp.arange(count)
        of_roots = jnp.ones(count), totals, roots.decays, first, first + users - 1

        def table(of_roots: Array, *of_users: Array) -> Array:
            upper = jnp.stack([jnp.broadcast_to(part, users) for part in of_users], axis=1)
            return jnp.vstack([upper, jnp.pad(of_roots[:, None], ((0, 0), (0, len(routes) - 1)))])

        children, weights, shares = map(jnp.concatenate, zip(*edges, strict=True))
        units = jnp.round(jax.lax.stop_gradient(shares) * 2**_PICK_BITS).astype(jnp.uint32)
        ends, cumulative = (
            jnp.append(jnp.ones(users), roots.ends),
            jnp.cumsum(jnp.pad(units, (1, 0))),
        )
        tables = *map(table, of_roots, *routes), ends, roots.starts
        return cls._make((*tables, children, weights, cumulative))

    def expected(self, parents: Numbers, times: Times) -> Float[Array, "slots routes"]:
        """The mean numbers of children."""
        window = (taken(self.ends, parents) - times)[:, None]
        return taken(self.heights, parents) * window * phi(taken(self.decays, parents) * window, 1)

    def edge(self, first: Numbers, last: Numbers, bits: UInt32[Array, " slots"]) -> Numbers:
        """One of each stretch, with a chance in proportion to its weight."""
        origin = taken(self.cumulative, first)
        total = taken(self.cumulative, last + 1) - origin
        aim = (bits >> (32 - _PICK_BITS)) % jnp.maximum(total, 1)

        def narrow(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = (low + high + 1) >> 1
            reached = taken(self.cumulative, middle) - origin <= aim
            return jnp.where(reached, middle, low), jnp.where(reached, high, middle - 1)

        def is_open(bounds: tuple[Array, Array]) -> Array:
            return batch_max((bounds[0] < bounds[1]).any())

        return jax.lax.while_loop(is_open, narrow, (first, jnp.maximum(last, first)))[0]


class Cascade(NamedTuple):
    """The roots and then the posts of one path, each after its parent."""

    times: Times
    authors: Numbers
    born: Bool[Array, " slots"]
    """False for a root, an empty slot and a post that was thinned."""
    parents: Numbers
    routes: Numbers
    edges: Numbers
    needed: Int[Array, ""]
    """At least so many slots. If there are fewer, posts are missing."""
    excess: Float[Array, ""]
    """The highest chance of keeping a post, which must not pass 1."""

    def log_density(self, offspring: Offspring) -> Float[Array, ""]:
        """That of the posts with their parentage, were none thinned."""
        fertile = self.born | (jnp.arange(len(self.born)) < len(offspring.starts))
        expected = offspring.expected(self.authors, self.times).sum(axis=1)
        route = self.authors[self.parents], self.routes
        rates = jnp.where(self.born, offspring.factors[route] * offspring.weights[self.edges], 1)
        faded = self.born * offspring.decays[route] * (self.times - self.times[self.parents])
        return jnp.sum(jnp.log(rates) - faded - fertile * expected)


def draw_cascade(
    offspring: Offspring,
    noise: Noise,
    slots: int,
    chance: Callable[[Numbers, Times], Times] | None = None,
) -> Cascade:
    """The posts of the one path that `noise` names, which do not depend on the number of slots.

    `chance(authors, times)` is that of keeping each child of the first root (Lewis and Shedler,
    1979).
    """
    offspring, roots = jax.lax.stop_gradient(offspring), len(offspring.starts)
    chunk = int(np.clip(slots // _CHUNKS, _LEAST_CHUNK, _MOST_CHUNK))
    size, (parents, routes) = slots + chunk, offspring.heights.shape

    def reserved(old: Cascade, slot: Numbers, means: Times) -> Cascade:
        """Each parent is noted in the slot of its first child."""
        counts = poisson(noise.fork(0), means[:, None], slot)[:, 0]
        # More could not be held, and their sum would overflow.
        counts = jnp.minimum(counts, (2**31 - 1 - size) // len(slot)).astype(jnp.int32)
        ends = old.needed + jnp.cumsum(counts, dtype=jnp.int32)
        first = jnp.where(counts > 0, ends - counts, size)
        return old._replace(parents=old.parents.at[first].set(slot, mode="drop"), needed=ends[-1])

    def fill(state: tuple[Cascade, Array]) -> tuple[Cascade, Array]:
        old, filled = state
        slot = filled + jnp.arange(chunk, dtype=jnp.int32)
        due = (slot < old.needed) & (old.needed <= slots)
        noted = jax.lax.dynamic_slice_in_dim(old.parents, filled - 1, chunk + 1)
        parent = jax.lax.cummax(noted)[1:]
        source, since = taken(old.authors, parent), taken(old.times, parent)
        route = jnp.zeros_like(source)
        if routes > 1:
            means = jnp.cumsum(offspring.expected(source, since), axis=1)
            aim = noise.fork(1).uniform(slot) * means[:, -1:]
            route = jnp.sum(means[:, :-1] < aim, axis=1, dtype=jnp.int32)
        first, last, decay = (
            table.at[source, route].get(**IN_BOUNDS)
            for table in (offspring.first, offspring.last, offspring.decays)
        )
        edge = offspring.edge(first, last, noise.fork(2).bits(slot, np.uint32(0))[:, 0])
        authors, end = taken(offspring.children, edge), taken(offspring.ends, source)
        times = jnp.minimum(since + _delay(noise.fork(3), slot, decay, end - since), end)
        kept = jnp.where(due & (parent == 0), chance(authors, times), 1) if chance else 1.0
        born = due & (noise.fork(4).uniform(slot)[:, 0] <= kept + 1e-7) if chance else due
        parts = times, authors, born, jnp.where(due, parent, noted[1:]), route, edge
        written = (
            jax.lax.dynamic_update_slice_in_dim(into, part.astype(into.dtype), filled, 0)
            for into, part in zip(old, parts, strict=False)
        )
        new = Cascade._make((*written, old.needed, jnp.maximum(old.excess, jnp.max(kept))))
        means = jnp.where(born, offspring.expected(authors, times).sum(axis=1), 0)
        return reserved(new, slot, means), filled + due.sum(dtype=jnp.int32)

    def unfinished(state: tuple[Cascade, Array]) -> Array:
        return batch_max((state[1] < state[0].needed) & (state[0].needed <= slots))

    places, none = jnp.arange(roots, dtype=jnp.int32), jnp.zeros(size, jnp.int32)
    times, authors = offspring.starts, parents - roots + places
    first = (jnp.pad(part, (0, size - roots)) for part in (times, authors))
    start = Cascade(*first, none > 0, none, none, none, np.int32(roots), jnp.zeros(()))  # pyright: ignore
    start = reserved(start, places, offspring.expected(authors, times).sum(axis=1))
    found = jax.lax.while_loop(unfinished, fill, (start, jnp.int32(roots)))[0]
    return jax.tree.map(lambda part: part[:slots] if part.ndim else part, found)


def _delay(noise: Noise, slot: Numbers, decay: Times, window: Times) -> Times:
    """An exponential one within the window; for a decay of 0, an even one."""
    share = noise.uniform(slot)[:, 0]
    if share.dtype == jnp.float64:  # Further bits, or long runs would hold ties.
        share += (noise.fork(0).uniform(slot)[:, 0] - 0.5) * 2.0**-31
    delay = -jnp.log1p(share * jnp.expm1(-decay * window)) / jnp.where(decay > 0, decay, 1)
    return jnp.where(decay > 0, delay, share * window)
