"""The part of a live controller that changes: its estimates, its plan and its place in time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jsdectrl.control.live.steering import Situation, Steering
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.solve import Solution
from jsdectrl.learning.tracker import Tracker

_MOST_PLANS = 20
_POLICY = "times", "gain", "offset"
_COUNTS = "decisions", "planned_at", "posts", "replans", "failed_replans"


@dataclass
class Course:
    """Controls are decided at every multiple of the interval, and only then are plans renewed.

    Attributes:
        planned: Where the plan expected to be at the last decision.
        decisions: How many have been made.
        planned_at: The number of the decision at which it last tried to plan.
        solved: The latest solve by decision and number of posts. Copies share it, since a look
            ahead often makes the very plan that the course itself needs next.
    """

    tracker: Tracker
    policy: LinearPolicy
    planned: Situation
    decisions: int = 0
    planned_at: int = 0
    posts: int = 0
    replans: int = 0
    failed_replans: int = 0
    solved: dict[tuple[int, int], Solution] = field(default_factory=dict)

    def hear(self, t: float, user: int, mark: float) -> None:
        """Take in one post."""
        self.tracker.hear(t, user, mark)
        self.posts += 1

    def run_until(self, until: float, steering: Steering, start: float) -> None:
        """Make the decisions that are due up to and at a time on the log's clock."""
        last = steering.horizon * (1 - 1e-6)
        while start + (t := self.decisions * steering.interval) <= until and t < last:
            now = Situation.of(self.tracker, start + t)
            if self.decisions:
                self.planned = steering.expected(self.policy, t - steering.interval, self.planned)
            waited = (self.decisions - self.planned_at) * steering.interval / steering.horizon
            rested = waited * _MOST_PLANS > 1 - 1e-6
            if rested and steering.has_left(self.policy, t, now, self.planned):
                self._replan(steering, t, now)
            self.tracker.apply(steering.control(self.policy, t, now, self.planned))
            self.decisions += 1
        if self.tracker.time <= start + steering.horizon <= until:
            self.tracker.estimate(start + steering.horizon)
            self.tracker.apply(np.zeros(len(self.planned.state)))

    def _replan(self, steering: Steering, t: float, now: Situation) -> None:
        occasion, self.planned_at = (self.decisions, self.posts), self.decisions
        if occasion not in self.solved:
            self.solved.clear()
            self.solved[occasion] = steering.solve(t, now)
        if self.solved[occasion].status:
            self.failed_replans += 1
        else:
            self.policy, self.planned = self.solved[occasion].policy, now
            self.replans += 1

    def copy(self) -> "Course":
        """One that can run on without changing this, in O(users)."""
        return replace(self, tracker=self.tracker.copy())

    def arrays(self) -> dict[str, np.ndarray]:
        """A copy of everything, by name."""
        parts = (
            self.tracker.arrays()
            | {f"planned_{name}": values for name, values in self.planned._asdict().items()}
            | {f"policy_{name}": getattr(self.policy, name) for name in _POLICY}
            | {name: getattr(self, name) for name in _COUNTS}
            | {"time": self.tracker.time}
        )
        return {name: np.array(values) for name, values in parts.items()}

    @classmethod
    def restored(cls, tracker: Tracker, arrays: Mapping[str, Any]) -> "Course":
        """The course whose `arrays` these are, given a tracker of the same model to fill in."""

        def per_user(name: str) -> np.ndarray:
            return np.array(arrays[name], np.float64).reshape(len(tracker.rates))

        for name, values in tracker.arrays().items():
            values[:] = per_user(name)
        tracker.time = float(arrays["time"])
        times, gain, offset = (jnp.asarray(arrays[f"policy_{name}"], float) for name in _POLICY)
        counts: dict[str, Any] = {name: int(arrays[name]) for name in _COUNTS}
        return cls(
            tracker,
            LinearPolicy(times, gain, offset),
            Situation(*(per_user(f"planned_{name}") for name in Situation._fields)),
            **counts,
        )
