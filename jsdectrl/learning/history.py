"""The fits' one index of events: each user's posts in order, and who posted after whom."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jsdectrl.model.events import Events
from jsdectrl.numerics.sparse import ranges

PerEvent = Float[np.ndarray, " events"]
PerUser = Float[np.ndarray, " users"]
Indices = Int[np.ndarray, " indices"]
Windows = Float[np.ndarray, "windows 2"]
"""The start and the end of each stretch of time that was observed, in order."""


@dataclass(frozen=True, eq=False)
class History:
    """Posts in order of user, and then of time.

    Attributes:
        marks: Each post's opinion, or NaN.
        ticks: The rank of each post's time among the distinct times of the log.
        order: Where each post stands in the `Events`.
    """

    times: PerEvent
    users: Int[np.ndarray, " events"]
    marks: PerEvent
    ticks: Int[np.ndarray, " events"]
    order: Int[np.ndarray, " events"]
    population: int
    start: float
    horizon: float

    @classmethod
    def of(cls, events: Events, population: int | None = None, until: float = np.inf) -> Self:
        """The posts up to and at `until`."""
        count = int(np.searchsorted(events.times, until, side="right"))
        order = np.argsort(events.users[:count], kind="stable")
        marks = np.broadcast_to(np.nan, count) if events.marks is None else events.marks[order]
        ticks = np.cumsum(np.diff(events.times, prepend=events.start) > 0)
        columns = events.times[order], events.users[order], marks, ticks[order], order
        window = events.start, min(events.horizon, until)
        return cls(*columns, population or events.population, *window)

    def only(self, chosen: Bool[np.ndarray, " events"]) -> Self:
        """The chosen posts."""
        columns = "times", "users", "marks", "ticks", "order"
        return replace(self, **{name: getattr(self, name)[chosen] for name in columns})

    def inside(self, windows: Windows) -> Self:
        """Without the posts that open a window after the start: nothing before them was seen."""
        opens = windows[np.searchsorted(windows[:, 1], self.times), 0]
        chosen = (self.times > opens) | (opens == self.start)
        return self if chosen.all() else self.only(chosen)

    @cached_property
    def counts(self) -> Int[np.ndarray, " users"]:
        """Each user's number of posts."""
        return np.bincount(self.users, minlength=self.population)

    @cached_property
    def starts(self) -> Int[np.ndarray, " users"]:
        """Where each user's posts begin."""
        return np.cumsum(self.counts) - self.counts

    @property
    def first(self) -> Bool[np.ndarray, " events"]:
        """Whether a post is its user's first."""
        return np.diff(self.users, prepend=-1) != 0

    @cached_property
    def gaps(self) -> PerEvent:
        """The time since the same user's last post, infinite for a first one."""
        return np.where(self.first, np.inf, np.diff(self.times, prepend=0.0))

    def total(self, values: PerEvent) -> PerUser:
        """The sum over each user's posts."""
        return np.bincount(self.users, values, self.population).astype(np.float64, copy=False)

    def first_from(self, users: Indices, ticks: Indices) -> Indices:
        """Each user's first post at the tick or after it, or else one past that user's last."""
        return np.searchsorted(self._keys, (users.astype(np.int64) << 32) + ticks)

    @cached_property
    def _keys(self) -> Int[np.ndarray, " events"]:
        return (self.users.astype(np.int64) << 32) + self.ticks


def latest_source_posts(
    receivers: History, sources: History, into: Indices, source: Indices
) -> tuple[Indices, Indices, Indices]:
    """Pair a receiver's post with its source's latest earlier one, if that is new since its last.

    Each edge `source → into` is walked from its quieter user, so that a hub costs little.

    Returns:
        For each pair its edge, its post in `receivers` and its post in `sources`, in order of edge
        and then of time.
    """
    looks_back = receivers.counts[into] <= sources.counts[source]
    sizes = np.minimum(receivers.counts[into], sources.counts[source])
    edge = np.repeat(np.arange(len(into), dtype=np.int32), sizes)
    back, ahead = looks_back[edge], ~looks_back[edge]
    effect = ranges(np.where(looks_back, receivers.starts[into], sources.starts[source]), sizes)
    cause = effect.copy()
    cause[back] = sources.first_from(source[edge[back]], receivers.ticks[effect[back]]) - 1
    effect[ahead] = receivers.first_from(into[edge[ahead]], sources.ticks[cause[ahead]] + 1)
    kept = cause >= sources.starts[source][edge]
    kept &= effect < (receivers.starts + receivers.counts)[into][edge]
    # Of those that find the same post, a receiver's first counts, and a source's last.
    same_edge = edge[1:] == edge[:-1]
    kept[1:] &= ~(same_edge & (cause[1:] == cause[:-1]))
    kept[:-1] &= ~(same_edge & (effect[1:] == effect[:-1]))
    return edge[kept], effect[kept], cause[kept]


def events_until(events: Events, cut: float) -> Events:
    """The window up to the cut, with the events at the cut."""
    kept = slice(np.searchsorted(events.times, cut, side="right"))
    marks = None if events.marks is None else events.marks[kept]
    window = {"start": events.start, "population": events.population}
    return Events(events.times[kept], events.users[kept], cut, marks, **window)


def windows_until(windows: Windows, cut: float) -> Windows:
    """What was observed up to the cut."""
    return np.minimum(windows[windows[:, 0] <= cut], cut)


def cut_before_last(events: Events, share: float) -> float | None:
    """The time after which this share of the events come, or None if a side would be empty."""
    kept = len(events) - round(share * len(events))
    if kept < 1:
        return None
    times = events.times
    before_last = np.searchsorted(times, times[-1]) - 1
    cut = times[min(kept - 1, before_last)]
    return float(cut) if kept < len(events) and events.start < cut < times[-1] else None
