"""`report.html`: one file that needs no network."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from jsdectrl.io.atomic import write_atomically
from jsdectrl.learning.fitted import Fitted
from jsdectrl.model.log import Clock
from jsdectrl.report import (
    facts,
    findings,
    forecast_plots,
    plots,
    structure,
    structure_plots,
    style,
    track_record,
)
from jsdectrl.report.findings import Results
from jsdectrl.report.text import counted, estimate, number, percent, printable, to_json
from jsdectrl.report.trajectories import Trajectories

PAGE, RESULTS = "report.html", "results.json"
_STANDARD_ERRORS_IN_95 = 1.96


def write_report(
    folder: str | Path,
    results: Results,
    trajectories: Trajectories | None = None,
    fitted: Fitted | None = None,
) -> None:
    """Write `results.json` and `report.html`, once both are ready.

    Args:
        folder: Where to.
        results: A study's or a sweep's results, with their `title`, `seed` and `command`.
        trajectories: The trajectories to plot.
        fitted: The fit whose log and residuals to plot.
    """
    write_parts(folder, "page.html", results, _parts(results, trajectories, fitted))


def write_parts(folder: str | Path, template: str, results: Results, parts: dict[str, Any]) -> None:
    """Write the results and a template's page."""
    page, text = render(template, _shared(results) | parts), to_json(results) + "\n"
    write_atomically(Path(folder) / RESULTS, text)
    write_atomically(Path(folder) / PAGE, page)


def _shared(results: Results) -> dict[str, Any]:
    return {"results": results, "title": results["title"], "accent": plots.GUIDED}


def _parts(
    results: Results, trajectories: Trajectories | None, fitted: Fitted | None
) -> dict[str, Any]:
    state, unit = results.get("problem", {}).get("state", "state"), findings.time_unit(results)
    parts: dict[str, Any] = {
        "state": state,
        "unit": unit,
        "headline": findings.headline(results),
        "summary": findings.summary(results),
        "caveat": findings.caveat(results),
        "warned": [
            ("read", results.get("reading", {}).get("warnings"), "the log"),
            ("fit", results.get("fit", {}).get("warnings"), "the fit"),
            ("costs", results.get("warnings"), "the costs"),
        ],
        "costs": _cost_rows(results["policies"]),
        "provenance": facts.of_provenance(results),
    }
    if "problem" in results:
        parts |= {"tiles": _tiles(results), "problem": facts.of_problem(results)}
    if results.get("effort_curve"):
        parts["effort"] = plots.plot_effort(results["effort_curve"], results["problem"]["rho"])
    if results.get("sweep"):
        parts["sweep"] = findings.sweep_rows(results)
    if fitted is not None:
        parts |= fit_parts(results, fitted, unit)
    if fitted is not None and "forecast" in results:
        parts |= forecast_parts(results["forecast"] | {"backtest": results["backtest"]}, fitted)
    if trajectories is not None:
        measure = f"posts per {unit}" if state == "activity" else state
        time = f"{unit}s after the log's end" if fitted else "time"
        parts["over_time"] = plots.plot_states(trajectories, measure, time)
        parts["sampled"] = trajectories.sampled
        if trajectories.snapshots is not None:
            parts["snapshots"] = plots.plot_snapshots(trajectories.snapshots, measure)
            parts["group"] = len(trajectories.snapshots.ids)
    return parts


def render(template: str, parts: Mapping[str, Any]) -> str:
    """A template's HTML, in which every text of the parts stays text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jsdectrl.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_shown,
    )
    environment.filters |= {
        "image": _image,
        "number": number,
        "counted": counted,
        "percent": percent,
    }
    return environment.get_template(template).render(parts)


def _shown(value: Any) -> Any:
    """Plain text with its control codes spelled out, but for its layout. Markup passes."""
    if type(value) is not str:
        return value
    return "\n".join(map(printable, value.replace("\r\n", "\n").expandtabs(4).split("\n")))


def _image(figure: Figure) -> str:
    """An SVG in an `img`, where it can run nothing and share no names with the page."""
    return "data:image/svg+xml;base64," + base64.b64encode(style.render(figure, "svg")).decode()


def fit_parts(results: Results, fitted: Fitted, unit: str) -> dict[str, Any]:
    """What the sections on the log and the fit need."""
    found = results["fit"]["structure"]
    return {
        "found": found and _structure_parts(found, fitted.clock, unit),
        "reading": list(facts.of_reading(fitted.reading)) if fitted.reading else None,
        "posts": plots.plot_posts(fitted.events, unit),
        "fit": facts.of_fit(results["fit"]),
        "residuals": plots.plot_residuals(fitted.residuals(merged=True)),
    }


def forecast_parts(forecast: Results, fitted: Fitted) -> dict[str, Any]:
    """What the verdict and the section on the forecast need."""
    names = ["posts", "opinion"] if forecast["opinion"] else ["posts"]
    return {
        "verdict": (forecast["backtest"]["verdict"], *track_record.verdict(forecast)),
        "forecast": list(track_record.of_forecast(forecast)),
        "forecast_plots": {n: forecast_plots.plot_one(forecast, fitted.events, n) for n in names},
        "cuts": forecast["backtest"]["cuts"] and track_record.cut_rows(forecast),
        "most_active": "most_active" in forecast and track_record.user_rows(forecast),
    }


def _structure_parts(found: structure.Structure, clock: Clock, unit: str) -> dict[str, Any]:
    colours = structure_plots.COLOURS
    return {
        "sentence": structure.excited_share(found),
        "shares": [(name, share, colours[key]) for key, name, share in structure.shares(found)],
        "facts": structure.facts(found, clock, unit),
        "kernel": structure.scales(found) and structure_plots.plot_kernel(found, unit),
        "rhythm": found["rhythm"] and structure_plots.plot_rhythm(found, clock, unit),
        "drift": found["drift"] and structure_plots.plot_drift(found, unit),
    }


def _tiles(results: Results) -> list[tuple[str, str, str]]:
    def cost(policy: Mapping[str, Any]) -> tuple[str, str]:
        if "interval" in policy:
            mean, low, high = findings.cost_interval(policy)
            return mean, f"90%: {low} to {high}"
        mean, error = estimate(policy["cost"], policy["stderr"])
        return mean, f"standard error {error}"

    guided, idle = map(cost, findings.guided_and_idle(results))
    return [
        ("Cost per user, guided", *guided),
        ("Cost per user, no control", *idle),
        (
            "Users who can be nudged",
            f"{results['problem']['controlled']:,}",
            f"of {results['users']:,}",
        ),
        ("Price of control, ρ", number(results["problem"]["rho"]), "lower nudges harder"),
    ]


def _cost_rows(policies: Mapping[str, Mapping[str, Any]]) -> list[dict[str, str]]:
    """The table's cells, and the styles that draw each cost from zero with its interval."""
    margins = {name: _STANDARD_ERRORS_IN_95 * row["stderr"] for name, row in policies.items()}
    spans = [
        (
            row.get("mean", row["cost"]),
            *row.get("interval", (row["cost"] - margins[n], row["cost"] + margins[n])),
        )
        for n, row in policies.items()
    ]
    drawn = dict(zip(policies, gauges(spans), strict=True))
    return [
        {
            "name": style.title(name),
            "colour": style.colours(policies)[name],
            **drawn[name],
            "cost": findings.cost_text({**row, "stderr": margins[name]}),
            "control": number(row.get("control_cost"), 2),
            "range": f"{number(row['q05'], 2)} to {number(row['q95'], 2)}"
            if "q05" in row
            else "n/a",
            "gap": findings.gap_text(row),
        }
        for name, row in sorted(policies.items(), key=lambda item: item[1]["cost"])
    ]


def gauges(estimates: Sequence[tuple[float, float, float]]) -> list[dict[str, str]]:
    """The styles that draw each (mean, low, high) as a `bar` from zero and an `interval`."""
    ends = [0.0, *(end for estimate in estimates for end in estimate)]
    least, span = min(ends), max(ends) - min(ends) or 1.0

    def stretch(one: float, other: float) -> str:
        return f"left: {(min(one, other) - least) / span:.2%}; width: {abs(one - other) / span:.2%}"

    return [{"bar": stretch(0, mean), "interval": stretch(*ends)} for mean, *ends in estimates]
