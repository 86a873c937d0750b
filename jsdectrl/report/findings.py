"""The result in plain words, and its tables, for the page and the terminal alike."""

from collections.abc import Mapping
from typing import Any

from jsdectrl.report.text import counted, estimate, interval, lasting, number, percent

Results = Mapping[str, Any]
"""The object of `results.json`."""


def headline(results: Results) -> str:
    """The result in one line."""
    if "problem" not in results:
        return f"A sweep over {', '.join(results['swept'])}"
    if "saving" in results:
        return _saving(results)
    guided, idle = guided_and_idle(results)
    problem, means = results["problem"], results["mean_state"]
    if guided["cost"] >= idle["cost"] or idle["gap_low"] <= 0:
        worse = guided["cost"] > idle["cost"] and guided["gap_low"] > 0
        return (
            f"Guiding {'costs more' if worse else 'does not clearly cost less'} than doing nothing"
        )
    if problem["objective"] == "maximize":
        return (
            f"Guiding takes the mean {problem['state']} to {number(means['guided'])}, "
            f"against {number(means['idle'])} without it"
        )
    saving = idle["cost"] - guided["cost"]
    cut = percent(saving / idle["cost"]) if guided["cost"] >= 0 else f"{number(saving)} per user"
    return f"Guiding cuts the expected cost by {cut}"


def _saving(results: Results) -> str:
    saving, share = results["saving"], results["saving_share"]
    mean, low, high = (f"{end}%" for end in interval(share, 100)) if share else interval(saving)
    ends, each = f"(90%: {low} to {high})", "" if share else " per user"
    if saving["low"] > 0:
        return f"Guiding cuts the expected cost by {mean}{each} {ends}"
    verb = "costs more" if saving["high"] < 0 else "does not clearly cost less"
    return f"Guiding {verb} than doing nothing: it saves {mean}{each} {ends}"


def summary(results: Results) -> list[str]:
    """The sentences that follow the headline."""
    if "problem" not in results:
        return ["The costs by method are means over the cases, which follow one by one."]
    problem, means = results["problem"], results["mean_state"]
    state, users = problem["state"], counted(results["users"], "user")
    target = "its target" if problem["target"] is None else number(problem["target"], 6)
    if state == "activity" and problem["target"] is not None:
        target += f" posts per {time_unit(results)}"
    aim, shortfall = {
        "track": (f"hold the {state} of {users} near {target}", "the distance from the target"),
        "maximize": (f"raise the {state} of {users}", f"the {state} itself, counted as a gain,"),
        "own": (f"guide {users}", "the cost of the state"),
    }[problem["objective"]]
    reach, unborn = problem["controlled"], (problem["growth"] or {}).get("unborn")
    start, guided, idle = (
        number(means[name], 2 if "saving" in results else 3) for name in ("start", "guided", "idle")
    )
    return [
        f"The aim is to {aim} over {lasting(problem['horizon'], time_unit(results))}"
        + (f", by nudging {reach:,} of them." if reach < results["users"] else "."),
        f"The mean {state} starts at {start}, and ends at {guided} with the policy and at {idle} "
        "without it"
        + (", counting users who have not joined at their starting values." if unborn else "."),
        f"The cost adds {shortfall} to the price of the nudges.",
    ]


def caveat(results: Results) -> str:
    """What the costs are, and are not."""
    if "fit" not in results:
        return "These costs are simulated from the scenario's model, not measured on people."
    return (
        ("The example log is generated: its users are not people. " if results["generated"] else "")
        + "These costs are those of the fitted model, not of an experiment on people. "
        "A log cannot show that a nudge moves anyone as the model assumes."
    )


def guided_and_idle(results: Results) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    """The summaries of the policy that the results are about, and of doing nothing."""
    return results["policies"][results["policy"]], results["policies"]["idle"]


def time_unit(results: Results) -> str:
    """The name of one unit of model time."""
    unit = results.get("time_unit", "unit")
    return "time unit" if unit == "unit" else unit


def cost_text(policy: Mapping[str, Any]) -> str:
    """A mean cost with its interval if it has one, and else with its standard error."""
    if "interval" in policy:
        return "{} ({} to {})".format(*cost_interval(policy))
    return " ± ".join(estimate(policy["cost"], policy["stderr"]))


def cost_interval(policy: Mapping[str, Any]) -> tuple[str, str, str]:
    """A cost's mean over the drawn models, and the ends of its interval."""
    low, high = policy["interval"]
    return interval({"mean": policy["mean"], "low": low, "high": high})


def gap_text(policy: Mapping[str, Any]) -> str:
    """The paired difference from the best method, and half its 95% interval."""
    if "gap" not in policy:
        return ""
    margin = policy["gap_high"] - policy["gap"]
    return " ± ".join(estimate(policy["gap"], margin)) if policy["gap"] else "best"


def cost_rows(results: Results) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the costs by method. Columns that say nothing are left out."""
    policies, doubted = results["policies"].values(), "saving" in results
    columns = {
        "method": list(results["policies"]),
        f"cost per user {'(90%)' if doubted else '± s.e.'}": list(map(cost_text, policies)),
    }
    # With two methods, the saving is the gap, and has the fit's doubt in it too.
    if not doubted or len(policies) > 2:
        name = "above the best, were the fit exact" if doubted else "above the best (95%)"
        columns[name] = [gap_text(policy) for policy in policies]
    if results.get("problem", {}).get("state") == "activity":
        columns["at the floor"] = [percent(policy["floored"]) for policy in policies]
    shown = {name: cells for name, cells in columns.items() if any(cells)}
    return list(shown), [list(row) for row in zip(*shown.values(), strict=True)]


def sweep_rows(results: Results) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of a sweep: each case's settings, a policy, and its cost."""
    names = [*results["swept"], "policy"]
    rows = [
        [str(row[name]) for name in names] + ["failed" if row.get("error") else cost_text(row)]
        for row in results["sweep"]
    ]
    return [*names, "cost per user ± s.e."], rows
