"""Several policies on common random numbers, in one problem or in many of one form."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jsdectrl.errors import InputError, SolveError, naming
from jsdectrl.model.policy import Policy, sharing_a_program
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.compiling import platform
from jsdectrl.numerics.host import on_device
from jsdectrl.numerics.threads import in_threads
from jsdectrl.progress import Progress, silent
from jsdectrl.simulation.batches import direct_batch, run_paths
from jsdectrl.simulation.by_events.means import mean_costs
from jsdectrl.simulation.by_events.run import Sizes, by_events, prepared
from jsdectrl.simulation.resolution import choose_resolution, refined
from jsdectrl.simulation.result import Simulation
from jsdectrl.simulation.simulate import Method, Plan
from jsdectrl.simulation.step import Recorded

SMALL_WORK = 2**15
"""Up to this `path_work` on the grid, compiling takes longer than all the paths."""
# A post, or its touch of a follower, takes about as long as this many users' steps on the grid.
_STEPS_IN_A_POST, _STEPS_IN_A_TOUCH = 32, 2
# With fewer posts on a path, only the grid can tell whether the missing ones matter.
_FEWEST_IMMIGRANTS = 2


def path_work(problem: Problem, plan: Plan) -> int:
    """For one path, in the unit of one user's step of one time scale on the grid."""
    if isinstance(plan, Sizes):
        room: Any = plan.room
        return (
            room.posts * _STEPS_IN_A_POST + room.passes * (2 + room.followers) * _STEPS_IN_A_TOUCH
        )
    activity = problem.model.describe().activity
    return problem.users * plan.steps * (1 + len(activity.further or ()) if activity else 1)


def faster_method(problem: Problem, policies: Mapping[str, Policy]) -> tuple[Method, int]:
    """The method that takes less time for these policies, and its `path_work`."""
    on_grid, by_events = path_work(problem, choose_resolution(problem)), 0
    if on_grid <= SMALL_WORK:
        return "grid", on_grid
    for policy in sharing_a_program(policies).values():
        try:
            tables, sizes = prepared(problem, policy, Sizes())
        except (InputError, SolveError):
            return "grid", on_grid
        by_events = max(by_events, path_work(problem, sizes))
        if by_events > on_grid or not np.sum(np.asarray(tables.immigrants)) >= _FEWEST_IMMIGRANTS:
            return "grid", on_grid
    return "events", by_events


def common_plans(
    problem: Problem, policies: Mapping[str, Policy], paths: int, plan: Plan, recorded: Recorded
) -> dict[str, Plan]:
    """The steps that the hardest policy needs, so that all share their noise and their programs."""
    plans: dict[str, Any] = {}
    if isinstance(plan, Sizes):
        for name, policy in policies.items():
            with naming(name):
                plans[name] = plan = prepared(problem, policy, plan._replace(room=None))[1]
        room = max((own.room for own in plans.values()), key=lambda room: room.posts)
        return dict.fromkeys(policies, plan._replace(room=room))
    # The second time is for the errors on steps that a later policy refined.
    for name, policy in [*policies.items()] * 2:
        if name not in plans or int(plans[name].refinement) != int(plan.refinement):
            with naming(name):
                batch = direct_batch(problem, policy, jax.random.key(0), paths, plan, recorded)
                plans[name] = plan = refined(problem, policy, plan, batch)
    return plans


def simulate_each(
    problem: Problem,
    policies: Mapping[str, Policy],
    key: PRNGKeyArray,
    paths: int,
    plan: Plan,
    recorded: Recorded = None,
    progress: Progress = silent,
) -> dict[str, Simulation]:
    """Each policy's paths, checked as `simulate` does."""
    policies, found = sharing_a_program(policies), {}
    for name, own in common_plans(problem, policies, paths, plan, recorded).items():
        progress("Comparing policies", len(found), len(policies))
        with naming(name):
            found[name] = _run(problem, policies[name], key, paths, own, recorded)
            found[name].check()
    progress("Comparing policies", len(found), len(policies))
    return {name: on_device(result) for name, result in found.items()}


def path_costs(
    problems: Sequence[Problem],
    policies: Mapping[str, Policy],
    key: PRNGKeyArray,
    paths: int,
    plan: Plan,
    recorded: Recorded = None,
) -> dict[str, Float[np.ndarray, "problems paths"]]:
    """Each policy's cost on each path of each problem, on the steps that the first problem needs.

    On the grid the problems share their noise. Posts cannot be shared, so each has its own, or one
    error would shift them all. Maximised activity needs none: each path then has the exact mean.
    `recorded` only lets a program that is already compiled serve.
    """
    policies, parts = sharing_a_program(policies), problems[0].model.describe()
    if isinstance(plan, Sizes) and parts.opinion is None and parts.activity.base_rate.runs_on_host:  # pyright: ignore
        tables = {name: prepared(problems[0], own, plan)[0] for name, own in policies.items()}
        controls = {name: -np.asarray(own.offsets, np.float64) for name, own in tables.items()}
        means = in_threads(lambda problem: mean_costs(problem, controls), problems)
        return {name: np.outer([row[name] for row in means], np.ones(paths)) for name in policies}
    plans = common_plans(problems[0], policies, paths, plan, recorded)

    def costs(number: int) -> dict[str, np.ndarray]:
        own, found = jax.random.fold_in(key, number) if isinstance(plan, Sizes) else key, {}
        for name, policy in policies.items():
            with naming(name):
                result = _run(problems[number], policy, own, paths, plans[name], recorded)
                if not np.isfinite(cost := np.asarray(result.cost, np.float64)).all():
                    result.check()
                found[name] = cost
        return found

    # The first alone, so that any compiling is done once. A GPU has room for one at a time.
    each = in_threads if platform() == "cpu" else map
    found = [costs(0), *each(costs, range(1, len(problems)))]
    return {name: np.array([row[name] for row in found]) for name in policies}


def _run(
    problem: Problem, policy: Policy, key: PRNGKeyArray, paths: int, plan: Plan, recorded: Recorded
) -> Simulation:
    if isinstance(plan, Sizes):
        return by_events(problem, policy, key, paths, plan, recorded)
    return run_paths(problem, policy, key, paths, plan, recorded)
