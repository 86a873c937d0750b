"""The main job: from a log to an evaluated policy, its page and its live controller."""

from collections.abc import Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import jax

from jsdectrl.control.live.controller import Controller
from jsdectrl.errors import InputError
from jsdectrl.experiments.example import EXAMPLES
from jsdectrl.io.atomic import staged
from jsdectrl.io.logs import read_log
from jsdectrl.io.saved import is_saved, load, save
from jsdectrl.learning.fitted import Fitted
from jsdectrl.model.log import Log
from jsdectrl.progress import Progress, silent
from jsdectrl.report.page import write_report
from jsdectrl.workflows.fit import fit_log, for_growth
from jsdectrl.workflows.goal import Goal
from jsdectrl.workflows.problem import build_problem, resolve_goal
from jsdectrl.workflows.study import accuracy_warnings, study_problem

POLICY, CONTROLLER = "policy.jsd", "controller.jsd"


def guide(
    source: Path,
    folder: Path,
    goal: Goal,
    *,
    reading: Mapping[str, Any],
    fitting: Mapping[str, Any],
    baselines: Sequence[str] = (),
    paths: int | None = None,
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

    progress("Writing the report", 0, 0)
    read_from = Path(fitted.reading.get("source", "")).name
    generated = any(read_from == path.name for path in EXAMPLES.values())
    results = {
        "title": "the generated example log" if generated else source.name,
        "events": len(fitted.events),
        "time_unit": fitted.clock.unit,
        **study.results,
        "warnings": list(dict.fromkeys(resolved.warnings + inaccurate + study.results["warnings"])),
        "reading": fitted.reading,
        "fit": fitted.summary(),
        "generated": generated,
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


def open_log_or_fit(
    source: Path, reading: Mapping[str, Any], fitting: Mapping[str, Any]
) -> Log | Fitted:
    """Read a log, or load a saved fit and refuse the options that come too late for it."""
    if not is_saved(source):
        return read_log(source, **reading)
    if flags := [f"--{name.replace('_', '-')}" for name in (*reading, *fitting)]:
        raise InputError(
            f"{source} is a saved model, which is read and fitted already. Leave out "
            f"{', '.join(flags)}, or give the log itself."
        )
    if not isinstance(fitted := load(source), Fitted):
        raise InputError(
            f"{source} holds a {type(fitted).__name__}, which guide cannot start from. Give a log, "
            "or a model of activity and opinion from jsdectrl fit."
        )
    return fitted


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
