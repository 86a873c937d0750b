"""Cross entropy: sample policies from a normal law, and refit it to the cheapest."""

import numpy as np
from jaxtyping import PRNGKeyArray

from jsdectrl.baselines.family import search_space
from jsdectrl.baselines.searched import Evaluator, Searched, with_tail_average
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.progress import Progress, silent

_ITERATIONS = 30
_POPULATION = 64
_ELITES = 12
_FIRST_DEVIATION = 0.5
_REFIT_SHARE = 0.5


def cross_entropy(
    problem: Problem,
    *,
    key: PRNGKeyArray,
    feedback: bool = True,
    iterations: int | None = None,
    paths: int | None = None,
    steps: int | None = None,
    progress: Progress = silent,
) -> Searched:
    """Draw 64 policies, refit their normal law to the 12 cheapest, and repeat.

    This is the cross-entropy method (Rubinstein, 1999), from no control, over linear policies whose
    few dozen parameters all users share. Its `rollouts` and `costs` are the learning curve.

    Args:
        problem: Any problem, linear or not.
        key: For the draws and for the noise of the rollouts.
        feedback: Whether the control may depend on the state, or on time alone (open loop).
        iterations: The number of populations. By default 30, and down to 8 for large problems.
        paths: For each candidate. By default from 64 for a few users to 1 for thousands.
        steps: The number of time steps, as in `simulate`.
        progress: Called as `progress(stage, done, total)`.
    """
    check_problem(problem)
    evaluator = Evaluator(problem, key, paths, steps)
    iterations = evaluator.iterations(iterations, _ITERATIONS)
    family, axes, spread = search_space(problem, feedback)
    weights = np.log(_ELITES + 0.5) - np.log(np.arange(1, _ELITES + 1))
    weights /= weights.sum()
    mean, variance = np.zeros(len(axes)), (_FIRST_DEVIATION * spread) ** 2
    held, spent = [mean], [0]
    for done in range(iterations):
        progress("Cross entropy", done, iterations)
        draws = np.sqrt(variance) * evaluator.random.standard_normal((_POPULATION // 2, len(axes)))
        draws = np.r_[draws, -draws]
        elites = draws[np.argsort(evaluator.costs(family, (mean + draws) @ axes))[:_ELITES]]
        # Measured from the old mean, the variance cannot collapse while the mean still travels.
        variance += _REFIT_SHARE * (weights @ elites**2 - variance)
        mean = mean + weights @ elites
        held.append(mean)
        spent.append(evaluator.spent)
    found = evaluator.cheapest(family, with_tail_average(held) @ axes, spent)
    progress("Cross entropy", iterations, iterations)
    return found
