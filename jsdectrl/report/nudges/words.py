"""Trials, effects, responses and allocations in words, for the page and the terminal alike."""

from collections.abc import Iterator, Mapping
from typing import Any

from jsdectrl.report.findings import Results, time_unit
from jsdectrl.report.text import counted, lasting, number, percent

Facts = Iterator[tuple[str, str]]

RULES = {
    "allocation": "This plan",
    "random": "At random",
    "most_active": "The most active",
    "least_active": "The least active",
}


def ranged(estimate: Mapping[str, Any] | None, unit: str = "", form: Any = number) -> str:
    """An estimate, its interval, and anything that it assumes."""
    if estimate is None:
        return "too few posts to tell"
    mean, low, high = (form(estimate[end]) for end in ("mean", "low", "high"))
    return f"{mean}{unit} ({low} to {high}{assumes(estimate)})"


def assumes(estimate: Mapping[str, Any]) -> str:
    """The words that follow a figure which rests on an assumption."""
    return f", {estimate['assumes']}" if "assumes" in estimate else ""


def trial_headline(trial: Results) -> str:
    """What a trial can detect."""
    size = f"{counted(trial['users'], 'user')} for {counted(trial['days'], 'day')}"
    extra, power = trial["effect"] or trial["detectable"], trial["power"] or trial["wanted_power"]
    chance = "over 99%" if power > 0.99 else percent(power)
    return f"With {size}, the chance of detecting {number(extra)} extra posts a nudge is {chance}"


def of_trial(trial: Results) -> Facts:
    """A trial's schedule and power."""
    window, usual = lasting(trial["window"], time_unit(trial)), trial["posts_if_not"]
    wanted = percent(trial["wanted_power"])
    yield "Decisions", f"{trial['decisions']:,}, from {trial['start']} to {trial['end']}"
    yield "Nudges", f"{trial['nudges']:,}, each drawn with probability {trial['probability']:g}"
    yield "With no nudge", f"{number(usual)} posts in the {window} after a decision"
    times = number(1 + trial["detectable"] / usual)
    yield (
        f"Detects at {wanted}",
        f"{number(trial['detectable'])} extra posts, or {times} times as many",
    )
    if trial["effect"]:
        days, users = counted(trial["days_needed"], "day"), counted(trial["users_needed"], "user")
        yield f"Needed for {wanted}", f"{days} with these users, or {users} in these days"


def effect_headline(effect: Results) -> str:
    """What a nudge does to posts, in one sentence."""
    difference, window = effect["difference"], lasting(effect["window"], time_unit(effect))
    if difference["low"] <= 0 <= difference["high"]:
        return f"The trial shows no effect on posts within {window} of a nudge{assumes(difference)}"
    verb = "adds" if difference["mean"] > 0 else "takes away"
    size = number(abs(difference["mean"]), 2)
    return f"A nudge {verb} {size} posts within {window}{assumes(difference)}"


def of_effect(effect: Results) -> Facts:
    """The estimates that need no model."""
    yield "Ratio of posts", ranged(effect["ratio"], " times")
    yield "Difference", ranged(effect["difference"], " posts")
    with_nudge, without = number(effect["posts_if_nudged"]), number(effect["posts_if_not"])
    yield (
        "Posts in the window",
        f"{with_nudge} with a nudge, {without} without{assumes(effect['difference'])}",
    )
    if effect["opinion"]:
        yield "Shift in opinion", ranged(effect["opinion"])
    for name, kind in effect["kinds"].items():
        shift = f"; opinion {ranged(kind['opinion'])}" if kind["opinion"] else ""
        ratio = f"; {ranged(kind['ratio'], ' times')}" if kind["ratio"] else ""
        yield f"Kind {name}", ranged(kind["difference"], " posts") + ratio + shift
    yield "Compared", _size(effect)
    yield "Intervals", "95%, with errors clustered by user"


def of_response(response: Results, unit: str) -> Facts:
    """The fitted response, from `summary()["response"]`."""
    own = response["posts_per_nudge"]
    shown = "" if response["detected"] else "; the trial shows no effect"
    yield "Trial", f"{_size(response)}; intervals are 90%"
    yield "Posts per nudge", f"{ranged(own)} by the nudged user{shown}"
    if response["detected"]:
        yield (
            "Of which direct",
            f"{ranged(response['direct_posts_per_nudge'])}; self-excitation adds the rest",
        )
        if total := response["total_posts_per_nudge"]:
            yield "With the network", f"{ranged(total)} by all users"
    yield from _of_gain(response, "Response", unit, assumes(own))
    if check := response["check"]:
        verdict = "agrees with" if check["agrees"] else "disagrees with"
        yield (
            "Check",
            f"within {lasting(check['window'], unit)} the model adds {number(check['model'])} "
            f"posts, which {verdict} the model-free {ranged(check['effect'])}",
        )
    if opinion := response["opinion"]:
        shown = "" if opinion["detected"] else "; the trial shows no effect"
        yield "Opinion per nudge", ranged(opinion["shift_per_nudge"]) + shown
        yield from _of_gain(opinion, "Shift", unit, assumes(own))


def _of_gain(gain: Results, name: str, unit: str, assumed: str) -> Facts:
    for kind, size in gain["kinds"].items():
        yield f"{name} to {kind}", ranged(size)
    if not gain["detected"]:
        return
    if gain["duration"]:
        yield f"{name} lasts", ranged(gain["duration"], " on average", lambda t: lasting(t, unit))
    low, high = (number(gain["among_users"][end], 2) for end in ("q10", "q90"))
    yield f"{name} by user", f"{low} to {high} for a first nudge, in four users of five{assumed}"
    if wear := gain["wear"]:
        recovery = wear["recovery"]
        fading = f", and fades over about {lasting(recovery, unit)}" if recovery else ""
        loss = ranged(wear["loss"], form=lambda share: f"{number(100 * share, 2)}%")
        seen = wear["loss"]["low"] > 0
        yield (
            f"{name} wears off",
            f"each nudge takes {loss} from the next{fading}"
            if seen
            else f"not clearly: {loss} for each nudge",
        )


def _size(trial: Results) -> str:
    decisions, users = counted(trial["decisions"], "decision"), counted(trial["users"], "user")
    return f"{decisions} for {users}, with {counted(trial['nudges'], 'nudge')}"


def allocation_headline(results: Results) -> str:
    """What a plan is expected to gain, or that there is none."""
    plan, response = results["nudges"], results["fit"]["response"]
    if not plan["recommended"]:
        gain = response["opinion"] if plan["state"] == "opinion" else response
        why = "no effect that serves the aim" if gain["detected"] else "no effect"
        return f"The trial shows {why}{assumes(response['posts_per_nudge'])}, so nudge nobody"
    gain, days = plan["gain"], counted(plan["days"], "day")
    daily = counted(round(plan["rules"]["allocation"]["nudges"] / plan["days"]), "nudge")
    if plan["state"] == "activity":
        result = f"add about {number(gain['mean'], 2)} posts"
        result += f" in {days}" if plan["target"] is None else f" toward the target in {days}"
    else:
        way = "higher" if plan["target"] is None else f"closer to {plan['target']:g}"
        result = f"hold the mean opinion about {number(gain['mean'], 2)} {way}"
    return f"{daily} a day would {result}{assumes(gain)}"


def allocation_summary(results: Results) -> list[str]:
    """The sentences that follow the headline."""
    plan, response = results["nudges"], results["fit"]["response"]
    if not plan["recommended"]:
        found = f"adds {ranged(response['posts_per_nudge'], ' posts')}"
        if plan["state"] == "opinion":
            found = f"moves its user's opinion by {ranged(response['opinion']['shift_per_nudge'])}"
        return [
            f"A nudge {found}.",
            "A plan needs an effect in the wanted direction that stands out at the 95% level.",
            "To look for a smaller one, jsdectrl trial says how large a trial must be.",
        ]
    rivals = {name: rule for name, rule in plan["rules"].items() if rule["lead"]}
    name = max(rivals, key=lambda name: rivals[name]["gain"]["mean"])
    lead, gain = rivals[name]["lead"], plan["gain"]
    verdict = (
        "beats"
        if lead["low"] > 0
        else "falls behind"
        if lead["high"] < 0
        else "cannot be told from"
    )
    return [
        f"The 90% interval is {number(gain['low'])} to {number(gain['high'])}.",
        f"The plan {verdict} the best simple rule, nudging {RULES[name].lower()}: its lead is "
        f"{ranged(lead)}.",
    ]


ALLOCATION_CAVEAT = (
    "The response was measured in the trial, and the interval holds its doubt. What spreads "
    "through the network comes from the fitted model, which the trial does not test."
)


def rule_rows(plan: Results) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the table that compares the plan with the simple rules."""
    gain = "Extra posts" if plan["state"] == "activity" else "Shift in opinion"
    return ["Whom to nudge", "Nudges", gain, "The plan's lead"], [
        [
            RULES[name],
            number(round(rule["nudges"])),
            ranged(rule["gain"]),
            ranged(rule["lead"]) if rule["lead"] else "",
        ]
        for name, rule in plan["rules"].items()
    ]


def of_limits(plan: Results) -> Facts:
    """The limits that a plan keeps."""
    period = "a day" if plan["cap_days"] == 1 else f"in any {plan['cap_days']} days"
    zone = f" ({plan['zone']})" if plan["zone"] else ""
    yield (
        "Budget",
        f"at most {counted(plan['per_day'], 'nudge')} a day{zone}, in "
        + counted(plan["rounds"], "round"),
    )
    yield "Cap", f"{counted(plan['cap'], 'nudge')} to one user {period}"
    yield "Quiet times", ", ".join(plan["quiet"]) or "none"
    yield "Opted out", f"{plan['opted_out']:,} of {counted(plan['users'], 'user')}"
    if plan["kind"]:
        yield "Kind of nudge", plan["kind"]
    yield (
        "Left to chance",
        f"{percent(plan['explore'])} of the budget, so that the next fit can learn",
    )
    yield "Runs until", plan["end"]
