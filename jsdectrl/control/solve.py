"""Solve the HJB equation of a linear-quadratic problem."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jsdectrl.control.hjb.centred import Plan, centre_problem
from jsdectrl.control.hjb.dense import default_tolerance, solve_dense
from jsdectrl.control.hjb.method import Method, choose_method
from jsdectrl.control.hjb.sparse import solve_sparse
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.errors import SolveError, Status
from jsdectrl.model.checks import as_scalar, concrete
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.ode import MOST_STEPS

_FAILURES = {
    Status.DIVERGED: "The cost is not finite: the state grows faster than the controlled users can "
    "hold it. Shorten the horizon, control more users, or weaken the network.",
    Status.OUT_OF_STEPS: f"The dense solver did not reach time 0 in {MOST_STEPS:,} steps: the cost "
    'diverges, or the rates are too fast for the horizon. Use method="sparse", or shorten it.',
    Status.NO_FIXED_POINT: "The sparse solver did not converge: the mean state is unstable or "
    'nearly so. Use method="dense", control more users, lower rho, or shorten the horizon.',
    Status.NO_MEAN_INTENSITY: "The mean intensity did not converge: the activity is explosive or "
    "nearly so. Lower its excitation, or shorten the horizon.",
    Status.WRONG_DECAY: "The model's drift is not c(t) − decay × x, with the decay that its "
    "linear_dynamics gives. Correct that decay, or use jsdectrl.train if the drift is not linear.",
}


class Solution(eqx.Module):
    """The result of `solve`.

    Attributes:
        value: The expected total cost from x0. It is exact for the dense method, a deterministic
            intensity and no bounds. With bounds it is that of the problem without them.
        policy: `policy(t, x)` is the control for all users.
        status: A `Status`, as an integer array. Under `jit` and `vmap` a failure cannot raise an
            error; it sets this, makes the value and the controls NaN, and `check` explains it.
        method: "dense" or "sparse".
    """

    value: Float[Array, ""]
    policy: LinearPolicy
    status: Int[Array, ""]
    method: str = eqx.field(static=True)

    def check(self) -> None:
        """Raise `SolveError` if the solve, or any of a batch of them, failed."""
        status = concrete(self.status)
        if status is not None and status.any():
            raise SolveError(_FAILURES[Status(int(status.max()))])


def solve(
    problem: Problem,
    method: Literal["auto", "dense", "sparse"] = "auto",
    *,
    nodes: int | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Find the feedback policy `u = −G (v + P x)` of least expected cost.

    It works under `jit`, `vmap` and reverse-mode `grad`. An opinion model is solved at its mean
    intensity.

    Args:
        problem: A linear model with `Track` or `Maximize`. The policy is clipped to any bounds.
        method: "dense" is exact and takes O(users³) time. "sparse" takes O(edges), is near-optimal
            from x0, and is exact for `Maximize`. "auto" is dense up to 160 users, and up to
            300 unless the horizon is over 1,000 times the model's fastest time scale.
        nodes: The number of times at which the policy is held. By default, fewer as users grow.
            It is raised if the corners of the schedules need more.
        tolerance: The relative error of a dense step: by default 1e-5, or 1e-8 in float64.

    Raises:
        SolveError: If the solve fails, with the reason.
    """
    check_problem(problem)
    chosen = choose_method(problem, method, nodes)
    tolerance_array = None if tolerance is None else as_scalar("tolerance", tolerance, "positive")
    found = plan(problem, chosen, jnp.zeros(()), tolerance_array)
    # A model of the user's own need not tell its rates.
    if chosen.stiff is False and concrete(found.status) == Status.OUT_OF_STEPS:
        found = plan(problem, chosen._replace(stiff=True), jnp.zeros(()), tolerance_array)
    solution = Solution(*found, chosen.name)
    solution.check()
    return solution


def hjb_policy(problem: Problem, method: str = "auto", nodes: int | None = None) -> LinearPolicy:
    """`solve(...).policy`, for a caller that simulates it, and so has no use for the value."""
    return solve(problem, method, nodes=nodes).policy  # pyright: ignore[reportArgumentType]


@eqx.filter_jit
def plan(
    problem: Problem, method: Method, start: Time, tolerance: Float[Array, ""] | None = None
) -> Plan:
    """The pure core of `solve`, from time `start` on, with `problem.x0` as the state then."""
    centred = centre_problem(problem, start, method.nodes)
    if method.name == "sparse":
        value, policy, status = solve_sparse(centred, method.nodes)
    else:
        tolerance = jnp.asarray(default_tolerance()) if tolerance is None else tolerance
        value, policy, status = solve_dense(centred, method.nodes, tolerance, method.stiff)
    status = jnp.where((status == Status.SOLVED) & ~jnp.isfinite(value), Status.DIVERGED, status)
    status = jnp.where(centred.status == Status.SOLVED, status, centred.status)
    # A product, so that the gradient of a failed solve is NaN too.
    spoiled = jnp.where(status == Status.SOLVED, 1, jnp.nan)
    policy = LinearPolicy(policy.times, policy.gain, policy.offset * spoiled, problem.bounds)
    return Plan(value * spoiled, policy, status)
