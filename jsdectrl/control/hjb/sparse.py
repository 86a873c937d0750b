"""A near-optimal policy in O(edges): `u = −g (p ξ + s)`.

Each user's gain p on itself ignores the covariances between users. The network enters through the
feedforward s, which is exact along the mean path m. Given the network's input, each user's m and s
obey scalar equations, solved here over the whole horizon at once; GMRES makes that input
consistent. So every sparse product serves all times, and no rate is too fast for the grid.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jsdectrl.control.hjb.centred import Centred, Plan
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.scales import or_one
from jsdectrl.errors import Status
from jsdectrl.numerics.curves import quadrature
from jsdectrl.numerics.fixed_point import fixed_point
from jsdectrl.numerics.relaxation import phi, relax

Table = Float[Array, "nodes users"]


class _Gains(NamedTuple):
    own: Table
    """p."""
    spread: Table
    """The diagonal of `Mᵀ diag(p) M`."""


class Decentralised(NamedTuple):
    """The decentralised policy and its mean path. A user's entries are those given its birth."""

    times: Float[Array, " nodes"]
    curvature: Table
    """p."""
    spread: Table
    feedforward: Table
    """s."""
    mean: Table
    """m."""
    decay: Table
    """The rate at which a user's own deviation from the mean fades."""
    value: Float[Array, ""]
    converged: Bool[Array, ""]


def solve_sparse(problem: Centred, nodes: int) -> Plan:
    """The policy `u = −g (p ξ + s)`, and its cost but for the covariances between users."""
    found, g = decentralised(problem, nodes), problem.authority
    p, centre = found.curvature, jax.vmap(problem.centre)(found.times)
    policy = LinearPolicy(found.times, g * p, g * (found.feedforward - p * centre))
    status = jnp.where(found.converged, Status.SOLVED, Status.NO_FIXED_POINT)
    return Plan(found.value, policy, status)


def decentralised(problem: Centred, nodes: int) -> Decentralised:
    """Solve on a grid of `nodes` times, to second order in its steps."""
    times = problem.grid(nodes)
    lengths, final = jnp.diff(times), problem.cost(problem.end)
    g = jax.vmap(problem.responsive)(times)
    terms, cost = jax.vmap(problem.terms)(times), jax.vmap(problem.cost)(times)
    slope, level = jnp.asarray(terms.slope), jnp.asarray(terms.level)
    own = slope * jax.vmap(lambda t: problem.network(t).diagonal())(times)
    who = jax.vmap(problem.presence)(times)
    p, spread = _gains(problem, times)
    decay = problem.decay - own + g * p

    def through(values: Table) -> Table:
        return jax.vmap(lambda t, row: problem.network(t) @ row)(times, values)

    def back(values: Table) -> Table:
        return jax.vmap(lambda t, row: problem.network(t).transposed(row))(times, values)

    def respond(push: Table, load: Table, first: Array, last: Array, births: ArrayLike) -> Array:
        """m and s under a push on the state and a load on the costate."""
        s = relax(last, lengths, decay, load + p * push, backward=True)
        return jnp.stack([relax(first, lengths, decay, who.born(push - g * s) + births), s])

    alone = respond(
        jax.vmap(problem.pull)(times) + jax.vmap(problem.through)(times, level),
        problem.running * cost.slope + terms.linear * spread / 2,
        problem.initial,
        problem.terminal * final.slope,
        who.arriving(1),
    )
    # m and s have different units, and the residual must weigh them alike.
    sizes = jax.lax.stop_gradient(_sizes(alone, p))

    def network_response(pair: Array) -> Array:
        m, s = pair * sizes
        costate, nothing = p * m + who.born(s), jnp.zeros_like(m[0])
        push, load = through(slope * m) - own * m, slope * back(costate) - own * costate
        return respond(push, load, nothing, nothing, 0.0) / sizes

    pair, converged = fixed_point(network_response, alone / sizes)
    m, s = pair * sizes
    m = who.given_birth(m)
    state = jnp.sum(who.born((cost.curvature * m / 2 + cost.slope) * m), axis=1) + cost.level
    jumps = (terms.quadratic * m + terms.linear) * m + terms.constant
    rest = who.born(g * (p * m + s) ** 2 + terms.diffusion * p + jumps * spread)
    rest = jnp.sum(rest + who.arriving(2, m) * p, axis=1) / 2
    value = jnp.sum(quadrature(times) * (problem.running * state + rest))
    value += problem.terminal * state[-1]
    return Decentralised(times, p, spread, s, m, decay, value, converged)


def _sizes(pair: Float[Array, "2 nodes users"], p: Table) -> Float[Array, "2 1 1"]:
    m, s = jnp.abs(pair).mean(axis=(1, 2))
    return or_one(jnp.stack([m, s + p.mean() * m]))[:, None, None]


def _gains(problem: Centred, times: Float[Array, " nodes"]) -> _Gains:
    """Step `−p' = load − 2 decay p − g p²` backward, exactly for constant coefficients."""

    def step(later: _Gains, interval: Array) -> tuple[_Gains, _Gains]:
        t, length = interval[0], interval[1] - interval[0]
        middle = t + length / 2
        terms, network = problem.terms(middle), problem.network(middle)
        decay = problem.decay - terms.slope * network.diagonal()

        def earlier(spread: Array) -> _Gains:
            load = problem.running * problem.cost(middle).curvature + terms.quadratic * spread
            p = _riccati_step(later.own, load, decay, problem.responsive(middle), length)
            return _Gains(p, problem.spread(t, p))

        gains = earlier((later.spread + earlier(later.spread).spread) / 2)
        return gains, gains

    last = problem.terminal * problem.cost(problem.end).curvature
    intervals = jnp.stack([times, jnp.append(times[1:], times[-1])], axis=1)
    return jax.lax.scan(
        step, _Gains(last, problem.spread(problem.end, last)), intervals, reverse=True
    )[1]


def _riccati_step(p: Array, load: Array, decay: Array, g: Array, length: Array) -> Array:
    rate = jnp.sqrt(decay**2 + g * load + 1e-30)
    span, fade = length * phi(2 * rate * length, 1), jnp.exp(-2 * rate * length)
    # rate − decay and rate + decay, the smaller of them without cancellation.
    large = rate + jnp.abs(decay)
    small = g * load / large
    below, above = jnp.where(decay > 0, small, large), jnp.where(decay > 0, large, small)
    return (p * (fade + below * span) + load * span) / (fade + (above + g * p) * span)
