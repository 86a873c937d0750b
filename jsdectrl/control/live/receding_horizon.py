"""Receding-horizon control: estimate the state, renew a stale plan, and hold a control."""

from dataclasses import dataclass, field, replace

import numpy as np

from jsdectrl.control.live.planner import Estimate, Planner
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.solution import Solution
from jsdectrl.learning.tracker import Tracker

_MOST_PLANS = 20


@dataclass
class RecedingHorizon:
    """The part of a controller that changes. It decides at every multiple of the interval.

    Attributes:
        planned: Where the plan expected to be at the last decision.
        decisions: How many have been made.
        planned_at: The number of the decision at which it last tried to plan.
        solved: The latest solve by decision and number of posts. Copies share it, since a look
            ahead often makes the very plan that the loop itself needs next.
    """

    tracker: Tracker
    policy: LinearPolicy
    planned: Estimate
    decisions: int = 0
    planned_at: int = 0
    posts: int = 0
    replans: int = 0
    failed_replans: int = 0
    solved: dict[tuple[int, int], Solution] = field(default_factory=dict)

    def observe(self, t: float, user: int, mark: float, addressee: int) -> None:
        """Take in one post."""
        self.tracker.observe(t, user, mark, addressee)
        self.posts += 1

    def run_until(self, until: float, planner: Planner, start: float) -> None:
        """Make the decisions that are due up to and at a time on the log's clock."""
        last = planner.horizon * (1 - 1e-6)
        while start + (t := self.decisions * planner.interval) <= until and t < last:
            now = Estimate.of(self.tracker, start + t)
            if self.decisions:
                self.planned = planner.expected(self.policy, t - planner.interval, self.planned)
            waited = (self.decisions - self.planned_at) * planner.interval / planner.horizon
            rested = waited * _MOST_PLANS > 1 - 1e-6
            if rested and planner.is_stale(self.policy, t, now, self.planned):
                self._replan(planner, t, now)
            self.tracker.apply(planner.control(self.policy, t, now, self.planned))
            self.decisions += 1
        if self.tracker.time <= start + planner.horizon <= until:
            self.tracker.estimate(start + planner.horizon)
            self.tracker.apply(np.zeros(len(self.planned.state)))

    def _replan(self, planner: Planner, t: float, now: Estimate) -> None:
        occasion, self.planned_at = (self.decisions, self.posts), self.decisions
        if occasion not in self.solved:
            self.solved.clear()
            self.solved[occasion] = planner.solve(t, now)
        if self.solved[occasion].status:
            self.failed_replans += 1
        else:
            self.policy, self.planned = self.solved[occasion].policy, now
            self.replans += 1

    def copy(self) -> "RecedingHorizon":
        """One that can run on without changing this, in O(users)."""
        return replace(self, tracker=self.tracker.copy())
