"""Units of time, and lengths of time such as `30d`."""

import math
import re

from jsdectrl.errors import InputError
from jsdectrl.model.log import Clock

SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 7 * 86400.0,
    "year": 365.25 * 86400.0,
}
_SHORT = {
    "nanosecond": "ns",
    "microsecond": "us μs",
    "millisecond": "ms msec millis",
    "second": "s sec secs",
    "minute": "m min mins",
    "hour": "h hr hrs",
    "day": "d",
    "week": "w wk wks",
    "year": "y yr yrs",
}
_UNITS = {word: unit for unit in SECONDS for word in (unit, f"{unit}s", *_SHORT[unit].split())}
_PART = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([^\W\d]+)\s*")


def unit_named(word: str) -> str | None:
    """The key of `SECONDS` that a word stands for. `M` stands for none: it may mean months."""
    return None if word == "M" else _UNITS.get(word.casefold())


def parse_duration(duration: str | float, clock: Clock) -> float:
    """A positive length of time, such as `30d`, `1h30m` or `2.5`, in units of model time.

    A bare number is in those units already.
    """
    try:
        length = float(duration)
    except ValueError:
        seconds = _parse_seconds(str(duration))
        if clock.seconds is None:
            raise InputError(
                f"The duration {duration!r} has a unit, but the log's times are plain numbers. "
                "Give a plain number too, or say what the log's times count with --time-unit "
                "(time_unit= in Python)."
            ) from None
        length = seconds / clock.seconds
    if not 0 < length < math.inf:
        raise InputError(f"A duration must be positive and finite, not {duration!r}.")
    return length


def _parse_seconds(duration: str) -> float:
    parts = [(float(count), unit_named(word)) for count, word in _PART.findall(duration)]
    if not parts or _PART.sub("", duration) or any(unit is None for _, unit in parts):
        raise InputError(
            f"Cannot read the duration {duration!r}. Give a positive number with one of the units "
            "ms, s, min, h, d, w and y, such as 30d or 1h30min."
        )
    return sum(count * SECONDS[unit] for count, unit in parts if unit)
