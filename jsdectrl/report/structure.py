"""What an automatic fit found, in words and tables, for the page and the terminal alike.

`structure` is the entry of that name in a fit's `summary()`.
"""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple

from jsdectrl.report.facts import Facts
from jsdectrl.report.text import counted, lasting, number, percent

if TYPE_CHECKING:
    from jsdectrl.model.log import Clock

Structure = Mapping[str, Any]

SPONTANEOUS = {"base": "Steady base rates", "drift": "Drift", "newcomers": "Newcomers"}
EXCITED = {
    "own": "Follow-ups",
    "replies": "Replies",
    "network": "Neighbours",
    "community": "Community",
}
WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"
_PARTS = {
    "scales": "several time scales",
    "individual": "weights by user and edge",
}
_DAY, _FIRST_MONDAY = 86400, 4 * 86400
_LEAST_SHARE, _LEAST_OFFSPRING = 0.005, 0.0005
_MOST_OUTAGES = 3


class Cycle(NamedTuple):
    """The factors of a rhythm on equal bins. Those of a dated log start at midnight UTC."""

    factors: Sequence[float]
    days: int | None
    """The period if it is a day or a week. A dated week starts on Monday."""

    def by_day(self) -> list[Sequence[float]]:
        """The factors of each day in turn."""
        width = len(self.factors) // (self.days or 1)
        return [self.factors[day * width : (day + 1) * width] for day in range(self.days or 1)]


def cycle(rhythm: Mapping[str, Any], clock: "Clock") -> Cycle:
    """The rhythm on the calendar, as far as the log's clock has one."""
    factors, seconds = list(rhythm["factors"]), rhythm["period"] * (clock.seconds or 0)
    days = round(seconds / _DAY)
    if days not in (1, 7) or abs(seconds - days * _DAY) > 1 or len(factors) % days:
        return Cycle(factors, None)
    first = round((_FIRST_MONDAY - clock.origin) / seconds * len(factors)) % len(factors)
    return Cycle(factors[first:] + factors[:first] if clock.dated else factors, days)


def shares(structure: Structure) -> list[tuple[str, str, float]]:
    """The key, the name and the share of each cause of posts that is large enough to show."""
    found = structure["shares"]
    causes = (SPONTANEOUS | EXCITED).items()
    return [(key, name, found[key]) for key, name in causes if found[key] >= _LEAST_SHARE]


def excited_share(structure: Structure) -> str:
    """A sentence on how many posts are due to excitation, which is all that a control can use."""
    share = sum(structure["shares"][source] for source in EXCITED)
    if share < _LEAST_SHARE:
        return "No excitation was found: a nudge brings its own posts, and no more."
    return f"Earlier posts excite {percent(share)} of the posts. Only that part passes a nudge on."


def scales(structure: Structure) -> list[Mapping[str, Any]]:
    """The time scales of the kernel that have any weight, fastest first."""
    return [s for s in structure["kernel"] if sum(s[key] for key in EXCITED) >= _LEAST_OFFSPRING]


def kernel_rows(structure: Structure, unit: str) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the kernel: the posts that one post causes, by delay and cause."""
    kernel = scales(structure)
    sources = [key for key in EXCITED if any(s[key] >= _LEAST_OFFSPRING for s in kernel)]
    rows = [
        [lasting(1 / scale["decay"], unit, 2)]
        + [f"{scale[key]:.3f}" if scale[key] >= _LEAST_OFFSPRING else "" for key in sources]
        + ["excitation" if scale["causal"] else "drift"]
        for scale in kernel
    ]
    return ["mean delay", *(EXCITED[key].lower() for key in sources), "counts as"], rows


def parts_kept(structure: Structure, *, gains: bool = False) -> str:
    """The parts that held-out posts favoured, the most useful first."""
    kept = {name: part["gain"] for name, part in structure["parts"].items() if part["kept"]}
    names = [
        str(_PARTS.get(name, name)) + (f" ({kept[name]:+.2g})" if gains and kept[name] else "")
        for name in sorted(kept, key=lambda name: -(kept[name] or 0))
    ]
    unit = "; gains in held-out nats a post" * (gains and any(kept.values()))
    return ", ".join(names) + unit or "constant rates alone"


def facts(structure: Structure, clock: "Clock", unit: str) -> Facts:
    """The parts that were kept, the rhythm, the drift, and what was noticed in the times."""
    yield "Kept", parts_kept(structure, gains=True)
    parts = structure["parts"].items()
    if dropped := [name for name, part in parts if not part["kept"] and part["gain"] is not None]:
        yield "Did not help", ", ".join(str(_PARTS.get(name, name)) for name in dropped)
    if rhythm := structure["rhythm"]:
        yield from _of_rhythm(rhythm, clock, unit)
        yield "Moved by rhythm", f"{percent(rhythm['share'])} of the posts"
    if drift := structure["drift"]:
        low, high, last = (number(f(drift["base"])) for f in (min, max, lambda base: base[-1]))
        yield "Drift", f"base rates total {low} to {high} posts per {unit}, and {last} at the end"
    if line := structure["drift_line"]:
        yield "Drift line", f"{lasting(line, unit)}: what is slower is drift (--drift-line sets it)"
    for start, end in structure["outages"][:_MOST_OUTAGES]:
        fate = "left out" if structure["outages_skipped"] else "--skip-outages leaves it out"
        yield "Outage", f"{clock.label(start)} to {clock.label(end)} ({fate})"
    if len(structure["outages"]) > _MOST_OUTAGES:
        yield "Outage", f"and {len(structure['outages']) - _MOST_OUTAGES:,} more"
    if step := structure["resolution"]:
        yield "Times", f"rounded to {lasting(step, unit)}, and taken as intervals"
    if structure["sequences"] > 1:
        yield "Sequences", f"{counted(structure['sequences'], 'separate sequence')} of one process"


def _of_rhythm(rhythm: Mapping[str, Any], clock: "Clock", unit: str) -> Facts:
    found = cycle(rhythm, clock)
    if found.days is None or not clock.dated:
        low, high = number(min(found.factors), 2), number(max(found.factors), 2)
        yield "Rhythm", f"{low} to {high} times the mean, every {lasting(rhythm['period'], unit)}"
        return
    hours = [fmean(same_hour) for same_hour in zip(*found.by_day(), strict=True)]
    names = [f"at {24 * place // len(hours):02}:00 UTC" for place in range(len(hours))]
    yield "Daily rhythm", _extremes(hours, names)
    days = [fmean(day) for day in found.by_day()]
    if max(days) > 1.05 * min(days):
        yield "Weekly rhythm", _extremes(days, [f"on {day}s" for day in WEEKDAYS])


def _extremes(factors: list[float], names: list[str]) -> str:
    high, low = (f"{f(factors):.2f} × {names[factors.index(f(factors))]}" for f in (max, min))
    return f"from {low} to {high}"
