"""The main job: from a log to an evaluated policy, its page and its live controller."""

from collections.abc import Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import jax

from jsdectrl.control.live.controller import Controller
from jsdectrl.io.atomic import staged
from jsdectrl.io.saved import save
from jsdectrl.learning.fitted import Fitted
from jsdectrl.progress import Progress, silent
from jsdectrl.report.page import write_report
from jsdectrl.workflows.act import CONTROLLER
from jsdectrl.workflows.fit import describe_source, fit_log, for_growth, open_log_or_fit
from jsdectrl.workflows.forecast import forecast
from jsdectrl.workflows.goal import Goal
from jsdectrl.workflows.intervals import cost_intervals
from jsdectrl.workflows.problem import build_problem, resolve_goal
from jsdectrl.workflows.study import accuracy_warnings, study_problem

POLICY = "policy.jsd"


def guide(
    source: Path,
    folder: Path,
    goal: Goal,
    *,
    reading: Mapping[str, Any],
    fitting: Mapping[str, Any],
    baselines: Sequence[str] = (),
    paths: int | None = None,
    backtest: bool = True,
    seed: int = 0,
    command: str = "",
    progress: Progress = silent,
) -> dict[str, Any]:
    """Fit, solve and compare; then write the folder, and return what its `results.json` holds.

    Args:
        source: A log, or a saved fit.
        folder: Where to write. It changes only once everything has been computed.
        goal: What to aim at.
        reading: Options of `read_log`.
        fitting: Options of `fit_log`.
        baselines: Methods to compare with, besides doing nothing.
        paths: The simulated paths for each method.
        backtest: Whether to test the model on the log's own past.
        seed: Of all random numbers.
        command: What the page gives as the way to repeat it.
        progress: Told of each stage.
    """
    progress("Reading", 0, 0)
    log = open_log_or_fit(source, reading, fitting)
    resolved = resolve_goal(goal, log)
    if goal.growth is not None:
        log, fitting = for_growth(log, fitting, resolved.warnings)
    fitted = log if isinstance(log, Fitted) else fit_log(log, fitting, progress)
    fitted = fitted.stabilized()
    problem_key, study_key = jax.random.split(jax.random.key(seed))
    with accuracy_warnings() as inaccurate:
        problem = build_problem(goal, resolved, fitted, key=problem_key, progress=progress)
    progress("Solving", 0, 0)
    controller = Controller(fitted, problem, interval=resolved.interval)
    methods = {name: name for name in ("hjb", "idle", *baselines)}
    study = study_problem(
        problem, methods, key=study_key, paths=paths, ids=fitted.ids, progress=progress
    )
    ahead = forecast(
        fitted, study.results["problem"]["horizon"], backtest=backtest, progress=progress
    )
    intervals = cost_intervals(problem, study, ahead, jax.random.fold_in(study_key, 1), progress)

    progress("Writing the report", 0, 0)
    results = {
        **describe_source(source, fitted),
        "events": len(fitted.events),
        "time_unit": fitted.clock.unit,
        **study.results,
        **intervals,
        "backtest": ahead.backtest,
        "forecast": {name: part for name, part in ahead.summary().items() if name != "backtest"},
        "warnings": list(dict.fromkeys(resolved.warnings + inaccurate + study.results["warnings"])),
        "seed": seed,
        "command": command,
    }
    results["problem"] |= _choices(goal, fitted)
    if goal.best is not None and problem.controlled is not None:
        results["chosen_users"] = list(compress(fitted.ids, problem.controlled.tolist()))
    with staged(folder) as stage:
        save(stage / POLICY, study.policy)
        save(stage / CONTROLLER, controller)
        write_report(stage, results, study.trajectories, fitted)
    return results


def _choices(goal: Goal, fitted: Fitted) -> dict[str, Any]:
    """When guiding starts, and which of its settings were left to the log."""
    left = {
        "horizon": goal.horizon is None,
        "rho": goal.rho is None and goal.budget is None,
        "terminal": goal.terminal is None,
    }
    return {
        "start": fitted.clock.label(fitted.events.horizon),
        "budget": goal.budget,
        "defaults": [name for name in left if left[name]],
    }
