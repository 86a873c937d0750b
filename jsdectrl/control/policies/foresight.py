"""Algorithm 1 of the paper, which plans with events that have not happened yet."""

from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import scipy.sparse as sp
from jaxtyping import Array, Float

from jsdectrl.control.hjb.method import Method
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.policies.replanning import common_plan, plan_for_path
from jsdectrl.errors import InputError
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Schedule, Time

# More than a replanned policy takes, since the intensity of one path is rough.
_NODES = 192


class Foresight(Policy):
    """The policy that `foresee` returns. It sees the future, so it acts in a simulation alone."""

    sees_future: ClassVar[bool] = True

    problem: Problem
    """With Poisson activity, whose rate each path replaces by its own intensity."""
    fallback: LinearPolicy
    method: Method = eqx.field(static=True)

    def __call__(self, t: Time, x: Vector) -> Vector:
        raise InputError(
            "This policy sees the future, so only simulate and compare can run it. "
            "For a policy that can act, use solve or replan."
        )

    def begin(self, x: Vector, intensity: Float[Array, "times users"]) -> LinearPolicy:
        schedule = Schedule(jnp.linspace(0, self.problem.horizon, len(intensity)), intensity)
        known = eqx.tree_at(lambda problem: problem.model.activity.base, self.problem, schedule)
        return plan_for_path(known, self.method, 0.0, self.fallback)

    def act(self, memory: LinearPolicy, t: Time, x: Vector) -> Vector:
        return memory(t, x)

    def without_planning(self) -> Policy:
        return self.fallback


def foresee(problem: Problem, method: Literal["auto", "dense", "sparse"] = "auto") -> Foresight:
    """The paper's Algorithm 1, which **sees the future**: for comparison only.

    Each simulated path first draws its events over the whole horizon, and solves the HJB equation
    for the intensity λ(t) that they cause. No real controller knows that. Where the solve fails,
    the path follows the plan for the mean intensity.

    Args:
        problem: The guiding of an `Opinion` whose activity is a `Hawkes`.
        method: As in `solve`, but "auto" is dense only up to 32 users.
    """
    check_foreseeable(problem)
    chosen, fallback = common_plan(problem, method, _NODES)
    poisson = Hawkes(0.0, sp.csr_array((problem.users, problem.users)))
    known = eqx.tree_at(lambda problem: problem.model.activity, problem, poisson)
    return Foresight(known, fallback, chosen)


def check_foreseeable(problem: Problem) -> None:
    """Refuse a problem whose events cannot be drawn before its control is known."""
    check_problem(problem)
    parts = problem.model.describe()
    if parts.opinion is None or parts.growth is not None:
        raise InputError(
            "Algorithm 1 needs an Opinion whose activity is a Hawkes, so that the events do not "
            "depend on the control. For this model, use solve or replan."
        )
