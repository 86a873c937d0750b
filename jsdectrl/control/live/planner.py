"""Plans from an estimated state (certainty equivalence), and their zero-order hold."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdectrl.control.hjb.method import choose_method
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.solution import Solution
from jsdectrl.control.solve import plan
from jsdectrl.errors import InputError
from jsdectrl.learning.history import PerUser
from jsdectrl.learning.opinion.filter import constant
from jsdectrl.learning.tracker import Tracker
from jsdectrl.model.hawkes.kernel import fade_integral
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Vector
from jsdectrl.numerics.curves import Curve
from jsdectrl.numerics.relaxation import phi

_TOLERATED_ERROR = 0.1


class Estimate(NamedTuple):
    """The estimated state from which a plan starts."""

    state: PerUser
    intensity: PerUser
    base: PerUser
    present: PerUser
    """0 for a user who is not yet born, and so has no intensity and gets no control; else 1."""

    @classmethod
    def of(cls, tracker: Tracker, t: float) -> "Estimate":
        """Move a tracker on to time t, on the log's clock, and read it."""
        return cls(*tracker.estimate(t), tracker.base.copy(), tracker.present.copy())


class Planner:
    """The parts of a live controller that do not change. Times are the problem's, from 0."""

    def __init__(self, problem: Problem, interval: float) -> None:
        self.problem, self.interval, self.horizon = problem, interval, float(problem.horizon)
        parts = (model := problem.model).describe()
        if parts.activity is None or parts.guided is None or parts.network is None:
            raise InputError(
                f"A live controller guides opinions or activity, not a {type(model).__name__}. "
                "Build the problem with fitted.problem(objective, horizon)."
            )
        self.activity, self.opinion = parts.activity, parts.opinion
        births = None if parts.growth is None else parts.growth.births
        self.present = np.ones(problem.users) * (births is None or np.asarray(births.present))
        self.rates = constant("base rate", self.activity.base, problem.users)
        (self.scale,) = self.activity.kernel.to_numpy().scales
        self._network, self._decay = parts.network.to_scipy(np.float64), float(parts.guided.decay)
        self._method = choose_method(problem)

    def solve(self, t: float, now: Estimate) -> Solution:
        """Plan from time t to the horizon. The policy is not clipped to the bounds."""
        state, intensity, base = (jnp.asarray(values, float) for values in now[:3])
        model = eqx.tree_at(
            lambda model: model.describe().guided.base, self.problem.model.observed(intensity), base
        )
        problem = eqx.tree_at(lambda p: (p.model, p.x0), self.problem, (model, state))
        value, policy, status = plan(problem, self._method, jnp.asarray(np.float64(t), float))
        unclipped = LinearPolicy(policy.times, policy.gain, policy.offset)
        return Solution(value, unclipped, status, self._method.name)

    def control(self, policy: LinearPolicy, t: float, now: Estimate, planned: Estimate) -> PerUser:
        """The control to hold from t for one interval."""
        length = min(self.interval, self.horizon - t)
        now = self._smoothed(now, planned, self.scale.integral(length) / length)
        arguments: Any = np.array([t, length, self._decay]), now.state, self._drift(now)
        return np.where(now.present, _held(self.problem, policy, *arguments), np.float64(0))

    def expected(self, policy: LinearPolicy, t: float, planned: Estimate) -> Estimate:
        """The state that the plan expects one interval after t, to first order."""
        control = self.control(policy, t, planned, planned)
        span = fade_integral(self._decay, self.interval)
        state = planned.state + (self._drift(planned) + control) * span
        if self.opinion is None:
            return planned._replace(state=state, intensity=state * planned.present)
        intensity = planned.intensity
        rise = self.scale.decay * (self.rates - intensity) + self.scale @ intensity
        intensity = (intensity + rise * self.scale.integral(self.interval)) * planned.present
        return planned._replace(state=state, intensity=intensity)

    def is_stale(self, policy: LinearPolicy, t: float, now: Estimate, planned: Estimate) -> bool:
        """Whether the drift that feedback does not answer has strayed by a tenth of the control."""
        if self._method.name == "dense":
            planned = planned._replace(state=now.state)
        lasting = self._smoothed(
            now, planned, self._decay / (self._decay + float(self.scale.decay))
        )
        error = np.linalg.norm(self._inflow(lasting) - self._inflow(planned))
        control = np.linalg.norm(self.control(policy, t, now, planned))
        return bool(error > _TOLERATED_ERROR * control)

    def _smoothed(self, now: Estimate, planned: Estimate, share: float) -> Estimate:
        """The estimate with only a share of its unplanned intensity, since a burst soon fades."""
        return now._replace(intensity=share * now.intensity + (1 - share) * planned.intensity)

    def _inflow(self, now: Estimate) -> PerUser:
        """The expected drift from the base and the network."""
        if self.opinion is None:
            sent = now.state * now.present
        else:
            sent = now.intensity * (now.state if self.opinion.content == "opinion" else 1)
        return self._decay * now.base + self._network @ sent

    def _drift(self, now: Estimate) -> PerUser:
        return self._inflow(now) - self._decay * now.state


@eqx.filter_jit
def _held(
    problem: Problem, policy: LinearPolicy, numbers: Float[Array, " 3"], x: Vector, drift: Vector
) -> Vector:
    """The constant control that takes each user where continuous feedback would.

    Holding the feedback's first value would overshoot once gain × interval passes 1, and diverge
    from 2 on.
    """
    t, length, decay = numbers
    gain = Curve(policy.times, policy.gain)(t + length / 2)
    gain = gain if gain.ndim == 1 else jnp.diagonal(gain)
    ratio = phi((decay + gain) * length, 1) / phi(decay * length, 1)
    return problem.admissible(ratio * policy(t + length / 2, x) + (ratio - 1) * drift)
