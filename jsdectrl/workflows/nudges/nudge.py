"""Decide whom to nudge now, and record every decision before anything can be sent."""

import os
import time as wall_clock
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from jsdectrl.control.nudging.allocation import Allocation, Sent
from jsdectrl.control.nudging.limits import DAY
from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.nudges.reading import read_tables
from jsdectrl.io.nudges.settings import Users, read_opt_outs
from jsdectrl.io.nudges.writing import append_decisions, locked
from jsdectrl.io.reading.columns.times import parse_time

Outcome = Literal["decided", "repeated", "quiet", "expired", "not recommended", "nobody eligible"]


@dataclass(frozen=True)
class Round:
    """What `nudge` returns.

    Attributes:
        users: The ids of those to nudge now. It is empty unless the outcome is "decided".
        time: The round's time, written like the log's.
        outcome: "decided", or why nothing was: "repeated", "quiet", "expired", "not recommended"
            or "nobody eligible".
        note: The same as a sentence.
        kind: The kind of nudge to send, if the trial named any.
        decisions: How many decisions were recorded, to nudge or not.
    """

    users: tuple[str, ...]
    time: str
    outcome: Outcome
    note: str
    kind: str | None = None
    decisions: int = 0


def nudge(
    allocation: Allocation,
    record: str | os.PathLike[str],
    *,
    at: str | float | datetime | None = None,
    opt_out: Users | None = None,
    earlier: Sequence[str | os.PathLike[str]] = (),
) -> Round:
    """Draw a round of decisions, add them to the record, and only then return whom to nudge.

    Each period has one round. A repeated call, even one made at the same moment by another process,
    returns nobody. A call that is killed has recorded either all of its round or none of it.

    Args:
        allocation: What `allocate` returns.
        record: A CSV file of decisions, which `fit` and `effect` read. It is made if need be. The
            nudges in it count toward the caps and the budget.
        at: The time, written like the log's. By default the present, if the log has dates.
        opt_out: Users who have opted out, besides the plan's: a file, or their ids.
        earlier: Further files of nudges that count, and are not written to.

    Returns:
        The round. Its `users` are the ids of those to nudge now, and `kind` is what to send. Its
        `outcome` is "decided", or why nobody is: "repeated", "quiet", "expired", "not recommended"
        or "nobody eligible". Its `note` says the same in a sentence.
    """
    if not isinstance(allocation, Allocation):
        raise InputError(f"nudge takes what allocate returns, not a {type(allocation).__name__}.")
    path, clock, notes = Path(record).expanduser(), allocation.calendar.clock, Notes()
    time, limits = _time(allocation, at), allocation.limits
    refusing = set(limits.opted_out)
    for source in allocation.opt_out_file, opt_out:
        refusing.update(read_opt_outs(source, allocation.ids, notes))
    plan = replace(allocation, limits=replace(limits, opted_out=tuple(refusing)))
    notes.warn()
    label = clock.label(time)
    with locked(path):
        started = path.is_file() and path.stat().st_size > 0
        sent, last = _history(plan, [*earlier, *[path] * started])
        if reason := _reason_to_wait(plan, time, last):
            return Round((), label, *reason, plan.kind)
        nudged, chance = plan.decide(sent, time)
        rows = [
            (plan.ids[u], label, int(nudged[u]), float(chance[u])) for u in np.flatnonzero(chance)
        ]
        if not rows:
            note = "Today's budget is spent, or every user is at the cap or has opted out."
            return Round((), label, "nobody eligible", note, plan.kind)
        append_decisions(path, rows, plan.kind)
    users = tuple(user for user, _, chosen, _ in rows if chosen)
    note = f"Nudge {len(users):,} of {len(rows):,} eligible users. The decisions are in {path}."
    return Round(users, label, "decided", note, plan.kind, len(rows))


def _time(plan: Allocation, at: str | float | datetime | None) -> float:
    """In model time, and exactly as it will be read back from the record."""
    clock = plan.calendar.clock
    if at is None and not clock.dated:
        raise InputError(
            "The log's times are not dates, so say when now is: --at, or at= in Python."
        )
    if at is None:
        time = (wall_clock.time() - clock.origin) / clock.scale
    else:
        order, zone = plan.reading.get("date_order"), plan.reading.get("time_zone")
        # Where the users live in a zone of their own, a bare time may be meant as theirs.
        zoned = plan.calendar.zone != "UTC"
        time = parse_time(at, clock, name="--at", order=order, zone=zone, zoned=zoned)
    time = parse_time(clock.label(time), clock)
    if time < plan.start - plan.calendar.day / DAY:
        raise InputError(
            f"{clock.label(time)} is before the plan's start, {clock.label(plan.start)}. Give a "
            "later time with --at (at= in Python)."
        )
    return time


def _history(plan: Allocation, files: list[str | os.PathLike[str]]) -> tuple[Sent, float]:
    """All nudges so far, and the time of the latest round."""
    notes = Notes()
    rows = read_tables(files, plan.calendar.clock, plan.reading, notes)
    for skipped in notes.skipped:
        if any(skipped["reason"] in warning for warning in notes.warnings):
            raise InputError(
                f"{skipped['source']}, line {skipped['lines'][0]}: {skipped['reason']}. It may be "
                "a nudge that counts toward a cap, so nothing was decided. Mend or remove the line."
            )
    numbers = {unicodedata.normalize("NFC", user): k for k, user in enumerate(plan.ids)}
    known = pl.DataFrame(
        {"user": pl.Series(list(plan.ids)).gather(plan.sent.users), "time": plan.sent.times}
    )
    known = known.with_columns(pl.col("user").str.normalize("NFC"))
    sent = pl.concat(
        [known, rows.filter("nudged").join(known, ["user", "time"], "anti").select("user", "time")]
    )
    users = sent["user"].replace_strict(numbers, default=-1, return_dtype=pl.Int64)
    rounds = rows.filter(pl.col("probability").is_between(0, 1, "none"))["time"].to_numpy()
    return Sent(users.to_numpy(), sent["time"].to_numpy()), rounds.max(initial=plan.decided_until)


def _reason_to_wait(plan: Allocation, time: float, last: float) -> tuple[Outcome, str] | None:
    calendar, limits = plan.calendar, plan.limits
    now, before = calendar.local(np.array([time, last]))
    if not plan.recommended:
        return (
            "not recommended",
            "The trial shows no effect that serves the aim, so nobody is nudged.",
        )
    if time >= plan.end:
        return "expired", (
            f"The plan ran out at {calendar.clock.label(plan.end)}. Run jsdectrl guide on the "
            "whole log and all nudges to plan anew. To rehearse on a past log, give --at."
        )
    if limits.is_quiet(now):
        return "quiet", "This is a quiet time, so nobody is nudged."
    # Two runs a moment apart must not both nudge just because a period ends between them.
    if limits.period(now) <= limits.period(before) or now - before < DAY / limits.rounds / 4:
        return "repeated", (
            f"A round was decided at {calendar.clock.label(last)}, so nobody is nudged again yet. "
            "The file of decisions says whom that round chose."
        )
    return None
