"""The same policies in many problems of one form."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.threads import in_threads
from jsdectrl.simulation.event_driven.posts import MOST_POSTS
from jsdectrl.simulation.event_driven.route import EventDriven
from jsdectrl.simulation.on_grid import OnGrid

Simulator = OnGrid | EventDriven

# A post's touch of a user takes about as long as this many users' steps on the grid.
_STEPS_IN_A_TOUCH = 6
# With so few touches on a path, all paths take less time than compiling the grid.
_FEW_TOUCHES = 20_000
# With fewer posts in all paths, only the grid can tell whether the missing ones matter.
_FEWEST_POSTS = 100


def work_on_grid(problem: Problem, steps: int) -> int:
    """For one path: users × steps × time scales."""
    activity = problem.model.describe().activity
    return problem.users * steps * (1 + len(activity.further or ()) if activity else 1)


def event_driven(
    problem: Problem, policies: Mapping[str, Policy], steps: int, paths: tuple[int, int]
) -> EventDriven | None:
    """That simulator, if it beats a grid of these steps, for the fewest to the most paths."""
    found = EventDriven.of(problem, policies)
    most_work = max(work_on_grid(problem, steps) / _STEPS_IN_A_TOUCH, _FEW_TOUCHES)
    if found is None or found.work > most_work or 4 * found.posts * paths[0] > MOST_POSTS:
        return None
    return found if found.exact or found.posts * paths[1] >= _FEWEST_POSTS else None


def path_costs(
    simulator: Simulator, problems: Sequence[Problem], key: PRNGKeyArray, paths: int
) -> dict[str, Float[np.ndarray, "problems paths"]]:
    """Each policy's cost on each path of each problem."""

    def costs(number: int) -> dict[str, np.ndarray]:
        # Noise that the problems cannot share must be independent, or it would shift them all.
        own = key if simulator.shares_noise else jax.random.fold_in(key, number)
        outcomes = simulator.run(problems[number], own, paths)
        return {name: outcome.cost for name, outcome in outcomes.items()}

    # The first alone, so that any compiling is done once.
    found = [costs(0), *in_threads(costs, range(1, len(problems)))]
    return {name: np.array([row[name] for row in found]) for name in found[0]}
