"""The pages of `effect` and of `guide --nudges`, which extend the usual one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jsdectrl.io.durations import SECONDS
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.response.gain import Gain
from jsdectrl.report import facts, page
from jsdectrl.report.findings import Results, time_unit
from jsdectrl.report.nudges import words
from jsdectrl.report.plots import GUIDED, IDLE
from jsdectrl.report.style import new_figure, plain
from jsdectrl.report.text import counted, lasting, number


def write_effect_report(folder: Path, results: Results) -> None:
    """Write `results.json` and `report.html` for an effect with its `title` and `command`."""
    unit, window = time_unit(results), results["window"]
    estimates = [
        ("Ratio of posts", "ratio"),
        ("Extra posts", "difference"),
        ("Shift in opinion", "opinion"),
    ]
    curves = [
        ("curve", "extra posts per {}", "Posts"),
        ("opinion_curve", "shift in opinion", "Opinions"),
    ]
    parts = {
        "headline": words.effect_headline(results),
        "summary": [
            f"Each user's posts in the {lasting(window, unit)} after a decision are compared, "
            "nudged against not, and weighted by the decision's probability. No model is used."
        ],
        "tiles": [_tile(name, results[key]) for name, key in estimates if results[key]]
        + [("Decisions", f"{results['decisions']:,}", f"for {counted(results['users'], 'user')}")],
        "caveat": "Intervals are 95%, with errors clustered by user.",
        "warned": [("effect", results["warnings"], "the trial")],
        "effect": list(words.of_effect(results)),
        "curves": [
            (
                plot_curve(results[key], window, unit, label),
                caption + words.assumes(results["difference"]),
            )
            for key, label, caption in curves
            if results[key]
        ],
        "provenance": [facts.of_versions(results)],
    }
    page.write_parts(folder, "nudges.html", results, parts)


def write_allocation_report(folder: Path, results: Results, fitted: Fitted) -> None:
    """Write `results.json` and `report.html` for a plan of nudges."""
    plan, response, unit = results["nudges"], results["fit"]["response"], time_unit(results)
    assert fitted.response is not None
    gain = fitted.response.opinion if plan["state"] == "opinion" else fitted.response.direct
    measure = "shift in opinion" if plan["state"] == "opinion" else "direct posts"
    parts = page.fit_parts(results, fitted, unit) | {
        "headline": words.allocation_headline(results),
        "summary": words.allocation_summary(results),
        "caveat": words.ALLOCATION_CAVEAT if plan["recommended"] else "",
        "warned": [
            ("read", results["reading"].get("warnings"), "the log"),
            ("fit", results["fit"]["warnings"], "the fit"),
        ],
        "plan": plan,
        "measure": measure,
        "assumed": words.assumes(response["posts_per_nudge"]),
        "limits": list(words.of_limits(plan)),
        "response": list(words.of_response(response, unit)),
        "provenance": facts.of_provenance(results),
    }
    if plan["recommended"] and gain is not None:
        header, rows = words.rule_rows(plan)
        parts["rules"] = header, list(zip(rows, _gauges(plan["rules"]), strict=True))
        parts["sizes"] = plot_sizes(gain, measure)
        parts["tiles"] = [
            _tile(header[2], plan["gain"]),
            _tile("Own posts per nudge", response["posts_per_nudge"]),
            (
                "Nudges",
                number(round(plan["rules"]["allocation"]["nudges"])),
                f"in {counted(plan['days'], 'day')}",
            ),
            (
                "Users who can be nudged",
                f"{plan['users'] - plan['opted_out']:,}",
                f"of {plan['users']:,}",
            ),
        ]
    page.write_parts(folder, "nudges.html", results, parts)


def plot_curve(curve: Sequence[Mapping[str, Any]], window: float, unit: str, label: str) -> Figure:
    """An effect over the time since a nudge, with its intervals and the window."""
    shown_unit = lasting(1.5 * window, unit).partition(" ")[2].removesuffix("s")
    scale = SECONDS.get(unit, 1.0) / SECONDS.get(shown_unit, 1.0)
    lags = scale * np.array([(point["from"] + point["to"]) / 2 for point in curve])
    mean, low, high = (np.array([point[end] for point in curve]) for end in ("mean", "low", "high"))
    if "{}" in label:
        mean, low, high = mean / scale, low / scale, high / scale
    figure, panel = new_figure()
    panel.axvspan(0, scale * window, color=GUIDED, alpha=0.08, linewidth=0)
    panel.axhline(0, color=IDLE, linewidth=1)
    for side, colour in (lags < 0, IDLE), (lags > 0, GUIDED):
        errors = (mean - low)[side], (high - mean)[side]
        panel.errorbar(lags[side], mean[side], errors, fmt="o", color=colour, markersize=4, lw=1.2)
    panel.set(
        xlabel=plain(f"{shown_unit}s since the decision"), ylabel=plain(label.format(shown_unit))
    )
    return figure


def plot_sizes(gain: Gain, measure: str) -> Figure:
    """How the estimated response to a first nudge differs among the trial's users."""
    sizes = gain.users[gain.trial_weights > 0]
    figure, panel = new_figure()
    panel.hist(sizes, 30, (min(sizes.min(), 0), max(sizes.max(), 0)), color=GUIDED, alpha=0.7)
    panel.set(xlabel=f"{measure} from a first nudge", ylabel="users")
    return figure


def _tile(name: str, estimate: Mapping[str, Any]) -> tuple[str, str, str]:
    ends = f"{number(estimate['low'])} to {number(estimate['high'])}"
    return name, number(estimate["mean"]), ends + words.assumes(estimate)


def _gauges(rules: Mapping[str, Results]) -> list[dict[str, str]]:
    gains = [rule["gain"] for rule in rules.values()]
    bars = page.gauges([(gain["mean"], gain["low"], gain["high"]) for gain in gains])
    return [bar | {"colour": IDLE if place else GUIDED} for place, bar in enumerate(bars)]
