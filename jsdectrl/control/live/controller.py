"""Guide a real network: read new posts, and say what to do now."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from jsdectrl.control.live.intake import Intake, SeenPosts
from jsdectrl.control.live.planner import Estimate, Planner
from jsdectrl.control.live.receding_horizon import RecedingHorizon
from jsdectrl.control.live.state import restore, saved_policy, saved_state
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.errors import InputError
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.history import PerUser
from jsdectrl.learning.opinion.filter import run_filter
from jsdectrl.learning.tracker import OpinionTracker, ShotNoise, Tracker
from jsdectrl.model.events import Events
from jsdectrl.model.log import Log
from jsdectrl.model.problem import Problem, check_problem

_INTERVALS, _MOST_INTERVALS = 100, 100_000


def checked_interval(problem: Problem, interval: float | None) -> float:
    """How long each control is held."""
    horizon = float(problem.horizon)
    interval = horizon / _INTERVALS if interval is None else float(interval)
    if not horizon / _MOST_INTERVALS <= interval < math.inf:
        raise InputError(
            f"interval is {interval:g}. Give a time of {horizon / _MOST_INTERVALS:g} or "
            f"more: the horizon holds at most {_MOST_INTERVALS:,} intervals."
        )
    return interval


class Controller:
    """Receding-horizon control of a real network, whose state is filtered from its posts.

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
        tracker = self._initial_tracker(fitted.events.horizon)
        first = Estimate.of(tracker, self.start)
        solution = self._planner.solve(0.0, first)
        solution.check()
        self._loop = RecedingHorizon(tracker, solution.policy, first)

    @classmethod
    def _with_plan(
        cls, fitted: Fitted, problem: Problem, interval: float | None, policy: LinearPolicy
    ) -> Self:
        """The same, for a caller that has already solved the problem."""
        if problem.model.describe().growth is not None:
            return cls(fitted, problem, interval=interval)
        self = cls.__new__(cls)
        self._prepare(fitted, problem, interval)
        tracker = self._initial_tracker(fitted.events.horizon)
        unclipped = replace(policy, bounds=None, floor=None)
        self._loop = RecedingHorizon(tracker, unclipped, Estimate.of(tracker, self.start))
        return self

    def _prepare(self, fitted: Fitted, problem: Problem, interval: float | None) -> None:
        check_problem(problem)
        if not isinstance(fitted, Fitted) or fitted.activity.users != problem.users:
            raise InputError(
                "A Controller takes the result of fit and a problem over the same users. "
                "Build the problem with fitted.problem(objective, horizon)."
            )
        self.fitted, self.problem = fitted, problem
        self.interval, horizon = checked_interval(problem, interval), float(problem.horizon)
        self.now = self.start = fitted.events.horizon
        self.end = self.start + horizon
        self._planner, self._posts = Planner(problem, self.interval), SeenPosts(fitted, self.end)

    def observe(self, posts: Log | Events) -> Intake:
        """Take in new posts, each in O(degree), and count what became of them.

        Args:
            posts: A log read with `clock=controller.fitted.clock`, or events on that clock whose
                users are numbered as in the model. It may repeat earlier posts.
        """
        taken, intake = self._posts.admit(posts, self._loop.tracker.time)
        for (t, user, mark), addressee in taken:
            self._loop.run_until(math.nextafter(t, -math.inf), self._planner, self.start)
            self._loop.observe(t, user, math.nan if mark == math.inf else mark, addressee)
        times = (posts.events if isinstance(posts, Log) else posts).times
        self.now = float(times.max(initial=self.now))
        return intake

    def controls(self, t: float | None = None) -> PerUser:
        """The control of each user to hold from time t on: all 0 once the horizon has run out.

        Args:
            t: On the log's clock; by default `now`. Nobody is taken to have posted since then.
        """
        t = self._checked_time(t)
        if t >= self.end:
            return np.zeros(self.problem.users)
        ahead = self._ahead(t)
        now = Estimate.of(ahead.tracker, t)
        return self._planner.control(ahead.policy, t - self.start, now, ahead.planned)

    def estimate(self, t: float | None = None) -> tuple[PerUser, PerUser]:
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
        return self._loop.replans

    @property
    def failed_replans(self) -> int:
        """How often planning again has failed, so that the earlier plan was kept."""
        return self._loop.failed_replans

    def state(self) -> dict[str, np.ndarray]:
        """A copy of all that `resume` needs besides the fit and the problem."""
        seen = np.array(sorted(self._posts.seen), np.float64).reshape(-1, 3)
        own = {"seen": seen, "now": np.array(self.now), "interval": np.array(self.interval)}
        return saved_state(self._loop) | own

    @classmethod
    def resume(cls, fitted: Fitted, problem: Problem, state: Mapping[str, ArrayLike]) -> Self:
        """The controller whose `state()` this was."""
        self = cls.__new__(cls)
        try:
            arrays = {key: np.asarray(values) for key, values in dict(state).items()}
            self._prepare(fitted, problem, float(arrays["interval"]))
            tracker, policy = self._initial_tracker(-math.inf), saved_policy(arrays)
            self._loop = RecedingHorizon(tracker, policy, Estimate.of(tracker, self.start))
            restore(self._loop, arrays)
            self._posts.seen = {(t, int(user), mark) for t, user, mark in arrays["seen"].tolist()}
            self.now = float(arrays["now"])
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"This is not the state of a controller of this problem ({error}). "
                "Start a new controller, and give it all the posts since the fit."
            ) from error
        return self

    def _initial_tracker(self, until: float) -> Tracker:
        """The filter at the start, given the fitted posts up to a time. Its estimate is x0."""
        planner, fitted = self._planner, self.fitted
        x0 = np.asarray(self.problem.initial_state, np.float64)
        rows = np.array(planner.activity.initial_excitation(0.0), np.float64)
        opinions, start = None, self.start
        if planner.opinion is None:
            rows[0] = x0 - planner.rates(0.0) - rows[1:].sum(axis=0)
        else:
            noise = fitted.measurement_noise or 0.0
            filtered = run_filter(planner.opinion, noise, fitted.events, until, fitted.addressed)
            belief = filtered.belief(start, fitted.base_spread)
            belief = belief._replace(deviation=x0 - belief.base)
            opinions = OpinionTracker(
                filtered.parameters, belief, start, filtered.effect, filtered.received()
            )
        first = ShotNoise(planner.scale, rows[0], -planner.rates(0.0) - rows[1:].sum(axis=0), start)
        further = [
            ShotNoise(scale, z, 0 * z, start)
            for scale, z in zip(planner.further, rows[1:], strict=True)
        ]
        return Tracker(
            lambda t: planner.rates(t - start),
            first,
            further,
            opinions,
            planner.present.copy(),
            start,
        )

    def _checked_time(self, t: float | None) -> float:
        t, latest = self.now if t is None else float(t), self._loop.tracker.time
        if not latest <= t < math.inf:
            raise InputError(
                f"The controller has reached time {self.fitted.clock.label(latest)}, and cannot go "
                "back. Ask for that time or a later one."
            )
        return t

    def _ahead(self, t: float) -> RecedingHorizon:
        """Run a copy on to t, so that asking changes nothing."""
        ahead = self._loop.copy()
        ahead.run_until(t, self._planner, self.start)
        return ahead
