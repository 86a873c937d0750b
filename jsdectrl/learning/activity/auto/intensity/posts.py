"""From a log's rows to posts on one time axis, with the stretches of it that were observed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jsdectrl.errors import InputError
from jsdectrl.learning.activity.candidates import Candidates, edge_matrix
from jsdectrl.learning.history import (
    History,
    Indices,
    PerEvent,
    Windows,
    events_until,
    windows_until,
)
from jsdectrl.model.events import Events
from jsdectrl.model.log import Clock, Log

PerGap = Float[np.ndarray, " instants"]
"""For each instant, a value in the gap that ends at it."""

DAY = 86_400.0
_COMMON_TIES = 0.01
# Sequences lie this many of the longest one's lengths apart, so that none excites the next.
_APART = 50


class Recording(NamedTuple):
    """How a log's rows stand for posts.

    Attributes:
        resolution: The step to which times are rounded, if that makes posts tie.
        merged: Whether one author's rows at one instant are one post.
        skipped: The outages that are left out, as pairs of times.
    """

    resolution: float | None
    merged: bool
    skipped: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True, eq=False)
class Posts:
    """The events that the model is of.

    Attributes:
        rows: How many of the log's rows each post stands for.
        messages: For each time that a post addresses another user, the post and that user.
        separate: Whether the windows are separate sequences.
    """

    events: Events
    windows: Windows
    rows: Int[np.ndarray, " events"]
    messages: Int[np.ndarray, "2 messages"]
    separate: bool

    def until(self, cut: float) -> Self:
        """The posts up to and at the cut."""
        events = events_until(self.events, cut)
        messages = self.messages[:, self.messages[0] < len(events)]
        windows, rows = windows_until(self.windows, cut), self.rows[: len(events)]
        return replace(self, events=events, windows=windows, rows=rows, messages=messages)

    @cached_property
    def history(self) -> History:
        return History.of(self.events)

    @cached_property
    def scored(self) -> History:
        """The posts that the likelihood counts."""
        return self.history.inside(self.windows)

    @cached_property
    def ticks(self) -> Int[np.ndarray, " events"]:
        """Each post's place in `instants`."""
        return np.cumsum(np.diff(self.events.times, prepend=self.events.start) > 0)

    @cached_property
    def instants(self) -> PerGap:
        """The start, each later time at which somebody posted, and the end."""
        times, start = self.events.times, self.events.start
        return np.r_[start, times[np.diff(times, prepend=start) > 0], self.events.horizon]

    @cached_property
    def observed(self) -> Bool[np.ndarray, " instants"]:
        """Whether the gap that ends at an instant lies in a window."""
        return self.instants > self.windows[np.searchsorted(self.windows[:, 1], self.instants), 0]

    @cached_property
    def first_contacts(self) -> Bool[np.ndarray, " messages"]:
        """Whether a message is the first between its two users, in either direction."""
        post, to = self.messages
        authors = self.events.users[post].astype(np.int64)
        pairs = (np.minimum(authors, to) << 32) + np.maximum(authors, to)
        first = np.zeros(len(post), bool)
        first[np.unique(pairs, return_index=True)[1]] = True
        return first

    def received(self, first_contacts: bool) -> History:
        """The messages of one kind, as posts of their addressees."""
        post, to = self.messages[:, self.first_contacts == first_contacts]
        order = np.argsort(to, kind="stable")
        return self.probes(to[order], self.ticks[post[order]], post[order])

    def probes(self, users: Indices, ticks: Indices, order: Indices) -> History:
        """Pairs of a user and an instant, given in that order, as if they were posts."""
        columns = {"users": users, "ticks": ticks, "order": order, "times": self.instants[ticks]}
        return replace(self.history, marks=np.broadcast_to(np.nan, len(users)), **columns)

    def candidates(self, of_rows: Candidates) -> Candidates:
        """The same edges, as a function of the first of these posts."""

        def addressed(early: Events) -> sp.csr_array:
            post, to = self.messages[:, self.messages[0] < len(early)]
            authors = early.users[post]
            return edge_matrix(np.r_[authors, to], np.r_[to, authors], early.population)

        return of_rows._replace(within=addressed) if of_rows.origin == "addressees" else of_rows


def find_recording(log: Log) -> Recording:
    """Tell ties that rounding made from the rows of one post."""
    times, users = _laid_out(log)[0], log.events.users
    gaps = np.diff(np.sort(times))
    if gaps.all():
        return Recording(None, merged=False)
    step = _grid_step(gaps[gaps > 0])
    order = np.lexsort((times, users))
    own = np.diff(times[order])[np.diff(users[order]) == 0]
    tied = int(np.sum(own == 0))
    merged = tied > 0
    if step is not None:
        # Fine rounding puts about as many of an author's posts one step apart as it ties.
        seconds, usual = log.clock.seconds, np.median(own[own > 0]) if own.any() else 0.0
        fine = step * seconds < 61 if seconds else step < usual / 500
        merged = bool(fine and tied > 3 * np.sum((own > 0) & (own < 1.5 * step)))
    left = np.sum(gaps == 0) - merged * tied
    return Recording(step if left > _COMMON_TIES * len(times) else None, merged)


def as_posts(log: Log, recording: Recording) -> Posts:
    """Merge the rows of one post, lay sequences end to end, and spread rounded times."""
    events = log.events
    (times, sequences), users, start = _laid_out(log), events.users, events.start
    rows, post_of_row = np.broadcast_to(1, len(times)), np.arange(len(times))
    if sequences is not None or recording.merged or recording.resolution:
        order = np.lexsort((users, times))
        times, users = times[order], users[order]
        opens = np.r_[True, (np.diff(times) > 0) | (np.diff(users) != 0) | (not recording.merged)]
        post_of_row[order] = np.cumsum(opens) - 1
        times, users = times[opens], users[opens]
        if recording.resolution:
            times, start = _spread(times, recording.resolution), start - recording.resolution
            order = np.lexsort((users, times))
            times, users, post_of_row = times[order], users[order], np.argsort(order)[post_of_row]
        window = (start, events.horizon) if sequences is None else (times[0] - 1, times[-1])
        events = Events(times, users, window[1], start=window[0], population=events.population)
        rows = np.bincount(post_of_row)
    if sequences is None:
        # Spreading moves a post to an earlier time, so an outage ends at its next post.
        after = np.searchsorted(times, [begin for begin, _ in recording.skipped], side="right")
        windows = np.c_[np.r_[start, times[after]], np.r_[times[after - 1], events.horizon]]
    else:
        of_posts = np.zeros(len(times), int)
        of_posts[post_of_row] = sequences
        after = np.flatnonzero(np.diff(of_posts)) + 1
        windows = np.c_[times[np.r_[0, after]], times[np.r_[after - 1, -1]]]
    return Posts(events, windows, rows, _messages(log, post_of_row), sequences is not None)


def find_outages(events: Events, clock: Clock) -> tuple[tuple[float, float], ...]:
    """The silences that are far longer than all others, between two stretches of many posts."""
    times, gaps = events.times, np.diff(events.times)
    if len(gaps) < 100:
        return ()
    least = 5 * np.partition(gaps, -10)[-10]
    if clock.seconds and (times[-1] - times[0]) * clock.seconds > 7 * DAY:
        least = max(least, 3.5 * DAY / clock.seconds)  # A long weekend is no outage.
    found = []
    for last in np.flatnonzero(gaps > least):
        begin, end, length = times[last], times[last + 1], gaps[last]
        before = last + 1 - np.searchsorted(times, begin - length)
        after = np.searchsorted(times, end + length) - last - 1
        spans = np.minimum([begin - events.start, events.horizon - end], length)
        # So many posts would have come at the slower of the rates on its two sides.
        if min(before, after) >= 20 and (np.array([before, after]) * length >= 100 * spans).all():
            found.append((float(begin), float(end)))
    return tuple(found)


def is_separate(log: Log) -> bool:
    """Whether the log holds several sequences."""
    return log.sequences is not None and bool(log.sequences.any())


def end_to_end(log: Log) -> tuple[Events, Indices | None, PerEvent]:
    """The rows of separate sequences laid far apart, their addressees, and each one's length."""
    (times, sequences), rows = _laid_out(log), log.events
    order = np.argsort(times, kind="stable")
    times, marks = times[order], None if rows.marks is None else rows.marks[order]
    firsts = np.flatnonzero(np.diff(np.asarray(sequences)[order], prepend=-1))
    lengths = times[np.r_[firsts[1:], 0] - 1] - times[firsts]
    window = {"start": times[0], "population": rows.population}
    events = Events(times, rows.users[order], times[-1], marks, **window)
    return events, None if log.addressees is None else log.addressees[order], lengths


def _laid_out(log: Log) -> tuple[PerEvent, Indices | None]:
    """The rows' times with any sequences far apart, each at its own time of the week."""
    times, sequences = log.events.times, log.sequences
    if sequences is None or not sequences.any():
        return times, None
    firsts = np.full(sequences.max() + 1, np.inf)
    np.minimum.at(firsts, sequences, times)
    longest = float(np.max(times - firsts[sequences]))
    if not longest:
        raise InputError(
            "No sequence has posts at two different times, so there is no rate to fit. Check the "
            "column of sequences."
        )
    week = 7 * DAY / log.clock.seconds if log.clock.dated and log.clock.seconds else longest
    stride = week * (np.ceil(_APART * longest / week) + 1)
    return times - (firsts // week * week)[sequences] + stride * sequences, sequences


def _grid_step(gaps: PerEvent) -> float | None:
    """The step of which the short gaps are multiples, if there is one."""
    if not len(gaps):
        return None
    step = float(np.quantile(gaps, 0.01, method="lower"))
    step = float(np.mean(gaps[np.abs(gaps / step - 1) < 0.15]))
    steps = gaps[gaps < 20 * step] / step
    return step if np.mean(np.abs(steps - np.round(steps)) < 0.15) > 0.9 else None


def _spread(times: PerEvent, resolution: float) -> PerEvent:
    """Place each post at random in the interval that ends at its rounded time.

    The expected likelihood of such times bounds that of the intervals from below (Theis, van den
    Oord and Bethge, 2016).
    """
    earlier = np.r_[-np.inf, times][np.searchsorted(times, times)]
    room = np.minimum(times - earlier, resolution)
    return times - room * np.random.default_rng(0).random(len(times))


def _messages(log: Log, post_of_row: Indices) -> Int[np.ndarray, "2 messages"]:
    if log.addressees is None:
        return np.zeros((2, 0), int)
    sent = (log.addressees >= 0) & (log.addressees != log.events.users)
    keys = np.sort((post_of_row[sent] << 32) + log.addressees[sent])
    return np.array(np.divmod(keys[np.diff(keys, prepend=-1) > 0], 1 << 32))
