"""How finely to step: a first guess from the problem's rates, refined until the error is small."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_count, check_choice, concrete
from jsdectrl.model.hawkes.drift import without_rhythm
from jsdectrl.model.objectives import QuadraticObjective
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Pace
from jsdectrl.model.schedule import corner_count
from jsdectrl.numerics.compiling import XlaOptions, compiled
from jsdectrl.numerics.host import is_traced, namespace
from jsdectrl.numerics.loops import batch_max, without_derivative
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.threads import in_threads
from jsdectrl.simulation.batches import Batch
from jsdectrl.simulation.grid import Grid, Resolution
from jsdectrl.simulation.result import TOLERANCE
from jsdectrl.simulation.rollout import Scheme, rollout
from jsdectrl.simulation.step_error import MEAN_FIELD_PATHS, Costs, difference

# Few sizes, so that problems that differ a little share their compiled code.
_STEP_COUNTS = sorted(base * 2**k for base in (100, 150) for k in range(8))
_DECAY_IN_A_STEP = 0.2
_GAIN_IN_A_STEP = 1.1
_TURN_IN_A_STEP = 0.3

# The step error that is aimed at where steps are cheap.
_TIGHT_TOLERANCE = 0.01
# In users × steps: what is cheap, and what is never passed by more than `_STEP_COUNTS` allows.
_CHEAP_WORK, _MOST_WORK = 2**19, 2**21
_MOST_STEPS = 409_600
# Not a half, so that no cycle is sampled at the same phase by both grids of a pair.
_COARSER = 0.53
_FEW_STEPS, _MANY_USERS = 100, 200


Steps = int | Resolution | None
"""A caller's `steps`, or within the package the resolution that several simulations share."""


def choose_resolution(
    problem: Problem, steps: Steps = None, scheme: str = "midpoint"
) -> Resolution:
    """The caller's steps, or a first guess from the rates that `jit` and `vmap` do not hide."""
    check_choice("scheme", scheme, ("midpoint", "euler"))
    if isinstance(steps, Resolution):
        return steps
    horizon = problem.visible_horizon
    pace = Pace() if horizon is None else problem.model.pace(horizon)
    count = _first_guess(problem, pace) if steps is None else as_count("steps", steps)
    even = corner_count(problem.varying, horizon) == 0
    if scheme == "midpoint":
        bursts = horizon is None or horizon / count > pace.calm_step
        return Resolution(count, False, steps is not None, even, bursts)
    decays = pace.burst_decay * (horizon or 0.0) / count
    if decays > 1.001 and pace.branching > 0:
        raise InputError(
            f"The activity decays {decays:.3g} times in one Euler step, which makes its intensity "
            f'negative. Take {math.ceil(decays * count):,} steps or more, or scheme="midpoint".'
        )
    return Resolution(count, euler=True, given=True)


def refined(
    problem: Problem, policy: Policy, resolution: Resolution, batch: Batch | None = None
) -> Resolution:
    """The resolution with its error under this policy, and finer if that is too large.

    Under `vmap` the whole batch takes the steps that its hardest member needs, and so keeps its
    common random numbers. `batch` is the program of the paths, if it can serve the mean field too.
    """
    steps, euler, given, _, bursts, first = resolution[:6]
    most = min(max(_MOST_WORK // problem.users, _STEP_COUNTS[-1]), _MOST_STEPS)
    most = 0 if given else max(most // steps, 1)
    bounds = _Bounds(problem.users, steps, most)
    first: Any = first if is_traced(first) else np.asarray(first, jnp.result_type(int))
    plain = policy.without_planning()
    if batch is not None and not euler and jax.tree.structure(plain) == jax.tree.structure(policy):

        def of_pair(grids: list[Grid]) -> list[Costs]:
            return in_threads(lambda grid: Costs.of(*batch(grid, None)), grids)

        with np.errstate(all="ignore"):
            found = _search(of_pair, first, bounds)
    else:
        options = XlaOptions.QUICK if problem.users < _MANY_USERS else XlaOptions.WHOLE_MACHINE
        found = compiled(_search_apart, options)(problem, plain, euler, bursts, first, bounds)
    refinement, error, expected = found
    seen = 0 if given else concrete(refinement)
    if seen is None or seen > 0:
        resolution = resolution._replace(refinement=refinement, even=False)
    return resolution._replace(error=error, expected=expected)


class _Bounds(NamedTuple):
    """Of a search: the users, the even steps, and the most parts of each."""

    users: int
    steps: int
    most: int


class _Search(NamedTuple):
    """Each pass runs a pair of grids."""

    trial: Int[Array, ""]
    divisor: Int[Array, ""]
    """With many users, a pair is first run with a quarter of the steps."""
    best: Int[Array, ""]
    error: Float[Array, ""]
    expected: Float[Array, "2"]
    done: Bool[Array, ""]


_Found = tuple[Int[Array, ""], Float[Array, ""], Float[Array, "2"]]


def _search_apart(
    problem: Problem, policy: Policy, euler: bool, bursts: bool, first: Array, bounds: _Bounds
) -> _Found:
    """The search as a program of its own, on no more paths than the mean field has."""

    def costs_on(grid: Grid, euler: bool = False) -> Costs:
        # All paths have one number, so that what a model draws at the start is the same on each.
        noise = Noise.from_words(jnp.zeros(2, jnp.uint32), jnp.zeros(MEAN_FIELD_PATHS, int))
        scheme = Scheme(bounds.steps if grid.even else 1, euler, bursts)
        return Costs.of(*rollout(problem, policy, noise, grid, scheme, mean_field=True))

    def of_pair(grids: list[Grid]) -> list[Costs]:
        stacked = jax.tree.map(lambda *pair: jnp.array(pair), *(grid[:2] for grid in grids))
        both = jax.lax.map(lambda parts: costs_on(Grid(*parts)), stacked)
        return [jax.tree.map(operator.itemgetter(k), both) for k in (0, 1)]

    def of_euler() -> _Found:
        finer = costs_on(Grid(2 * bounds.steps + 3, True))
        own = costs_on(Grid(bounds.steps, even=True), euler=True)
        return first, difference(own, finer, 2.0), finer.expected

    return without_derivative(
        of_euler if euler else lambda: _search(of_pair, first, bounds, problem.is_invalid)
    )


def _search(
    of_pair: Callable[[list[Grid]], list[Costs]],
    first: Int[Array, ""],
    bounds: _Bounds,
    invalid: Any = False,
) -> _Found:
    """The least refinement that is tolerable, or else the finest, its error, and `expected`."""
    xp, (users, steps, most) = namespace(first), bounds
    worst_of = batch_max if xp is jnp else np.asarray

    def attempt(search: _Search) -> _Search:
        count = steps * xp.maximum(search.trial, 1)
        own, few = count // search.divisor, count < _FEW_STEPS
        other = xp.where(few, 2 * own + 3, _COARSER * own).astype(int)
        # The other grid is graded, or a boundary layer that both miss would not show.
        costs = of_pair([Grid(own, search.trial > 0), Grid(other, True)])
        error = difference(*costs, xp.where(few, 2, 1) / search.divisor)  # pyright: ignore
        error = xp.where(invalid, 0, error)  # It must not hold up the rest of a batch.
        worst = worst_of(xp.where(xp.isfinite(error), error, np.inf))
        cheap = count <= min(_CHEAP_WORK // users, _STEP_COUNTS[-1])
        excess = worst / xp.where(cheap, _TIGHT_TOLERANCE, TOLERANCE)
        judged = (search.divisor == 1) | (worst <= _TIGHT_TOLERANCE)
        # The scheme is of second order. Grading alone comes first, as it may be all that is needed.
        factor = 2 ** xp.clip(xp.ceil(xp.log2(excess) / 2), 1, 3).astype(int)
        following = xp.where(search.trial == 0, 1, xp.minimum(search.trial * factor, most))
        # A grid replaces an earlier one if it gave an estimate, and if it is dear, a better one.
        worth = cheap | (excess <= 1) | ~(worst > worst_of(search.error) / 2)
        better = judged & ((xp.isfinite(worst) & worth) | (search.trial == first))
        return _Search(
            xp.where(judged, following, search.trial),
            xp.array(1),
            xp.where(better, search.trial, search.best),
            xp.where(better, error, search.error),
            costs[1].expected,
            judged & ((excess <= 1) | (search.trial >= most)),
        )

    quarter = xp.array(4 if users >= _MANY_USERS and steps >= _FEW_STEPS else 1)
    found = _Search(first, quarter, first, xp.array(np.nan), xp.zeros(2), xp.array(False))
    if xp is jnp:
        found = jax.lax.while_loop(lambda search: ~search.done, attempt, found)
    while xp is np and not found.done:
        found = attempt(found)
    return found.best, found.error, found.expected


def _first_guess(problem: Problem, pace: Pace) -> int:
    horizon = problem.visible_horizon or 0.0
    rate = max(pace.rate / _DECAY_IN_A_STEP, _gain(problem) / _GAIN_IN_A_STEP)
    # Opinions meet a rhythm only through the posts of a step, whose number is exact.
    turns = (without_rhythm(problem) if problem.model.describe().opinion else problem).turns
    needed = min(max(horizon * rate, turns / _TURN_IN_A_STEP), _MOST_WORK / problem.users)
    return next((count for count in _STEP_COUNTS if count >= needed), _STEP_COUNTS[-1])


def _gain(problem: Problem) -> float:
    """The rate of the optimal feedback, far from the horizon."""
    objective = problem.objective
    if not isinstance(objective, QuadraticObjective):
        return 0.0
    parts = objective.running, objective.curvature, objective.rho, objective.control_weights
    running, curvature, rho, factors = map(concrete, parts)
    if running is None or curvature is None or rho is None or factors is None:
        return 0.0
    return float(np.sqrt(np.max(running * curvature / (rho * factors))))
