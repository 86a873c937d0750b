"""Simulate a problem under a policy."""

from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_count, as_key, concrete
from jsdectrl.model.policy import PolicyLike, as_policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.simulation.batches import run_paths
from jsdectrl.simulation.resolution import Steps, choose_resolution, refined
from jsdectrl.simulation.result import Simulation, spoiled_if_unusable
from jsdectrl.simulation.risk import Risk, check_risk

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
) -> Simulation:
    """Simulate paths of a problem under a policy, and return their costs.

    It works under `jit`, `vmap` and `grad`. The gradient of a mean over paths is right in every
    parameter, those of the events' law included.

    Args:
        problem: What to simulate.
        policy: Any callable `(t, x)` that JAX can trace, a `Policy`, or None for no control. It is
            compiled once, so a later change to a global that it reads is not seen.
        key: The same key gives every policy the same noise: common random numbers.
        paths: The number of independent paths.
        steps: The number of even time steps, to which a schedule's corners are added. By default
            100 or more, refined until the estimated error of the mean cost is about 1% or less,
            also under `jit` and `vmap`.
        scheme: "midpoint" is of second order and stable for any gain. "euler" is the paper's.
        record: The users whose trajectories to keep, or True for all.
        mesh: Devices to share the paths among. The result does not depend on it.

    Raises:
        SolveError: If a cost is not finite.

    Warns:
        AccuracyWarning: If the steps may bias the mean cost by over 2%, or by over 5% and a
            standard error where `steps` is given. Under `jit` and `vmap` the result's `status`
            says so, and without `steps` the costs are NaN from 10% on. Also if the paths are too
            few for rare events that carry the mean.
    """
    check_problem(problem)
    policy, key, paths = as_policy(policy), as_key(key), as_count("paths", paths)
    resolution = choose_resolution(problem, steps, scheme)
    recorded = _recorded_users(record, problem.users, paths * (resolution.steps + 1))
    if mesh is not None:
        mesh = Mesh(mesh.devices.ravel(), "paths")
    resolution = refined(problem, policy, resolution)
    result = run_paths(problem, policy, key, paths, resolution, recorded, mesh)
    if concrete(result.status) is None and not resolution.given:
        return spoiled_if_unusable(result)
    result.check()
    return result


def estimate_cost(
    problem: Problem,
    policy: PolicyLike = None,
    *,
    key: PRNGKeyArray,
    paths: int = 256,
    steps: Steps = None,
    mesh: Mesh | None = None,
    risk: Risk | None = None,
) -> Float[Array, ""]:
    """The mean simulated cost: a scalar whose gradient is unbiased in every parameter.

    The gradient is pathwise. Where the law of the events depends on a parameter, it adds the score
    function term, with the other paths' mean as its baseline. The arguments are `simulate`'s.
    With a `risk`, `MeanVariance` or `CVaR`, it is that measure of the cost, whose estimate and
    gradient have a bias of the order of one over the paths.
    """
    check_risk(risk, as_count("paths", paths))
    result = simulate(problem, policy, key=key, paths=paths, steps=steps, mesh=mesh)
    return result.cost.mean() if risk is None else result.mean_of(risk)


def _recorded_users(record: object, users: int, rows: int) -> Int[Array, " recorded"] | None:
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
    return jnp.asarray(chosen)
