"""A linear policy that can be trained."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.control.scales import Units, policy_units
from jsdectrl.model.checks import as_count
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.curves import Curve

_LEAST_KNOTS = 16
# A user's own coefficients see less data than the shared ones, and so move more slowly.
_OWN_STEP_SHARE = 0.5


class AffinePolicy(Policy):
    """`u_i = k_i(t) x_i + m_i(t) mean(x) + c_i(t)`, for `train`. It starts at u = 0.

    Each coefficient is a cubic in time between knots, and the sum of a shared part and the user's
    own. All are held in the problem's own units.

    Args:
        problem: The problem that it is for.
        knots: The number of times at which the coefficients are held. By default 16, and more
            where the problem's parameters change with time.
    """

    shared: Float[Array, "knots 3 1"]
    own: Float[Array, "knots 3 users"]
    frame: Units

    def __init__(self, problem: Problem, *, knots: int | None = None) -> None:
        check_problem(problem)
        if knots is None:
            knots = _LEAST_KNOTS * (1 + math.floor(min(problem.turns, 256) / 6))
        knots = as_count("knots", knots, 4)
        self.frame = policy_units(problem, knots)
        self.shared, self.own = jnp.zeros((knots, 3, 1)), jnp.zeros((knots, 3, problem.users))

    def __call__(self, t: Time, x: Vector) -> Vector:
        frame = self.frame
        shared, own = (Curve(frame.times, part)(t) for part in (self.shared, self.own))
        gain, mean_gain, offset = shared + _OWN_STEP_SHARE * own
        state = frame.scaled(x)
        return frame.control * (gain * state + mean_gain * state.mean() + offset)
