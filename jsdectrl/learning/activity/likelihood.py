"""The exact log-likelihood of a Hawkes process, compiled and differentiable.

Each edge is walked from the side of its quieter user, so that hubs cost little: either every event
of the receiver reads the source's trace, or every event of the source adds to the receiver's next
event. How many such pairs there are is not known while tracing, so they are taken in rounds of a
fixed size, and the gradient takes the same rounds again.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jsdectrl.errors import InputError
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.kernel import Scale, fade
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.process import Model
from jsdectrl.numerics.sparse import Pattern

PerEvent = Float[Array, " events"]


class _Index(NamedTuple):
    """The events sorted by user and then by time, and the pairs of an edge and an event."""

    times: Float[Array, "2 events"]
    """In two parts, whose sum has twice the digits."""
    starts: Int[Array, " users+1"]
    receivers: Int[Array, " edges"]
    sources: Int[Array, " edges"]
    pair_starts: Int[Array, " edges+1"]


class _Terms(NamedTuple):
    """What the excitation is differentiated by."""

    weights: Float[Array, " edges"]
    decay: Float[Array, ""]
    traces: PerEvent
    """`Σ exp(−decay × age)` over the author's posts, just after each event."""


def log_likelihood(activity: Hawkes, events: Events) -> Float[Array, ""]:
    """`Σ log λ_i(t_k) − Σ_i ∫ λ_i dt` over the events' window, in O(events × degree).

    Events at the same instant do not excite each other. It works under `jit`, `vmap` and `grad`.

    Args:
        activity: The process. Its `initial` is the intensity at the window's start. A base that is
            a function of time is integrated numerically, and a `Schedule` exactly.
        events: The posts.
    """
    posts = activity.describe().activity if isinstance(activity, Model) else None
    if posts is not activity or not isinstance(events, Events):
        raise InputError(
            f"log_likelihood takes a Hawkes and Events, not {type(activity).__name__} and "
            f"{type(events).__name__}. Of an Opinion pass its activity, and of a Log its events."
        )
    if events.population > activity.users:
        raise InputError(
            f"The events have {events.population} users and the activity has {activity.users}. "
            "Build the model over all users."
        )
    return _log_likelihood(activity, events)


@eqx.filter_jit
def _log_likelihood(activity: Hawkes, events: Events) -> Float[Array, ""]:
    scales, base = activity.kernel.scales, activity.base_rate
    start, length = events.start, events.horizon - events.start
    excess = activity.initial_excess(start)
    compensator = base.integral(start, length, panels=4096).mean() * activity.users
    compensator += excess.sum() * scales[0].integral(length)
    if not len(events):
        return -compensator

    # The barrier stops the compiler from sorting constant events itself, which is slow.
    users, *parts = jax.lax.optimization_barrier((events.users, events.times, events.remainders))
    if parts[0].dtype == jnp.float64:
        parts[1] = jnp.zeros_like(parts[0])
    users, *parts = jax.lax.sort((users, *parts), num_keys=1, is_stable=True)
    times = jnp.stack(parts)
    ages, remaining = _since(times, start), -_since(times, events.horizon)
    rates = base.at_events(users, start, ages) + excess[users] * scales[0].fade(ages)
    for scale in scales:
        jumps = scale.network.transposed(jnp.ones(activity.users))
        compensator += jnp.sum(jumps[users] * scale.integral(remaining))
        if scale.network.edges:
            rates += _along_edges(scale, users, times)
    return jnp.log(rates).sum() - compensator


def _along_edges(scale: Scale, users: Int[Array, " events"], times: Array) -> PerEvent:
    """What one scale's network adds to the author's intensity, at each event."""
    gaps = _gap(times, jnp.roll(times, 1, axis=1))
    kept = jnp.where(jnp.diff(users, prepend=-1) == 0, scale.fade(jnp.maximum(gaps, 0)), 0)
    terms = _Terms(scale.network.weights, scale.decay, _recur(kept, jnp.ones_like(kept)))
    read, added = _excitation(terms, _index(scale.network.pattern, users, times))
    return read + _recur(kept, added)


def _gap(later: Float[Array, "2 *n"], earlier: Float[Array, "2 *n"]) -> Float[Array, " *n"]:
    return (later[0] - earlier[0]) + (later[1] - earlier[1])


def _since(times: Float[Array, "2 events"], origin: float) -> PerEvent:
    rounded = float(times.dtype.type(origin))
    parts = jax.lax.optimization_barrier(jnp.array([rounded, origin - rounded], times.dtype))
    return _gap(times, parts[:, None])


def _recur(kept: PerEvent, x: PerEvent) -> PerEvent:
    """`y[k] = x[k] + kept[k] y[k − 1]`."""

    def step(y: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        y = row[1] + row[0] * y
        return y, y

    return jax.lax.scan(step, jnp.zeros((), x.dtype), (kept, x))[1]


def _index(pattern: Pattern, users: Int[Array, " events"], times: Array) -> _Index:
    counts = jnp.bincount(users, length=len(pattern.row_starts) - 1)
    pairs = jnp.minimum(counts[pattern.rows], counts[pattern.columns])
    starts, pair_starts = (jnp.cumulative_sum(x, include_initial=True) for x in (counts, pairs))
    return _Index(times, starts, pattern.rows, pattern.columns, pair_starts)


def _round_size(index: _Index) -> int:
    return max(index.times.shape[1], len(index.sources))


def _rounds(index: _Index) -> Int[Array, ""]:
    return -(-index.pair_starts[-1] // _round_size(index))


def _round(terms: _Terms, index: _Index, number: Int[Array, ""]) -> Float[Array, "2 events"]:
    """What one round's pairs read at each event, and what they add from it on."""
    size, starts, times = _round_size(index), index.starts, index.times
    pair = number * size + jnp.arange(size)
    edge_starts = jnp.maximum(index.pair_starts[:-1] - number * size, 0)
    edge = jnp.cumsum(jnp.zeros(size, int).at[edge_starts].add(1, mode="drop")) - 1
    receiver, source, counts = index.receivers[edge], index.sources[edge], jnp.diff(starts)
    reads = counts[receiver] <= counts[source]
    quiet, busy = jnp.where(reads, receiver, source), jnp.where(reads, source, receiver)
    asking = starts[quiet] + pair - index.pair_starts[edge]
    instant = times[:, asking]

    def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = span
        middle = (low + high) >> 1
        gap = _gap(instant, times[:, middle])
        passed = jnp.where(reads, gap > 0, gap >= 0) & (low < high)
        return jnp.where(passed, middle + 1, low), jnp.where(passed, high, middle)

    span = starts[busy], starts[busy + 1]
    found = jax.lax.while_loop(lambda span: jnp.any(span[0] < span[1]), halve, span)[0] - reads
    real = (pair < index.pair_starts[-1]) & (span[0] <= found) & (found < span[1])
    lag = jnp.where(real, jnp.abs(_gap(instant, times[:, found])), 0)
    excitation = terms.weights[edge] * fade(terms.decay, lag)
    excitation *= jnp.where(real, jnp.where(reads, terms.traces[found], 1), 0)
    places = jnp.where(reads, 0, 1), jnp.where(reads, asking, found)
    return jnp.zeros(times.shape, excitation.dtype).at[places].add(excitation, mode="drop")


def _all_rounds(terms: _Terms, index: _Index) -> Float[Array, "2 events"]:
    nothing = jnp.zeros(index.times.shape, terms.traces.dtype)
    return jax.lax.fori_loop(0, _rounds(index), lambda n, x: x + _round(terms, index, n), nothing)


def _pull_back(saved: tuple[_Terms, _Index], cotangent: Array) -> tuple[_Terms, None]:
    terms, index = saved

    def add_round(number: Array, total: _Terms) -> _Terms:
        (part,) = jax.vjp(lambda terms: _round(terms, index, number), terms)[1](cotangent)
        return jax.tree.map(jnp.add, total, part)

    return jax.lax.fori_loop(
        0, _rounds(index), add_round, jax.tree.map(jnp.zeros_like, terms)
    ), None


_excitation = jax.custom_vjp(_all_rounds)
_excitation.defvjp(lambda terms, index: (_all_rounds(terms, index), (terms, index)), _pull_back)
