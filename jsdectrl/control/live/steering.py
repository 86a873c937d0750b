"""Turn an estimated state into controls that are held for a while, and notice a stale plan."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import exprel

from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.solve import Solution, choose_method, plan
from jsdectrl.errors import InputError
from jsdectrl.learning.opinion.filter import Each, constant
from jsdectrl.learning.tracker import Tracker
from jsdectrl.model.growing.process import Growing
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Vector
from jsdectrl.numerics.curves import Curve
from jsdectrl.numerics.relaxation import phi

_TOLERATED_SURPRISE = 0.1


class Situation(NamedTuple):
    """What a plan starts from."""

    state: Each
    intensity: Each
    base: Each
    present: Each
    """0 for a user who is not yet born, and so has no intensity and gets no control; else 1."""

    @classmethod
    def of(cls, tracker: Tracker, t: float) -> "Situation":
        """Move a tracker on to time t, on the log's clock, and read it."""
        return cls(*tracker.estimate(t), tracker.base.copy(), tracker.present.copy())


class Steering:
    """The parts of a live controller that do not change. Times are the problem's, from 0."""

    def __init__(self, problem: Problem, interval: float) -> None:
        self.problem, self.interval, self.horizon = problem, interval, float(problem.horizon)
        self.guided = guided = _guided_part(problem.model)
        activity = guided.activity if isinstance(guided, Opinion) else guided
        if not isinstance(activity, Hawkes):
            raise InputError(
                f"A live controller guides opinions or activity, not a {type(activity).__name__}. "
                "Build the problem with fitted.problem(objective, horizon)."
            )
        births = problem.model.births if isinstance(problem.model, Growing) else None
        self.activity = activity
        self.present = np.ones(problem.users) * (births is None or np.asarray(births.present))
        self.rates = constant("base rate", activity.base, problem.users)
        self.excitation = activity.excitation.to_scipy(np.float64)
        self.burst_decay, self._decay = float(activity.decay), float(guided.decay)
        self._network = self.excitation
        if isinstance(guided, Opinion):
            self._network = guided.influence.to_scipy(np.float64)
        self._method = choose_method(problem)

    def solve(self, t: float, now: Situation) -> Solution:
        """Plan from time t to the horizon. The policy is not clipped to the bounds."""
        state, intensity, base = (jnp.asarray(values, float) for values in now[:3])
        model = eqx.tree_at(
            lambda model: _guided_part(model).base, self.problem.model.observed(intensity), base
        )
        problem = eqx.tree_at(lambda p: (p.model, p.x0), self.problem, (model, state))
        value, policy, status = plan(problem, self._method, jnp.asarray(np.float64(t), float), None)
        unclipped = LinearPolicy(policy.times, policy.gain, policy.offset)
        return Solution(value, unclipped, status, self._method.name)

    def control(self, policy: LinearPolicy, t: float, now: Situation, planned: Situation) -> Each:
        """The control to hold from t for one interval."""
        length = min(self.interval, self.horizon - t)
        now = self._smoothed(now, planned, exprel(-self.burst_decay * length))
        arguments: Any = np.array([t, length, self._decay]), now.state, self._drift(now)
        return np.where(now.present, _held(self.problem, policy, *arguments), np.float64(0))

    def expected(self, policy: LinearPolicy, t: float, planned: Situation) -> Situation:
        """Where the plan goes in the interval after t, to first order."""
        control = self.control(policy, t, planned, planned)
        state = planned.state + (self._drift(planned) + control) * self._span(self._decay)
        if isinstance(self.guided, Hawkes):
            return planned._replace(state=state, intensity=state * planned.present)
        intensity = planned.intensity
        rise = self.burst_decay * (self.rates - intensity) + self.excitation @ intensity
        intensity = (intensity + rise * self._span(self.burst_decay)) * planned.present
        return planned._replace(state=state, intensity=intensity)

    def has_left(self, policy: LinearPolicy, t: float, now: Situation, planned: Situation) -> bool:
        """Whether the drift that feedback does not answer has strayed by a tenth of the control."""
        if self._method.name == "dense":
            planned = planned._replace(state=now.state)
        lasting = self._smoothed(now, planned, self._decay / (self._decay + self.burst_decay))
        surprise = np.linalg.norm(self._pull(lasting) - self._pull(planned))
        control = np.linalg.norm(self.control(policy, t, now, planned))
        return bool(surprise > _TOLERATED_SURPRISE * control)

    def _smoothed(self, now: Situation, planned: Situation, share: float) -> Situation:
        """A burst soon fades, so only a share of an unplanned intensity counts."""
        return now._replace(intensity=share * now.intensity + (1 - share) * planned.intensity)

    def _pull(self, now: Situation) -> Each:
        """The expected drift from the base and the network."""
        if isinstance(self.guided, Hawkes):
            sent = now.state * now.present
        else:
            sent = now.intensity * (now.state if self.guided.content == "opinion" else 1)
        return self._decay * now.base + self._network @ sent

    def _drift(self, now: Situation) -> Each:
        return self._pull(now) - self._decay * now.state

    def _span(self, decay: float) -> float:
        return self.interval * exprel(-decay * self.interval)


def _guided_part(model: Any) -> Opinion | Hawkes:
    """The model itself, or the one that it wraps."""
    return model.model if isinstance(model, Growing) else model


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
