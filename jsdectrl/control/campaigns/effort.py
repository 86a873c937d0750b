"""What the HJB policy spends, and what it gets for that, as the price of control varies.

Effort is `∫ Σ c_i u_i² dt`, with c the control weights: twice the cost of control, over ρ. It is
simulated, since the HJB equation knows nothing of bounds, floors and bursts of activity.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.solve import hjb_policy
from jsdectrl.errors import InputError, SolveError
from jsdectrl.model.checks import Numbers, as_array, as_count, as_key, as_scalar
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.progress import Progress, silent
from jsdectrl.simulation.resolution import Steps, choose_resolution
from jsdectrl.simulation.simulate import simulate

_FACTORS_ON_RHO = np.logspace(-1, 2, 7)


class EffortCurve(NamedTuple):
    """The state cost that each effort buys, summed over users, in order of rising effort.

    Attributes:
        rho: The price of control at each point. It is infinite for the first, with no control.
        effort: The expected `∫ Σ c_i u_i² dt`, with c the control weights.
        state_cost: The expected cost without that of control.
        stderr: The standard error of `state_cost`. The points share their noise, so the shape of
            the curve is surer than its level.
    """

    rho: Float[np.ndarray, " points"]
    effort: Float[np.ndarray, " points"]
    state_cost: Float[np.ndarray, " points"]
    stderr: Float[np.ndarray, " points"]


class PathTotals(NamedTuple):
    """The effort and the state cost of each path."""

    effort: Float[np.ndarray, " paths"]
    state_cost: Float[np.ndarray, " paths"]


def effort_curve(
    problem: Problem,
    rhos: Numbers | None = None,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    steps: Steps = None,
    progress: Progress = silent,
) -> EffortCurve:
    """Solve and simulate a problem at several prices of control, and with no control.

    A point at which the state diverges is left out.

    Args:
        problem: A problem that `solve` takes. Its bounds and its mask are respected.
        rhos: The prices. By default seven, from a tenth of the problem's to 100 times it.
        key: The noise, which all points share.
        paths: The paths for each point. By default from 1,024 down to 8, as users grow.
        steps: The number of time steps. By default, what the lowest price needs.
        progress: Told of each point.
    """
    check_problem(problem)
    key = as_key(key)
    paths = affordable_paths(problem) if paths is None else as_count("paths", paths, 2)
    rhos = float(problem.objective.rho) * _FACTORS_ON_RHO if rhos is None else rhos
    rhos = np.unique(np.asarray(as_array("rhos", rhos, "positive"), float))
    if not rhos.size:
        raise InputError("rhos is empty. Give one price or more, or None.")
    steps = choose_resolution(with_rho(problem, rhos[0]), steps)

    points, policy, failure = [], None, None
    for done, rho in enumerate([*rhos, np.inf], 1):
        try:
            if np.isfinite(rho):
                policy = hjb_policy(with_rho(problem, rho))
            elif policy is not None:
                # No control, in the shape for which the rollout is already compiled.
                nothing = jax.tree.map(jnp.zeros_like, _answers(policy))
                policy = eqx.tree_at(_answers, policy, nothing)
            effort, cost = path_totals(problem, policy, key, paths, steps)
            points.append((rho, effort.mean(), cost.mean(), cost.std(ddof=1) / paths**0.5))
        except SolveError as error:
            failure = failure or error
        progress("Cost against effort", done, len(rhos) + 1)
    if failure is not None and all(np.isinf(point[0]) for point in points):
        raise failure
    return EffortCurve(*np.array(points[::-1]).T)


def _answers(policy: LinearPolicy) -> list:
    return [policy.gain, policy.offset, *(scale.gain for scale in policy.scales or ())]


def path_totals(
    problem: Problem, policy: Policy | None, key: PRNGKeyArray, paths: int, steps: Steps
) -> PathTotals:
    """The simulated effort and state cost of a policy, whatever price it was made for."""
    result = simulate(with_rho(problem, 2.0), policy, key=key, paths=paths, steps=steps)
    effort, running, terminal = (
        np.asarray(part, float)
        for part in (result.running_control_cost, result.running_state_cost, result.terminal_cost)
    )
    return PathTotals(effort.sum(axis=1), running.sum(axis=1) + terminal)


def with_rho(problem: Problem, rho: float) -> Problem:
    """The same problem at another price of control."""
    return eqx.tree_at(lambda old: old.objective.rho, problem, as_scalar("rho", rho, "positive"))


def affordable_paths(problem: Problem) -> int:
    """Fewer as users grow: a sum over many users varies little from path to path."""
    return min(max(2**16 // problem.users, 8), 1024)
