"""What may be sent: a budget, a cap for each user, quiet times and opt-outs."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
from jaxtyping import Float, Int

from jsdectrl.model.log import Clock

DAY = 86_400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# 1970 began on a Thursday.
_FIRST_WEEKDAY = 3


@dataclass(frozen=True)
class Calendar:
    """Local days and times of day. A log without dates has days that start at its time 0.

    Attributes:
        clock: The log's. If it knows no seconds, a day is one unit of its time.
        zone: The users' time zone: an IANA name, or an offset such as +08:00.
    """

    clock: Clock
    zone: str = "UTC"

    @property
    def day(self) -> float:
        """The length of a day in model time."""
        return DAY / (self.clock.seconds or DAY)

    @property
    def timezone(self) -> tzinfo:
        """The zone's rules."""
        if self.zone.startswith(("+", "-")):
            return datetime.strptime(self.zone, "%z").tzinfo or UTC
        return ZoneInfo(self.zone)

    def local(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        """Model times as seconds on the wall clock since its 1970, or since the log's time 0."""
        clock = self.clock
        if not clock.dated:
            return np.round((clock.origin / clock.scale + times) / self.day * DAY, 3)
        seconds, places = np.unique(
            np.round(clock.origin + clock.scale * times, 3), return_inverse=True
        )
        zone = self.timezone
        shifts = [(_EPOCH + timedelta(seconds=s)).astimezone(zone).utcoffset() for s in seconds]
        return (seconds + [(shift or timedelta()).total_seconds() for shift in shifts])[places]

    def model_time(self, local: float) -> float:
        """The inverse of `local`."""
        clock = self.clock
        if not clock.dated:
            return local / DAY * self.day - clock.origin / clock.scale
        wall = (_EPOCH + timedelta(seconds=local)).replace(tzinfo=self.timezone)
        return (wall.timestamp() - clock.origin) / clock.scale

    def days(self, times: Float[np.ndarray, " times"]) -> Int[np.ndarray, " times"]:
        """The number of each time's local day."""
        return (self.local(times) // DAY).astype(np.int64)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The limits that every decision keeps.

    Attributes:
        per_day: The most nudges to all users together in one local day.
        cap: The most nudges to one user in any `cap_days` local days in a row.
        cap_days: See `cap`.
        rounds: Into how many equal periods a day is cut. Each has at most one round of decisions.
        quiet_hours: Pairs of seconds since midnight, from which and before which nothing is sent.
        quiet_days: Weekdays on which nothing is sent, with Monday as 0.
        opted_out: The ids of users who are never nudged.
    """

    per_day: int
    cap: int = 1
    cap_days: int = 1
    rounds: int = 1
    quiet_hours: tuple[tuple[int, int], ...] = ()
    quiet_days: tuple[int, ...] = ()
    opted_out: tuple[str, ...] = ()

    def is_quiet(self, local: float) -> bool:
        """Whether nothing may be sent at this time on the wall clock."""
        day, second = divmod(local, DAY)
        return (day + _FIRST_WEEKDAY) % 7 in self.quiet_days or any(
            (second - start) % DAY < (end - start) % DAY for start, end in self.quiet_hours
        )

    def period(self, local: float) -> int:
        """The number of the period that holds this time."""
        return int(local * self.rounds // DAY)

    def rounds_on(self, day: int) -> list[float]:
        """The local times of a day's rounds: the starts of its periods, unless they are quiet.

        If all of those are, the day has one round, as soon as a quiet time ends.
        """
        starts = day * DAY + np.arange(self.rounds) * DAY / self.rounds
        ends = sorted(day * DAY + end % DAY for _, end in self.quiet_hours)
        allowed = [float(start) for start in starts if not self.is_quiet(start)]
        return allowed or [float(end) for end in ends if not self.is_quiet(end)][:1]

    def round_budget(self, local: float, spent_today: float) -> float:
        """This round's even share of what is left of the day's budget."""
        later = [
            t for t in self.rounds_on(int(local // DAY)) if self.period(t) > self.period(local)
        ]
        return float(np.ceil(max(self.per_day - spent_today, 0) / (1 + len(later))))
