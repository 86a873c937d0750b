"""Each user's posts in order, and the fading trace that they leave."""

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg.blas import dtbsv  # pyright: ignore[reportAttributeAccessIssue]

from jsdectrl.model.events import Events

PerEvent = Float[np.ndarray, " events"]
Indices = Int[np.ndarray, " indices"]


def fade(gaps: np.ndarray, decay: float) -> np.ndarray:
    """`exp(−decay × gaps)`, kept above the denormal numbers, on which arithmetic is slow."""
    exponent = gaps * -decay
    return np.exp(np.maximum(exponent, -200, out=exponent), out=exponent)


class Recurrence:
    """`y[k] = x[k] + exp(−decay × gaps[k]) y[k − 1]`, solved as a bidiagonal system."""

    def __init__(self, gaps: PerEvent, decay: float) -> None:
        self.band = np.zeros((2, len(gaps)), order="F")
        self.band[1, :-1] = np.where(np.isinf(gaps[1:]), 0, -fade(gaps[1:], decay))

    def __call__(self, x: PerEvent, *, transposed: bool = False) -> PerEvent:
        return dtbsv(1, self.band, x, lower=1, trans=transposed, diag=1) if len(x) else x


def ranges(starts: Indices, counts: Indices) -> Indices:
    """`arange(start, start + count)` for each start and count, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def events_until(events: Events, cut: float) -> Events:
    """The window up to the cut, with the events at the cut."""
    kept = slice(np.searchsorted(events.times, cut, side="right"))
    marks = None if events.marks is None else events.marks[kept]
    window = {"start": events.start, "population": events.population}
    return Events(events.times[kept], events.users[kept], cut, marks, **window)


def cut_before_last(events: Events, share: float) -> float | None:
    """The time after which this share of the events come, or None if a side would be empty."""
    kept = len(events) - round(share * len(events))
    if kept < 1:
        return None
    times = events.times
    before_last = np.searchsorted(times, times[-1]) - 1
    cut = times[min(kept - 1, before_last)]
    return float(cut) if kept < len(events) and events.start < cut < times[-1] else None


class History:
    """Events sorted by user and then by time, with times counted from the window's start.

    Attributes:
        order: Where each event stands in the `Events`.
        starts: Where each user's events begin.
        gaps: The time since the same user's last event, infinite for a first one.
    """

    def __init__(self, events: Events) -> None:
        self.length = events.horizon - events.start
        self.order = np.argsort(events.users, kind="stable")
        self.users = events.users[self.order]
        self.times = events.times[self.order] - events.start
        self.counts = np.bincount(self.users, minlength=events.population)
        self.starts = np.cumsum(self.counts) - self.counts
        self.gaps = np.diff(self.times, prepend=0.0)
        self.gaps[self.starts[self.counts > 0]] = np.inf
        self._instants = np.cumsum(np.diff(events.times, prepend=-np.inf) > 0)[self.order]
        self._stride = np.int64(len(events) + 1)
        self._keys = self.users * self._stride + self._instants
        self._faded: tuple[float, PerEvent, Float[np.ndarray, " users"]] | None = None

    def first_from(self, users: Indices, events: Indices, *, later: np.ndarray) -> Indices:
        """Each user's first event at the given event's instant or after it; strictly, if `later`.

        Where there is none, the result is one past that user's last event.
        """
        return np.searchsorted(self._keys, users * self._stride + self._instants[events] + later)

    def faded(self, decay: float) -> tuple[PerEvent, Float[np.ndarray, " users"]]:
        """`Σ exp(−decay × age)` over the author's posts just after each event, and for each user
        the sum over its posts of the share of the kernel that lies inside the window."""
        if self._faded is None or self._faded[0] != decay:
            traces = Recurrence(self.gaps, decay)(np.ones(len(self.gaps)))
            inside = -np.expm1(-decay * (self.length - self.times))
            self._faded = decay, traces, np.bincount(self.users, inside, len(self.counts))
        return self._faded[1:]
