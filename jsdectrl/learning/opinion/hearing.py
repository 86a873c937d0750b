"""What each user has heard along each edge between one of its posts and the next.

There is an entry only where the speaker posted in between, so an edge has no more entries than the
quieter of its two users has posts. A hub is therefore cheap.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jsdectrl.model.events import Events
from jsdectrl.numerics.chains import Series, recur

Indices = Int[np.ndarray, " _"]

_ENTRIES_AT_ONCE = 2**21


class Timelines(NamedTuple):
    """Posts in order of user, then time."""

    times: Series
    users: Int[np.ndarray, " posts"]
    marks: Series
    ticks: Int[np.ndarray, " posts"]
    """The rank of each time among the log's distinct times."""
    population: int

    @classmethod
    def of(cls, events: Events, population: int, until: float = np.inf) -> "Timelines":
        """The posts up to and at `until`."""
        count = np.searchsorted(events.times, until, side="right")
        order = np.argsort(events.users[:count], kind="stable")
        marks = np.full(count, np.nan) if events.marks is None else events.marks[order]
        ticks = np.cumsum(np.diff(events.times, prepend=events.start) > 0)
        return cls(events.times[order], events.users[order], marks, ticks[order], population)

    def only(self, chosen: Bool[np.ndarray, " posts"]) -> "Timelines":
        """The chosen posts."""
        return self._make([*(column[chosen] for column in self[:4]), self.population])

    @property
    def counts(self) -> Int[np.ndarray, " users"]:
        """Each user's number of posts."""
        return np.bincount(self.users, minlength=self.population)

    @property
    def first(self) -> Bool[np.ndarray, " posts"]:
        """Whether a post is its user's first."""
        return np.diff(self.users, prepend=-1) != 0

    @property
    def gaps(self) -> Series:
        """The time since the same user's last post, infinite for a first one."""
        return np.where(self.first, np.inf, np.diff(self.times, prepend=0.0))

    def total(self, values: Series) -> Float[np.ndarray, " users"]:
        """The sum over each user's posts."""
        return np.bincount(self.users, values, self.population).astype(np.float64)


class Hearing:
    """Pairs each listening post with the last earlier post of each user whom its author follows.

    Attributes:
        edges: The network's edges that have an entry, one for each column of `heard`.
        rows: Each entry's listening post. The entries are in order of column, then time.
        starts: Where each column's entries start.
    """

    def __init__(self, listeners: Timelines, speakers: Timelines, network: sp.csr_array) -> None:
        into, source = network.tocoo().coords
        sizes = np.minimum(listeners.counts[into], speakers.counts[source])
        edges = np.flatnonzero(sizes)
        self._audible = np.isin(speakers.users, source[edges], kind="table")
        speakers = speakers.only(self._audible)
        stride = int(max(listeners.ticks.max(initial=0), speakers.ticks.max(initial=0))) + 1
        sides = _Index.of(listeners, stride), _Index.of(speakers, stride)
        cuts = np.flatnonzero(np.diff(np.cumsum(sizes[edges]) // _ENTRIES_AT_ONCE)) + 1
        parts = [_pair(*sides, into[part], source[part]) for part in np.split(edges, cuts)]
        counts, self.rows, self._spoken = (np.concatenate(p) for p in zip(*parts, strict=True))
        self.edges = edges[counts > 0]
        self.starts = np.append(0, np.cumsum(counts[counts > 0]))
        self._lags = listeners.times[self.rows] - speakers.times[self._spoken]
        self._since = np.diff(speakers.times[self._spoken], prepend=0.0)
        self._since[self.starts[:-1]] = np.inf
        self._gaps, self._shape = speakers.gaps, (len(listeners.times), len(self.edges))

    def heard(self, decay: float, said: Series) -> sp.csc_array:
        """`Σ said exp(−decay × age)` over the speaker's posts since the listener's last one.

        It has a row for each listening post. A post at the same instant counts toward the next.
        """
        sums = recur(np.exp(-decay * self._gaps), said[self._audible])[self._spoken]
        sums[1:] -= sums[:-1] * np.exp(-decay * self._since[1:])
        sums *= np.exp(-decay * self._lags)
        return sp.csc_array((sums, self.rows, self.starts.astype(np.int32)), shape=self._shape)


class _Index(NamedTuple):
    """Finds a user's posts by time."""

    keys: Indices
    ticks: Indices
    starts: Indices
    stride: int

    @classmethod
    def of(cls, posts: Timelines, stride: int) -> "_Index":
        keys = posts.users.astype(np.int64) * stride + posts.ticks
        return cls(keys, posts.ticks, np.append(0, np.cumsum(posts.counts)), stride)

    def first_from(self, users: Indices, ticks: Indices) -> Indices:
        return np.searchsorted(self.keys, users.astype(np.int64) * self.stride + ticks)


def _pair(
    listeners: _Index, speakers: _Index, into: Indices, source: Indices
) -> tuple[Indices, Indices, Indices]:
    """The number of entries of each edge, and each entry's listening and spoken post."""
    listened = listeners.starts[into + 1] - listeners.starts[into]
    spoke = speakers.starts[source + 1] - speakers.starts[source]
    sizes = np.minimum(listened, spoke)
    edge = np.repeat(np.arange(len(into)), sizes)
    place = np.arange(len(edge)) - (np.cumsum(sizes) - sizes)[edge]
    listener, speaker, by_speaker = into[edge], source[edge], (spoke < listened)[edge]
    row = listeners.starts[listener] + place
    ticks = speakers.ticks[(speakers.starts[speaker] + place)[by_speaker]]
    row[by_speaker] = listeners.first_from(listener[by_speaker], ticks + 1)
    exists = row < listeners.starts[listener + 1]
    edge, row, speaker = edge[exists], row[exists], speaker[exists]
    spoken = speakers.first_from(speaker, listeners.ticks[row]) - 1
    news = (np.diff(edge, prepend=-1) != 0) | (np.diff(spoken, prepend=-1) != 0)
    kept = news & (spoken >= speakers.starts[speaker])
    counts = np.bincount(edge[kept], minlength=len(into))
    return counts, row[kept].astype(np.int32), spoken[kept].astype(np.int32)
