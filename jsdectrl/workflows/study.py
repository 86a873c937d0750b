"""Everything that a report says of one problem: its policy, the costs, and what the policy does."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jsdectrl.baselines.searched import without_curve
from jsdectrl.control.campaigns.effort import with_rho
from jsdectrl.control.hjb.centred import has_linear_cost
from jsdectrl.control.solve import hjb_policy
from jsdectrl.errors import AccuracyWarning, SolveError, Status
from jsdectrl.experiments.comparison import Comparison, build_policies, compare
from jsdectrl.experiments.provenance import versions
from jsdectrl.model.objectives import Maximize, Track
from jsdectrl.model.policy import Policy, PolicyLike
from jsdectrl.model.problem import Problem
from jsdectrl.progress import Progress, silent
from jsdectrl.report.trajectories import RECORDED_PATHS, Trajectories, Watched
from jsdectrl.simulation.by_events.run import STEPS
from jsdectrl.simulation.ensemble import SMALL_WORK, faster_method, path_work
from jsdectrl.simulation.resolution import choose_resolution
from jsdectrl.simulation.result import Simulation
from jsdectrl.simulation.simulate import Method

_FACTORS_ON_RHO = 0.25, 4, 16
# For one policy, in `path_work` × paths; and in recorded users × times × paths.
_WORK, _MOST_RECORDED = 1e8, 2**23
_FEWEST_PATHS, _PATHS_OF_THE_CURVE = 8, 32
# Only large networks go by events, and a sum over many users varies little from path to path.
_MOST_PATHS = {"grid": 256, "events": 64}


@dataclass(frozen=True)
class Study:
    """What `study_problem` returns.

    Attributes:
        results: Plain values for `results.json` and the page. Costs are per user.
        policy: The policy that was studied.
        comparison: That of all policies.
        method: How they were simulated.
        work: The `path_work` of that.
        record: The users whom the comparison recorded.
        trajectories: What the page plots.
    """

    results: dict[str, Any]
    policy: Policy
    comparison: Comparison
    method: Method
    work: int
    record: Any
    trajectories: Trajectories


def study_problem(
    problem: Problem,
    policies: Mapping[str, PolicyLike | str],
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    steps: int | None = None,
    any_method: bool = False,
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
        any_method: Whether to simulate by events where that is faster than the grid.
        ids: The users' names.
        progress: Told of each stage.
    """
    name, methods = next(iter(policies)), {**policies, "idle": "idle"}
    with accuracy_warnings() as inaccurate:
        built, seconds = build_policies(problem, methods, key, progress)
        bare = {own: without_curve(policy) for own, policy in built.items()}
        resolution = choose_resolution(problem, steps)
        method, work = "grid", path_work(problem, resolution)
        method, work = faster_method(problem, bare) if any_method else (method, work)
        affordable = np.clip(_WORK / work, _FEWEST_PATHS, _MOST_PATHS[method])
        count: int = paths or 2 ** int(np.log2(affordable))
        rows = (resolution.steps if method == "grid" else STEPS) + 1
        watched = Watched.of(problem, bare[name], rows)
        # Where all paths can be recorded, one program serves the whole study.
        record = watched.users if len(watched.users) * rows * count <= _MOST_RECORDED else False
        options: Any = {"key": key, "paths": count, "steps": steps, "record": record}
        compared = partial(compare, problem, method=method, **options)
        # A comparison tells of its doubts in its own sentences.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            comparison = replace(compared(built, progress=progress), seconds=seconds)
            shown, curve = comparison.simulations, None
            if record is False:
                pair = {own: bare[own] for own in (name, "idle")}
                shown = compared(pair, paths=RECORDED_PATHS, record=watched.users).simulations
            if isinstance(policies[name], str) and policies[name] == "hjb":
                progress("Cost against effort", 0, 0)
                few = count if work <= SMALL_WORK else min(count, _PATHS_OF_THE_CURVE)
                points = _points(problem, comparison, name, partial(compared, paths=few))
                curve = _effort_curve(problem, points, inaccurate)
        trajectories = watched.trajectories(problem, shown["idle"], shown[name], ids)
    results = {
        "users": problem.users,
        "problem": _describe(problem),
        "policy": name,
        "policies": comparison.summary(),
        "paths": count,
        "steps": len(comparison.simulations[name].times) - 1,
        "simulation": method,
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
    return Study(results, built[name], comparison, method, work, record, trajectories)


@contextmanager
def accuracy_warnings() -> Iterator[list[str]]:
    """A list that takes in each `AccuracyWarning` of the block as a sentence, in its place."""
    inaccurate: list[str] = []
    show = warnings.showwarning

    def keep(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if category is not AccuracyWarning:
            show(message, category, *place, **more)
        elif str(message) not in inaccurate:
            inaccurate.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = keep
        yield inaccurate


def as_typed(values: Any) -> float | None:
    """The one finite number that holds for all users and times, as it was typed, or None."""
    if callable(values):
        return None
    distinct = np.unique(np.asarray(values))
    return float(str(distinct[0])) if len(distinct) == 1 and np.isfinite(distinct[0]) else None


class _Point(NamedTuple):
    """Of the curve of effort."""

    state_cost: float
    control_cost: float
    status: int = Status.SOLVED

    @classmethod
    def of(cls, result: Simulation) -> "_Point":
        costs = (float(np.mean(np.asarray(x))) for x in (result.state_cost, result.control_cost))
        return cls(next(costs), next(costs), int(result.status))


def _points(
    problem: Problem, comparison: Comparison, name: str, compared: Callable[..., Comparison]
) -> dict[str, _Point]:
    """By factor on ρ. A failed solve is left out; if the state diverges, all other prices are."""
    own, idle = (_Point.of(comparison.simulations[policy]) for policy in (name, "idle"))
    found, priced = {"1": own, "inf": idle}, {}
    for factor in _FACTORS_ON_RHO:
        if has_linear_cost(problem) and problem.bounds is None:
            # The control, and its mean effect, are then in proportion to one over the price.
            state_cost = idle.state_cost + (own.state_cost - idle.state_cost) / factor
            found[str(factor)] = _Point(state_cost, own.control_cost / factor**2)
            continue
        with suppress(SolveError):
            priced[str(factor)] = hjb_policy(
                with_rho(problem, factor * float(problem.objective.rho))
            )
    if priced:
        with suppress(SolveError):
            results = compared(priced | {"1": comparison.policies[name], "inf": None}).simulations
            return {factor: _Point.of(result) for factor, result in results.items()}
    return found


def _effort_curve(
    problem: Problem, points: dict[str, _Point], inaccurate: list[str]
) -> list[dict[str, float | None]]:
    """In order of rising effort, which is twice the cost of control over the problem's ρ."""
    rho, others = float(problem.objective.rho), points.keys() - {"1", "inf"}
    if any(points[factor].status == Status.STEPS_TOO_LONG for factor in others):
        inaccurate.append("The time steps may bias the curve of effort at its lowest price.")
    return [
        {
            "rho": None if factor == "inf" else rho * float(factor),
            "effort": 2 / rho * points[factor].control_cost,
            "state_cost": points[factor].state_cost / problem.users,
        }
        for factor in sorted(points, key=float, reverse=True)
    ]


def _describe(problem: Problem) -> dict[str, Any]:
    model, objective, mask = problem.model.describe(), problem.objective, problem.controlled
    return {
        "state": model.state,
        "objective": {Track: "track", Maximize: "maximize"}.get(type(objective), "own"),
        "target": as_typed(objective.target) if isinstance(objective, Track) else None,
        "horizon": as_typed(problem.horizon),
        "rho": as_typed(objective.rho),
        "running": as_typed(objective.running),
        "terminal": as_typed(objective.terminal),
        "controlled": problem.users if mask is None else int(np.count_nonzero(mask)),
        "growth": model.growth and model.growth.summary(float(problem.horizon)),
        "bounds": None if problem.bounds is None else [as_typed(side) for side in problem.bounds],
    }
