"""How finely to step: a first guess from the problem's rates, refined until the error is small."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_count, check_choice, concrete
from jsdectrl.model.hawkes.drift import without_rhythm
from jsdectrl.model.objectives import QuadraticObjective
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Pace
from jsdectrl.model.schedule import corner_count
from jsdectrl.numerics.compiling import adjustable_jit
from jsdectrl.numerics.host import is_traced
from jsdectrl.numerics.loops import batch_max, without_derivative
from jsdectrl.numerics.memory import remembering_last
from jsdectrl.simulation.grid import Grid, steps_needed
from jsdectrl.simulation.result import TOLERANCE
from jsdectrl.simulation.step_error import Costs, difference, mean_field_costs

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
_HIDDEN_CORNERS = 2**14
# Not a half, so that no cycle is sampled at the same phase by both grids of a pair.
_COARSER = 0.53
_FEW_STEPS, _MANY_USERS = 100, 200


class Resolution(NamedTuple):
    """The steps of a rollout.

    Attributes:
        steps: The number of even intervals at which results are reported.
        euler: Whether the scheme is Euler's.
        given: Whether the caller chose the steps, which are then not refined.
        corners: At least the number of the schedules' corners, each of which ends a step too.
        refinement: Into how many steps a graded grid divides each interval, or 0 for no grading.
        limit: As in `Grid`.
        error: The estimated step error as a share of the cost, or NaN if it is not known.
        expected: As in `Costs`, or NaN.
    """

    steps: int
    euler: bool = False
    given: bool = False
    corners: int = 0
    refinement: Int[Array, ""] | int = 0
    limit: int = 0
    error: Float[Array, ""] | float = math.nan
    expected: Float[Array, "2"] | tuple[float, float] = (math.nan, math.nan)

    @classmethod
    def of(cls, steps: int, given: bool, corners: int) -> "Resolution":
        """Even steps of the midpoint scheme, and the corners."""
        return cls(steps, False, given, corners, limit=corners and steps_needed(steps, corners))

    @property
    def grid(self) -> Grid:
        """Where the steps fall."""
        return Grid(self.steps * jnp.maximum(self.refinement, 1), self.refinement > 0, self.limit)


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
    corners = corner_count(problem.varying, horizon)
    corners = _HIDDEN_CORNERS if corners is None else corners and 2 ** math.ceil(math.log2(corners))
    if scheme == "midpoint":
        return Resolution.of(count, steps is not None, corners)
    decays = pace.burst_decay * (horizon or 0.0) / count
    if decays > 1.001 and pace.branching > 0:
        raise InputError(
            f"The activity decays {decays:.3g} times in one Euler step, which makes its intensity "
            f'negative. Take {math.ceil(decays * count):,} steps or more, or scheme="midpoint".'
        )
    return Resolution(count, euler=True, given=True, corners=corners)


def refined(problem: Problem, policy: Policy, resolution: Resolution) -> Resolution:
    """The resolution with its error under this policy, and finer if that is too large.

    Under `vmap` the whole batch takes the steps that its hardest member needs, and so keeps its
    common random numbers.
    """
    steps, euler, given, corners = resolution[:4]
    most = min(max(_MOST_WORK // problem.users, _STEP_COUNTS[-1]), _MOST_STEPS)
    most = 0 if given else max(most // steps, 1)
    limit = steps_needed(steps * max(most, 1), corners)
    refinement, error, expected = _remembered(
        problem, policy, steps, euler, resolution.refinement, most, limit
    )
    seen = 0 if given else concrete(refinement)
    if seen is None or seen > 0:
        resolution = resolution._replace(refinement=refinement, limit=limit)
    return resolution._replace(error=error, expected=expected)


@remembering_last
def _remembered(
    problem: Problem, policy: Policy, steps: int, euler: bool, first: ArrayLike, *limits: int
) -> tuple:
    """The search has no noise, so one serves all the keys with which a policy is simulated."""
    start: Any = first if is_traced(first) else np.asarray(first, jnp.result_type(int))
    return _search(problem, policy, steps, euler, start, *limits)


class _Search(NamedTuple):
    """One flat loop, as XLA takes long over nested ones. Each pass runs one grid of a pair."""

    trial: Int[Array, ""]
    divisor: Int[Array, ""]
    """With many users, a pair is first run with a quarter of the steps."""
    is_second: Bool[Array, ""]
    costs: Costs
    best: Int[Array, ""]
    error: Float[Array, ""]
    done: Bool[Array, ""]


@adjustable_jit
def _search(
    problem: Problem,
    policy: Policy,
    steps: int,
    euler: bool,
    first: Int[Array, ""],
    most: int,
    limit: int,
) -> tuple[Int[Array, ""], Float[Array, ""], Float[Array, "2"]]:
    """The least refinement that is tolerable, or else the finest, its error, and `expected`."""
    costs_on = partial(mean_field_costs, problem, policy.without_planning())
    quarter = 4 if problem.users >= _MANY_USERS and steps >= _FEW_STEPS else 1

    def attempt(search: _Search) -> _Search:
        count = steps * jnp.maximum(search.trial, 1)
        own, few = count // search.divisor, count < _FEW_STEPS
        other = jnp.where(few, 2 * own + 3, _COARSER * own).astype(int)
        # The other grid is graded, or a boundary layer that both miss would not show.
        graded = search.is_second | (search.trial > 0)
        costs = costs_on(Grid(jnp.where(search.is_second, other, own), graded, limit), False)
        error = difference(search.costs, costs, jnp.where(few, 2, 1) / search.divisor)
        worst = batch_max(jnp.where(jnp.isfinite(error), error, jnp.inf))
        cheap = count <= min(_CHEAP_WORK // problem.users, _STEP_COUNTS[-1])
        excess = worst / jnp.where(cheap, _TIGHT_TOLERANCE, TOLERANCE)
        judged = search.is_second & ((search.divisor == 1) | (worst <= _TIGHT_TOLERANCE))
        # The scheme is of second order. Grading alone comes first, as it may be all that is needed.
        factor = 2 ** jnp.clip(jnp.ceil(jnp.log2(excess) / 2), 1, 3).astype(int)
        following = jnp.where(search.trial == 0, 1, jnp.minimum(search.trial * factor, most))
        # A grid replaces an earlier one if it gave an estimate, and if it is dear, a better one.
        worth = cheap | (excess <= 1) | ~(worst > batch_max(search.error) / 2)
        better = judged & ((jnp.isfinite(worst) & worth) | (search.trial == first))
        return _Search(
            jnp.where(judged, following, search.trial),
            jnp.where(search.is_second, 1, search.divisor),
            ~search.is_second,
            costs,
            jnp.where(better, search.trial, search.best),
            jnp.where(better, error, search.error),
            judged & ((excess <= 1) | (search.trial >= most)),
        )

    def search() -> tuple[Array, Array, Array]:
        if euler:
            finer = costs_on(Grid(2 * steps + 3, True, limit), False)
            return first, difference(costs_on(Grid(steps), True), finer, 2.0), finer.expected
        none, no = Costs(jnp.zeros((3, 3)), jnp.zeros(()), jnp.zeros(())), jnp.array(False)
        start = _Search(first, jnp.array(quarter), no, none, first, jnp.array(jnp.nan), no)
        found = jax.lax.while_loop(lambda search: ~search.done, attempt, start)
        return found.best, found.error, found.costs.expected

    return without_derivative(search)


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
