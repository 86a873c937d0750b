"""The terms whose sum is the intensity, and how a term of the whole community reaches each user.

    λ_i(t) = r(t) Σ (lasting terms and drift) + Σ (causal terms)

A term is a weight times the trace `Σ ω exp(−ω age)` of some earlier posts, so its weight is the
number of posts that one of them brings. Drift ages in operational time, the integral of the rhythm
r over what was observed. Every term depends on the past alone.
"""

from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from jsdectrl.learning.activity.auto.intensity.posts import PerGap, Posts
from jsdectrl.learning.activity.design import PerEdge
from jsdectrl.learning.history import History, Indices, PerEvent, PerUser
from jsdectrl.model.hawkes.kernel import fade
from jsdectrl.numerics.chains import Recurrence, recur, shifted

Source = Literal[
    "own", "contact", "reply", "network", "community", "regulars", "audience", "newcomers",
    "base", "usual",
]  # fmt: skip
Share = Literal["recent", "usual", "unseen"]

MESSAGES: tuple[Source, ...] = "contact", "reply"
SHARED_OUT: dict[Source, Share] = {
    "community": "recent",
    "regulars": "usual",
    "audience": "unseen",
    "newcomers": "unseen",
    "usual": "usual",
}


class Term(NamedTuple):
    """One term of the intensity.

    | source | the trace of | goes to |
    |---|---|---|
    | own | a user's posts | that user |
    | contact | first messages between two users | the addressee |
    | reply | later messages | the addressee |
    | network | a user's posts | those whom its edges reach |
    | community | all posts | all users, by their share of the recent posts |
    | regulars | all posts | all users, by their share of all posts so far |
    | audience | all posts | those who have not posted yet, evenly |
    | newcomers | first posts, or a constant | the same |
    | base | a constant | each user |
    | usual | a constant | all users, by their share of all posts so far |

    Attributes:
        decay: ω, or 0 for a constant.
        causal: Whether it is excitation, which passes a control on.
        weight: One for all users, one for each receiving user or, for "network", one for each edge.
        error: The standard error of the weight or of each one, relative to it, with the other
            terms held. The posterior is about a gamma distribution of shape `error ** -2`.
    """

    source: Source
    decay: float
    causal: bool
    weight: float | PerUser | sp.csr_array = 1.0
    error: float | PerUser | PerEdge = 0.0

    def scaled(self, factor: float | PerUser | PerEdge) -> "Term":
        """With its weights times a factor, or times one for each."""
        if not isinstance(self.weight, sp.csr_array):
            return self._replace(weight=self.weight * factor)
        weight = self.weight.copy()
        weight.data *= factor
        return self._replace(weight=weight)

    def offspring(self, users: int) -> sp.csr_array:
        """The weights of a term that is not shared out, with a row for each receiver."""
        if isinstance(self.weight, sp.csr_array):
            return self.weight
        places = np.arange(users + 1)
        return sp.csr_array((self.per_user(users), places[:-1], places), shape=(users, users))

    def per_user(self, users: int) -> PerUser:
        """The weight of each source of a trace, summed over its receivers."""
        if isinstance(self.weight, sp.csr_array):
            return np.bincount(self.weight.indices, self.weight.data, users)
        return np.full(users, self.weight)


class Shares:
    """Each user's share of a rate, which changes only at posts and never looks ahead.

    A user holds `first` until it posts, and then a weight that fades from instant to instant.

    Args:
        posts: All posts.
        kind: Who gets a share.
        memory: Over how many instants a recent post's weight falls by a factor of e.

    Attributes:
        inverse: One over the sum of all weights in each gap, or 0 where nobody has any.
    """

    def __init__(self, posts: Posts, kind: Share, memory: float) -> None:
        self.history = history = posts.history
        self.first, self.fading = float(kind == "unseen"), (kind == "recent") / memory
        size, self.after = len(posts.instants), np.zeros(len(history.times))
        if kind == "unseen":
            arrivals = np.bincount(history.ticks[history.first], minlength=size)
            totals = history.population - shifted(np.cumsum(arrivals))
        else:
            kept = ~history.first * fade(self.fading, np.abs(np.diff(history.ticks, prepend=0.0)))
            self.after = recur(kept, np.ones(len(kept)))
            counts = np.bincount(posts.ticks, minlength=size).astype(np.float64)
            totals = shifted(recur(np.full(size, fade(self.fading, 1.0)), counts))
        self.inverse = 1 / np.where(totals > 0, totals, np.inf)

    def at(self, users: Indices, ticks: Indices) -> PerEvent:
        """Each user's share in the gap that ends at its tick."""
        return self._weights(users, ticks) * self.inverse[ticks]

    def integrals(self, rises: PerGap, targets: History) -> PerEvent:
        """A user's share of the rises since its last target. It may not have posted in between."""
        begin = np.where(targets.first, 0, np.roll(targets.ticks, 1)) + 1
        ahead = self._ahead(rises)
        beyond = ahead[targets.ticks + 1] * fade(self.fading, targets.ticks + 1.0 - begin)
        return self._weights(targets.users, begin) * (ahead[begin] - beyond)

    def totals(self, rises: PerGap) -> PerUser:
        """Each user's share of all the rises."""
        history, ahead = self.history, self._ahead(rises)
        steps = -1.0 * history.first if self.first else 1.0
        return self.first * ahead[1] + history.total(steps * ahead[history.ticks + 1])

    def _ahead(self, rises: PerGap) -> PerGap:
        """What a weight of 1 in each gap gets of the rises from there on."""
        kept = np.full(len(rises) + 1, fade(self.fading, 1.0))
        return Recurrence(kept)(np.r_[rises * self.inverse, 0], transposed=True)

    def _weights(self, users: Indices, ticks: Indices) -> PerEvent:
        history = self.history
        last = history.first_from(users, ticks) - 1
        ages = np.abs(ticks - 1.0 - history.ticks[last])
        weights = self.after[last] * fade(self.fading, ages)
        return np.where(last >= history.starts[users], weights, self.first)
