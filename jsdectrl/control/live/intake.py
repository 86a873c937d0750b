"""Decide which posts of a new log a live controller takes."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jsdectrl.errors import InputError
from jsdectrl.learning.fitted import Fitted
from jsdectrl.model.events import Events
from jsdectrl.model.log import Log

Post = tuple[float, int, float]
"""Time, user and opinion. No opinion is infinity here, since NaN would not equal itself."""

_MOST_IDS_NAMED = 5


class Intake(NamedTuple):
    """What became of the posts given to one call of `Controller.observe`.

    Attributes:
        used: Taken in, the late ones included.
        late: Earlier than a post taken before. They count as much as is left of them by now.
        repeated: Skipped: the same time, user and opinion as a post taken before.
        unknown: Skipped: by a user whom the model does not have.
        before_start: Skipped: within the window that the model was fitted to.
        after_horizon: Skipped: after the end of guiding.
        unknown_ids: The unknown users.
    """

    used: int = 0
    late: int = 0
    repeated: int = 0
    unknown: int = 0
    before_start: int = 0
    after_horizon: int = 0
    unknown_ids: tuple[str, ...] = ()

    def notes(self) -> list[str]:
        """A sentence for each kind of post that was not simply taken in."""
        named = ", ".join(self.unknown_ids[:_MOST_IDS_NAMED])
        named += ", ..." * (len(self.unknown_ids) > _MOST_IDS_NAMED)
        kinds = [
            (self.late, "came late, and counted as much as is left of them by now"),
            (self.repeated, "had been seen before, and were skipped"),
            (self.unknown, f"by unknown users ({named}) were skipped. Fit again to include them"),
            (self.before_start, "lie within the fitted window, and were skipped"),
            (self.after_horizon, "lie after the horizon, and were skipped"),
        ]
        return [f"{count:,} post(s) {what}." for count, what in kinds if count]


class SeenPosts:
    """Remembers the posts taken so far, so that none counts twice."""

    def __init__(self, fitted: Fitted, end: float) -> None:
        self._clock, self._start, self._end = fitted.clock, fitted.events.horizon, end
        self._numbers = {name: number for number, name in enumerate(fitted.ids)}
        self.seen = set(_posts(fitted.events, fitted.events.users, self._start))

    def admit(self, source: Log | Events, latest: float) -> tuple[list[tuple[Post, int]], Intake]:
        """The new posts in order, each with its addressee or −1. Those before `latest` are late."""
        events, users, addressees, unknown_ids = self._numbered(source)
        taken, counts = [], Counter(before_start=int(np.searchsorted(events.times, self._start)))
        # A log numbers its users in its own way, so ties are put in the model's order.
        sent_to = addressees[counts["before_start"] :].tolist()
        for post, addressee in sorted(
            zip(_posts(events, users, self._start), sent_to, strict=True)
        ):
            t, user, _ = post
            if t > self._end:
                counts["after_horizon"] += 1
            elif user < 0:
                counts["unknown"] += 1
            elif post in self.seen:
                counts["repeated"] += 1
            else:
                counts["late"] += t < latest
                self.seen.add(post)
                taken.append((post, addressee))
        return taken, Intake(len(taken), **counts, unknown_ids=unknown_ids)

    def _numbered(
        self, source: Log | Events
    ) -> tuple[Events, np.ndarray, np.ndarray, tuple[str, ...]]:
        """The events, the model's numbers of their users and addressees or −1, and unknown ids."""
        addressees = None
        if isinstance(source, Events):
            events = source
            users = np.where(events.users < len(self._numbers), events.users, -1)
        elif not isinstance(source, Log):
            raise InputError(f"Expected a Log or Events, not {source!r:.60}. Use read_log.")
        elif source.clock != self._clock:
            raise InputError(
                "This log counts time from another origin or in another unit than the model. "
                "Read it with read_log(..., clock=controller.fitted.clock)."
            )
        else:
            events = source.events
            numbers = [self._numbers.get(name, -1) for name in source.ids]
            users = np.array(numbers, np.int64)[events.users]
            if source.addressees is not None:
                addressees = np.array([*numbers, -1], np.int64)[source.addressees]
        guided = (events.times >= self._start) & (events.times <= self._end)
        unknown = np.unique(events.users[guided & (users < 0)]).tolist()
        names = (source.ids[user] if isinstance(source, Log) else str(user) for user in unknown)
        return (
            events,
            users,
            np.full(len(users), -1) if addressees is None else addressees,
            tuple(names),
        )


def _posts(events: Events, users: np.ndarray, start: float) -> Iterator[Post]:
    chosen = slice(np.searchsorted(events.times, start), None)
    times = events.times[chosen]
    marks = np.full(len(times), np.nan) if events.marks is None else events.marks[chosen]
    marks = np.where(np.isnan(marks), np.inf, marks)
    return zip(times.tolist(), users[chosen].tolist(), marks.tolist(), strict=True)
