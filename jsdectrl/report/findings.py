"""The result in plain words, and its tables, for the page and the terminal alike."""

from collections.abc import Mapping
from typing import Any

from jsdectrl.report.text import counted, estimate, lasting, number, percent

Results = Mapping[str, Any]
"""The object of `results.json`."""


def headline(results: Results) -> str:
    """The result in one line."""
    if "problem" not in results:
        return f"A sweep over {', '.join(results['swept'])}"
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
    return [
        f"The aim is to {aim} over {lasting(problem['horizon'], time_unit(results))}"
        + (f", by nudging {reach:,} of them." if reach < results["users"] else "."),
        f"The mean {state} starts at {number(means['start'])}, and ends at "
        f"{number(means['guided'])} with the policy and at {number(means['idle'])} without it"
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
    """A mean cost and its standard error."""
    return " ± ".join(estimate(policy["cost"], policy["stderr"]))


def gap_text(policy: Mapping[str, Any]) -> str:
    """The paired difference from the best method, and half its 95% interval."""
    if "gap" not in policy:
        return ""
    margin = policy["gap_high"] - policy["gap"]
    return " ± ".join(estimate(policy["gap"], margin)) if policy["gap"] else "best"


def cost_rows(results: Results) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the costs by method. Columns that say nothing are left out."""
    policies = results["policies"].values()
    columns = {
        "method": list(results["policies"]),
        "cost per user ± s.e.": [cost_text(policy) for policy in policies],
        "above the best (95%)": [gap_text(policy) for policy in policies],
    }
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
