"""Carry the doubt about a fit to the costs that `guide` reports."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jsdectrl.learning.posterior.draws import LEAST_DRAWS, Intervals
from jsdectrl.learning.trials.estimates import Interval
from jsdectrl.model.problem import Problem
from jsdectrl.progress import Progress
from jsdectrl.workflows.forecast import Forecast
from jsdectrl.workflows.study import Study, work_of_a_path

# With these counts, the ends of a 90% interval are draws themselves.
_DRAWS = 99, 39, LEAST_DRAWS
# In users × steps × paths for one policy, and in posts × draws.
_WORK_OF_SIMULATING, _WORK_OF_DRAWING = 4e7, 1e6
_FEW_PATHS, _MOST_PATHS = 8, 32


def cost_intervals(
    problem: Problem, study: Study, forecast: Forecast, key: PRNGKeyArray, progress: Progress
) -> dict[str, Any]:
    """The study's `policies` with their intervals, the saving, and the number of draws."""
    results, of_opinions = study.results, problem.model.describe().opinion is not None
    paths = _WORK_OF_SIMULATING / work_of_a_path(problem, results["steps"])
    most = min(paths / _FEW_PATHS, _WORK_OF_DRAWING / len(forecast.fitted.events))
    count = next((count for count in _DRAWS if count <= most), LEAST_DRAWS)
    draw_key, noise_key = jax.random.split(key)
    posterior = forecast.draw(count, key=draw_key, opinions=of_opinions, progress=progress)
    progress("Simulating the drawn models", 0, 0)
    costs = posterior.costs(
        problem,
        study.policies,
        key=noise_key,
        paths=2 ** int(np.log2(np.clip(paths / count, 1, _MOST_PATHS))),
        fitted_costs={name: row["cost"] for name, row in results["policies"].items()},
    )
    saving = costs["idle"] - costs[results["policy"]]
    is_share = results["problem"]["objective"] == "track" and (costs["idle"] > 0).all()
    return {
        "policies": {
            name: row | {"interval": [float(end) for end in Intervals.of(costs[name])[1:]]}
            for name, row in results["policies"].items()
        },
        "saving": _estimate(saving),
        "saving_share": _estimate(saving / costs["idle"]) if is_share else None,
        "draws": count,
    }


def _estimate(draws: ArrayLike) -> Interval:
    mean, low, high = map(float, Intervals.of(draws))
    return Interval(mean=mean, low=low, high=high)
