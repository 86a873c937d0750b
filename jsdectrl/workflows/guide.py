"""The main job: from a log to an evaluated policy, its page and its live controller."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import jax

from jsdectrl.control.live.controller import Controller, checked_interval
from jsdectrl.io.atomic import staged
from jsdectrl.io.saved import GAIN_TOLERANCE, save
from jsdectrl.learning.fitted import Fitted
from jsdectrl.model.checks import as_floats
from jsdectrl.numerics.threads import workers
from jsdectrl.progress import Progress, silent
from jsdectrl.report.page import write_report
from jsdectrl.workflows.act import CONTROLLER
from jsdectrl.workflows.fit import describe_source, fit_log, for_growth, open_log_or_fit
from jsdectrl.workflows.goal import Goal
from jsdectrl.workflows.intervals import cost_intervals, draws_for
from jsdectrl.workflows.outlook import outlook
from jsdectrl.workflows.problem import build_problem, resolve_goal
from jsdectrl.workflows.study import accuracy_warnings, as_typed, study_problem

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
    problem_key, study_key = jax.random.split(jax.random.key(seed))
    draw_key, noise_key = jax.random.split(jax.random.fold_in(study_key, 1))
    with outlook(backtest=backtest) as ahead:
        progress("Reading", 0, 0)
        log = open_log_or_fit(source, reading, fitting)
        resolved = resolve_goal(goal, log)
        if goal.growth is not None:
            log, fitting = for_growth(log, fitting, resolved.warnings)
        if resolved.horizon is not None:
            ahead.start_backtest(log, fitting, as_typed(as_floats(resolved.horizon)) or 0.0)
        fitted = (log if isinstance(log, Fitted) else fit_log(log, fitting, progress)).stabilized()
        with accuracy_warnings() as inaccurate:
            problem = build_problem(goal, resolved, fitted, key=problem_key, progress=progress)
        checked_interval(problem, resolved.interval)
        ahead.start_forecast(fitted, as_typed(problem.horizon) or 0.0)
        ahead.start_draws(
            draws_for(problem, len(fitted.events)), draw_key, resolved.state == "opinion"
        )
        progress("Solving", 0, 0)
        methods = {name: name for name in ("hjb", "idle", *baselines)}
        options: Any = {"paths": paths, "ids": fitted.ids, "progress": progress}
        study = study_problem(problem, methods, key=study_key, any_method=True, **options)
        controller = Controller._with_plan(fitted, problem, resolved.interval, study.policy)  # pyright: ignore
        forecast, posterior = ahead.forecast(progress), ahead.draws(progress)
    progress("Simulating the drawn models", 0, 0)
    intervals = cost_intervals(problem, study, posterior, noise_key)

    progress("Writing the report", 0, 0)
    results = {
        **describe_source(source, fitted),
        "events": len(fitted.events),
        "time_unit": fitted.clock.unit,
        **study.results,
        **intervals,
        "backtest": forecast.backtest,
        "forecast": {name: part for name, part in forecast.summary().items() if name != "backtest"},
        "warnings": list(dict.fromkeys(resolved.warnings + inaccurate + intervals["warnings"])),
        "seed": seed,
        "command": command,
    }
    results["problem"] |= _choices(goal, fitted)
    if goal.best is not None and problem.controlled is not None:
        results["chosen_users"] = list(compress(fitted.ids, problem.controlled.tolist()))
    with staged(folder) as stage, workers() as pool:
        saving = [
            pool.submit(partial(save, tolerance=GAIN_TOLERANCE), stage / name, thing)
            for name, thing in ((POLICY, study.policy), (CONTROLLER, controller))
        ]
        write_report(stage, results, study.trajectories, fitted)
        for file in saving:
            file.result()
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
