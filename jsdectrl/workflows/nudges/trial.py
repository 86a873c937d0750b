"""Plan a micro-randomised trial: its size, and who is nudged when."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl
from jaxtyping import PRNGKeyArray

from jsdectrl.control.nudging.limits import DAY, Calendar
from jsdectrl.errors import InputError
from jsdectrl.io.atomic import write_atomically
from jsdectrl.io.durations import parse_duration
from jsdectrl.io.notes import Notes
from jsdectrl.io.nudges.columns import HEADER
from jsdectrl.io.nudges.settings import Users, read_calendar, read_opt_outs, time_of_day
from jsdectrl.io.reading.columns.times import read_bound
from jsdectrl.io.spreadsheet import to_csv
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.trials.decisions import NO_KIND, Decisions
from jsdectrl.learning.trials.power import Noise, forecast_noise
from jsdectrl.model.checks import as_count, as_key, as_scalar

_USUAL_DAYS, _MOST_DAYS, _MOST_DECISIONS = 28, 365, 20_000_000
_FEW_POSTS, _FEW_USERS = 10, 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """What `trial` returns. Power is the chance that `effect`'s 95% interval lies above 0.

    Attributes:
        schedule: A polars frame with a row for each decision: user, time, nudged and probability.
        users: How many users take part.
        days: For how many days.
        nudges: How many nudges the schedule sends.
        probability: That of a nudge at each decision.
        start: The time of the first decision, written like the log's.
        end: That of the last.
        window: How long after a decision posts count, in model time.
        time_unit: The unit of model time.
        posts_if_not: The posts that the model expects in a window with no nudge.
        wanted_power: The power that was asked for.
        detectable: The least extra posts for each nudge that the trial detects with that power.
        effect: The extra posts for each nudge that were asked about, if any.
        power: The trial's power for that effect.
        days_needed: The days that give the wanted power for it, with these users.
        users_needed: The users like these who give it, in these days.
        warnings: Reasons to doubt the figures, as sentences.
    """

    schedule: pl.DataFrame = field(repr=False)
    users: int
    days: int
    nudges: int
    probability: float
    start: str
    end: str
    window: float
    time_unit: str
    posts_if_not: float
    wanted_power: float
    detectable: float
    effect: float | None = None
    power: float | None = None
    days_needed: int | None = None
    users_needed: int | None = None
    warnings: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        """All but the schedule, as plain values fit for JSON."""
        values = {part.name: getattr(self, part.name) for part in fields(self)[1:]}
        return values | {"decisions": len(self.schedule), "warnings": list(self.warnings)}

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the schedule as CSV. A different file may be a trial's record, and is kept."""
        path, text = Path(path).expanduser(), to_csv(HEADER, self.schedule.iter_rows())
        if path.is_file() and path.read_bytes() not in (b"", text.encode()):
            raise InputError(
                f"{path} exists, and may be the record of nudges that were sent. Choose another "
                "file, or delete it."
            )
        write_atomically(path, text)


def trial(
    fitted: Fitted,
    *,
    key: PRNGKeyArray,
    effect: float | None = None,
    ratio: float | None = None,
    window: str | float | None = None,
    power: float = 0.8,
    days: int | None = None,
    users: int | None = None,
    probability: float = 0.5,
    at: str | Sequence[str] = "12:00",
    first_day: str | float | None = None,
    zone: str | None = None,
    opt_out: Users | None = None,
) -> Trial:
    """Draw a schedule in which each user is nudged by chance every day, and say what it can detect.

    Args:
        fitted: The fit of a log from before the trial, whose forecasts give the noise.
        key: Draws the users, the nudges and the forecasts.
        effect: The extra posts in the window for each nudge that should be detected.
        ratio: The same as a multiple of the posts with no nudge, such as 1.5.
        window: How long after a decision posts will count, such as "2h". By default until the next.
        power: The wanted chance of detecting the effect.
        days: The trial's length. By default as many as the effect needs, or 28 without one.
        users: How many users to draw. By default all.
        probability: That of a nudge at each decision.
        at: The local time of day of the decisions, or several.
        first_day: The date to start on, or a time on that day. By default the day after the log.
        zone: The users' time zone, such as "Europe/London". By default the log's.
        opt_out: Users to leave out: a file with one id a line, or the ids.
    """
    _check(fitted, effect, ratio, power, probability)
    options, notes = fitted.reading.get("options", {}), Notes()
    calendar = read_calendar(fitted.clock, zone, options.get("time_zone"))
    hours = sorted(
        {time_of_day(t) for t in ",".join([at] if isinstance(at, str) else at).split(",")}
    )
    gap = np.diff([*hours, hours[0] + DAY]).min() / DAY * calendar.day
    length = float(gap) if window is None else parse_duration(window, fitted.clock)
    first = _first_day(fitted, calendar, first_day, hours[0])
    drawing, forecasting = jax.random.split(as_key(key))
    generator = np.random.default_rng(np.asarray(jax.random.key_data(drawing)))
    chosen = _participants(fitted, users, read_opt_outs(opt_out, fitted.ids, notes), generator)
    daily = len(chosen) * len(hours)

    def decisions(days: int) -> Decisions:
        if days * daily > _MOST_DECISIONS:
            raise InputError(
                f"That is over {_MOST_DECISIONS:,} decisions. Give fewer users or days."
            )
        times = [
            calendar.model_time(d * DAY + h) for d in range(first, first + days) for h in hours
        ]
        return Decisions(
            ids=fitted.ids,
            users=np.tile(chosen, len(times)),
            times=np.repeat(times, len(chosen)),
            nudged=np.zeros(days * daily, bool),
            probabilities=np.full(days * daily, probability),
            kinds=np.full(days * daily, NO_KIND),
        )

    def needs(days: int) -> tuple[Noise, float | None, float]:
        noise = forecast_noise(fitted, decisions(days), length, forecasting)
        extra = effect if ratio is None else (ratio - 1) * noise.mean
        return noise, extra, noise.decisions(extra, probability, len(chosen), power) if extra else 0

    given, days = days is not None, _USUAL_DAYS if days is None else as_count("days", days)
    noise, extra, needed = needs(days)
    if extra and not given:
        if not days / 2 < needed / daily < 2 * days:
            noise, extra, needed = needs(min(math.ceil(needed / daily), _MOST_DAYS))
        days = min(math.ceil(needed / daily), _MOST_DAYS)
    planned = decisions(days)
    nudged, size = generator.random(len(planned)) < probability, (len(chosen), len(planned))
    asked: dict[str, Any] = {}
    if extra:
        asked = {"effect": extra, "power": noise.power(extra, probability, *size)}
        asked["days_needed"] = math.ceil(needed / daily)
        asked["users_needed"] = max(math.ceil(needed / days / len(hours)), 2)
    labels = [fitted.clock.label(time) for time in planned.times[:: len(chosen)]]
    columns = (
        pl.Series(fitted.ids).gather(planned.users),
        np.repeat(labels, len(chosen)),
        nudged * 1,
    )
    notes.warn()
    return Trial(
        schedule=pl.DataFrame(dict(zip(HEADER, (*columns, planned.probabilities), strict=True))),
        users=len(chosen),
        days=days,
        nudges=int(nudged.sum()),
        probability=probability,
        start=labels[0],
        end=labels[-1],
        window=length,
        time_unit=fitted.clock.unit,
        posts_if_not=noise.mean,
        wanted_power=power,
        detectable=noise.detectable(probability, *size, power),
        **asked,
        warnings=_doubts(fitted, planned, noise, length > gap * 1.001),
    )


def _check(
    fitted: Fitted, effect: float | None, ratio: float | None, power: float, probability: float
) -> None:
    if not isinstance(fitted, Fitted):
        raise InputError(f"trial takes what fit returns, not a {type(fitted).__name__}.")
    if effect is not None and ratio is not None:
        raise InputError("The effect to detect is extra posts or a ratio. Give one, not both.")
    if effect is not None:
        as_scalar("effect", effect, "positive")
    if ratio is not None and not as_scalar("ratio", ratio) > 1:
        raise InputError(f"ratio is {ratio:g}. Give a number above 1, such as 1.5.")
    for name, value, least in ("power", power, 0.05), ("probability", probability, 0):
        if not least < as_scalar(name, value) < 1:
            raise InputError(f"{name} is {value:g}. Give a number above {least} and below 1.")


def _first_day(fitted: Fitted, calendar: Calendar, given: str | float | None, hour: int) -> int:
    clock, end = fitted.clock, fitted.events.horizon
    if given is None:
        return int(calendar.days(np.array([end]))[0]) + 1
    order = fitted.reading.get("options", {}).get("date_order")
    time = read_bound("the first day", given, clock.dated, order, None, False, Notes())
    first = int(time // DAY if clock.dated else time / clock.scale // calendar.day)
    if calendar.model_time(first * DAY + hour) < end:
        raise InputError(
            f"The trial would start before the log's end, {clock.label(end)}. Start later."
        )
    return first


def _participants(
    fitted: Fitted, count: int | None, opted_out: Sequence[str], generator: np.random.Generator
) -> np.ndarray:
    refusing = set(opted_out)
    willing = np.flatnonzero([user not in refusing for user in fitted.ids])
    count = len(willing) if count is None else as_count("users", count, 2)
    if not 2 <= count <= len(willing):
        raise InputError(
            f"The trial needs {max(count, 2):,} users, and the log has {len(willing):,} who have "
            "not opted out. Ask for fewer, or give a larger log."
        )
    return np.sort(generator.choice(willing, count, replace=False))


def _doubts(fitted: Fitted, planned: Decisions, noise: Noise, overlaps: bool) -> tuple[str, ...]:
    doubts, posts = [], noise.mean * len(planned) * (1 - planned.probabilities[0])
    if posts < _FEW_POSTS or len(np.unique(planned.users)) < _FEW_USERS:
        doubts.append(
            "The trial has so few users or posts that its power is rough. Make it larger."
        )
    if overlaps:
        doubts.append("The window holds later nudges too, whose noise makes the power overstated.")
    events = fitted.events
    if planned.times[-1] - events.horizon > 2 * (events.horizon - events.start):
        doubts.append("The trial ends far beyond the log, so its power rests on a long forecast.")
    return tuple(doubts)
