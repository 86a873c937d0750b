"""Everything that a report says of one problem: its policy, the costs, and what the policy does."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jsdectrl.baselines.searched import without_curve
from jsdectrl.control.campaigns.effort import effort_curve
from jsdectrl.errors import AccuracyWarning
from jsdectrl.experiments.comparison import compare
from jsdectrl.experiments.provenance import versions
from jsdectrl.model.objectives import Maximize, Track
from jsdectrl.model.policy import Policy, PolicyLike
from jsdectrl.model.problem import Problem
from jsdectrl.progress import Progress, silent
from jsdectrl.report.trajectories import Trajectories, record_trajectories
from jsdectrl.simulation.resolution import Resolution, choose_resolution, refined

_FACTORS_ON_RHO = np.array([0.25, 1, 4, 16])
# Work is counted as users × steps × paths.
_WORK_FOR_A_POLICY = 1e8
_WORK_OF_COMPILING = 2e7
_FEWEST_PATHS, _MOST_PATHS = 8, 256


@dataclass(frozen=True)
class Study:
    """What `study_problem` returns.

    Attributes:
        results: Plain values for `results.json` and the page. Costs are per user.
        policy: The policy that was studied.
        policies: All that were compared, by name.
        trajectories: What the page plots of its trajectories.
    """

    results: dict[str, Any]
    policy: Policy
    policies: dict[str, Policy]
    trajectories: Trajectories


def study_problem(
    problem: Problem,
    policies: Mapping[str, PolicyLike | str],
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    steps: int | None = None,
    ids: tuple[str, ...] | None = None,
    progress: Progress = silent,
) -> Study:
    """Set a policy beside doing nothing and beside other methods.

    Args:
        problem: What to guide.
        policies: As in `compare`. The first is the one studied, and "idle" is added. If the first
            is "hjb", it is also solved at other prices, for the curve of effort against benefit.
        key: The noise.
        paths: The paths for each policy. By default from 256 down to 8, as the problem grows.
        steps: The number of time steps, as in `simulate`.
        ids: The users' names.
        progress: Told of each stage.
    """
    with accuracy_warnings() as inaccurate:
        resolution = choose_resolution(problem, steps)
        work = work_of_a_path(problem, resolution.steps)
        paths = paths or _affordable_paths(work)
        name, methods = next(iter(policies)), {**policies, "idle": "idle"}
        comparison = compare(problem, methods, key=key, paths=paths, steps=steps, progress=progress)
        curve, few = None, int(np.clip(_affordable_paths(work) // 4, 2, 8))
        if policies[name] == "hjb":
            reused = paths if work * paths < _WORK_OF_COMPILING else few
            curve = _effort_rows(problem, key, reused, resolution, progress)
        progress("Recording trajectories", 0, 0)
        bare = {method: without_curve(policy) for method, policy in comparison.policies.items()}
        settled = refined(problem, bare[name], resolution)
        settled = settled._replace(settled=True, expected=(np.nan, np.nan))
        trajectories = record_trajectories(
            problem, comparison.policies[name], key=key, paths=few, resolution=settled, ids=ids
        )
    results = {
        "users": problem.users,
        "problem": _describe(problem),
        "policy": name,
        "policies": comparison.summary(),
        "paths": paths,
        "steps": resolution.steps,
        "mean_state": {
            "start": float(trajectories.idle.mean[0]),
            "idle": float(trajectories.idle.mean[-1]),
            "guided": float(trajectories.guided.mean[-1]),
        },
        "effort_curve": curve,
        "most_nudged": [asdict(nudged) for nudged in trajectories.nudged],
        "warnings": [*inaccurate, *comparison.warnings],
        "versions": versions(),
    }
    return Study(results, comparison.policies[name], bare, trajectories)


def work_of_a_path(problem: Problem, steps: int) -> int:
    """Users × steps × time scales."""
    activity = problem.model.describe().activity
    return problem.users * steps * (len(activity.kernel.scales) if activity else 1)


@contextmanager
def accuracy_warnings() -> Iterator[list[str]]:
    """A list that, once the block has ended, holds each `AccuracyWarning` of it as a sentence."""
    inaccurate: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        yield inaccurate
    inaccurate += dict.fromkeys(str(w.message) for w in caught if w.category is AccuracyWarning)


def _affordable_paths(work: int) -> int:
    paths = np.clip(_WORK_FOR_A_POLICY / work, _FEWEST_PATHS, _MOST_PATHS)
    return 2 ** int(np.log2(paths))


def _effort_rows(
    problem: Problem, key: PRNGKeyArray, paths: int, steps: Resolution, progress: Progress
) -> list[dict[str, float | None]]:
    rhos = float(problem.objective.rho) * _FACTORS_ON_RHO
    curve = effort_curve(problem, rhos, key=key, paths=paths, steps=steps, progress=progress)
    return [
        {
            "rho": float(rho) if np.isfinite(rho) else None,
            "effort": float(effort),
            "state_cost": float(cost) / problem.users,
        }
        for rho, effort, cost in zip(curve.rho, curve.effort, curve.state_cost, strict=True)
    ]


def _describe(problem: Problem) -> dict[str, Any]:
    model, objective, mask = problem.model.describe(), problem.objective, problem.controlled
    return {
        "state": model.state,
        "objective": {Track: "track", Maximize: "maximize"}.get(type(objective), "own"),
        "target": _shared(objective.target) if isinstance(objective, Track) else None,
        "horizon": _shared(problem.horizon),
        "rho": _shared(objective.rho),
        "running": _shared(objective.running),
        "terminal": _shared(objective.terminal),
        "controlled": problem.users if mask is None else int(mask.sum()),
        "growth": model.growth and model.growth.summary(float(problem.horizon)),
        "bounds": None if problem.bounds is None else [_shared(side) for side in problem.bounds],
    }


def _shared(values: Any) -> float | None:
    """The one finite number that holds for all users and times, as it was typed, or None."""
    if callable(values):
        return None
    distinct = np.unique(np.asarray(values))
    return float(str(distinct[0])) if len(distinct) == 1 and np.isfinite(distinct[0]) else None
