"""How finely to step, from the rates of a problem."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from jsdectrl.errors import AccuracyWarning, InputError
from jsdectrl.model.checks import as_count, check_choice, concrete
from jsdectrl.model.objectives import QuadraticObjective
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Pace

# Few sizes, so that problems that differ a little share their compiled code.
_STEP_COUNTS = sorted(base * 2**k for base in (100, 150) for k in range(8))
_DECAY_IN_A_STEP = 0.2
_GAIN_IN_A_STEP = 1.1
_TURN_IN_A_STEP = 0.3
_POSTPONED_CHILDREN = 0.05
_MOST_GENERATIONS = 16


class Resolution(NamedTuple):
    """The static shape of a rollout."""

    steps: int
    generations: int
    euler: bool


def choose_resolution(
    problem: Problem, steps: int | None = None, scheme: str = "midpoint"
) -> Resolution:
    """Fill in what the caller left open. Rates that `jit` or `vmap` hides are not counted."""
    check_choice("scheme", scheme, ("midpoint", "euler"))
    horizon = problem.visible_horizon
    pace = Pace() if horizon is None else problem.model.pace(horizon)
    steps = _default_steps(problem, pace) if steps is None else as_count("steps", steps)
    decays = pace.burst_decay * (horizon or 0.0) / steps
    if scheme == "midpoint":
        return Resolution(steps, _generations(decays, pace.branching), euler=False)
    if decays > 1.001 and pace.branching > 0:
        raise InputError(
            f"The activity decays {decays:.3g} times in one Euler step, which makes its intensity "
            f'negative. Take {math.ceil(decays * steps):,} steps or more, or scheme="midpoint".'
        )
    return Resolution(steps, 1, euler=True)


def _default_steps(problem: Problem, pace: Pace) -> int:
    horizon = problem.visible_horizon or 0.0
    rate = max(pace.rate / _DECAY_IN_A_STEP, _gain(problem) / _GAIN_IN_A_STEP)
    needed = max(horizon * rate, problem.turns / _TURN_IN_A_STEP)
    if needed > 2 * _STEP_COUNTS[-1]:
        warnings.warn(
            f"The horizon is so long beside the problem's rates that it needs about {needed:,.0f} "
            f"steps; {_STEP_COUNTS[-1]:,} are taken, and costs may be biased. Shorten the horizon, "
            "or pass steps.",
            AccuracyWarning,
            stacklevel=4,
        )
    return next((count for count in _STEP_COUNTS if count >= needed), _STEP_COUNTS[-1])


def _gain(problem: Problem) -> float:
    """The optimal feedback's rate. The flow bears any, but a kick's mean should not be seen."""
    objective = problem.objective
    if not isinstance(objective, QuadraticObjective):
        return 0.0
    parts = objective.running, objective.curvature, objective.rho, objective.control_weights
    running, curvature, rho, factors = map(concrete, parts)
    if running is None or curvature is None or rho is None or factors is None:
        return 0.0
    return float(np.sqrt(np.max(running * curvature / (rho * factors))))


def _generations(decays: float, branching: float) -> int:
    """Enough that few children are postponed by a step."""
    within = branching * (1 + math.expm1(-decays) / decays) if decays > 0 else 0.0
    enough = (
        count
        for count in (1, 2, 3, 4, 6, 8, 12)
        if within**count <= _POSTPONED_CHILDREN * (1 - within)
    )
    return next(enough, _MOST_GENERATIONS)
