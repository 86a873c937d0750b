"""Carry the doubt about a fit to the costs that `guide` reports."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jsdectrl.learning.posterior.draws import LEAST_DRAWS, Intervals, Posterior
from jsdectrl.learning.trials.estimates import Interval
from jsdectrl.model.problem import Problem
from jsdectrl.simulation.ensemble import Simulator, path_costs, work_on_grid
from jsdectrl.simulation.on_grid import OnGrid
from jsdectrl.simulation.resolution import choose_resolution
from jsdectrl.workflows.study import SMALL_WORK, Study

Costs = Float[np.ndarray, "problems paths"]

# With these counts, the ends of a 90% interval are draws themselves.
_DRAWS = 99, 39, LEAST_DRAWS
# For all draws and one policy: in users × steps × paths, in touches of a user, and in posts.
_WORK_ON_GRID, _TOUCHES, _WORK_OF_DRAWING = 4e7, 5e6, 1e6
_FEW_PATHS, _MOST_PATHS, _MOST_ROUNDS = 8, 32, 4
_AIMED_ERROR = 0.07
_MOST_ERROR = 0.1
"""The Monte Carlo standard error that is allowed, as a share of an interval's width."""


def draws_for(problem: Problem, posts: int) -> int:
    """How many models to draw from a fit to so many posts."""
    paths = _WORK_ON_GRID / work_on_grid(problem, choose_resolution(problem).steps)
    most = min(paths / _FEW_PATHS, _WORK_OF_DRAWING / posts)
    return next((count for count in _DRAWS if count <= most), LEAST_DRAWS)


def cost_intervals(
    problem: Problem, study: Study, posterior: Posterior, key: PRNGKeyArray
) -> dict[str, Any]:
    """The study's `policies` with their intervals, the saving, and how sure those are."""
    results, problems, studied = study.results, posterior.problems(problem), study.results["policy"]
    simulator, paths = _for_draws(problem, study.simulator, len(problems))
    fitted = _with_saving({name: outcome.cost for name, outcome in study.outcomes.items()}, studied)
    rounds: list[dict[str, Costs]] = []
    while True:
        found = path_costs(simulator, problems, jax.random.fold_in(key, len(rounds)), paths)
        rounds.append(_with_saving(found, studied))
        draws, own, shared = {}, 0.0, 0.0
        for name, reference in fitted.items():
            costs = np.hstack([one[name] for one in rounds])
            if simulator.shares_noise:  # The fit's own paths are a control variate.
                costs = costs - costs[0] + reference.mean()
            draws[name] = costs[1:].mean(axis=1) / problem.users
            width = np.ptp(Intervals.of(draws[name])[1:]) * problem.users or np.inf
            own = max(own, _stderr(costs[1:]) / width)
            shared = max(shared, simulator.shares_noise * _stderr(reference) / width)
        error = float(np.hypot(own, shared))
        if own <= _AIMED_ERROR or len(rounds) == _MOST_ROUNDS:
            break
        if not isinstance(simulator, OnGrid):  # Whose width is compiled.
            paths *= int(np.clip((own / _AIMED_ERROR) ** 2, 1, _MOST_ROUNDS))
    is_share = results["problem"]["objective"] == "track" and (draws["idle"] > 0).all()
    estimates = {name: _estimate(costs) for name, costs in draws.items()}
    return {
        "policies": {
            name: row
            | {"mean": (own := estimates[name])["mean"], "interval": [own["low"], own["high"]]}
            for name, row in results["policies"].items()
        },
        "saving": estimates[""],
        "saving_share": _estimate(draws[""] / draws["idle"]) if is_share else None,
        "draws": len(posterior),
        "monte_carlo_error": error,
        "warnings": results["warnings"] + [_noisy(error)] * (error > _MOST_ERROR),
    }


def _for_draws(problem: Problem, simulator: Simulator, count: int) -> tuple[Simulator, int]:
    """The simulator, and the paths of one round."""

    def clipped(paths: float) -> int:
        return 2 ** int(np.log2(np.clip(paths / count, 2, _MOST_PATHS)))

    if not isinstance(simulator, OnGrid):
        return simulator.rough(), clipped(_TOUCHES / (simulator.work + 1))
    if (work := work_on_grid(problem, simulator.steps)) <= SMALL_WORK:
        return simulator, simulator.width
    return simulator.unrecorded(paths := clipped(_WORK_ON_GRID / work)), paths


def _with_saving(costs: Mapping[str, np.ndarray], studied: str) -> dict[str, np.ndarray]:
    """The saving goes under the empty name, which no method has."""
    return {**costs, "": costs["idle"] - costs[studied]}


def _stderr(costs: np.ndarray) -> float:
    """That of a mean over paths, as a root mean square over any problems."""
    return float(np.sqrt(np.mean(np.var(costs, axis=-1, ddof=1)) / costs.shape[-1]))


def _noisy(error: float) -> str:
    return (
        f"The Monte Carlo error of a cost is {error:.0%} of the width of its interval, so the "
        "interval's ends are rough. More --paths may help."
    )


def _estimate(draws: ArrayLike) -> Interval:
    mean, low, high = map(float, Intervals.of(draws))
    return Interval(mean=mean, low=low, high=high)
