"""Plans from an estimated state (certainty equivalence), and their zero-order hold."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.solution import Solution
from jsdectrl.errors import InputError
from jsdectrl.learning.history import PerUser
from jsdectrl.learning.tracker import Tracker
from jsdectrl.model.hawkes.base_rate import BaseRate, Rates
from jsdectrl.model.hawkes.kernel import Scale, fade_integral
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.curves import Curve
from jsdectrl.numerics.host import to_host
from jsdectrl.numerics.relaxation import phi

_TOLERATED_ERROR = 0.1


class Estimate(NamedTuple):
    """The estimated state from which a plan starts."""

    state: PerUser
    intensity: PerUser
    base: PerUser
    present: PerUser
    """0 for a user who is not yet born, and so has no intensity and gets no control; else 1."""
    excitation: Float[np.ndarray, "scales-1 users"]
    """The further time scales' parts of the intensity."""

    @classmethod
    def of(cls, tracker: Tracker, t: float) -> "Estimate":
        """Move a tracker on to time t, on the log's clock, and read it."""
        return cls(
            *tracker.estimate(t), tracker.base.copy(), tracker.present.copy(), tracker.excitation()
        )


class Planner:
    """The parts of a live controller that do not change. Times are the problem's, from 0."""

    def __init__(self, problem: Problem, interval: float) -> None:
        self.problem, self.interval, self.horizon = problem, interval, float(problem.horizon)
        # Only a solve needs JAX.
        self._on_host = to_host(problem, widen=False)
        parts = (model := problem.model).describe()
        if parts.activity is None or parts.guided is None or parts.network is None:
            raise InputError(
                f"A live controller guides opinions or activity, not a {type(model).__name__}. "
                "Build the problem with fitted.problem(objective, horizon)."
            )
        self.activity, self.opinion = parts.activity, parts.opinion
        births = None if parts.growth is None else parts.growth.births
        self.present = np.ones(problem.users) * (births is None or np.asarray(births.present))
        self.scale, *self.further = self.activity.kernel.to_numpy().scales
        self._network = self.scale if self.opinion is None else parts.network.to_scipy(np.float64)
        if parts.opinion is not None:
            parts.opinion.one_decay("The live controller")
        self._decay = float(parts.guided.decay)
        self._method: Any = None
        self.rates = lru_cache(maxsize=4)(self._rates)

    def _rates(self, t: float) -> PerUser:
        base = self.activity.base_rate
        compiled = callable(self.activity.base) and not base.runs_on_host
        rates = _base_at(base, np.array(t)) if compiled else base.in_float64(t)
        return np.broadcast_to(np.asarray(rates, np.float64), self.problem.users)

    def solve(self, t: float, now: Estimate) -> Solution:
        """Plan from time t to the horizon. The policy is not clipped to the bounds."""
        # The solvers are slow to import, and most calls of a controller never plan again.
        from jsdectrl.control.solve import choose_method, plan

        self._method = self._method or choose_method(self.problem)
        state, intensity, base = (jnp.asarray(values, float) for values in now[:3])
        model = self.problem.model.observed(intensity)
        if self.opinion is not None:
            model = eqx.tree_at(lambda model: model.describe().guided.base, model, base)
        if self.further:
            activity = self.activity.starting_at(jnp.asarray(self._by_scale(t, now), float))
            model = eqx.tree_at(lambda model: model.describe().activity, model, activity)
        problem = eqx.tree_at(lambda p: (p.model, p.x0), self.problem, (model, state))
        value, policy, status = plan(problem, self._method, jnp.asarray(np.float64(t), float))
        return Solution(value, replace(policy, bounds=None, floor=None), status, self._method.name)

    def control(self, policy: LinearPolicy, t: float, now: Estimate, planned: Estimate) -> PerUser:
        """The control to hold from t for one interval."""
        length = min(self.interval, self.horizon - t)
        now = self._smoothed(now, planned, lambda scale: scale.integral(length) / length)
        lowest = np.full(len(now.state), -np.inf)
        if self.opinion is None:
            # More than takes an intensity to 0 by the interval's end would push on the floor.
            own = np.maximum(now.state - now.excitation.sum(axis=0), 0)
            lowest = -self._decay * now.base - own * self.scale.fade(length) / self.scale.integral(
                length
            )
        held: Any = np.maximum(self._held(to_host(policy, widen=False), t, length, now), lowest)
        return np.where(now.present, self._on_host.admissible(held), 0.0)

    def _held(self, policy: Any, t: float, length: float, now: Estimate) -> PerUser:
        """The constant control that takes each user where continuous feedback would.

        Holding the feedback's first value would overshoot once gain × interval passes 1, and
        diverge from 2 on.
        """
        middle: Any = np.float64(t + length / 2)
        gain = Curve(policy.times, policy.gain)(middle)
        rates: Any = np.r_[self._decay, self._decay + (gain if gain.ndim == 1 else gain.diagonal())]
        alone, guided = np.split(np.asarray(phi(rates * length, 1)), [1])
        ratio = guided / alone
        feedback = policy(middle, now.state, list(now.excitation))
        return ratio * feedback + (ratio - 1) * self._drift(now)

    def expected(self, policy: LinearPolicy, t: float, planned: Estimate) -> Estimate:
        """The state that the plan expects one interval after t, to first order."""
        control, rates = self.control(policy, t, planned, planned), self.rates(t + self.interval)
        moved = (self._drift(planned) + control) * fade_integral(self._decay, self.interval)
        rows, scales = self._by_scale(t, planned), (self.scale, *self.further)
        rows += [
            (s @ planned.intensity - s.decay * z) * s.integral(self.interval)
            for s, z in zip(scales, rows, strict=True)
        ]
        if self.opinion is not None:
            intensity = (rates + rows.sum(axis=0)) * planned.present
            return planned._replace(
                state=planned.state + moved, intensity=intensity, excitation=rows[1:]
            )
        state = (
            planned.state
            + moved
            + rates
            - planned.base
            + np.sum(rows[1:] - planned.excitation, axis=0)
        )
        return Estimate(state, state * planned.present, rates.copy(), planned.present, rows[1:])

    def is_stale(self, policy: LinearPolicy, t: float, now: Estimate, planned: Estimate) -> bool:
        """Whether the drift that feedback does not answer has strayed by a tenth of the control."""
        if policy.gain.ndim == 3:
            seen = now.excitation if self.opinion is None else planned.excitation
            planned = planned._replace(state=now.state, excitation=seen)
        lasting = self._smoothed(now, planned, lambda s: self._decay / (self._decay + s.decay))
        error = np.linalg.norm(self._inflow(lasting) - self._inflow(planned))
        control = np.linalg.norm(self.control(policy, t, now, planned))
        return bool(error > _TOLERATED_ERROR * control)

    def _by_scale(self, t: float, now: Estimate) -> Float[np.ndarray, "scales users"]:
        first = now.intensity - self.rates(t) - now.excitation.sum(axis=0)
        return np.vstack([first, now.excitation])

    def _smoothed(
        self, now: Estimate, planned: Estimate, share: Callable[[Scale], Any]
    ) -> Estimate:
        """The estimate with only a share of each scale's unplanned part, as a burst soon fades."""
        surprise = now.excitation - planned.excitation
        lost = np.reshape([1 - share(scale) for scale in self.further], (-1, 1)) * surprise
        first = (1 - share(self.scale)) * (now.intensity - planned.intensity - surprise.sum(axis=0))
        state = now.state - lost.sum(axis=0) if self.opinion is None else now.state
        intensity = now.intensity - first - lost.sum(axis=0)
        return now._replace(state=state, intensity=intensity, excitation=now.excitation - lost)

    def _inflow(self, now: Estimate) -> PerUser:
        """The expected drift from the base and the network."""
        if self.opinion is None:
            sent = now.state * now.present
        else:
            sent = now.intensity * (now.state if self.opinion.content == "opinion" else 1)
        return self._decay * now.base + self._network @ sent

    def _drift(self, now: Estimate) -> PerUser:
        """That of the part of the state which the control moves."""
        unmoved = now.excitation.sum(axis=0) if self.opinion is None else 0
        return self._inflow(now) - self._decay * (now.state - unmoved)


@eqx.filter_jit
def _base_at(base: BaseRate, t: Float[np.ndarray, ""]) -> Rates:
    return base(jnp.asarray(t, float))
