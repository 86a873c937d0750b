"""Compute the idle and the best cost of each task that has none yet.

    python -m jsdectrl.tasks.references

The costs are stored, so that a released task's scores never move. The tests compute them again.
"""

import json
from typing import Any

import jax
import numpy as np

from jsdectrl.control.policies.filtering import FilterPolicy
from jsdectrl.control.solution import Solution
from jsdectrl.control.solve import hjb_policy, solve
from jsdectrl.control.training.descent import train
from jsdectrl.control.training.neural_policy import NeuralPolicy
from jsdectrl.errors import InputError
from jsdectrl.io.atomic import write_atomically
from jsdectrl.model.policy import PolicyLike
from jsdectrl.model.problem import Problem
from jsdectrl.simulation.environment import Environment
from jsdectrl.simulation.simulate import simulate
from jsdectrl.tasks.problems import TASKS
from jsdectrl.tasks.task import REFERENCES, default_paths

_MOST_DENSE_USERS, _MOST_RECORDED, _PATHS_FACTOR, _ITERATIONS = 1000, 200, 16, 600


def optimum(problem: Problem) -> Solution:
    """The sparse solver is exact for the tasks that are too large for the dense one."""
    return solve(problem, "dense" if problem.users <= _MOST_DENSE_USERS else "sparse")


def reference(name: str) -> dict[str, Any]:
    """What `Task` holds of this one."""
    definition, key = TASKS[name], jax.random.key(0)
    problem = definition.build()

    def cost(policy: PolicyLike) -> tuple[float, float]:
        result = simulate(problem, policy, key=key, paths=_PATHS_FACTOR * default_paths(problem))
        return float(result.cost.mean()), float(np.hypot(result.stderr, result.step_error))

    idle, idle_error = cost(None)
    if definition.relaxed is None:
        solution = optimum(problem)
        policy, best, best_error = solution.policy, float(solution.value), solution.value_error
        bound = best
    else:
        policy, easier = _best_known(problem, definition.observe), definition.relaxed(problem)
        best, best_error = cost(policy)
        bound = 0.0 if easier is None else float(optimum(easier).value)
    recorded = np.arange(min(problem.users, _MOST_RECORDED))
    controls = simulate(problem, policy, key=key, paths=8, record=recorded).controls
    return {
        "idle": idle,
        "best": best,
        "exact": definition.relaxed is None,
        "lower_bound": bound,
        "largest_control": float(f"{1.1 * np.abs(np.asarray(controls)).max():.2g}"),
        "errors": [idle_error, float(np.asarray(best_error))],
        "substeps": Environment(problem).substeps,
    }


def _best_known(problem: Problem, observe: str) -> PolicyLike:
    """The filter where only posts are seen, and else a network trained on any HJB policy."""
    if observe == "posts":
        return FilterPolicy(problem)
    try:
        start = hjb_policy(problem)
    except InputError:
        start = None
    key = jax.random.key(1)
    first = NeuralPolicy(problem, key=key)
    return train(problem, first, key=key, warm_start=start, iterations=_ITERATIONS).policy


if __name__ == "__main__":
    known = json.loads(REFERENCES.read_text("utf-8")) if REFERENCES.exists() else {}
    for missing in [name for name in TASKS if name not in known]:
        known[missing] = reference(missing)
        write_atomically(REFERENCES, json.dumps(known, indent=1) + "\n")
        print(missing, known[missing], flush=True)
