"""Finite differences: perturb the policy, read the gradient off the costs, and descend."""

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jsdectrl.baselines.family import search_space
from jsdectrl.baselines.searched import Evaluator, Searched, with_tail_average
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.progress import Progress, silent

_ITERATIONS = 20
_PERTURBATION = 0.05
_LEAST_CURVATURE = 0.1
_LONGEST_STEP = 2.0
# Each pair is a multiple of the new direction and one of the last step.
_MOVES = np.array([(2.0**power, kept) for power in range(-5, 3) for kept in (0, 0.25, 0.5, 1)])


def finite_difference(
    problem: Problem,
    *,
    key: PRNGKeyArray,
    feedback: bool = True,
    iterations: int | None = None,
    paths: int | None = None,
    steps: int | None = None,
    progress: Progress = silent,
) -> Searched:
    """Descend along the gradient `(J(θ + δ e_k) − J(θ − δ e_k)) / 2δ`, on common random numbers.

    The method is Kiefer and Wolfowitz's (1952), with each step scaled by its parameter's curvature,
    and with the best of 32 lengths and momenta. The policies searched, the result and the arguments
    are those of `cross_entropy`, and `iterations` counts the steps: by default 20, and down to 5.
    """
    check_problem(problem)
    evaluator = Evaluator(problem, key, paths, steps)
    iterations = evaluator.iterations(iterations, _ITERATIONS)
    family, axes, _ = search_space(problem, feedback)
    point = step = np.zeros(len(axes))
    probes = _PERTURBATION * np.r_[[point], np.eye(len(axes)), -np.eye(len(axes))]
    held, spent = [point], [0]
    for done in range(iterations):
        progress("Finite differences", done, iterations)
        noise = evaluator.next_key()
        costs = evaluator.costs(family, (point + probes) @ axes, noise)
        moves = _MOVES @ np.array([_direction(costs), step])
        tried = evaluator.costs(family, (point + moves) @ axes, noise)
        step = moves[tried.argmin()] * (tried.min() < costs[0])
        point = point + step
        held.append(point)
        spent.append(evaluator.spent)
    found = evaluator.cheapest(family, with_tail_average(held) @ axes, spent)
    progress("Finite differences", iterations, iterations)
    return found


def _direction(costs: Float[np.ndarray, " probes"]) -> Float[np.ndarray, " coordinates"]:
    """Newton's step along each axis, from the costs at the centre and on either side."""
    finite = np.isfinite(costs)
    costs = np.where(finite, costs, costs[finite].max() if finite.any() else 0)
    above, below = np.split(costs[1:] - costs[0], 2)
    slope, curvature = (above - below) / 2, np.abs(above + below)
    if not slope.any():
        return slope
    # Where bounds or noise flatten the cost, its curvature says nothing of the distance.
    curvature = np.maximum(curvature, _LEAST_CURVATURE * np.median(curvature))
    curvature = np.maximum(curvature, np.abs(slope).max() * _PERTURBATION / _LONGEST_STEP)
    return -_PERTURBATION * slope / curvature
