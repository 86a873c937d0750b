"""From a goal and a fit to a problem, with defaults in the log's own units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jsdectrl.control.campaigns.budget import meet_budget
from jsdectrl.control.campaigns.selection import choose_users
from jsdectrl.errors import InputError
from jsdectrl.io.durations import parse_duration
from jsdectrl.io.notes import Notes
from jsdectrl.io.user_tables import read_mask, read_weights
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.growth import grow
from jsdectrl.model.log import Log
from jsdectrl.model.objectives import Maximize, Track
from jsdectrl.model.problem import Problem
from jsdectrl.progress import Progress
from jsdectrl.report.text import number
from jsdectrl.workflows.goal import Goal

_MOST_TIME_CONSTANTS = 20


@dataclass(frozen=True)
class ResolvedGoal:
    """A goal's durations in model time and its files by user, checked before the long fit."""

    state: Literal["opinion", "activity"]
    horizon: float | None
    interval: float | None
    weights: dict[str, Float[np.ndarray, " users"]]
    controlled: Bool[np.ndarray, " users"] | None
    warnings: list[str]


def resolve_goal(goal: Goal, log: Log | Fitted) -> ResolvedGoal:
    """Read the goal's durations on the log's clock, and its files under the log's ids."""
    marks, window, notes = log.events.marks, log.events.horizon - log.events.start, Notes()
    if marks is None and goal.state == "opinion":
        raise InputError(
            "No post in the log has an opinion. Name their column with --opinion or --text, or "
            "leave out --state to guide the activity."
        )
    state = "activity" if marks is None or goal.state == "activity" else "opinion"
    if state == "activity" and (goal.target or 0) < 0:
        raise InputError(
            f"--target is {goal.target:g}, but what is guided is the rate of posts. Give 0 or "
            "more, or name a column of opinions with --opinion."
        )
    if goal.growth == "links" and log.addressees is None:
        raise InputError("--growth links needs who addresses whom. Name that column with --to.")
    if goal.growth == "births" and len(np.unique(log.events.users)) == len(log.ids):
        raise InputError(
            "Every user has posted, so nobody is left for --growth births. List the users who are "
            "still to come in --network."
        )
    horizon = None if goal.horizon is None else parse_duration(goal.horizon, log.clock)
    interval = None if goal.every is None else parse_duration(goal.every, log.clock)
    weights = {} if goal.weights is None else read_weights(goal.weights, log.ids, notes)
    controlled = None if goal.controlled is None else read_mask(goal.controlled, log.ids, notes)
    reach = len(log.ids) if controlled is None else int(controlled.sum())
    if goal.best is not None and goal.best > reach:
        raise InputError(f"--best is {goal.best}, but {reach:,} can be nudged. Choose fewer.")

    if horizon is not None and horizon > window:
        notes.warnings.append(
            f"The horizon is {number(horizon / window)} times as long as the log, so the costs "
            "rest on the model far beyond what was seen. A shorter --horizon is surer."
        )
    if state == "opinion" and marks is not None and goal.target is not None:
        lowest, highest = np.nanmin(marks), np.nanmax(marks)
        if not lowest <= goal.target <= highest:
            notes.warnings.append(
                f"The target lies outside the log's opinions, which run from {lowest:g} to "
                f"{highest:g}. The model knows no limit to an opinion, but people may."
            )
    return ResolvedGoal(state, horizon, interval, weights, controlled, notes.warnings)


def build_problem(
    goal: Goal, resolved: ResolvedGoal, fitted: Fitted, *, key: PRNGKeyArray, progress: Progress
) -> Problem:
    """The problem that starts where the log ends."""
    horizon, rho, terminal = _default_scales(goal, resolved, fitted)
    prices = goal.rho or rho, 1.0, terminal if goal.terminal is None else goal.terminal
    objective = Maximize(*prices, **resolved.weights)
    if goal.target is not None:
        objective = Track(goal.target, *prices, **resolved.weights)
    problem = fitted.problem(
        objective,
        horizon,
        guide=resolved.state,
        controlled=resolved.controlled,
        bounds=None if goal.bounds == (None, None) else goal.bounds,
    )
    if goal.growth is not None:
        problem = grow(problem, fitted, goal.growth)
    if goal.best is not None:
        chosen = choose_users(problem, goal.best, progress=progress)
        parts = problem.model, problem.objective, problem.x0, problem.horizon
        problem = Problem(*parts, chosen, bounds=problem.bounds)
    if goal.budget is not None:
        problem = meet_budget(problem, goal.budget, key=key, progress=progress)
    return problem


def _default_scales(
    goal: Goal, resolved: ResolvedGoal, fitted: Fitted
) -> tuple[float, float, float]:
    """A default horizon, and a ρ and a w_T that give the same policy in any units.

    An uncontrolled state reverts to its mean at the rate `reversion`. Tracking then closes about
    four fifths of the gap to the target, and maximising raises the state by its usual `size`.
    """
    events, window = fitted.events, fitted.events.horizon - fitted.events.start
    if resolved.state == "opinion" and fitted.opinion is not None and events.marks is not None:
        reversion = slowest = float(fitted.opinion.decay)
        size = float(np.nanstd(events.marks)) or 1.0
    else:
        kernel, users = fitted.activity.kernel.to_numpy(), len(fitted.ids)
        damping = 1 - min(float(kernel.offspring(np.ones(users)).mean()), fitted.branching_ratio)
        rates = [float(scale.decay) * damping for scale in kernel.scales]
        reversion, slowest = rates[0], min(rates)
        size = len(events) / users / window
    horizon = resolved.horizon or _rounded(min(window / 10, _MOST_TIME_CONSTANTS / slowest), 1)
    response = 1 / (2 * reversion + 5 / horizon)
    rho = response**2 if goal.target is not None else 1 / (size * (reversion + 1 / horizon) ** 2)
    return horizon, _rounded(rho, 2), _rounded(response, 2)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
