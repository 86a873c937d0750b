"""A budget of control effort in place of a price."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.optimize import brentq

from jsdectrl.control.campaigns.effort import affordable_paths, path_totals, with_rho
from jsdectrl.control.scales import control_authority
from jsdectrl.control.solve import hjb_policy
from jsdectrl.errors import AccuracyWarning, InputError, SolveError
from jsdectrl.model.checks import Numbers, as_key, as_scalar
from jsdectrl.model.objectives import QuadraticObjective
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.progress import Progress, silent
from jsdectrl.simulation.grid import Resolution
from jsdectrl.simulation.resolution import choose_resolution

# Shares of the budget: a miss of the search, and four standard errors, stay within 2%.
_MISS = 0.002
_STDERR = 0.004
_MOST_BATCHES = 64
_LONGEST_STRIDE = math.log(30)
_LOG_RHO_LIMIT = math.log(1e30)
_MOST_GAIN_TIMES_HORIZON = 2e4


def meet_budget(
    problem: Problem, budget: Numbers, *, key: PRNGKeyArray, progress: Progress = silent
) -> Problem:
    """The problem with the ρ at which the HJB policy's expected effort meets a budget, to 2%.

    Effort is `∫ Σ c_i u_i² dt`, with c the control weights, by default 1. It is simulated,
    so bounds, an intensity's floor and bursts of activity all count.

    Args:
        problem: A problem that `solve` takes. The search starts at its ρ.
        budget: The expected effort of all users together.
        key: The noise of the simulations.
        progress: Told of each simulation.

    Raises:
        InputError: If no price makes the policy spend that much, or that little.
    """
    check_problem(problem)
    key, budget = as_key(key), float(as_scalar("budget", budget, "positive"))
    _check_bounds(problem, budget)
    paths, runs, lowest = affordable_paths(problem), itertools.count(1), _lowest_log_rho(problem)

    @functools.lru_cache(maxsize=1)
    def policy(log_rho: float) -> Policy:
        return hjb_policy(with_rho(problem, math.exp(log_rho)))

    @functools.cache
    def efforts(log_rho: float, steps: Resolution, batch: int) -> Float[np.ndarray, " paths"]:
        progress("Meeting the budget", next(runs), 0)
        try:
            noise = jax.random.fold_in(key, batch)
            return path_totals(problem, policy(log_rho), noise, paths, steps).effort
        except SolveError as error:
            raise SolveError(f"The budget led to rho = {math.exp(log_rho):.3g}. {error}") from None

    def search(start: float, steps: Resolution, correction: float) -> float:
        return _search(lambda at: correction * efforts(at, steps, 0).mean(), budget, start, lowest)

    def steps_at(log_rho: float) -> Resolution:
        return choose_resolution(with_rho(problem, math.exp(log_rho)))

    # One batch of paths finds the price, on finer steps only if that price turns out to need them.
    steps = steps_at(_LOG_RHO_LIMIT)
    log_rho = search(max(math.log(problem.objective.rho), lowest), steps, 1.0)
    steps = steps_at(log_rho)
    log_rho = search(log_rho, steps, 1.0)
    # More batches then tell how lucky that one was.
    mean = _precise_mean(lambda batch: efforts(log_rho, steps, batch))
    correction = mean / efforts(log_rho, steps, 0).mean()
    return with_rho(problem, math.exp(search(log_rho, steps, correction)))


def _search(effort: Callable[[float], float], budget: float, start: float, lowest: float) -> float:
    """The log of the price at which the effort, which falls as the price rises, is the budget."""

    def excess(log_rho: float) -> float:
        found = math.log(max(effort(log_rho) / budget, 1e-30))
        return 0.0 if abs(found) < _MISS else found

    here, stride, idle_strides = start, 0.0, 0
    while excess(here):
        # Effort falls about as ρ^(−1/2) or faster, so this stride tends to pass the answer.
        stride = min(2 * max(abs(excess(here)), stride), _LONGEST_STRIDE)
        there = min(max(here + math.copysign(stride, excess(here)), lowest), _LOG_RHO_LIMIT)
        if excess(here) * excess(there) < 0:
            return float(brentq(excess, here, there, xtol=_MISS / 2))  # pyright: ignore
        saturated = excess(here) < 0 and abs(excess(there) - excess(here)) < _MISS
        idle_strides = idle_strides + 1 if saturated and stride == _LONGEST_STRIDE else 0
        if there == here or idle_strides == 2:
            raise InputError(
                f"No price of control meets a budget of {budget:.4g}: the nearest effort is "
                f"{effort(there):.4g}, at rho = {math.exp(there):.3g}. Move the budget toward "
                "that, or widen the bounds."
            )
        here = there
    return here


def _precise_mean(batch: Callable[[int], Float[np.ndarray, " paths"]]) -> float:
    """The mean of as many batches as it takes."""
    seen, error = np.empty(0), math.inf
    for number in range(_MOST_BATCHES):
        seen = np.r_[seen, batch(number)]
        error = seen.std(ddof=1) / len(seen) ** 0.5 / seen.mean()
        if error <= _STDERR:
            break
    if error > 2.5 * _STDERR:
        warnings.warn(
            f"The effort varies so much from path to path that {len(seen):,} paths fix its mean "
            f"only to {error:.1%} (one standard error), so the budget may be missed by more than "
            "2%. Bounds on the control would steady it.",
            AccuracyWarning,
            stacklevel=3,
        )
    return float(seen.mean())


def _lowest_log_rho(problem: Problem) -> float:
    """Below this, the feedback is too fast for the solver and the rollout to follow."""
    objective, least = problem.objective, 0.0
    if isinstance(objective, QuadraticObjective):
        stiffness = np.max(objective.running * objective.curvature / objective.control_weights)
        least = float(stiffness * (problem.horizon / _MOST_GAIN_TIMES_HORIZON) ** 2)
    return math.log(least) if least > 0 else -_LOG_RHO_LIMIT


def _check_bounds(problem: Problem, budget: float) -> None:
    lowest, highest = map(np.asarray, problem.bounds or (-np.inf, np.inf))
    controlled = np.asarray(control_authority(problem)) > 0
    weights = float(problem.horizon) * np.asarray(problem.objective.control_weights)
    least, most = (
        np.where(controlled, weights * np.square(u, dtype=float), 0).sum()
        for u in (np.clip(0, lowest, highest), np.maximum(-lowest, highest))
    )
    if not least < budget < most:
        raise InputError(
            f"The bounds and the controlled users allow an effort between {least:.4g} and "
            f"{most:.4g}, and the budget is {budget:.4g}. Give one in that range, or widen them."
        )
