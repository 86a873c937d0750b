"""Everything that a report says of one problem: its policy, the costs, and what the policy does."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from jsdectrl.baselines.searched import without_curve
from jsdectrl.control.campaigns.effort import with_rho
from jsdectrl.control.hjb.centred import has_linear_cost
from jsdectrl.control.padding import padded_hjb_policy
from jsdectrl.control.solve import hjb_policy
from jsdectrl.errors import AccuracyWarning, SolveError, Status
from jsdectrl.experiments.comparison import build_policies, evaluation_key
from jsdectrl.experiments.cost_table import simulation_warnings, summarize
from jsdectrl.experiments.provenance import versions
from jsdectrl.model.objectives import Maximize, Track
from jsdectrl.model.policy import Policy, PolicyLike
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.compiling import unoptimised
from jsdectrl.numerics.host import placed
from jsdectrl.progress import Progress, silent
from jsdectrl.report.trajectories import Trajectories, Watched
from jsdectrl.simulation.ensemble import Simulator, event_driven, work_on_grid
from jsdectrl.simulation.on_grid import OnGrid
from jsdectrl.simulation.outcome import Outcome
from jsdectrl.simulation.resolution import Resolution, choose_resolution

_FACTORS_ON_RHO = 0.25, 4, 16
# For one policy: in users × steps × paths on the grid, and in touches of a user by a post.
_WORK_ON_GRID, _TOUCHES = 1e8, 1e6
# Up to this work for a path, compiling takes longer than all the paths.
SMALL_WORK = 2**15
_MOST_USERS_UNOPTIMISED = 100
_FEWEST_PATHS, _MOST_PATHS, _WIDTH = 8, 256, 16


@dataclass(frozen=True)
class Study:
    """What `study_problem` returns.

    Attributes:
        results: Plain values for `results.json` and the page. Costs are per user.
        policy: The policy that was studied.
        outcomes: Those of all that were compared, by name.
        simulator: What gave them.
        trajectories: What the page plots.
    """

    results: dict[str, Any]
    policy: Policy
    outcomes: dict[str, Outcome]
    simulator: Simulator
    trajectories: Trajectories


def study_problem(
    problem: Problem,
    policies: Mapping[str, PolicyLike | str],
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    steps: int | None = None,
    shortcuts: bool = False,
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
        shortcuts: Whether to solve at a rounded size, and to leave the grid where the posts alone
            give the costs sooner. The seeded costs are then not those of `compare`.
        ids: The users' names.
        progress: Told of each stage.
    """
    name, fresh = next(iter(policies)), evaluation_key(key)
    methods, solver = {**policies, "idle": "idle"}, padded_hjb_policy if shortcuts else hjb_policy
    with accuracy_warnings() as inaccurate:
        resolution = choose_resolution(problem, steps)
        small = work_on_grid(problem, resolution.steps) <= SMALL_WORK
        tiny = small and problem.users <= _MOST_USERS_UNOPTIMISED
        with unoptimised(tiny and shortcuts and set(policies) <= {"hjb", "idle"}):
            built, seconds = build_policies(problem, methods, key, progress, solver)
            is_hjb = isinstance(policies[name], str) and policies[name] == "hjb"
            priced = _at_other_prices(problem, built[name], solver) if is_hjb else None
            bare = {method: without_curve(policy) for method, policy in built.items()}
            progress("Comparing policies", 0, 0)
            watched = Watched.of(problem, bare[name], resolution.steps)
            simulator, paths = _simulator(problem, bare, resolution, paths, shortcuts, watched)
            others = simulator.beside(priced) if priced else None
        outcomes, curve = simulator.run(problem, fresh, paths, detailed=True), None
        if priced is not None:
            progress("Cost against effort", 0, 0)
            count = paths if small or not isinstance(simulator, OnGrid) else min(paths, _WIDTH)
            points = {"1": outcomes[name], "inf": outcomes["idle"]}
            if others:
                points |= _finite(others, problem, fresh, count)
            curve = _effort_rows(problem, points, count)
            if any(
                points[factor].status == Status.STEPS_TOO_LONG for factor in points.keys() & priced
            ):
                inaccurate.append(
                    "The time steps may bias the curve of effort at its lowest price."
                )
        trajectories = watched.trajectories(problem, outcomes["idle"], outcomes[name], ids)
    results = {
        "users": problem.users,
        "problem": _describe(problem),
        "policy": name,
        "policies": summarize(outcomes, problem.users, built, seconds),
        "paths": paths,
        "steps": simulator.steps,
        "simulation": _kind(simulator),
        "mean_state": {
            "start": float(trajectories.idle.mean[0]),
            "idle": float(trajectories.idle.mean[-1]),
            "guided": float(trajectories.guided.mean[-1]),
        },
        "effort_curve": curve,
        "most_nudged": [asdict(nudged) for nudged in trajectories.nudged],
        "warnings": [*inaccurate, *simulation_warnings(outcomes)],
        "versions": versions(),
    }
    return Study(results, built[name], outcomes, simulator, trajectories)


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


def _simulator(
    problem: Problem,
    policies: Mapping[str, Policy],
    resolution: Resolution,
    paths: int | None,
    shortcuts: bool,
    watched: Watched,
) -> tuple[Simulator, int]:
    """The faster simulator, and the paths that were asked for or that it affords."""

    def affordable(count: float) -> int:
        return paths or 2 ** int(np.log2(np.clip(count, _FEWEST_PATHS, _MOST_PATHS)))

    steps, limits = resolution.steps, (paths or _FEWEST_PATHS, paths or _MOST_PATHS)
    if shortcuts and (found := event_driven(problem, policies, steps, limits)):
        found.watched = watched.users
        return found, affordable(_TOUCHES / (found.work + 1))
    count = affordable(_WORK_ON_GRID / work_on_grid(problem, steps))
    return OnGrid(problem, policies, resolution, min(count, _WIDTH), watched.users), count


def _kind(simulator: Simulator) -> str:
    return "grid" if isinstance(simulator, OnGrid) else "moments" if simulator.exact else "events"


def _at_other_prices(
    problem: Problem, policy: Any, solver: Callable[[Problem], Policy]
) -> dict[str, Policy]:
    """The HJB policy by each factor on ρ, the hardest first. A failed solve is left out."""
    found = {}
    for factor in _FACTORS_ON_RHO:
        if has_linear_cost(problem) and problem.bounds is None:
            # The costate then does not depend on the price.
            offset = placed(np.asarray(policy.offset) / factor)
            found[str(factor)] = eqx.tree_at(lambda old: old.offset, policy, offset)
            continue
        with suppress(SolveError):
            found[str(factor)] = solver(with_rho(problem, factor * float(problem.objective.rho)))
    return found


def _finite(
    simulator: Simulator, problem: Problem, key: PRNGKeyArray, paths: int
) -> dict[str, Outcome]:
    """The outcomes, unless the state diverges under one of the policies."""
    with suppress(SolveError):
        return simulator.run(problem, key, paths)
    return {}


def _effort_rows(
    problem: Problem, by_factor: Mapping[str, Outcome], paths: int
) -> list[dict[str, float | None]]:
    """In order of rising effort, which is twice the cost of control over the problem's ρ."""
    rho = float(problem.objective.rho)
    return [
        {
            "rho": None if factor == "inf" else rho * float(factor),
            "effort": 2 / rho * float(by_factor[factor].control_cost[:paths].mean()),
            "state_cost": float(by_factor[factor].state_cost[:paths].mean()) / problem.users,
        }
        for factor in sorted(by_factor, key=float, reverse=True)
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
