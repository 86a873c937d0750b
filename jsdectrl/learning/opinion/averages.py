"""Exponentially weighted moving averages, and the effect of a post's addressee, which is one."""

from typing import NamedTuple

import numpy as np
import scipy

from jsdectrl.learning.history import History, Indices
from jsdectrl.model.events import Events
from jsdectrl.numerics.chains import Recurrence, Series, shifted

_PRIORS, _MEMORIES = (0.1, 1000.0), (0.3, 3000.0)


class Smoothing(NamedTuple):
    """The average `Σ w value / (prior + Σ w)`, with `w = exp(−later instants / memory)`.

    Attributes:
        prior: The weight of a value of 0, in posts. It shrinks the average of a few values.
        memory: In posts, of which those at one instant count as one.
    """

    prior: float
    memory: float

    @property
    def kept(self) -> float:
        """The share of its weight that a value keeps at each later instant."""
        return float(np.exp(-1 / self.memory))


class MovingAverage:
    """For each post, an average over the strictly earlier posts of its group, or 0 for group −1.

    Attributes:
        groups: The group of each instant at which a group has a post, in order of group and time.
        times: Their times.
    """

    def __init__(self, groups: Indices, times: Series) -> None:
        order = np.lexsort((times, groups))
        self._order = order = order[groups[order] >= 0]
        first = np.diff(groups[order], prepend=-1) != 0
        opens = first | (np.diff(times[order], prepend=0.0) > 0)
        self._instant, self._continues = np.cumsum(opens) - 1, ~first[opens]
        self.groups, self.times = groups[order][opens], times[order][opens]

    def sums(self, values: Series, smoothing: Smoothing) -> tuple[Series, Series]:
        """`Σ w value` and `Σ w` just after each instant."""
        carry, at = Recurrence(smoothing.kept * self._continues), self._instant
        return carry(np.bincount(at, values[self._order])), carry(1.0 * np.bincount(at))

    def before(self, totals: Series, weights: Series, smoothing: Smoothing) -> Series:
        """The average just before each instant."""
        return shifted(totals / (smoothing.prior + weights)) * self._continues

    def __call__(self, values: Series, smoothing: Smoothing) -> Series:
        averages = np.zeros(len(values))
        averages[self._order] = self.before(*self.sums(values, smoothing), smoothing)[self._instant]
        return averages

    def best_smoothing(self, values: Series, scored: np.ndarray) -> Smoothing:
        """The one whose averages predict the scored values with the least squared error."""

        def loss(logs: np.ndarray) -> float:
            errors = (values - self(values, Smoothing(*np.exp(logs))))[scored]
            return float(len(errors) / 2 * np.log(errors @ errors + 1e-300))

        bounds, options = np.log([_PRIORS, _MEMORIES]), {"ftol": 1e-7, "eps": 1e-5}
        found = scipy.optimize.minimize(loss, np.log([3.0, 10.0]), bounds=bounds, options=options)
        return Smoothing(*np.exp(found.x).tolist())


class Addressed(NamedTuple):
    """Whom each event addresses, or −1, and how that shifts the opinion that it shows.

    Attributes:
        effect: If given, a post is shifted by this average of what its addressee has received
            beyond the authors' predicted opinions.
    """

    addressees: Indices
    effect: Smoothing | None = None

    @classmethod
    def of(
        cls, addressees: Indices | None, auto: bool, effect: Smoothing | None = None
    ) -> "Addressed | None":
        """None where the log has no addressees, or its model is the paper's, which ignores them."""
        return cls(addressees, effect) if auto and addressees is not None else None

    def posts(self, events: Events, population: int, until: float = np.inf) -> History:
        """The posts. Rows alike in author, time and opinion are one, to the first's addressee."""
        rows = History.of(events, population, until)
        marks = np.nan_to_num(rows.marks, nan=np.inf)
        order = np.lexsort((marks, rows.ticks, rows.users))
        repeats = np.zeros(len(order), bool)
        repeats[order[1:]] = (rows.gaps[1:] == 0) & (marks[order[1:]] == marks[order[:-1]])
        return rows.only(~repeats)

    def average(self, posts: History) -> MovingAverage:
        """The moving average over the posts to each addressee."""
        return MovingAverage(self.addressees[posts.order], posts.times)
