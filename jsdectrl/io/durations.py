"""Units of time, and lengths of time such as `30d`."""

import math
import re

from jsdectrl.errors import InputError
from jsdectrl.model.log import Clock

# Each unit's length in seconds, and its abbreviations.
_TABLE = {
    "nanosecond": (1e-9, "ns"),
    "microsecond": (1e-6, "us μs"),
    "millisecond": (1e-3, "ms msec millis"),
    "second": (1.0, "s sec secs"),
    "minute": (60.0, "m min mins"),
    "hour": (3600.0, "h hr hrs"),
    "day": (86400.0, "d"),
    "week": (7 * 86400.0, "w wk wks"),
    "year": (365.25 * 86400.0, "y yr yrs"),
}
SECONDS = {unit: seconds for unit, (seconds, _) in _TABLE.items()}
_UNITS = {word: unit for unit in _TABLE for word in (unit, f"{unit}s", *_TABLE[unit][1].split())}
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
