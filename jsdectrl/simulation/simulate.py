"""Simulate a problem under a policy."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_count, as_key, check_choice, concrete
from jsdectrl.model.policy import PolicyLike, as_policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.numerics.host import on_device, placed
from jsdectrl.simulation.batches import direct_batch, run_paths
from jsdectrl.simulation.by_events.run import STEPS, Sizes, by_events
from jsdectrl.simulation.grid import Resolution
from jsdectrl.simulation.resolution import Steps, choose_resolution, refined
from jsdectrl.simulation.result import Simulation, spoiled_if_unusable
from jsdectrl.simulation.risk import Risk, check_risk
from jsdectrl.simulation.step import Recorded

Method = Literal["grid", "events"]
Plan = Resolution | Sizes
"""The steps of either method, which several simulations can share."""

_MOST_RECORDED_VALUES = 2**31


def simulate(
    problem: Problem,
    policy: PolicyLike = None,
    *,
    key: PRNGKeyArray,
    paths: int = 256,
    steps: Steps = None,
    scheme: Literal["midpoint", "euler"] = "midpoint",
    record: bool | Sequence[int] | Int[ArrayLike, " recorded"] = False,
    mesh: Mesh | None = None,
    method: Method = "grid",
    max_posts: int | None = None,
) -> Simulation:
    """Simulate paths of a problem under a policy, and return their costs.

    It works under `jit`, `vmap` and `grad`. The gradient of a mean over paths is right in every
    parameter, those of the events' law included.

    Args:
        problem: What to simulate.
        policy: Any callable `(t, x)` that JAX can trace, a `Policy`, or None for no control.
        key: The same key gives every policy the same noise: common random numbers.
        paths: The number of independent paths.
        steps: The number of even time steps, to which a schedule's corners are added. By default
            100 or more, refined until the estimated error of the mean cost is about 1% or less,
            also under `jit` and `vmap`.
        scheme: "midpoint" is of second order and stable for any gain. "euler" is the paper's.
        record: The users whose trajectories to keep, or True for all.
        mesh: Devices to share the paths among. The result does not depend on it.
        method: "grid" takes any problem, and costs users × steps a path. "events" draws the posts
            exactly, and costs posts × followers. It needs each control to be linear in its own
            user's opinion, or for `Maximize` of activity to ignore the state. Its `steps`, 48 or
            more by default, are the intervals over which the policy is held.
        max_posts: By events, the room for posts on one path. By default it follows from the rates,
            and where `jit` or `vmap` hides those it is about 32 a user, and 2 on large networks.

    Raises:
        InputError: If "events" cannot take the problem or the policy.
        SolveError: If a cost is not finite.

    Warns:
        AccuracyWarning: If the steps may bias the mean cost by over 2%, or by over 5% and a
            standard error where `steps` is given. Under `jit` and `vmap` the result's `status`
            says so, and without `steps` the costs are NaN from 10% on. Also if the paths are too
            few for rare events that carry the mean.
    """
    check_problem(problem)
    policy, key, paths = as_policy(policy, problem.users), as_key(key), as_count("paths", paths)
    plan = first_plan(problem, method, steps, scheme, max_posts)
    recorded = recorded_users(record, problem.users, paths * (plan.steps + 1))
    # Within `jax.set_mesh`, JAX takes no mesh but that one.
    if mesh is not None and mesh.abstract_mesh != jax.sharding.get_abstract_mesh():
        mesh = Mesh(mesh.devices.ravel(), "paths")
    if isinstance(plan, Sizes):
        result = by_events(problem, policy, key, paths, plan, recorded, mesh)
    else:
        shared = None if mesh else direct_batch(problem, policy, key, paths, plan, recorded)
        plan = refined(problem, policy, plan, shared)
        result = run_paths(problem, policy, key, paths, plan, recorded, mesh)
    if concrete(result.status) is None:
        return spoiled_if_unusable(result, plan.given, problem.is_invalid)
    result.check()
    return on_device(result)


def estimate_cost(
    problem: Problem,
    policy: PolicyLike = None,
    *,
    key: PRNGKeyArray,
    paths: int = 256,
    steps: Steps = None,
    mesh: Mesh | None = None,
    risk: Risk | None = None,
    method: Method = "grid",
    max_posts: int | None = None,
) -> Float[Array, ""]:
    """The mean simulated cost: a scalar whose gradient is unbiased in every parameter.

    The gradient is pathwise. Where the law of the events depends on a parameter, it adds the score
    function term, with the other paths' mean as its baseline. The arguments are `simulate`'s.
    With a `risk`, `MeanVariance` or `CVaR`, it is that measure of the cost, whose estimate and
    gradient have a bias of the order of one over the paths.
    """
    check_risk(risk, as_count("paths", paths))
    options: Any = {"steps": steps, "mesh": mesh, "method": method, "max_posts": max_posts}
    result = simulate(problem, policy, key=key, paths=paths, **options)
    return result.cost.mean() if risk is None else result.mean_of(risk)


def first_plan(
    problem: Problem,
    method: Method,
    steps: Steps = None,
    scheme: str = "midpoint",
    max_posts: int | None = None,
) -> Plan:
    """The caller's choices, or a first guess."""
    check_choice("method", method, ("grid", "events"))
    if method == "grid":
        if max_posts is not None:
            raise InputError('max_posts is for method="events". The grid takes any number.')
        return choose_resolution(problem, steps, scheme)
    if scheme != "midpoint":
        raise InputError('scheme is for method="grid". Leave it out with method="events".')
    count = STEPS if steps is None else as_count("steps", steps, 2)
    most = None if max_posts is None else as_count("max_posts", max_posts)
    return Sizes(count, steps is not None, max_posts=most)


def recorded_users(record: object, users: int, rows: int) -> Recorded:
    """The numbers of the users that `record` names, if so many rows of them fit in memory."""
    if record is False or record is None:
        return None
    chosen = np.arange(users) if record is True else np.atleast_1d(np.asarray(record))
    if chosen.dtype == bool and chosen.shape == (users,):
        chosen = np.flatnonzero(chosen)
    if chosen.ndim != 1 or chosen.dtype.kind not in "iu" or not np.isin(chosen, range(users)).all():
        raise InputError(f"record must be True, False or a list of users from 0 to {users - 1}.")
    if 3 * rows * len(chosen) > _MOST_RECORDED_VALUES:
        raise InputError(
            f"The trajectories of {len(chosen):,} users would take "
            f"{12e-9 * rows * len(chosen):.0f} GB. Record fewer users, or simulate fewer paths."
        )
    return placed(chosen.astype(np.int32))
