"""Run a scenario, and write its folder."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jsdectrl.errors import InputError, SolveError
from jsdectrl.experiments.provenance import versions
from jsdectrl.experiments.sweeps import Result, run_sweep
from jsdectrl.io.atomic import check_writable, staged, write_atomically
from jsdectrl.io.saved import GAIN_TOLERANCE, holds_code, save
from jsdectrl.io.scenarios.cases import Case
from jsdectrl.io.scenarios.errors import spelled
from jsdectrl.io.scenarios.scenario import Scenario
from jsdectrl.io.spreadsheet import to_csv
from jsdectrl.progress import Progress, silent
from jsdectrl.report.page import write_report
from jsdectrl.workflows.study import study_problem

TABLE, POLICY = "results.csv", "policy.jsd"
_MOST_CASE_WARNINGS = 10


def run_scenario(
    scenario: Scenario,
    folder: str | os.PathLike[str],
    *,
    seed: int | None = None,
    baselines: Sequence[str] | None = None,
    memory: float = 2.0,
    command: str = "",
    progress: Progress = silent,
) -> dict[str, Any]:
    """Compare a scenario's policies, in each of its cases, and return what `results.json` holds.

    Args:
        scenario: From `read_scenario`.
        folder: Gets `report.html`, `results.json`, `results.csv`, and the policy or the journal of
            a sweep. A sweep goes on from the cases that the journal holds.
        seed: In place of the file's.
        baselines: Policies to compare besides the file's.
        memory: The GB that a batch of a sweep may take on each device.
        command: What the report says was run.
        progress: Told of each stage.
    """
    if seed is not None or baselines:
        scenario = scenario.with_options(seed, baselines or ())
    folder, first = Path(folder).expanduser(), scenario.cases[0]
    about = {"title": scenario.title, "seed": first.settings.seed, "command": command}
    about["scenario"] = scenario.text
    if not first.swept:
        return _run_case(first, folder, about, progress)
    found = run_sweep(scenario, folder, memory=memory, progress=progress)
    results = about | _sweep_results(scenario.cases, found)
    if jax.process_index() == 0:
        with staged(folder) as stage:
            write_atomically(stage / TABLE, _table(results["sweep"]))
            write_report(stage, results)
    return results


def _run_case(
    case: Case, folder: Path, about: dict[str, Any], progress: Progress
) -> dict[str, Any]:
    if jax.process_count() > 1:
        raise InputError(
            f"{case.name} has one case, which processes cannot share. Run it in one process, or "
            "add a [sweep] table."
        )
    check_writable(folder / TABLE)
    case.check_policies(case.draft())
    problem, run = case.problem(progress), case.settings.run
    options = {"paths": run.paths, "steps": run.steps, "ids": case.ids, "progress": progress}
    study = study_problem(problem, case.policies(problem, progress), key=case.key, **options)
    results = about | study.results
    results["warnings"] = [*case.sources.notes.warnings, *results["warnings"]]
    with staged(folder) as stage:
        rows = [{"policy": name, **row} for name, row in results["policies"].items()]
        write_atomically(stage / TABLE, _table(rows))
        saved = results["policy"] != "idle" and not holds_code(study.policy)
        if saved:
            save(stage / POLICY, study.policy, tolerance=GAIN_TOLERANCE)
        elif results["policy"] != "idle":
            results["warnings"].append(
                f"There is no {POLICY}: this policy depends on the scenario's own functions, which "
                "a saved file cannot hold. Train it in Python to keep it."
            )
        write_report(stage, results, study.trajectories)
    if not saved:
        # An earlier run's would pass for this one's.
        (folder / POLICY).unlink(missing_ok=True)
    return results


def _sweep_results(cases: Sequence[Case], found: Sequence[Result]) -> dict[str, Any]:
    rows, warnings = [], []
    for case, result in zip(cases, found, strict=True):
        error = result.get("error")
        swept = {
            key: value if isinstance(value, str) or type(value) in (int, float) else spelled(value)
            for key, value in case.swept.items()
        }
        rows += [
            {**swept, "policy": name, **({} if error else result["policies"][name]), "error": error}
            for name in case.settings.run.policies
        ]
        warnings += [f"{case.name}: {text}" for text in result.get("warnings", [error])]
    failed = sum("error" in result for result in found)
    if failed == len(cases):
        raise SolveError(f"Every case failed. {warnings[0]}")
    if len(warnings) > _MOST_CASE_WARNINGS:
        warnings[_MOST_CASE_WARNINGS:] = [f"There are {len(warnings) - _MOST_CASE_WARNINGS} more."]
    if failed:
        warnings.insert(0, f"{failed} of {len(cases)} cases failed, and are left out of the means.")
    blank = dict.fromkeys(next(row for row in rows if not row["error"]))
    return {
        "policies": _means([row for row in rows if not row["error"]]),
        "swept": list(cases[0].swept),
        "sweep": [blank | row for row in rows],
        "warnings": [*cases[0].sources.notes.warnings, *warnings],
        "versions": versions(),
    }


def _means(rows: Sequence[dict[str, Any]]) -> dict[str, dict[str, float]]:
    """Each policy's mean over the cases. Only seeds are independent, so they give its error."""
    means = {}
    for name in dict.fromkeys(row["policy"] for row in rows):
        own = [
            (row["cost"], row["stderr"], row.get("seed", 0))
            for row in rows
            if row["policy"] == name
        ]
        costs, errors, seeds = np.transpose(own)
        _, seed_of, sizes = np.unique(seeds, return_inverse=True, return_counts=True)
        by_seed = np.bincount(seed_of, costs) / sizes
        stderr = by_seed.std(ddof=1) / len(sizes) ** 0.5 if len(sizes) > 1 else errors.mean()
        means[name] = {"cost": float(costs.mean()), "stderr": float(stderr)}
    return means


def _table(rows: Sequence[dict[str, Any]]) -> str:
    return to_csv(rows[0], (row.values() for row in rows))
