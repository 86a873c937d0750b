"""Say whom to nudge, in the user's own units, and what that is expected to gain."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jsdectrl.control.nudging.allocation import Allocation, Sent
from jsdectrl.control.nudging.evaluation import Delivery, deliveries, plan_days, worth
from jsdectrl.control.nudging.limits import DAY, Limits
from jsdectrl.control.nudging.values import Channel, State, channels, recent_rates
from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes, listed
from jsdectrl.io.nudges import settings
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.history import PerUser
from jsdectrl.learning.response.result import Response
from jsdectrl.learning.trials.estimates import MODEL_LEVEL, Estimate
from jsdectrl.model.checks import Numbers, as_count, as_key, as_per_user, as_scalar, check_choice
from jsdectrl.model.log import Clock

_SHOWN_USERS = 10


def allocate(
    fitted: Fitted,
    per_day: int | None = None,
    *,
    key: PRNGKeyArray,
    cap: int | str = 1,
    quiet: str | Sequence[str] = (),
    opt_out: settings.Users | None = None,
    zone: str | None = None,
    every: str | float = "1d",
    horizon: str | float = "28d",
    explore: float = 0.1,
    kind: str | None = None,
    state: Literal["auto", "opinion", "activity"] = "auto",
    target: float | None = None,
    weights: Numbers = 1.0,
) -> Allocation:
    """Plan the nudges that add most posts, or move opinions most, with what spreads from them.

    If the trial shows no effect that serves the aim, the plan nudges nobody.

    Args:
        fitted: What `fit(log, nudges=...)` returns.
        per_day: The most nudges in all on one local day. By default as many as the trial sent.
        key: Draws the plan's decisions.
        cap: The most nudges to one user in a day, or with a period, as in "3/week" or "1/2d".
        quiet: When none may be sent: times of day and weekdays, as in "22:00-08:00,sat,sun".
        opt_out: Who is never nudged: the ids, or a file that each round will read anew.
        zone: The users' time zone, such as "Europe/London". By default the log's.
        every: How often `nudge` will run: a day, or an even part of one such as "6h".
        horizon: For how many days to plan.
        explore: The share of the budget that is spread at random, so that the next fit can learn.
            No user's probability exceeds `1 − explore`.
        kind: The kind of nudge to send. By default the one that did most in the trial.
        state: What to raise. "auto" is the opinions if there is a target for them or the trial
            moved them, and else the posts.
        target: Move each user toward this opinion, or rate of posts, instead of up.
        weights: How much each user of the log counts.

    Returns:
        The plan, for `nudge` and `save`. Its `recommended` says whether it nudges anyone, and its
        `summary()` gives the expected gain beside that of three simple rules.
    """
    if not isinstance(fitted, Fitted) or (response := fitted.response) is None:
        raise InputError(
            "An allocation needs a fit that knows what a nudge does. Give fit the log and its "
            "nudges: --nudges FILE, or nudges= in Python."
        )
    if not 0 < as_scalar("explore", explore) <= 0.5:
        raise InputError(
            f"explore is {explore:g}. Give a share above 0 and up to 0.5, such as 0.1."
        )
    check_choice("state", state, ("auto", "opinion", "activity"))
    target = None if target is None else float(as_scalar("target", target))
    fitted, decisions, notes = fitted.stabilized(), response.decisions, Notes()
    options, ids = fitted.reading.get("options", {}), decisions.ids
    calendar = settings.read_calendar(fitted.clock, zone, options.get("time_zone"))
    if per_day is None:
        per_day = max(
            round(decisions.nudged.sum() / len(np.unique(calendar.days(decisions.times)))), 1
        )
    opted_out = settings.read_opt_outs(opt_out, ids, notes)
    limits = read_limits(as_count("per_day", per_day), cap, every, quiet, opted_out, fitted.clock)
    counted = np.ones(len(ids))
    counted[: len(fitted.ids)] = as_per_user("weights", weights, len(fitted.ids), "not negative")

    aim = _state(response, state, target)
    kinds = [kind] if kind is not None else list(decisions.kind_names) or [None]
    if kind is not None and kind not in decisions.kind_names:
        known = (
            f"Choose among {listed(decisions.kind_names)}" if decisions.kind_names else "Give none"
        )
        raise InputError(f"The trial sent no kind of nudge called {kind!r}. {known}.")
    found = {name: channels(fitted, response, aim, target, counted, name) for name in kinds}
    values = {
        name: sum((c.gain.users * c.reach for c in found[name]), 0 * counted) for name in kinds
    }
    kind = max(kinds, key=lambda name: np.maximum(values[name], 0).sum())
    gain, start = found[kind][0].gain if found[kind] else response.direct, fitted.events.horizon
    last_day = calendar.days(np.array([start]))[0] + settings.whole_days("horizon", horizon)
    plan = Allocation(
        ids=ids,
        values=values[kind],
        wear=gain.wear,
        recovery=gain.recovery,
        limits=limits,
        calendar=calendar,
        explore=float(explore),
        kind=kind,
        start=start,
        end=calendar.model_time(float(last_day + 1) * DAY),
        sent=Sent(decisions.users[decisions.nudged], decisions.times[decisions.nudged]),
        decided_until=float(decisions.times[decisions.randomised][-1]),
        seed=int(jax.random.bits(as_key(key))),
        reading=dict(options),
        opt_out_file=str(Path(opt_out).expanduser().resolve())
        if isinstance(opt_out, str | os.PathLike)
        else None,
    )
    results = _settings(plan) | {"state": aim, "target": target}
    results["assumed_random"] = decisions.assumed_random
    if plan.recommended:
        results |= _expected(plan, found[kind], recent_rates(fitted, len(ids)), results)
    notes.warn()
    return replace(plan, results=results)


def read_limits(
    per_day: int,
    cap: int | str,
    every: str | float,
    quiet: str | Sequence[str],
    opted_out: tuple[str, ...],
    clock: Clock,
) -> Limits:
    """The limits that the arguments of `allocate` spell."""
    rounds = 1 / settings.in_days(every)
    if abs(rounds - round(rounds)) > 1e-6 or not 1 <= round(rounds) <= 288:
        raise InputError(
            f"Nudges cannot be decided every {every}. Give 1d, or an even part of a day from 5min "
            "up, such as 6h. To nudge each user less often, give a cap such as 1/week."
        )
    (most, days), (hours, weekdays) = settings.read_cap(cap), settings.read_quiet(quiet, clock)
    limits = Limits(
        per_day=per_day,
        cap=most,
        cap_days=days,
        rounds=round(rounds),
        quiet_hours=hours,
        quiet_days=weekdays,
        opted_out=opted_out,
    )
    if not any(limits.rounds_on(day) for day in range(7)):
        raise InputError("The quiet times leave no time at which to nudge. Give fewer.")
    return limits


def _state(response: Response, state: State | Literal["auto"], target: float | None) -> State:
    if state != "auto":
        return state
    moved = response.opinion is not None and (
        target is not None or response.opinion.mean.differs_from_zero
    )
    return "opinion" if moved else "activity"


def _settings(plan: Allocation) -> dict[str, Any]:
    limits, label = plan.limits, plan.calendar.clock.label
    return {
        "recommended": plan.recommended,
        "users": len(plan.ids),
        "opted_out": int((~plan.willing).sum()),
        "per_day": limits.per_day,
        "cap": limits.cap,
        "cap_days": limits.cap_days,
        "rounds": limits.rounds,
        "quiet": settings.describe_quiet(limits.quiet_hours, limits.quiet_days),
        "zone": plan.calendar.zone if plan.calendar.clock.dated else None,
        "explore": plan.explore,
        "kind": plan.kind,
        "days": plan_days(plan),
        "start": label(plan.start),
        "end": label(plan.end),
        "level": MODEL_LEVEL,
        "gain": None,
        "rules": {},
        "most_nudged": [],
    }


def _expected(
    plan: Allocation, found: list[Channel], rates: PerUser, results: dict[str, Any]
) -> dict[str, Any]:
    """Posts are totals. Opinion is the mean over users, at the level where the plan holds it."""
    days, assumed = results["days"], results["assumed_random"]
    unit = 1.0 if results["state"] == "activity" else 1 / (len(plan.ids) * days * plan.calendar.day)
    delivered = deliveries(plan, found, rates)
    ours = delivered["allocation"]

    def shown(estimate: Estimate) -> Any:
        return estimate.scaled(unit).interval(assumed=assumed)

    def rule(delivery: Delivery) -> dict[str, Any]:
        lead = None if delivery is ours else shown(worth(found, ours, delivery))
        return {
            "nudges": float(delivery.nudges.sum()),
            "gain": shown(worth(found, delivery)),
            "lead": lead,
        }

    shares = sum(c.gain.users * c.reach * worn for c, worn in zip(found, ours.worn, strict=True))
    return {
        "gain": shown(worth(found, ours)),
        "rules": {name: rule(delivery) for name, delivery in delivered.items()},
        "most_nudged": [
            {
                "user": plan.ids[user],
                "nudges": float(ours.nudges[user]),
                "posts_a_day": float(rates[user] * plan.calendar.day),
                "response": float(found[0].gain.users[user]),
                "gain": float(shares[user] * unit),  # pyright: ignore[reportIndexIssue]
            }
            for user in np.argsort(-shares, kind="stable")[:_SHOWN_USERS]
            if ours.nudges[user] > 0
        ],
    }
