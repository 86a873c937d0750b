"""Exact Hawkes events in O(events).

A Hawkes process is a branching process (Hawkes and Oakes, 1974). Immigrants arrive at the base
rate, by thinning (Lewis and Shedler, 1979), and each event of j has Poisson(B[i, j] / ω) children
at i, after Exp(ω) delays. Every event has a slot in one buffer, which is filled a chunk at a time.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jsdectrl.errors import InputError, SolveError
from jsdectrl.model.checks import as_count, as_key
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.base_rate import of_authors
from jsdectrl.model.hawkes.kernel import fade
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.process import Model
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.poisson import poisson

_CHUNK = 8192
_PARENTS = 2 * _CHUNK
_LANES = 128


class _Sources(NamedTuple):
    """Who can be born of whom, as edges that are sorted by their source.

    Source j < users is user j. The next two are the base rate and the initial excitation. Each one
    after them is a scale's community, which as a child stands for one of its own children.
    """

    starts: Int[Array, " sources+1"]
    children: Int[Array, " edges"]
    decays: Float[Array, " #edges"]
    cumulative: Float[Array, " edges+1"]
    """The running sum of the expected children along the edges."""
    guide: Int[Array, " edges+1"]
    """For a source with d edges, those at which each of d equal parts of its offspring begins."""

    @classmethod
    def of(cls, activity: Hawkes, immigrants: Float[np.ndarray, " users"]) -> "_Sources":
        users, scales = activity.users, activity.kernel.to_numpy().scales
        everyone, initial = (
            np.arange(users),
            np.asarray(activity.initial_excitation(0.0), np.float64),
        )
        # Groups of edges: their sources, children, expected numbers and decay.
        groups: list[tuple] = [(users, everyone, immigrants, 1.0)]
        for k, (network, decay, community) in enumerate(scales):
            edges, hub = network.tocsc().tocoo(), users + 2 + k  # pyright: ignore
            groups.append((edges.col, edges.row, edges.data / decay, decay))
            groups.append((users + 1, everyone, np.maximum(initial[k], 0) / decay, decay))
            if community is not None:
                groups.append(
                    (everyone, hub, community.send * community.receive.sum() / decay, decay)
                )
                groups.append((hub, everyone, community.receive, decay))
        source, *parts = map(
            np.concatenate, zip(*(np.broadcast_arrays(*g) for g in groups), strict=True)
        )
        order = np.argsort(source, kind="stable")
        children, expected, decays = (part[order] for part in parts)
        starts = np.r_[0, np.cumsum(np.bincount(source))]
        cumulative = np.cumsum(np.r_[0, expected])
        shares = np.interp(np.arange(len(cumulative)), starts, cumulative[starts])
        guide = np.searchsorted(cumulative, shares, side="right") - 1
        starts, children, guide = (part.astype(np.int32) for part in (starts, children, guide))
        decays = decays if len(scales) > 1 else scales[0].decay  # pyright: ignore
        return cls(*map(jnp.asarray, (starts, children, decays, cumulative, guide)))

    def edge(self, source: Int[Array, " slots"], pick: Float[Array, " slots"]) -> Array:
        """The edge at the share `pick` of each source's offspring."""
        first, end = self.starts[source], self.starts[source + 1]
        place = self.cumulative[first] + pick * (self.cumulative[end] - self.cumulative[first])
        part = first + (pick * (end - first)).astype(first.dtype)

        def narrow(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = (low + high + 1) >> 1
            reached = self.cumulative[middle] <= place
            return jnp.where(reached, middle, low), jnp.where(reached, high, middle - 1)

        low, high = (jnp.clip(self.guide[part + side], first, end - 1) for side in (0, 1))
        return jax.lax.while_loop(lambda b: (b[0] < b[1]).any(), narrow, (low, high))[0]


class _Buffer(NamedTuple):
    times: Float[Array, " slots"]
    sources: Int[Array, " slots"]
    ends: Int[Array, " slots"]
    """The slot after each event's last child."""
    eldest: Int[Array, ""]
    """No earlier slot has a child still to be filled in."""
    filled: Int[Array, ""]
    reserved: Int[Array, ""]
    excess: Float[Array, ""]
    """The highest ratio of a base rate to the ceiling that it was thinned from."""


def sample_events(
    activity: Hawkes, horizon: float, *, key: PRNGKeyArray, max_events: int = 200_000_000
) -> Events:
    """Draw the posts of a Hawkes process from time 0 to the horizon, exactly.

    Args:
        activity: The process.
        horizon: T.
        key: The same key gives the same events.
        max_events: Past this many, raise an error rather than exhaust the memory.

    The number of events is random, so this cannot run under `jit`, `vmap` or `grad`. `simulate`
    can.
    """
    if not isinstance(activity, Model) or activity.describe().activity is not activity:
        raise InputError(f"activity must be a Hawkes, not {type(activity).__name__}.")
    key, max_events = as_key(key), as_count("max_events", max_events)
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves((activity, horizon, key))):
        raise InputError(
            "sample_events cannot be traced or differentiated: the number of events is random. "
            "Call it outside jit, vmap and grad, or use simulate or estimate_cost."
        )
    horizon = Events([], [], horizon).horizon
    activity.check(horizon)
    ceiling = np.broadcast_to(activity.base_rate.ceiling(horizon), activity.users)
    while True:
        with jax.enable_x64(True):
            buffer = _sample(activity, ceiling, horizon, key, max_events)
        if (excess := float(buffer.excess)) <= 1 + 1e-6:
            break
        ceiling = 2 * np.maximum(ceiling, ceiling.mean()) * excess
    times, users = (np.asarray(part)[2 : int(buffer.filled)] for part in buffer[:2])
    born = times <= horizon
    return Events(times[born], users[born], horizon, population=activity.users)


def _sample(
    activity: Hawkes, ceiling: np.ndarray, horizon: float, key: PRNGKeyArray, max_events: int
) -> _Buffer:
    """Fill a buffer, and again a larger one if it overflows: the events stay the same."""
    sources = _Sources.of(activity, ceiling * horizon)
    ends = np.asarray(sources.starts)[[activity.users, activity.users + 2]]
    immigrants = np.diff(np.asarray(sources.cumulative)[ends])[0]
    needed, guess = immigrants, immigrants * 2.1
    while needed <= max_events:
        slots = max(2**16, 2 ** int(np.ceil(np.log2(min(guess, max_events) + 2))))
        arrays = jnp.asarray(ceiling), jnp.asarray(horizon)
        buffer = _fill(activity, sources, *arrays, key, slots)
        needed = int(buffer.reserved) - 2
        if int(buffer.filled) - 2 == needed <= max_events:
            return buffer
        guess = 2 * needed
    raise SolveError(
        f"This process makes more than {max_events:,} events before the horizon. "
        "Shorten the horizon, lower the rates, or raise max_events."
    )


@eqx.filter_jit
def _fill(
    activity: Hawkes,
    sources: _Sources,
    ceiling: Float[Array, " users"],
    horizon: Float[Array, ""],
    key: PRNGKeyArray,
    slots: int,
) -> _Buffer:
    users = activity.users
    offspring = jnp.diff(sources.cumulative[sources.starts])
    shortfall = jnp.minimum(activity.initial_excitation(0.0)[0], 0)

    def fill_chunk(buffer: _Buffer) -> _Buffer:
        # Parents come in the order of their children, so only a short stretch of them counts.
        due = jax.lax.dynamic_slice_in_dim(buffer.ends, buffer.eldest, _PARENTS) - buffer.filled
        passed = jnp.zeros(_CHUNK + 2, jnp.int32).at[jnp.clip(due, 0, _CHUNK + 1)].add(1)
        passed = jnp.cumsum(passed)
        parent, slot = buffer.eldest + passed[:_CHUNK], buffer.filled + jnp.arange(_CHUNK)
        reserved = (slot < buffer.reserved) & (passed[:_CHUNK] < _PARENTS)
        noise, count = first_noise.fork(buffer.filled), reserved.sum()
        pick, delay, low_bits, thin = noise.uniform(4 * _CHUNK // _LANES).reshape(4, _CHUNK)
        source = buffer.sources[parent]
        edge, immigrant = sources.edge(source, pick), source == users
        user, decay = sources.children[edge], of_authors(sources.decays, edge)
        if activity.community is not None:
            again = noise.fork(1).uniform(_CHUNK // _LANES).ravel()
            user = jnp.where(user < users, user, sources.children[sources.edge(user, again)])
        # A second draw fills in the low bits, or long runs would hold ties.
        delay = delay + (low_bits - 0.5) * 2.0**-32
        t = jnp.where(immigrant, delay * horizon, buffer.times[parent] - jnp.log(delay) / decay)
        rate = activity.base_rate.at_events(user, 0.0, t)
        share = (rate + shortfall[user] * fade(activity.decay, t)) / ceiling[user]
        share = jnp.where(immigrant & reserved, share, 1)
        born = reserved & (t <= horizon) & (thin <= share + 1e-7)
        ends = buffer.reserved + _running_total(noise.fork(0), born * offspring[user])

        def write(into: Array, values: Array) -> Array:
            return jax.lax.dynamic_update_slice(into, values.astype(into.dtype), (buffer.filled,))

        return _Buffer(
            write(buffer.times, jnp.where(born, t, jnp.inf)),
            write(buffer.sources, user),
            write(buffer.ends, jnp.where(reserved, jnp.minimum(ends, unborn), unborn)),
            buffer.eldest + passed[count],
            buffer.filled + count,
            ends[-1],
            jnp.maximum(buffer.excess, share.max()),
        )

    # The first two slots hold the parents of the immigrants and of the initial excess.
    unborn, size = np.iinfo(np.int32).max, slots + _PARENTS
    first_noise = Noise.from_key(key, jnp.arange(_LANES))
    ends = (
        2 + _running_total(first_noise, jnp.pad(offspring[users : users + 2], (0, _LANES - 2)))[:2]
    )
    start = _Buffer(
        jnp.zeros(size),
        jnp.zeros(size, jnp.int32).at[:2].set(np.array([users, users + 1], np.int32)),
        jnp.full(size, unborn, jnp.int32).at[:2].set(ends.astype(jnp.int32)),
        jnp.array(0),
        jnp.array(2),
        ends[-1],
        jnp.zeros(()),
    )
    return jax.lax.while_loop(
        lambda buffer: (buffer.filled < buffer.reserved) & (buffer.reserved <= slots),
        fill_chunk,
        start,
    )


def _running_total(noise: Noise, offspring: Float[Array, " slots"]) -> Int[Array, " slots"]:
    """The running sum of Poisson numbers of children."""
    return jnp.cumsum(poisson(noise, offspring.reshape(-1, _LANES)).ravel().astype(int))
