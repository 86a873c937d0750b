"""Solve the HJB equation of a linear-quadratic problem."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.control.hjb.centred import Centred, Plan, centre_problem
from jsdectrl.control.hjb.dense import default_tolerance, solve_dense
from jsdectrl.control.hjb.method import Method, choose_method
from jsdectrl.control.hjb.omissions import causes, omitted_costs
from jsdectrl.control.hjb.saturation import linearised
from jsdectrl.control.hjb.sparse import Decentralised, decentralised, solve_sparse
from jsdectrl.control.policies.linear import Floor, LinearPolicy
from jsdectrl.control.solution import Solution
from jsdectrl.errors import Status
from jsdectrl.model.checks import as_floats, as_scalar, concrete
from jsdectrl.model.functions import is_plain
from jsdectrl.model.hawkes.drift import without_rhythm
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.schedule import Time, misfit
from jsdectrl.numerics.compiling import XlaOptions, compiled, with_compiled_gradient
from jsdectrl.numerics.curves import Curve
from jsdectrl.numerics.loops import without_derivative

Tolerance = Float[Array, ""] | None

# Shares of the value. The first is under 2%, as the estimate of the error has an error too.
_DOUBTFUL, _UNUSABLE = 0.015, 0.15
_MOST_MISFIT = 0.02
_ROUGH_NODES = 64
# About how often the sparse solver passes over its tables.
_SWEEPS = 32
# Up to this size, optimised code would take some tens of solves to repay its compiling. A policy
# that is wanted without its value is solved for only a few times.
_MOST_QUICK_ENTRIES = {True: 2**19, False: 2**21}


def solve(
    problem: Problem,
    method: Literal["auto", "dense", "sparse"] = "auto",
    *,
    nodes: int | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Find the feedback policy `u = −G (v + P x)` of least expected cost.

    It works under `jit`, `vmap` and reverse-mode `grad`. An opinion model is solved at its mean
    intensity. The policy plans for any bounds, and does not push an intensity against its floor.

    Args:
        problem: A linear model with `Track`, `Maximize` or `Consensus`.
        method: "dense" is exact and takes O(users³) time. "sparse" takes O(edges), is near-optimal
            from x0, and is exact for `Maximize`. "auto" is dense up to 160 users, and up to
            300 unless the horizon is over 1,000 times the model's fastest time scale.
        nodes: The number of times at which the policy is held. By default, fewer as users grow.
            It is raised if the corners of the schedules need more.
        tolerance: The relative error of a dense step: by default 1e-5, or 1e-8 in float64.

    Raises:
        SolveError: If the solve fails, with the reason.

    Warns:
        AccuracyWarning: If the value may be over 2% from the cost of the policy.
    """
    solution = _solved(problem, method, nodes, tolerance, assess=True)
    if concrete(solution.status) is not None:
        solution.check()
        return solution
    # Compiled code cannot warn. Of growth, the error is a bound and not an estimate.
    unusable = solution.value_error > _UNUSABLE * jnp.abs(solution.value)
    unusable &= solution.status != Status.OMITS_GROWTH
    return replace(solution, value=solution.value * jnp.where(unusable, jnp.nan, 1))


def hjb_policy(problem: Problem, method: str = "auto", nodes: int | None = None) -> LinearPolicy:
    """`solve(...).policy`, for a caller that simulates it, and so has no use for the value."""
    solution = _solved(problem, method, nodes, None, assess=False)
    solution.check()
    return solution.policy


def plan(problem: Problem, method: Method, start: Time) -> Plan:
    """The pure core of `solve`, from time `start` on, with `problem.x0` as the state then."""
    solution = _run(problem, method, start, None, False)
    return Plan(solution.value, solution.policy, solution.status)


def _solved(
    problem: Problem, method: str, nodes: int | None, tolerance: Any, assess: bool
) -> Solution:
    check_problem(problem)
    chosen = choose_method(problem, method, nodes)
    tolerance = None if tolerance is None else as_scalar("tolerance", tolerance, "positive")
    found = _run(problem, chosen, start := as_floats(0.0), tolerance, assess)
    # A model of the user's own need not tell its rates.
    if chosen.stiff is False and concrete(found.status) == Status.OUT_OF_STEPS:
        return _run(problem, chosen._replace(stiff=True), start, tolerance, assess)
    return found


def _run(
    problem: Problem, method: Method, start: Time, tolerance: Tolerance, assess: bool
) -> Solution:
    arguments = problem, method, start, tolerance, assess
    entries = problem.users * method.nodes * (problem.users if method.name == "dense" else _SWEEPS)
    small = entries <= _MOST_QUICK_ENTRIES[assess] and not method.stiff and problem.bounds is None
    options = XlaOptions.QUICK if small else XlaOptions.WHOLE_MACHINE
    # The sparse solver keeps its forward mode, and a plain function may hide what is perturbed.
    if small and method.name == "dense" and not any(map(is_plain, problem.varying)):
        return with_compiled_gradient(_solution, _unassessed, options, *arguments)
    return compiled(_solution, options)(*arguments)


def _unassessed(*arguments: Any) -> Solution:
    return _solution(*arguments[:-1], assess=False)


def _solution(
    problem: Problem, method: Method, start: Time, tolerance: Tolerance, assess: bool
) -> Solution:
    invalid, problem = problem.is_invalid, without_rhythm(problem) if method.averaged else problem
    centred = centre_problem(problem, start, method.nodes, coupled=True)
    if problem.bounds is not None:
        centred = linearised(centred, problem.bounds, method.nodes)
    if method.name == "sparse":
        (value, policy, status), path = solve_sparse(centred, method.nodes)
    else:
        path = None if centred.scales is None else _rough_path(centred, method)
        means = () if path is None else [Curve(path.times, mean) for mean in path.excitation]
        tolerance = jnp.asarray(default_tolerance()) if tolerance is None else tolerance
        value, policy, status = solve_dense(centred, method.nodes, tolerance, method.stiff, means)
    status = jnp.where((status == Status.SOLVED) & ~jnp.isfinite(value), Status.DIVERGED, status)
    status = jnp.where(centred.status == Status.SOLVED, status, centred.status)
    status = jnp.where(invalid, Status.INVALID_INPUT, status)
    # A product, so that the gradient of a failed solve is NaN too.
    spoiled = jnp.where(status == Status.SOLVED, 1, jnp.nan)
    floor = (
        _floor(problem, policy.times, centred.decay)
        if centred.floor and not centred.linear_cost
        else None
    )
    policy = replace(policy, offset=policy.offset * spoiled, bounds=problem.bounds, floor=floor)
    if not assess:
        return Solution(value * spoiled, policy, status, method.name, jnp.array(jnp.nan))
    errors = without_derivative(partial(_errors, problem, method, centred, path))
    sizes = jnp.stack(list(errors.values()))
    cause = jnp.array(list(errors))[jnp.argmax(jnp.nan_to_num(sizes, nan=jnp.inf))]
    doubtful = ~(sizes.sum() <= _DOUBTFUL * jnp.abs(value))
    status = jnp.where((status == Status.SOLVED) & doubtful, cause, status)
    return Solution(value * spoiled, policy, status, method.name, sizes.sum())


def _rough_path(problem: Centred, method: Method) -> Decentralised:
    """The decentralised solution, on few nodes unless the problem's course needs them."""
    steady = problem.corners is None and problem.scales is None and method.nodes <= 256
    return decentralised(problem, problem.grid(_ROUGH_NODES if steady else method.nodes))


def _errors(
    problem: Problem, method: Method, centred: Centred, path: Decentralised | None
) -> dict[Status, Float[Array, ""]]:
    """The size of each thing that the value leaves out, or NaN where that is not known."""
    missed = method.averaged | (misfit(problem.varying, centred.grid(method.nodes)) > _MOST_MISFIT)
    errors = {Status.OMITS_VARIATION: jnp.where(missed, jnp.nan, 0.0)}
    if wanted := causes(centred, method.name == "dense", problem.bounds is not None):
        with jax.default_matmul_precision("highest"):
            errors |= omitted_costs(centred, path or _rough_path(centred, method), wanted)
    return errors


def _floor(problem: Problem, times: Float[Array, " nodes"], decay: Float[Array, ""]) -> Floor:
    model, zero = problem.model, jnp.zeros(problem.users)

    def inflow(t: Array) -> Array:
        rise = jax.jvp(lambda t: jnp.asarray(model.rest(t)), (t,), (jnp.ones_like(t),))[1]
        return jnp.maximum(model.drift(t, zero) + rise, 0)

    return Floor(jax.vmap(inflow)(times), decay)
