"""Guide a real network: read new posts, and say what to do now."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jsdectrl.control.live.course import Course
from jsdectrl.control.live.intake import Gate, Intake
from jsdectrl.control.live.steering import Situation, Steering
from jsdectrl.errors import InputError
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.opinion.filter import Belief, Each, Parameters, run_filter
from jsdectrl.learning.tracker import Echo, OpinionTracker, Tracker
from jsdectrl.model.events import Events
from jsdectrl.model.log import Log
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.problem import Problem, check_problem

_INTERVALS, _MOST_INTERVALS = 100, 100_000


class Controller:
    """Estimates every user's state from the posts, and gives the controls for the present time.

    It assumes that its controls are fetched and applied at every multiple of `interval` after the
    start. Its answers follow from the posts alone, however they are split into batches.

    Args:
        fitted: The fitted model. Guiding starts at the end of its window.
        problem: From `fitted.problem(objective, horizon)`.
        interval: How long each control is held. By default, a hundredth of the horizon.

    Attributes:
        start: When guiding starts, on the log's clock.
        end: When it ends.
        now: The time of the latest post given, or the start.

    Raises:
        SolveError: If the first plan fails.
    """

    def __init__(self, fitted: Fitted, problem: Problem, *, interval: float | None = None) -> None:
        self._prepare(fitted, problem, interval)
        tracker = self._tracker(self._belief())
        first = Situation.of(tracker, self.start)
        solution = self._steering.solve(0.0, first)
        solution.check()
        self._course = Course(tracker, solution.policy, first)

    def _prepare(self, fitted: Fitted, problem: Problem, interval: float | None) -> None:
        check_problem(problem)
        if not isinstance(fitted, Fitted) or fitted.activity.users != problem.users:
            raise InputError(
                "A Controller takes the result of fit and a problem over the same users. "
                "Build the problem with fitted.problem(objective, horizon)."
            )
        horizon = float(problem.horizon)
        self.fitted, self.problem = fitted, problem
        self.interval = horizon / _INTERVALS if interval is None else float(interval)
        if not horizon / _MOST_INTERVALS <= self.interval < math.inf:
            raise InputError(
                f"interval is {self.interval:g}. Give a time of {horizon / _MOST_INTERVALS:g} or "
                f"more: the horizon holds at most {_MOST_INTERVALS:,} intervals."
            )
        self.now = self.start = fitted.events.horizon
        self.end = self.start + horizon
        self._steering, self._gate = Steering(problem, self.interval), Gate(fitted, self.end)

    def observe(self, posts: Log | Events) -> Intake:
        """Take in new posts, each in O(degree), and count what became of them.

        Args:
            posts: A log read with `clock=controller.fitted.clock`, or events on that clock whose
                users are numbered as in the model. It may repeat earlier posts.
        """
        taken, intake = self._gate.admit(posts, self._course.tracker.time)
        for t, user, mark in taken:
            self._course.run_until(math.nextafter(t, -math.inf), self._steering, self.start)
            self._course.hear(t, user, math.nan if mark == math.inf else mark)
        times = (posts.events if isinstance(posts, Log) else posts).times
        self.now = float(times.max(initial=self.now))
        return intake

    def controls(self, t: float | None = None) -> Each:
        """The control of each user to hold from time t on: all 0 once the horizon has run out.

        Args:
            t: On the log's clock; by default `now`. Nobody is taken to have posted since then.
        """
        t = self._checked_time(t)
        if t >= self.end:
            return np.zeros(self.problem.users)
        ahead = self._ahead(t)
        now = Situation.of(ahead.tracker, t)
        return self._steering.control(ahead.policy, t - self.start, now, ahead.planned)

    def estimate(self, t: float | None = None) -> tuple[Each, Each]:
        """The guided state and the intensity at time t, allowing for the controls so far."""
        t = self._checked_time(t)
        return self._ahead(t).tracker.estimate(t)

    @property
    def expired(self) -> bool:
        """Whether a post has shown that the horizon has run out."""
        return self.now >= self.end

    @property
    def replans(self) -> int:
        """How often it has planned again, up to the latest post taken."""
        return self._course.replans

    @property
    def failed_replans(self) -> int:
        """How often planning again has failed, so that the earlier plan was kept."""
        return self._course.failed_replans

    def state(self) -> dict[str, np.ndarray]:
        """A copy of all that `resume` needs besides the fit and the problem."""
        seen = np.array(sorted(self._gate.seen), np.float64).reshape(-1, 3)
        own = {"seen": seen, "now": np.array(self.now), "interval": np.array(self.interval)}
        return self._course.arrays() | own

    @classmethod
    def resume(cls, fitted: Fitted, problem: Problem, state: Mapping[str, Any]) -> Self:
        """The controller whose `state()` this was."""
        self = cls.__new__(cls)
        try:
            self._prepare(fitted, problem, state["interval"])
            tracker = self._tracker(Belief(*np.zeros((4, problem.users))))
            self._course = Course.restored(tracker, state)
            self._gate.seen = {(t, int(user), mark) for t, user, mark in state["seen"].tolist()}
            self.now = float(state["now"])
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"This is not the state of a controller of this problem ({error}). "
                "Start a new controller, and give it all the posts since the fit."
            ) from error
        return self

    def _belief(self) -> Belief | None:
        model, fitted = self._steering.guided, self.fitted
        if not isinstance(model, Opinion):
            return None
        filtered = run_filter(model, fitted.measurement_noise or 0.0, fitted.events, self.start)
        return filtered.belief(self.start, fitted.base_spread)

    def _tracker(self, belief: Belief | None) -> Tracker:
        steering, x0 = self._steering, np.asarray(self.problem.initial_state, np.float64)
        opinions, intensity, rates = None, x0, steering.rates
        if belief is not None and isinstance(steering.guided, Opinion):
            parameters = Parameters.of(steering.guided, self.fitted.measurement_noise or 0.0)
            opinions = OpinionTracker.starting(parameters, belief._replace(mean=x0), self.start)
            intensity = rates + np.asarray(steering.activity.initial_excess(0.0), np.float64)
        network, decay = steering.excitation, steering.burst_decay
        activity = Echo.starting(network, decay, intensity - rates, -rates, self.start)
        return Tracker(rates, activity, opinions, steering.present.copy(), self.start)

    def _checked_time(self, t: float | None) -> float:
        t, latest = self.now if t is None else float(t), self._course.tracker.time
        if not latest <= t < math.inf:
            raise InputError(
                f"The controller has reached time {self.fitted.clock.label(latest)}, and cannot go "
                "back. Ask for that time or a later one."
            )
        return t

    def _ahead(self, t: float) -> Course:
        """Run a copy on to t, so that asking changes nothing."""
        ahead = self._course.copy()
        ahead.run_until(t, self._steering, self.start)
        return ahead
