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
from jsdectrl.model.hawkes.process import Hawkes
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


class _Kernel(NamedTuple):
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
    if not isinstance(activity, Hawkes) or not isinstance(events, Events):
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
    decay, network = activity.decay, activity.excitation
    start, length = events.start, events.horizon - events.start
    excess = activity.initial_excess(start)
    expected = activity.base_rate.integral(start, length, panels=4096).mean() * activity.users
    expected -= excess.sum() * jnp.expm1(-decay * length) / decay
    if not len(events):
        return -expected

    # The barrier stops the compiler from sorting constant events itself, which is slow.
    users, *parts = jax.lax.optimization_barrier((events.users, events.times, events.remainders))
    if parts[0].dtype == jnp.float64:
        parts[1] = jnp.zeros_like(parts[0])
    users, *parts = jax.lax.sort((users, *parts), num_keys=1, is_stable=True)
    times = jnp.stack(parts)
    ages, remaining = _since(times, start), -_since(times, events.horizon)
    broods = network.transposed(jnp.ones(activity.users)) / decay
    expected -= jnp.sum(broods[users] * jnp.expm1(-decay * remaining))

    rates = activity.base_rate.at_events(users, start, ages) + excess[users] * jnp.exp(
        -decay * ages
    )
    if network.edges:
        gaps = _gap(times, jnp.roll(times, 1, axis=1))
        follows = jnp.diff(users, prepend=-1) == 0
        kept = jnp.where(follows, jnp.exp(-decay * jnp.maximum(gaps, 0)), 0)
        kernel = _Kernel(network.weights, decay, _carry(kept, jnp.ones_like(kept)))
        read, added = _excitation(kernel, _index(network.pattern, users, times))
        rates += read + _carry(kept, added)
    return jnp.log(rates).sum() - expected


def _gap(later: Float[Array, "2 *n"], earlier: Float[Array, "2 *n"]) -> Float[Array, " *n"]:
    return (later[0] - earlier[0]) + (later[1] - earlier[1])


def _since(times: Float[Array, "2 events"], origin: float) -> PerEvent:
    rounded = float(times.dtype.type(origin))
    parts = jax.lax.optimization_barrier(jnp.array([rounded, origin - rounded], times.dtype))
    return _gap(times, parts[:, None])


def _carry(kept: PerEvent, x: PerEvent) -> PerEvent:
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


def _round(kernel: _Kernel, index: _Index, number: Int[Array, ""]) -> Float[Array, "2 events"]:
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
    heard = kernel.weights[edge] * jnp.exp(-kernel.decay * lag)
    heard *= jnp.where(real, jnp.where(reads, kernel.traces[found], 1), 0)
    places = jnp.where(reads, 0, 1), jnp.where(reads, asking, found)
    return jnp.zeros(times.shape, heard.dtype).at[places].add(heard, mode="drop")


def _all_rounds(kernel: _Kernel, index: _Index) -> Float[Array, "2 events"]:
    nothing = jnp.zeros(index.times.shape, kernel.traces.dtype)
    return jax.lax.fori_loop(0, _rounds(index), lambda n, x: x + _round(kernel, index, n), nothing)


def _pull_back(saved: tuple[_Kernel, _Index], cotangent: Array) -> tuple[_Kernel, None]:
    kernel, index = saved

    def add_round(number: Array, total: _Kernel) -> _Kernel:
        (part,) = jax.vjp(lambda kernel: _round(kernel, index, number), kernel)[1](cotangent)
        return jax.tree.map(jnp.add, total, part)

    return jax.lax.fori_loop(
        0, _rounds(index), add_round, jax.tree.map(jnp.zeros_like, kernel)
    ), None


_excitation = jax.custom_vjp(_all_rounds)
_excitation.defvjp(lambda kernel, index: (_all_rounds(kernel, index), (kernel, index)), _pull_back)
