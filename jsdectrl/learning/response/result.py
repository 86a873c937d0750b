"""The fitted response to a nudge, and what it adds up to in a network."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jsdectrl.learning.response.gain import NEVER, Gain
from jsdectrl.learning.response.posts import Check
from jsdectrl.learning.response.spread import cascade_values
from jsdectrl.learning.trials.decisions import Decisions
from jsdectrl.learning.trials.estimates import MODEL_LEVEL, Estimate, Interval, marked
from jsdectrl.model.hawkes.process import Hawkes


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """`Fitted.response`. Sizes are means over the trial's decisions, and intervals are 90%.

    Attributes:
        decisions: All decisions that were read.
        direct: The posts that a nudge itself prompts, for each user, kind and repetition.
        own: Those, and the further posts that they excite at the same user.
        causal_share: How much of the kernel's self-excitation the trial bears out.
        check: The model beside the estimate that needs none.
        opinion: The shift in the nudged user's opinion, likewise, if the posts show it.
    """

    decisions: Decisions = field(repr=False)
    direct: Gain = field(repr=False)
    own: Estimate
    causal_share: float
    check: Check | None = field(repr=False)
    opinion: Gain | None = field(repr=False)

    @property
    def posts_per_nudge(self) -> Interval:
        """The nudged user's own extra posts."""
        return self._interval(self.own)

    def total_posts(self, activity: Hawkes) -> Estimate:
        """Everyone's extra posts for each nudge. The error is the response's, not the network's."""
        gain, kernel = self.direct, activity.kernel.to_numpy()
        cascades = cascade_values(kernel, np.ones(len(gain.users)), self.causal_share)
        total = float((gain.trial_weights * gain.users) @ cascades)
        return self.own.scaled(total / self.own.mean if self.own.mean else 1.0)

    def summary(self, activity: Hawkes | None) -> dict[str, Any]:
        """Plain values, fit for JSON. Without an `activity` that is stable, there is no total."""
        decisions = self.decisions
        return {
            "posts_per_nudge": self.posts_per_nudge,
            "direct_posts_per_nudge": self._interval(self.direct.mean),
            "total_posts_per_nudge": activity and self._interval(self.total_posts(activity)),
            **self._details(self.direct, self.own.mean / (self.direct.mean.mean or 1.0)),
            "causal_share": self.causal_share,
            "check": self.check,
            "opinion": self.opinion
            and {
                "shift_per_nudge": self._interval(self.opinion.mean),
                **self._details(self.opinion),
            },
            "decisions": len(decisions),
            "nudges": int(decisions.nudged.sum()),
            "users": len(np.unique(decisions.users)),
            "assumed_random": decisions.assumed_random,
            "level": MODEL_LEVEL,
        }

    def _interval(self, estimate: Estimate) -> Interval:
        return estimate.interval(assumed=self.decisions.assumed_random)

    def _details(self, gain: Gain, scale: float = 1.0) -> dict[str, Any]:
        assumed, tried = self.decisions.assumed_random, np.unique(self.decisions.users)
        low, high = np.quantile(gain.users[tried] * scale, [0.1, 0.9])
        wear = None
        if gain.measured_wear is not None:
            rate = gain.measured_wear.interval()
            losses = (-np.expm1(-rate[end]) for end in ("mean", "low", "high"))
            lasts = gain.recovery >= NEVER * (self.decisions.spacing or 1.0)
            wear = {
                "loss": marked(*losses, assumed=assumed),
                "recovery": None if lasts else gain.recovery,
            }
        return {
            "detected": gain.mean.differs_from_zero,
            "duration": gain.duration and marked(*gain.duration, assumed=assumed),
            "among_users": {
                "variation": gain.variation,
                "activity_slope": gain.activity_slope,
                "q10": float(low),
                "q90": float(high),
            },
            "wear": wear,
            "kinds": {
                name: self._interval(size.scaled(scale)) for name, size in gain.kinds.items()
            },
        }
