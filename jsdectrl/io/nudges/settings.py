"""Caps, times of day and opt-outs, as users write them."""

import os
import re
from collections.abc import Iterable, Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from jsdectrl.control.nudging.limits import DAY, Calendar
from jsdectrl.errors import InputError
from jsdectrl.io.durations import parse_duration
from jsdectrl.io.notes import Notes
from jsdectrl.io.user_tables import read_mask
from jsdectrl.model.log import Clock

Users = str | os.PathLike[str] | Iterable[str | int]
"""A file with one id a line, or the ids."""

_WEEKDAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_IN_DAYS = Clock("day", seconds=DAY)


def read_calendar(clock: Clock, zone: str | None, log_zone: str | None) -> Calendar:
    """The users' days: in their zone if it is given, else in the log's, else in UTC."""
    if zone is not None and not clock.dated:
        raise InputError("The log's times are not dates, so they have no zone. Leave out --zone.")
    calendar = Calendar(clock, zone or log_zone or "UTC")
    try:
        calendar.local(np.zeros(1))
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"There is no time zone called {calendar.zone!r:.60}. Give the users' with --zone "
            "(zone= in Python), such as Europe/London, UTC or +08:00."
        ) from None
    return calendar


def time_of_day(text: str) -> int:
    """`9:30` as seconds since midnight."""
    found = re.fullmatch(r"\s*(\d\d?)(?::([0-5]\d))?\s*", str(text))
    seconds = 3600 * int(found[1]) + 60 * int(found[2] or 0) if found else -1
    if not 0 <= seconds <= DAY:
        raise InputError(f"Cannot read the time of day {text!r:.40}. Write it as 09:00 or 21:30.")
    return seconds % DAY


def in_days(duration: str | float) -> float:
    """A duration such as `4w` or `6h` in days. A bare number counts days."""
    return parse_duration(duration, _IN_DAYS)


def whole_days(name: str, duration: str | float) -> int:
    """The same, for a duration that must be some days."""
    days = in_days(duration)
    if abs(days - round(days)) > 1e-9 or not 1 <= days <= 3660:
        raise InputError(f"{name} is {duration!r}. Give whole days, such as 7d, up to ten years.")
    return round(days)


def read_cap(cap: str | int) -> tuple[int, int]:
    """`2`, `3/week` or `1/2d` as a number of nudges and of days."""
    count, _, period = str(cap).partition("/")
    if not count.strip().isdecimal() or int(count) < 1:
        raise InputError(
            f"Cannot read the cap {cap!r:.40}. Give the most nudges to one user: 1 or more for a "
            "day, or with a period, as in 3/week or 1/2d."
        )
    period = period.strip() or "d"
    return int(count), whole_days("The cap's period", f"1{period}" if period.isalpha() else period)


def read_quiet(
    quiet: str | Sequence[str], clock: Clock
) -> tuple[tuple[tuple[int, int], ...], tuple[int, ...]]:
    """`22:00-08:00,sat,sun` as pairs of seconds since midnight, and weekdays from Monday as 0."""
    text = quiet if isinstance(quiet, str) else ",".join(quiet)
    hours, days = [], []
    for part in filter(None, map(str.strip, text.lower().split(","))):
        ends = re.split(r"\s*[-–]\s*", part)
        named = [
            [k for k, day in enumerate(_WEEKDAYS) if day.startswith(e[:9]) and len(e) > 2]
            for e in ends
        ]
        if all(named) and len(ends) <= 2:
            first, last = named[0][0], named[-1][0]
            days += [(first + k) % 7 for k in range((last - first) % 7 + 1)]
        elif len(ends) == 2 and time_of_day(ends[0]) != time_of_day(ends[1]):
            hours.append((time_of_day(ends[0]), time_of_day(ends[1])))
        else:
            raise InputError(
                f"Cannot read the quiet time {part!r:.40}. Give two different times of day or "
                "weekdays, as in 22:00-08:00,sat,sun."
            )
    if (days and not clock.dated) or (hours and clock.seconds is None):
        raise InputError(
            "Quiet times need a log whose times are dates. For times of day alone it is enough to "
            "say what its numbers count, with --time-unit (time_unit= in Python)."
        )
    return tuple(hours), tuple(sorted(set(days)))


def describe_quiet(hours: Iterable[tuple[int, int]], days: Iterable[int]) -> list[str]:
    """What `read_quiet` returned, in words."""
    spans = ["-".join(f"{s // 3600:02}:{s // 60 % 60:02}" for s in span) for span in hours]
    return spans + [_WEEKDAYS[day].capitalize() for day in days]


def read_opt_outs(source: Users | None, ids: Sequence[str], notes: Notes) -> tuple[str, ...]:
    """The ids of those who opted out. A file may be empty, or hold just its header."""
    if source is None:
        return ()
    if not isinstance(source, str | os.PathLike):
        given = {str(user) for user in source}
        if unknown := sorted(given - set(ids)):
            sentence = (
                f"{len(unknown):,} ids such as {unknown[0]!r:.40} are not those of known users."
            )
            notes.guess("the opt-outs", sentence, risky=True)
        return tuple(sorted(given))
    path = Path(source).expanduser()
    if path.is_file() and path.stat().st_size < 32:
        text = path.read_bytes().replace(b"\0", b"").strip(b'\xef\xbb\xbf\xff\xfe"\r\n\t ')
        if text.lower() in (b"", b"user"):
            return ()
    return tuple(compress(ids, read_mask(path, ids, notes)))
