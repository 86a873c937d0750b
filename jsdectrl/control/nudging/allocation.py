"""The plan that says whom to nudge, round after round."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsdectrl.control.nudging.limits import DAY, Calendar, Limits
from jsdectrl.control.nudging.rule import Users, draw, probabilities
from jsdectrl.learning.history import PerUser
from jsdectrl.model.hawkes.kernel import fade, fade_integral


class Sent(NamedTuple):
    """Nudges that have been sent: to whom, or -1 for a user outside the plan, and when."""

    users: Int[np.ndarray, " nudges"]
    times: Float[np.ndarray, " nudges"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Allocation:
    """What `allocate` returns, and `nudge` carries out.

    Attributes:
        ids: The users.
        values: What a first nudge to each is worth, with all that spreads from it.
        wear: A dose D of earlier nudges multiplies that by `exp(−wear × D)`.
        recovery: The time over which a dose fades.
        limits: The budget, the cap, the quiet times and the opt-outs.
        calendar: The local days that they are counted in.
        explore: The share of chance in each decision.
        kind: The kind of nudge to send, if the trial named any.
        start: When the plan starts, in model time.
        end: When it runs out.
        sent: The nudges before the plan, which count toward doses and caps.
        decided_until: The time of the last decision before the plan.
        seed: Of the decisions.
        reading: The options with which the log was read.
        opt_out_file: A file of opt-outs that is read anew for every round.
        results: What `summary` returns.
    """

    ids: tuple[str, ...] = field(repr=False)
    values: PerUser = field(repr=False)
    wear: float
    recovery: float = field(repr=False)
    limits: Limits
    calendar: Calendar = field(repr=False)
    explore: float
    kind: str | None
    start: float
    end: float
    sent: Sent = field(repr=False)
    decided_until: float = field(repr=False)
    seed: int = field(repr=False)
    reading: dict[str, Any] = field(repr=False)
    opt_out_file: str | None = None
    results: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def recommended(self) -> bool:
        """Whether a nudge to anyone who may have one serves the aim."""
        return bool((self.values[self.willing] > 0).any())

    @property
    def willing(self) -> Users:
        """The users who have not opted out."""
        refusing = set(self.limits.opted_out)
        return np.array([user not in refusing for user in self.ids])

    def summary(self) -> dict[str, Any]:
        """The expected gain beside that of the simple rules, as plain values fit for JSON."""
        return self.results

    def doses(self, sent: Sent, time: float, recovery: float) -> PerUser:
        """Each user's earlier nudges, faded over a time of recovery."""
        past = (sent.users >= 0) & (sent.times <= time)
        faded = fade(1 / recovery, time - sent.times[past])
        return np.bincount(sent.users[past], faded, len(self.ids))

    def priority(self, doses: PerUser, time: float) -> PerUser:
        """What one more nudge is worth, less what it takes from those that follow.

        At a steady dose D, the marginal worth is `value × exp(−wear D) × (1 − wear D)`. The last
        factor counts only as far as users recover in the time that is left.
        """
        left = max(self.end - time, 1e-9 * self.calendar.day)
        recovering = 1 - fade_integral(1 / self.recovery, left) / left
        worn = self.wear * doses
        return np.maximum(self.values, 0) * np.exp(-worn) * (1 - recovering * worn)

    def decide(self, sent: Sent, time: float) -> tuple[Users, PerUser]:
        """Whom to nudge at this time, and everyone's probability, given all nudges so far."""
        limits, [local] = self.limits, self.calendar.local(np.array([time]))
        recent = sent.times > time - (limits.cap_days + 2) * self.calendar.day
        users, ages = sent.users[recent], local // DAY - self.calendar.days(sent.times[recent])
        counts = np.bincount(
            users[(ages < limits.cap_days) & (users >= 0)], minlength=len(self.ids)
        )
        eligible = self.willing & (counts < limits.cap) & (self.values >= 0)
        budget = limits.round_budget(local, int(np.sum(ages <= 0)))
        if limits.is_quiet(local) or not self.recommended:
            budget = 0
        priority = self.priority(self.doses(sent, time, self.recovery), time)
        chance = probabilities(priority, eligible, budget, self.explore)
        # A round that is cut short and run again draws the same users.
        return draw(
            chance, np.random.default_rng([self.seed, limits.period(local) % 2**63])
        ), chance
