"""Decisions to nudge or not, each with the probability that it had."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jsdectrl.errors import InputError
from jsdectrl.model.events import Events

PerDecision = Float[np.ndarray, " decisions"]
Chosen = Bool[np.ndarray, " decisions"]

NO_KIND = -1
ASSUMED_RANDOM = "if the nudges were random"
# A gap this many standard errors wide does not arise by chance.
_MISCALIBRATED = 4.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Decisions:
    """What `read_nudges` returns: one entry a decision, in order of time and then of user.

    Attributes:
        ids: The log's users in the log's order, and then those who never post.
        users: Whom each decision was for, as a place in `ids`.
        times: When it was made, in the log's model time.
        nudged: Whether a nudge was sent.
        probabilities: The probability that one would be.
        kinds: The kind of nudge, as a place in `kind_names`. If any is -1, the kind was drawn only
            after deciding to nudge, and the decisions not to are the comparison for every kind.
        kind_names: The kinds of nudge, or none if the file names none.
        assumed_random: Whether some probabilities were missing, and chance was assumed.
        warnings: Reasons to doubt the reading, as sentences.
    """

    ids: tuple[str, ...] = field(repr=False)
    users: Int[np.ndarray, " decisions"] = field(repr=False)
    times: PerDecision = field(repr=False)
    nudged: Chosen = field(repr=False)
    probabilities: PerDecision = field(repr=False)
    kinds: Int[np.ndarray, " decisions"] = field(repr=False)
    kind_names: tuple[str, ...] = ()
    assumed_random: bool = False
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.times)

    def only(self, chosen: Chosen) -> Self:
        """The chosen decisions."""
        columns = "users", "times", "nudged", "probabilities", "kinds"
        return replace(self, **{name: getattr(self, name)[chosen] for name in columns})

    @property
    def randomised(self) -> Chosen:
        """Whether each could have gone either way. Only those tell of the effect."""
        return (self.probabilities > 0) & (self.probabilities < 1)

    def arm(self, kind: int | None = None) -> tuple[Chosen, PerDecision]:
        """Whether a nudge of this kind, or of any, was sent, and the probability of that."""
        if kind is None:
            return self.nudged, self.probabilities
        sent = self.nudged & (self.kinds == kind)
        share = (self.kinds == kind) * 1.0
        if len(unnamed := self.times[self.kinds == NO_KIND]):
            shared = (self.times >= unnamed[0]) & (self.times <= unnamed[-1])
            share[shared] = sent[shared].sum() / max(self.nudged[shared].sum(), 1)
        return sent, self.probabilities * share

    @cached_property
    def spacing(self) -> float | None:
        """The median time between two decisions for one user, if any user has two."""
        order = np.argsort(self.users, kind="stable")
        gaps = np.diff(self.times[order])[np.diff(self.users[order]) == 0]
        return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else None

    def as_events(self) -> Events:
        """Every decision as an event, in the same order."""
        window = {"start": self.times[0] - 1, "population": len(self.ids)}
        return Events(self.times, self.users, self.times[-1] + 1, **window)

    def check_comparable(self) -> None:
        """Refuse decisions among which nudges cannot be compared with their absence."""
        random = self.only(self.randomised)
        if random.nudged.all() or not random.nudged.any():
            raise InputError(
                f"Of the decisions that were left to chance, {random.nudged.sum():,} sent a nudge "
                f"and {(~random.nudged).sum():,} did not, so there is nothing to compare. Give "
                "both, each with its probability of a nudge, above 0 and below 1."
            )
        if len(np.unique(random.users)) < 2:
            raise InputError(
                "The decisions are all for one user, and errors are taken from the differences "
                "among users. Give decisions for many."
            )

    def calibration_warnings(self) -> list[str]:
        """A sentence, if nudges were sent more or less often than the probabilities say."""
        random = self.only(self.randomised)
        chance = random.probabilities
        # The second contrast catches the probability of the option taken, whose mean can be right.
        for weights in np.ones(len(random)), chance - 0.5:
            spread = np.sqrt(weights**2 @ (chance * (1 - chance)))
            if abs(weights @ (random.nudged - chance)) > _MISCALIBRATED * spread + 1:
                return [
                    f"The nudges do not follow their probabilities ({random.nudged.sum():,} were "
                    f"sent, and {chance.sum():,.0f} expected), so the estimates may be biased. "
                    "Give every decision, each with the probability of sending a nudge of any "
                    "kind, not that of the option taken."
                ]
        return []
