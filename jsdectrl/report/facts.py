"""A reading, a fit and a problem as names and values, for the page and the terminal alike."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from jsdectrl.report.findings import Results, time_unit
from jsdectrl.report.text import counted, lasting, number

Facts = Iterator[tuple[str, str]]


def of_reading(reading: Mapping[str, Any]) -> Facts:
    """What was read, guessed and skipped, from `Log.reading`."""
    form = ", ".join(filter(None, (reading["format"], reading["encoding"])))
    yield "File", f"{reading['source']} ({form})"
    if reading.get("known_source"):
        yield "Source", reading["known_source"]
    yield "Events", f"{reading['events']:,}, from {counted(reading['rows'], 'row')}"
    silent = reading["silent_users"]
    yield "Users", f"{reading['users']:,}" + f", of whom {silent:,} never post" * bool(silent)
    if reading.get("sequences"):
        yield "Sequences", f"{reading['sequences']:,}"
    yield "Window", f"{reading['start']} to {reading['end']}"
    yield "Time runs in", f"{time_unit(reading)}s".replace("time units", "the log's own units")
    yield "Columns", ", ".join(f"{role}: {name}" for role, name in reading["columns"].items())
    if reading["unused_columns"]:
        yield "Not used", ", ".join(reading["unused_columns"])
    origin = reading["opinion_source"]
    scored = f", {origin}" if origin not in (None, "column") else ""
    yield "Opinions", f"{reading['opinions']:,}{scored}" if reading["opinions"] else "none"
    if network := reading["network"]:
        edges = counted(network["edges"], "edge")
        yield "Network", f"{edges}, from {network['source']}; {network['direction']}"
    else:
        yield "Network", "none given, so a fit infers one"
    if guesses := [guess.removeprefix(f"{reading['source']}: ") for guess in reading["guessed"]]:
        yield "Guessed", "; ".join(guess.removesuffix(".") for guess in guesses)
    for skipped in reading["skipped"]:
        place = "" if skipped["source"] == reading["source"] else f" of {skipped['source']}"
        more = ", ..." * (skipped["count"] > len(skipped["lines"]))
        lines = ", ".join(map(str, skipped["lines"])) + more
        yield (
            "Skipped",
            f"{counted(skipped['count'], 'line')}{place} ({lines}): {skipped['reason']}",
        )


def of_fit(fit: Mapping[str, Any]) -> Facts:
    """How well a model fits, from its `summary()`."""
    unit = time_unit(fit)
    sizes = [name for name in ("users", "events", "cascades", "edges") if name in fit]
    yield "Size", ", ".join(counted(fit[name], name[:-1]) for name in sizes)
    yield "Converged", "yes" if fit["converged"] else "no"
    total = fit["log_likelihood"]
    yield "Log-likelihood", f"{number(total, 6)}, or {number(total / fit['events'], 4)} an event"
    if "branching_ratio" in fit:
        yield "Branching ratio", f"{number(fit['branching_ratio'])} (activity explodes from 1 on)"
        yield "Activity decay", _decay(fit["decay"], unit)
        distance = number(fit["residual_distance"], 2)
        yield "Timing misfit", f"{distance} (Kolmogorov-Smirnov distance; 0 is a perfect fit)"
    if opinion := fit.get("opinion"):
        yield "Opinion decay", _decay(opinion["decay"], unit)
        yield (
            "Noise of a post",
            f"{number(opinion['measurement_noise'])} around its author's opinion",
        )
        if sitting := opinion.get("sitting"):
            span = lasting(1 / sitting["decay"], unit, 2)
            yield (
                "Sittings",
                f"posts within about {span} share a mood of ±{number(sitting['spread'])}",
            )
        if ((opinion.get("parts") or {}).get("addressees") or {}).get("kept"):
            yield "Addressees", "a post's opinion also depends on whom it addresses"
    if fit["holdout"]:
        yield from _of_holdout(fit["holdout"])


def _decay(rate: float, unit: str) -> str:
    return f"{number(rate)} per {unit}: an effect halves in {lasting(math.log(2) / rate, unit)}"


def _of_holdout(holdout: Mapping[str, Any]) -> Facts:
    if "cascades" in holdout:
        model, rival = number(holdout["model"], 4), number(holdout["no_network"], 4)
        yield "Held-out likelihood", f"{model} an infection, against {rival} with no network"
        return
    model, rival = (
        number(holdout[name] / holdout["events"], 4)
        for name in ("log_likelihood", "poisson_log_likelihood")
    )
    yield "Held-out likelihood", f"{model} an event, against {rival} for constant rates"
    if errors := holdout.get("opinion"):
        average = errors.get("moving_average")
        rival = "" if average is None else f"{number(average)} for moving averages, "
        yield (
            "Held-out opinion error",
            f"{number(errors['model'])}, against {rival}{number(errors['last_post'])} for the "
            f"user's last post and {number(errors['mean'])} for the mean",
        )


def of_problem(results: Results) -> Facts:
    """The settings of a problem, and which of them were chosen for the user."""
    problem, unit = results["problem"], time_unit(results)

    def chosen(name: str) -> str:
        default = name in problem.get("defaults", ())
        return f" (chosen from the log; --{name} sets it)" if default else ""

    start = f" from {problem['start']}" if "start" in problem else ""
    yield "Horizon", lasting(problem["horizon"], unit) + start + chosen("horizon")
    budget = f", which spends the budget of {problem['budget']:g}" if problem.get("budget") else ""
    yield "Price of control", f"ρ = {number(problem['rho'])}{budget}{chosen('rho')}"
    yield "Weight of the end", number(problem["terminal"]) + chosen("terminal")
    if problem["bounds"]:
        sides = zip(("at least", "at most"), problem["bounds"], strict=True)
        limits = " and ".join(f"{word} {side:g}" for word, side in sides if side is not None)
        yield "Control", limits or "bounded for each user"
    if users := results.get("chosen_users"):
        yield "Chosen users", ", ".join(users[:20]) + ", ..." * (len(users) > 20)
    if growth := problem.get("growth"):
        births, links = (number(growth[f"expected_{kind}"]) for kind in ("births", "links"))
        yield "Expected growth", f"{births} new users and {links} new links"


def of_provenance(results: Results) -> Facts:
    """What it takes to get the same numbers again."""
    yield "Seed", str(results["seed"])
    if "steps" in results:
        paths = f"{results['paths']:,} paths"
        kinds = {
            "grid": f"{paths} of {counted(results['steps'], 'step')}",
            "events": f"{paths}, post by post",
        }
        yield "Simulation", kinds[results.get("simulation", "grid")]
    yield of_versions(results)


def of_versions(results: Results) -> tuple[str, str]:
    """The versions of the libraries."""
    versions = results.get("versions", {})
    return "Versions", ", ".join(f"{name} {version}" for name, version in versions.items())
