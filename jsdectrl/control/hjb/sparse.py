"""A near-optimal policy in O(edges): `u = −g (p ξ + s)`.

Each user's gain p on itself ignores the covariances between users. The network enters through the
feedforward s, which is exact along the mean path m. Given the network's input, each user's m and s
obey scalar equations, solved here over the whole horizon at once; GMRES makes that input
consistent. So every sparse product serves all times, and no rate is too fast for the grid.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jsdectrl.control.hjb.centred import Centred, Plan
from jsdectrl.control.hjb.time_scales import own_blocks
from jsdectrl.control.policies.linear import LinearPolicy, ScaleFeedback
from jsdectrl.control.scales import or_one
from jsdectrl.errors import Status
from jsdectrl.numerics.curves import quadrature
from jsdectrl.numerics.fixed_point import fixed_point
from jsdectrl.numerics.relaxation import relax, riccati_step

Table = Float[Array, "nodes users"]


class Gains(NamedTuple):
    """The part of P that concerns each user alone."""

    blocks: Float[Array, "nodes scales scales users"]
    """p, between each pair of time scales."""
    spread: Table
    """The diagonal of `Mᵀ diag(p) M`."""


class Decentralised(NamedTuple):
    """The decentralised policy and its mean path. A user's entries are those given its birth."""

    times: Float[Array, " nodes"]
    gains: Gains
    mean: Table
    """m."""
    costate: Table
    """The mean of `p ξ + s`."""
    excitation: tuple[Table, ...]
    """The mean of each further time scale's part of ξ."""
    decay: Table
    """The rate at which a user's own deviation from the mean fades."""
    value: Float[Array, ""]
    converged: Bool[Array, ""]


def solve_sparse(problem: Centred, nodes: int) -> tuple[Plan, Decentralised]:
    """The policy `u = −g (p ξ + s)`, and its cost but for the covariances between users."""
    found, g = decentralised(problem, problem.grid(nodes)), problem.authority
    p, *further = found.gains.blocks[:, 0].swapaxes(0, 1)
    expected = jax.vmap(problem.centre)(found.times) + found.mean
    scales = zip(further, found.excitation, strict=True)
    scales = tuple(ScaleFeedback(g * (gain - p), mean) for gain, mean in scales)
    offset, scales = g * (found.costate - p * expected), None if problem.linear_cost else scales
    status = jnp.where(found.converged, Status.SOLVED, Status.NO_FIXED_POINT)
    return Plan(
        found.value, LinearPolicy(found.times, g * p, offset, scales=scales or None), status
    ), found


def feedback_gains(problem: Centred, times: Float[Array, " nodes"]) -> Gains:
    """Each user's gain on itself, and the cost of each user's events under those gains."""
    if problem.scales is None:
        return _first_scale_gains(problem, times)
    if problem.linear_cost:
        return _no_gains(problem, times, len(problem.kernel.scales))
    blocks, kernel = own_blocks(problem, times), problem.kernel
    return Gains(blocks, jax.vmap(partial(kernel.spread, kernel.matches()))(blocks))


def decentralised(
    problem: Centred, times: Float[Array, " nodes"], gains: Gains | None = None
) -> Decentralised:
    """Solve on this grid, to second order in its steps, with these gains or the problem's own."""
    lengths, final = jnp.diff(times), problem.cost(problem.end)
    g = jax.vmap(problem.responsive)(times)
    terms, cost = jax.vmap(problem.terms)(times), jax.vmap(problem.cost)(times)
    slope, level = jnp.asarray(terms.slope), jnp.asarray(terms.level)
    own = slope * jax.vmap(lambda t: problem.network(t).diagonal())(times)
    who, local = jax.vmap(problem.presence)(times), _first_scale_gains(problem, times)
    gains = gains or (local if problem.scales is None else feedback_gains(problem, times))
    # For the mean path p is only a change of variables, which makes each user's equations stable.
    p, further = local.blocks[:, 0, 0], () if problem.scales is None else problem.kernel.scales[1:]
    decay, nothing = problem.decay - own + g * p, jnp.zeros_like(problem.initial)
    excitation = () if problem.scales is None else tuple(problem.scales.initial)

    def through(values: Table) -> Table:
        return jax.vmap(lambda t, row: problem.network(t) @ row)(times, values)

    def back(values: Table) -> Table:
        return jax.vmap(lambda t, row: problem.network(t).transposed(row))(times, values)

    def across(values: Table) -> Table:
        return jnp.zeros_like(values) if problem.cross is None else jax.vmap(problem.cross)(values)

    def respond(push: Table, load: Table, first: Array, last: Array, births: ArrayLike) -> list:
        """m and s under a push on the state and a load on the costate."""
        s = relax(last, lengths, decay, load + p * push, backward=True)
        return [relax(first, lengths, decay, who.born(push - g * s) + births), s]

    def excited(sent: Table, firsts: Sequence[Array]) -> list[Table]:
        return [
            relax(first, lengths, scale.decay + 0 * p, (scale @ sent.T).T)
            for scale, first in zip(further, firsts, strict=True)
        ]

    def further_worth(load: Table, last: Array) -> Table:
        """What a post is worth through the further scales, under a load on their costates."""
        costates = (relax(last, lengths, s.decay + 0 * p, load, backward=True) for s in further)
        return sum(s.transposed(y.T).T for s, y in zip(further, costates, strict=True))  # pyright: ignore

    load = problem.running * cost.slope + terms.linear * gains.spread / 2
    push = jax.vmap(problem.pull)(times) + jax.vmap(problem.through)(times, level)
    last = problem.terminal * final.slope
    alone = respond(push, load, problem.initial - sum(excitation), last, who.arriving(1))
    if further:
        alone += [sum(excited(level, excitation)), further_worth(load, last)]
    # The tables have different units, and the residual must weigh them alike.
    sizes = jax.lax.stop_gradient(_sizes(jnp.stack(alone), p, problem.closed_loop))

    def network_response(tables: Array) -> Array:
        m, s, *others = tables * sizes
        (z, worth), costate = others or (0.0, 0.0), p * m + who.born(s)
        sent, worth = slope * (m + z), slope * (back(costate) + worth)
        push, load = through(sent) - own * m, worth - own * costate
        if problem.coupling is not None:
            push, load = push + (problem.coupling @ m.T).T, load + problem.coupled_back(costate.T).T  # pyright: ignore
        if not further:
            load, last = load + problem.running * across(m), problem.terminal * across(m[-1:])[0]
            return jnp.stack(respond(push, load, nothing, last, 0.0)) / sizes
        running, terminal = problem.running * cost.curvature, problem.terminal * final.curvature
        found = respond(push, load + running * z, nothing, terminal * others[0][-1], 0.0)
        found.append(sum(excited(sent, [nothing] * len(further))))
        found.append(further_worth(worth + running * (m + z), terminal * (m + z)[-1]))
        return jnp.stack(found) / sizes

    tables, converged = fixed_point(network_response, jnp.stack(alone) / sizes)
    m, s, *others = tables * sizes
    m = who.given_birth(m)
    costate, m, p = p * m + s, m + sum(others[:1]), gains.blocks[:, 0, 0]
    state = ((cost.curvature * m + across(m)) / 2 + cost.slope) * m
    state = jnp.sum(who.born(state), axis=1) + cost.level
    jumps = (terms.quadratic * m + terms.linear) * m + terms.constant
    rest = who.born(g * costate**2 + terms.diffusion * p + jumps * gains.spread)
    rest = jnp.sum(rest + who.arriving(2, m) * p, axis=1) / 2 + cost.saturation
    value = jnp.sum(quadrature(times) * (problem.running * state + rest))
    value += problem.terminal * state[-1]
    means = tuple(excited(slope * m + level, excitation))
    return Decentralised(times, gains, m, costate, means, decay, value, converged)


def _sizes(tables: Float[Array, "kinds nodes users"], p: Table, rate: Array) -> Array:
    m, s, *others = jnp.abs(tables).mean(axis=(1, 2))
    m = m + sum(others[:1])
    sizes = m, s + p.mean() * m, m, rate * (s + p.mean() * m) + sum(others[1:])
    return or_one(jnp.stack(sizes[: len(tables)]))[:, None, None]


def _no_gains(problem: Centred, times: Float[Array, " nodes"], scales: int) -> Gains:
    """Those of a linear cost, which need no Riccati equation."""
    none = jnp.zeros((len(times), len(problem.initial)))
    return Gains(jnp.tile(none[:, None, None], (1, scales, scales, 1)), none)


def _first_scale_gains(problem: Centred, times: Float[Array, " nodes"]) -> Gains:
    """Step `−p' = load − 2 decay p − g p²` backward, exactly for constant coefficients."""

    if problem.linear_cost:
        return _no_gains(problem, times, 1)

    def step(later: tuple[Array, Array], interval: Array) -> tuple[tuple, tuple]:
        t, length = interval[0], interval[1] - interval[0]
        middle = t + length / 2
        terms, network = problem.terms(middle), problem.network(middle)
        decay = problem.decay - terms.slope * network.diagonal()

        def earlier(spread: Array) -> tuple[Array, Array]:
            load = problem.running * problem.cost(middle).curvature + terms.quadratic * spread
            p = riccati_step(later[0], load, decay, problem.responsive(middle), length)
            return p, problem.spread(t, p)

        gains = earlier((later[1] + earlier(later[1])[1]) / 2)
        return gains, gains

    last = problem.terminal * problem.cost(problem.end).curvature
    intervals = jnp.stack([times, jnp.append(times[1:], times[-1])], axis=1)
    at_horizon = last, problem.spread(problem.end, last)
    p, spread = jax.lax.scan(step, at_horizon, intervals, reverse=True)[1]
    return Gains(p[:, None, None], spread)
