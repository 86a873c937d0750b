"""Choose whom to control.

The optimal cost V is convex in each user's authority `g = 1 / price`, and close to
`V₀ − D g / (1 + g h)`, with h the curvature of the state cost in that user's control. One gradient
of the sparse solver gives every D, and so what each user would save by joining or lose by leaving.
The search starts from the cheapest of that choice and the users of highest degree. Users are then
exchanged on the estimate, and an exchange stands only if V falls.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jsdectrl.control.hjb.centred import Centred, centre_problem
from jsdectrl.control.hjb.method import choose_method
from jsdectrl.control.hjb.sparse import solve_sparse
from jsdectrl.control.hjb.time_scales import as_one_scale
from jsdectrl.control.scales import control_authority
from jsdectrl.errors import InputError, SolveError, Status
from jsdectrl.model.checks import as_count
from jsdectrl.model.network import Network
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import corner_count
from jsdectrl.progress import Progress, silent

_MOST_NODES = 64
_MOST_SOLVES = 40
_HOPS = 6
_NEAR_MISSES = 3
# An exchange is tried if it may gain this share of what the chosen users save together.
_LEAST_GAIN = 1e-3
# The factor by which the estimate of one user's saving may be out.
_SLACK = 3.0

Mask = Bool[np.ndarray, " users"]
Scores = Float[np.ndarray, " users"]


class _Derivatives(NamedTuple):
    value: float
    """V, or infinity if the solve failed."""
    slope: Scores
    """−∂V/∂g."""
    push: Scores
    """What a constant unit of control would add to V."""
    curvature: Scores
    """h."""


class _Choice(NamedTuple):
    chosen: Mask
    value: float
    saving: Scores
    """For each user, V without it less V with it."""


def choose_users(problem: Problem, k: int, *, progress: Progress = silent) -> Mask:
    """The k users whose control lowers the optimal cost most, as a mask for `Problem`.

    It is a local search of at most 40 sparse solves with their gradients, each in O(edges), and so
    may miss the very best set. A user whose bounds would bind counts as dearer to control.

    Args:
        problem: A problem that `solve` takes. If it has a mask, the choice is among those users.
        k: How many to choose.
        progress: Told of each solve.
    """
    check_problem(problem)
    k, users = as_count("k", k), problem.users
    allowed = np.asarray(control_authority(problem)) > 0
    if k > allowed.sum():
        raise InputError(
            f"k is {k:,}, but only {allowed.sum():,} users can be controlled. Choose fewer."
        )
    if k == allowed.sum():
        return allowed
    nodes = choose_method(problem, "sparse").nodes
    is_steady = problem.turns < 1 and corner_count(problem.varying, None) == 0
    nodes, solves = min(nodes, _MOST_NODES) if is_steady else nodes, itertools.count(1)

    def derivatives(authority: Scores) -> _Derivatives:
        progress("Choosing users", next(solves), 0)
        value, *rest = _derivatives(problem, jnp.asarray(authority, dtype=float), nodes)
        return _Derivatives(float(value), *(np.asarray(part, float) for part in rest))

    authority = allowed / np.asarray(problem.objective.price, float)
    start = np.zeros(users, bool)
    first = derivatives(authority * start)
    if np.isinf(first.value):  # The state runs away when left alone.
        start, first = allowed, derivatives(authority)
    else:
        authority = _within_bounds(problem, authority, first)

    def with_savings(chosen: Mask, found: _Derivatives) -> _Choice:
        saturation = (1 + authority * found.curvature) ** np.where(chosen, 1, -1)
        saving = np.nan_to_num(authority * np.maximum(found.slope, 0) * saturation)
        return _Choice(chosen, found.value, np.where(allowed, saving, -np.inf))

    def choose(chosen: Mask) -> _Choice:
        return with_savings(chosen, derivatives(authority * chosen))

    def highest(scores: Scores) -> Mask:
        order = np.argsort(np.where(allowed, -scores, np.inf), kind="stable")
        return np.isin(np.arange(users), order[:k])

    readers, sources = np.asarray(_degrees(problem), float)
    rankings = with_savings(start, first).saving, readers, readers + sources
    # The rankings often agree, and each set costs a solve.
    starts = {chosen.tobytes(): chosen for chosen in map(highest, rankings)}
    best = min(map(choose, starts.values()), key=lambda found: found.value)
    if np.isinf(best.value):
        raise SolveError(
            f"The sparse solver did not converge with {k:,} users controlled: the state grows "
            "faster than they can hold it. Choose more users, lower rho, or shorten the horizon."
        )
    return _improved(best, choose).chosen


def _improved(best: _Choice, choose: Callable[[Mask], _Choice]) -> _Choice:
    """Take the first exchange that lowers the cost, until none does."""
    tried = {np.packbits(best.chosen).tobytes()}
    waiting = _exchanges(best)
    while waiting and len(tried) < _MOST_SOLVES - 4:
        chosen = best.chosen.copy()
        chosen[waiting.pop(0)] ^= True
        if (name := np.packbits(chosen).tobytes()) not in tried:
            tried.add(name)
            if (trial := choose(chosen)).value < best.value:
                best, waiting = trial, _exchanges(trial)
    return best


def _exchanges(choice: _Choice) -> list[np.ndarray]:
    """Sets of users to switch: many pairs, then fewer, as gains overlap; then single pairs."""
    order = np.argsort(choice.saving, kind="stable")
    leaving, joining = order[choice.chosen[order]], order[~choice.chosen[order]][::-1]
    most = min(len(leaving), len(joining))
    gains = choice.saving[joining[:most]] - choice.saving[leaving[:most]]
    least = _LEAST_GAIN * choice.saving[leaving].sum()
    count, exchanges = int(np.sum(gains > 0)), []
    while count > 1 and gains[:count].sum() > least:
        exchanges.append(np.r_[leaving[:count], joining[:count]])
        count //= 2
    singles = itertools.product(leaving[:_NEAR_MISSES], joining[:_NEAR_MISSES])
    pairs = [(_SLACK * choice.saving[new] - choice.saving[out], out, new) for out, new in singles]
    pairs.sort(key=lambda pair: -pair[0])
    return exchanges + [np.array([out, new]) for most_gain, out, new in pairs if most_gain > least]


def _within_bounds(problem: Problem, authority: Scores, idle: _Derivatives) -> Scores:
    """Lower each user's authority until the typical control that it would get alone is allowed."""
    if problem.bounds is None:
        return authority
    lowest, highest = map(np.asarray, problem.bounds)
    room = np.maximum(np.where(idle.push > 0, -lowest, highest), 0)
    costate = np.sqrt(np.maximum(2 * idle.slope / float(problem.horizon), 1e-60))
    with np.errstate(divide="ignore"):
        return np.minimum(authority, 1 / np.maximum(costate / room - idle.curvature, 0))


@eqx.filter_jit
def _degrees(problem: Problem) -> Float[Array, "2 users"]:
    """How many users each one affects, and is affected by. New links count by their weight."""
    network = problem.model.linear_dynamics(0.0, problem.horizon, 4).network(problem.horizon)
    if isinstance(network, Network):
        network = network.with_weights(network.weights != 0)
    ones = jnp.ones(problem.users)
    return jnp.abs(jnp.stack([network.transposed(ones), network @ ones]))


@eqx.filter_jit
def _derivatives(
    problem: Problem, authority: Vector, nodes: int
) -> tuple[Float[Array, ""], Vector, Vector, Vector]:
    centred = centre_problem(problem, 0.0, nodes)

    def value(authority: Vector, push: Vector) -> tuple[Array, Array]:
        pushed = centred._replace(authority=authority, pull=lambda t: centred.pull(t) + push)
        found = solve_sparse(pushed, nodes)[0]
        return found.value, found.status

    (cost, status), (slope, push) = jax.value_and_grad(value, (0, 1), has_aux=True)(
        authority, jnp.zeros_like(authority)
    )
    solved = (status == Status.SOLVED) & (centred.status == Status.SOLVED) & jnp.isfinite(cost)
    return (
        jnp.where(solved, cost, jnp.inf),
        -slope,
        push,
        _curvature(as_one_scale(centred), authority),
    )


def _curvature(problem: Centred, authority: Vector) -> Vector:
    """h for a steady control: its squared effect on each user a few hops on, who may resist it."""
    middle = problem.end / 2
    network, slope = problem.network(middle), problem.terms(middle).slope
    own = jnp.asarray(slope) * network.diagonal()
    memory = 1 / (jnp.maximum(problem.decay - own, 0) + 1.5 / problem.end) ** 2
    direct = problem.cost(middle).curvature * (problem.running + problem.terminal / problem.end)

    def hop(_: Array, h: Vector) -> Vector:
        passed_on = h / (1 + authority * h)
        return memory * (direct + slope**2 * network.spread(passed_on) - own**2 * passed_on)

    return jax.lax.fori_loop(0, _HOPS, hop, memory * direct)
