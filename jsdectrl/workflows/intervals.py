"""Carry the doubt about a fit to the costs that `guide` reports."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jsdectrl.baselines.searched import without_curve
from jsdectrl.learning.posterior.draws import LEAST_DRAWS, Intervals, Posterior
from jsdectrl.learning.trials.estimates import Interval
from jsdectrl.model.problem import Problem
from jsdectrl.simulation.ensemble import SMALL_WORK, path_costs, path_work
from jsdectrl.simulation.resolution import choose_resolution
from jsdectrl.simulation.simulate import first_plan, recorded_users
from jsdectrl.workflows.study import Study

Costs = Float[np.ndarray, "problems paths"]

# With these counts, the ends of a 90% interval are draws themselves.
_DRAWS = 99, 39, LEAST_DRAWS
# For all draws and one policy: in `path_work` × paths, and in posts.
_WORK, _WORK_OF_DRAWING = 4e7, 1e6
_FEW_PATHS, _PATHS_BY_EVENTS, _MOST_PATHS, _MOST_ROUNDS = 8, 16, 32, 4
_AIMED_ERROR = 0.07
_MOST_ERROR = 0.1
"""The Monte Carlo standard error that is allowed, as a share of an interval's width."""


def draws_for(problem: Problem, posts: int) -> int:
    """How many models to draw from a fit to so many posts."""
    paths = _WORK / path_work(problem, choose_resolution(problem))
    most = min(paths / _FEW_PATHS, _WORK_OF_DRAWING / posts)
    return next((count for count in _DRAWS if count <= most), LEAST_DRAWS)


def cost_intervals(
    problem: Problem, study: Study, posterior: Posterior, key: PRNGKeyArray
) -> dict[str, Any]:
    """The study's `policies` with their intervals, the saving, and how sure those are."""
    results, problems, studied = study.results, posterior.problems(problem), study.results["policy"]
    simulations, shares_noise = study.comparison.simulations, study.method == "grid"
    policies = {name: without_curve(own) for name, own in study.comparison.policies.items()}
    plan, paths, recorded = first_plan(problem, study.method), _MOST_PATHS, None
    if study.work <= SMALL_WORK:  # The study's own program then serves.
        recorded = recorded_users(study.record, problem.users, 1)
    elif shares_noise:
        paths = 2 ** int(np.log2(np.clip(_WORK / study.work / len(problems), 2, paths)))
    else:
        paths = _PATHS_BY_EVENTS
    costs = {name: np.asarray(own.cost, np.float64) for name, own in simulations.items()}
    fitted = _with_saving(costs, studied)
    rounds: list[dict[str, Costs]] = []
    while True:
        found = path_costs(
            problems, policies, jax.random.fold_in(key, len(rounds)), paths, plan, recorded
        )
        rounds.append(_with_saving(found, studied))
        draws, own, shared = {}, 0.0, 0.0
        for name, reference in fitted.items():
            costs = np.hstack([one[name] for one in rounds])
            if shares_noise:  # The fit's own paths are a control variate.
                costs = costs - costs[0] + reference.mean()
            draws[name] = costs[1:].mean(axis=1) / problem.users
            width = np.ptp(Intervals.of(draws[name])[1:]) * problem.users or np.inf
            own = max(own, _stderr(costs[1:]) / width)
            shared = max(shared, shares_noise * _stderr(reference) / width)
        error = float(np.hypot(own, shared))
        if own <= _AIMED_ERROR or len(rounds) == _MOST_ROUNDS:
            break
        if not shares_noise:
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
