"""The problem in discrete time, with the control held over each step, and its curvature.

    ξ' = keep ξ + reach (pull + u + the network's mean push) + noise

`keep` and `reach` make a user's own decay exact. State costs are summed by the trapezoid rule.
Where users are born over time, each one's ξ and value are those given its birth.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.control.hjb.centred import Centred
from jsdectrl.model.process import Vector
from jsdectrl.numerics.relaxation import phi

Matrices = Float[Array, "*steps users users"] | Float[Array, "*steps users"]
"""Matrices, or their diagonals."""

_MOST_DENSE_USERS = 300
_MOST_DENSE_ENTRIES = 2**24


class Grid(NamedTuple):
    """Even steps over the horizon."""

    times: Float[Array, " steps+1"]
    weights: Float[Array, " steps+1"]
    """The weight of φ at each time, the terminal one included."""
    length: Float[Array, ""]
    keep: Float[Array, ""]
    reach: Float[Array, ""]


class Curvatures(NamedTuple):
    """The quadratic part of the value function, at each step."""

    now: Matrices
    """P at the start of the step."""
    shrink: Matrices
    """How far the step's best control reduces the slope of the value at its end."""
    spread: Float[Array, "*steps users"]
    """The cost of a unit of variance in the rate of each user's events."""
    gain: Matrices


def make_grid(problem: Centred, steps: int) -> Grid:
    """The grid of this many steps."""
    length = (problem.end - problem.start) / steps
    shares = jnp.ones(steps + 1).at[0].set(0.5).at[-1].set(0.5)
    weights = (problem.running * length * shares).at[-1].add(problem.terminal)
    decays, times = problem.decay * length, jnp.linspace(problem.start, problem.end, steps + 1)
    return Grid(times, weights, length, jnp.exp(-decays), length * phi(decays, 1))


def forcing(problem: Centred, t: Array, state: Vector) -> Vector:
    """The mean velocity, but for the user's own decay and the control."""
    terms = problem.terms(t)
    return problem.pull(t) + problem.through(t, terms.slope * state + terms.level)


def first_state(problem: Centred) -> Vector:
    """ξ at the start, of the unborn too."""
    return problem.initial + problem.presence(problem.start).waiting()


def with_newborn(problem: Centred, start: Array, end: Array, state: Vector) -> Vector:
    """The mean ξ at the end of a step, once those born within it are counted."""
    before, after = problem.presence(start), problem.presence(end)
    if after.share is None or before.share is None or after.newborn is None:
        return state
    return after.given_birth(before.share * state + (after.share - before.share) * after.newborn)


def multiply(matrix: Matrices, other: Array) -> Array:
    """The product with one matrix, or with the diagonal that stands for it."""
    return matrix * other if matrix.ndim == 1 else jnp.matmul(matrix, other, precision="highest")


def curvatures(problem: Centred, grid: Grid) -> tuple[Curvatures, Matrices]:
    """Bellman's recursion for P, and P at the horizon. Large problems keep its diagonal alone."""
    users, steps = len(problem.initial), len(grid.times) - 1
    dense = users <= _MOST_DENSE_USERS and steps * users**2 <= _MOST_DENSE_ENTRIES
    dense = dense and problem.presence(problem.start).share is None
    embed = jnp.diag if dense else jnp.asarray
    response = problem.authority * grid.reach / grid.length

    def back(later: Matrices, stage: tuple[Array, Array]) -> tuple[Matrices, Curvatures]:
        t, weight = stage
        network, terms = problem.network(t + grid.length / 2), problem.terms(t + grid.length / 2)
        coupling = grid.reach * jnp.asarray(terms.slope)
        if dense:

            def pulled(matrix: Matrices) -> Matrices:
                return grid.keep * matrix + coupling[:, None] * network.transposed(matrix)

            shrink = jnp.linalg.inv(jnp.eye(users) + later * response * grid.reach)
            stepped = pulled(multiply(shrink, later).T).T
            carried, gain = pulled(stepped), response[:, None] * stepped
            carried = (carried + carried.T) / 2
            spread = network.dense_spread(later, network.transposed(later))
        else:
            spread_of = partial(problem.spread, t + grid.length / 2)
            shrink = 1 / (1 + later * response * grid.reach)
            relaxed, own = shrink * later, coupling * network.diagonal()
            carried = grid.keep * (grid.keep + 2 * own) * relaxed
            carried += coupling**2 * spread_of(relaxed)
            gain, spread = response * relaxed * (grid.keep + own), spread_of(later)
        spread = spread * grid.reach**2 / grid.length
        now = carried + embed(weight * problem.cost(t).curvature + terms.quadratic * spread)
        return now, Curvatures(now, shrink, spread, gain)

    last = embed(grid.weights[-1] * problem.cost(problem.end).curvature)
    return jax.lax.scan(back, last, (grid.times[:-1], grid.weights[:-1]), reverse=True)[1], last
