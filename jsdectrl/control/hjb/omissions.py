"""Estimates, in O(edges), of how far a solver's value lies from the cost of its policy."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.linalg import hadamard

from jsdectrl.control.hjb.centred import Centred
from jsdectrl.control.hjb.fluctuations import Fluctuations, fluctuations
from jsdectrl.control.hjb.sparse import Decentralised
from jsdectrl.control.scales import or_one
from jsdectrl.errors import Status
from jsdectrl.model.process import Operator, column
from jsdectrl.numerics.curves import quadrature
from jsdectrl.numerics.loops import batch_max
from jsdectrl.numerics.noise import Noise

Scalar = Float[Array, ""]
Probes = Float[Array, "users times probes"]

_TIMES, _MOST_PROBES, _PROBED_ENTRIES = 4, 32, 2**14
_SETTLED, _MOST_GENERATIONS = 5e-3, 400
# More variance also makes larger jumps, which these first-order estimates leave out.
_MARGIN = 1.5
# The share of the network's effect that independent births and links may get wrong.
_DOUBT_OF_GROWTH = 0.25
# A normal shape misses the edge that a one-sided control leaves, and a gamma shape has one.
_DOUBT_OF_NORMAL, _DOUBT_OF_GAMMA = 1.0, 0.2


def causes(problem: Centred, dense: bool, bounded: bool) -> list[Status]:
    """What the value of a problem of this structure may leave out."""
    bursts, has_variance = problem.bursts, not problem.linear_cost
    clustered = bursts is not None and (not bursts.closed or (has_variance and not dense))
    applies = {
        Status.OMITS_GROWTH: problem.growing,
        Status.OMITS_BURSTS: clustered and not problem.growing,
        Status.OMITS_COVARIANCE: has_variance and not dense and not problem.growing,
        Status.OMITS_BOUNDS: has_variance and bounded,
        Status.OMITS_FLOOR: has_variance and problem.floor,
    }
    return [cause for cause, does in applies.items() if does]


def omitted_costs(
    problem: Centred, path: Decentralised, wanted: list[Status]
) -> dict[Status, Scalar]:
    """The size of each of these causes, along the mean path of the decentralised policy."""
    estimates = {
        Status.OMITS_GROWTH: _of_growth,
        Status.OMITS_FLOOR: _of_floor,
        Status.OMITS_BOUNDS: _of_bounds,
        Status.OMITS_BURSTS: _of_bursts,
        Status.OMITS_COVARIANCE: _of_covariance,
    }
    moments = fluctuations(problem, path)
    return {cause: jnp.abs(estimates[cause](problem, path, moments)) for cause in wanted}


def _of_floor(problem: Centred, path: Decentralised, moments: Fluctuations) -> Scalar:
    """A control that departs from the optimal one by d costs `ρ d² / 2` more."""
    times, g = path.times, problem.authority
    state = moments.of(path.mean + jax.vmap(problem.centre)(times))
    z = jnp.clip(-state.mean / state.deviation, -1e6, 1e6)
    chance, first, second = state.tail(z)
    below = state.deviation**2 * ((1 - second) + 2 * z * first + z**2 * (1 - chance))
    below = jnp.maximum(below, jnp.minimum(state.mean, 0) ** 2)
    rate = problem.decay + jax.vmap(problem.responsive)(times) * path.gains.blocks[:, 0, 0]
    return quadrature(times) @ jnp.sum(rate**2 * below / jnp.where(g > 0, 2 * g, jnp.inf), axis=1)


def _of_bounds(problem: Centred, path: Decentralised, moments: Fluctuations) -> Scalar:
    """Where a bound binds part of the time, the variance depends on a shape that is assumed."""
    times, gains = path.times, path.gains
    share, terms = jax.vmap(problem.unsaturated)(times), jax.vmap(problem.terms)(times)
    noise = moments.jumps * gains.spread + terms.diffusion * gains.blocks[:, 0, 0]
    doubt = _DOUBT_OF_GAMMA if problem.floor else _DOUBT_OF_NORMAL
    found = doubt * quadrature(times) @ jnp.sum(jnp.sqrt(share) * (1 - share) * noise, axis=1)
    return jnp.where(problem.settled, found, jnp.nan)


def _of_growth(problem: Centred, path: Decentralised, moments: Fluctuations) -> Scalar:
    terms = jax.vmap(problem.terms)(path.times)
    # What a user does to itself is exact.
    own = jax.vmap(lambda t: problem.network(t).diagonal())(path.times)
    sent, gains = terms.slope * path.mean + terms.level, path.gains
    received = jax.vmap(problem.through)(path.times, sent) - own * sent
    spread = gains.spread - own**2 * gains.blocks[:, 0, 0]
    effect = jnp.abs(path.costate * received) + moments.jumps * spread / 2
    effect = jax.vmap(problem.presence)(path.times).born(effect).sum(axis=1)
    return _DOUBT_OF_GROWTH * quadrature(path.times) @ effect


def _of_bursts(problem: Centred, path: Decentralised, moments: Fluctuations) -> Scalar:
    """A post's descendants add to the same jump, and show the opinions that it has moved."""
    assert problem.bursts is not None
    times, bursts = path.times, problem.bursts
    network, terms = problem.network(problem.end), jax.vmap(problem.terms)(times)
    worth = jax.vmap(network.transposed)(path.costate)
    worth += (
        path.gains.spread
        * (terms.quadratic * path.mean + terms.linear / 2)
        / or_one(jnp.asarray(terms.quadratic))
    )
    nodes, weights = _sampled_times(path, moments.jumps * path.gains.spread, moments.jumps * worth)
    at = partial(_at, nodes)
    rate = jnp.maximum(at(jax.vmap(bursts.intensity)(times)), 1e-30)
    sign = jnp.where(at(terms.slope * path.mean + terms.level) < 0, -1, 1)
    shown, gain = sign * jnp.sqrt(at(moments.jumps) / rate), at(path.gains.blocks[:, 0, 0])
    elapsed = 1 / (times[nodes, None] - problem.start + 1e-30)

    def children(posts: Probes, within: Array) -> Probes:
        scales = zip(bursts.networks, bursts.decays, strict=True)
        return sum(_times(B, posts) / (decay + within + elapsed) for B, decay in scales)  # pyright: ignore

    posts = jnp.sqrt(rate) * _signs(len(rate), 0)
    rates = jnp.stack([jnp.maximum(at(path.decay), 0), 0 * rate])
    near, far = _descendants(children, jnp.stack([posts, posts]), rates, 1.0)
    first, second = (_times(network, shown * part) for part in (near, posts + far / 2))
    excess = _integrated(gain * first * second, weights)
    return excess if bursts.closed else excess + _integrated(at(worth) * near * second, weights)


def _of_covariance(problem: Centred, path: Decentralised, moments: Fluctuations) -> Scalar:
    """A user's deviation moves the neighbours, whom the sparse value takes as unmoved."""
    times, gains, terms = path.times, path.gains, jax.vmap(problem.terms)(path.times)
    noise = moments.jumps * gains.spread + terms.diffusion * gains.blocks[:, 0, 0]
    nodes, weights = _sampled_times(path, noise, noise)
    at, users = partial(_at, nodes), noise.shape[1]
    slope, remaining = at(terms.slope), 1 / (2 * (problem.end - times[nodes, None]) + 1e-30)
    further = () if problem.scales is None else problem.kernel.scales[1:]
    networks: list[Operator] = [problem.network(problem.end), *further]
    own = [column(column(network.diagonal())) for network in networks]
    decays = [at(path.decay) + slope * own[0], *(scale.decay + 0 * slope for scale in further)]
    jumps = jnp.sqrt(at(moments.jumps)) * _signs(users, 0)
    moved = [_times(network, jumps) for network in networks]
    moved[0] += jnp.sqrt(at(terms.diffusion)) * _signs(users, users)

    def sent_by(parts: list[Probes], within: Array) -> Probes:
        return slope * sum(v / (a + within + remaining) for v, a in zip(parts, decays, strict=True))

    def passed(sent: Probes, within: Array) -> Probes:
        return sent_by([_times(network, sent) for network in networks], within)

    rates = jnp.stack([jnp.maximum(a - slope * b, 0) for a, b in zip(decays, own, strict=True)])
    rates = jnp.concatenate([rates + remaining, 0 * rates[:1]])
    first = jax.vmap(partial(sent_by, moved))(rates)
    sent = first + _descendants(passed, first, rates, 0.6)
    received = jnp.stack(
        [jax.vmap(partial(_times, M))(sent) - b * sent for M, b in zip(networks, own, strict=True)]
    )
    blocks = jnp.moveaxis(gains.blocks[nodes], 0, -1)[..., None]
    excess = blocks * received[:, :-1] * (jnp.stack(moved) + received[:, -1] / 2)
    return _integrated(excess.sum(axis=(0, 1)), weights) + _of_coupling(problem, path, noise)


def _of_coupling(problem: Centred, path: Decentralised, noise: Array) -> Scalar | float:
    """A rough share of the cost of noise: that of a deviation which reaches the neighbours."""
    if problem.coupling is None and problem.cross is None:
        return 0.0
    ones = jnp.ones_like(problem.initial)
    passed = 0.0 if problem.coupling is None else jnp.sqrt(problem.coupling.spread(ones))
    if problem.cross is not None:
        slope = jnp.abs(problem.terms(problem.end).slope)
        passed += slope * jnp.sqrt(problem.spread(problem.end, ones))
    share = passed / (jnp.maximum(path.decay, 0) + 1 / (problem.end - problem.start))
    return quadrature(path.times) @ jnp.sum(noise * share, axis=1)


def _integrated(excess: Probes, weights: Float[Array, " times"]) -> Scalar:
    return _MARGIN * jnp.abs(excess.sum(axis=0).mean(axis=1)) @ weights


def _descendants(
    children: Callable[[Probes, Array], Probes], first: Array, rates: Array, step: float
) -> Float[Array, "rates users times probes"]:
    """The later generations that come before the first has faded, for each of these rates.

    With `near` those at the state's own rate and `far` those at rate 0, the first's variance rises
    by `near (2 first + far)`. That is exact for one user, and for one generation on any network.
    """

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, change, count = state
        return batch_max(change > _SETTLED) & (count < _MOST_GENERATIONS)

    # This compiles faster than GMRES. A step under 1 converges also where influence is negative.
    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        change = jax.vmap(children)(first + state[0], rates) - state[0]
        relative = jnp.abs(change).sum() / or_one(jnp.abs(first).sum())
        return state[0] + step * change, relative, state[2] + 1

    start = jnp.zeros_like(first), jnp.array(jnp.inf), jnp.array(0)
    return jax.lax.while_loop(unfinished, improve, start)[0]


def _sampled_times(path: Decentralised, *tables: Array) -> tuple[Array, Float[Array, " times"]]:
    """A few nodes, where the tables are largest, and weights that integrate over time with them."""
    spans = jnp.abs(quadrature(path.times))
    sizes = [jnp.abs(table).sum(axis=1) for table in tables]
    density = sum(size / or_one(size @ spans) for size in sizes) + 1e-3 / spans.sum()
    mass = jnp.cumsum(density * spans)
    nodes = jnp.searchsorted(mass, (np.arange(_TIMES) + 0.5) / _TIMES * mass[-1])
    return nodes, mass[-1] / (_TIMES * density[nodes])  # pyright: ignore[reportIndexIssue]


def _at(nodes: Array, table: ArrayLike) -> Float[Array, "users times 1"]:
    return jnp.asarray(table)[nodes].T[..., None]


def _times(network: Operator, probes: Probes) -> Probes:
    return (network @ probes.reshape(len(probes), -1)).reshape(probes.shape)


def _signs(users: int, first_row: int) -> Probes:
    """For Hutchinson's (1989) estimate of a trace. Few users get orthogonal rows, so no error."""
    probes = min(2 ** int(np.log2(max(_PROBED_ENTRIES // users, 1))), _MOST_PROBES)
    rows = jnp.arange(users) + first_row
    hashed = Noise.fixed(_TIMES).uniform(rows)
    return (
        jnp.sign(hashed - 0.5)[..., None]
        * jnp.asarray(hadamard(probes), float)[rows % probes, None]
    )
