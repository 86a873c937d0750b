"""Numbers and users' text as people and programs read them. Nothing here imports JAX."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

# Control codes, what XML forbids, and the marks that turn the text after them around.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_SMALLER_UNITS = {"day": (24, "hour"), "hour": (60, "minute"), "minute": (60, "second")}


def printable(text: str) -> str:
    """The text, with any character that would act on a terminal or a page spelled out."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def number(value: float | None, digits: int = 3) -> str:
    """A number to a few digits, and a whole number in full."""
    if value is None or not math.isfinite(value):
        return "n/a"
    if isinstance(value, int) or 10**digits - 0.5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def estimate(value: float, stderr: float | None) -> tuple[str, str]:
    """A value and its standard error, both as far as the error's second digit."""
    if not stderr or not 1e-6 < stderr < 1e7 or stderr < 1e-6 * abs(value):
        return number(value, 4), number(stderr, 2)
    places = max(1 - math.floor(math.log10(stderr)), 0)
    return f"{value:,.{places}f}", f"{stderr:,.{places}f}"


def interval(
    ends: Mapping[str, float], factor: float = 1.0, *, whole: bool = False
) -> tuple[str, str, str]:
    """The `mean`, `low` and `high`, times a factor, to no more digits than the width supports."""
    values = [factor * ends[name] for name in ("mean", "low", "high")]
    width, size = values[2] - values[1], max(map(abs, values))
    if not (1e-9 * size < width < 1e9 and width > 1e-6):
        return number(values[0]), number(values[1]), number(values[2])
    places = -math.floor(math.log10(width / 5))
    places = min(places, 0) if whole else places
    mean, low, high = (f"{round(value, places) + 0.0:,.{max(places, 0)}f}" for value in values)
    return mean, low, high


def percent(share: float) -> str:
    """A share in percent, with more digits where it would round to 100."""
    return f"{number(100.0 * share, 2 if share < 0.99 else 4)}%"


def counted(amount: float, noun: str, digits: int = 3) -> str:
    """`1 day`, `2.5 days`, `5,881 users`."""
    shown = number(amount, digits)
    return f"{shown} {noun}{'' if shown == '1' else 's'}"


def lasting(amount: float, unit: str, digits: int = 3) -> str:
    """A length of time, in a smaller unit if it is less than one of its own."""
    while amount < 0.9995 and unit in _SMALLER_UNITS:
        parts, unit = _SMALLER_UNITS[unit]
        amount *= parts
    return counted(amount, unit, digits)


def to_json(results: Mapping[str, Any]) -> str:
    """Strict JSON, with null for a number that is not finite."""
    return json.dumps(_plain(results), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
