"""Measure what a nudge does, with no model."""

from pathlib import Path
from typing import Any

from jsdectrl.io.atomic import staged
from jsdectrl.io.durations import parse_duration
from jsdectrl.io.nudges.reading import Nudges, read_nudges
from jsdectrl.learning.trials.effect import Effect, estimate_effect
from jsdectrl.model.log import Log


def effect(log: Log, nudges: Nudges, window: str | float | None = None) -> Effect:
    """Compare each user's posts and opinions after a decision, nudged against not.

    This is the analysis of a micro-randomised trial. It is unbiased whoever was nudged more often
    and whatever else drives the posts, given the true probabilities. Errors are clustered by user.

    Args:
        log: What `read_log` returns.
        nudges: The decisions, in any form that `read_nudges` takes or returns.
        window: How long after a decision posts count, such as "1h", or in model time. A post at the
            decision's own time counts. By default the usual time until a user's next decision.
    """
    decisions = read_nudges(nudges, log)
    if window is None:
        window = decisions.spacing or 86_400 / (log.clock.seconds or 86_400)
    return estimate_effect(log, decisions, parse_duration(window, log.clock))


def write_folder(folder: Path, summary: dict[str, Any], title: str, command: str) -> None:
    """Write an effect's `report.html` and `results.json`."""
    # Plotting takes a second to import, and most calls draw nothing.
    from jsdectrl.experiments.provenance import versions
    from jsdectrl.report.nudges.pages import write_effect_report

    with staged(folder) as stage:
        write_effect_report(
            stage, summary | {"title": title, "command": command, "versions": versions()}
        )
