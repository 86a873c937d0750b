"""Make the paper's figures, with their numbers and what they were computed with."""

import json
import os
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from jsdectrl.errors import InputError
from jsdectrl.experiments.figures.figure2 import figure2
from jsdectrl.experiments.figures.figure3 import figure3
from jsdectrl.experiments.figures.figure6 import figure6
from jsdectrl.experiments.figures.figures4and5 import RealLog, figure4, figure5, holdout_start
from jsdectrl.experiments.figures.settings import Experiment
from jsdectrl.experiments.provenance import versions
from jsdectrl.io.atomic import check_writable, write_atomically
from jsdectrl.model.checks import as_count
from jsdectrl.model.log import Log
from jsdectrl.progress import Progress, silent

_FIGURES = {2: figure2, 3: figure3, 4: figure4, 5: figure5, 6: figure6}
_ON_LOGS = {4, 5}
_QUICK: dict[str, Any] = {
    "users": 40,
    "paths": 32,
    "search_paths": 2,
    "tasks": ("LSOG",),
    "methods": ("hjb", "cross_entropy", "finite_difference", "idle"),
}


def reproduce(
    figures: Iterable[int],
    folder: str | os.PathLike[str],
    *,
    seed: int = 0,
    quick: bool = False,
    logs: Mapping[str, Log] | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Write figures as PNG and their numbers as CSV, each as soon as it is made.

    Args:
        figures: Numbers from 2 to 6. With none: 2, 3 and 6, and 4 and 5 too if there are logs.
        folder: Where to write.
        seed: For the networks, the searches and the noise.
        quick: Take 40 users, the tracking task and three methods, to try it out.
        logs: For Figures 4 and 5, by the name to show.
        progress: Called as `progress(stage, done, total)`.

    Returns:
        The seed, the versions, the files' names, each figure's main table, and any warnings.
    """
    logs, folder = logs or {}, Path(folder)
    chosen = _figure_numbers(figures, logs)
    run = Experiment(as_count("seed", seed, 0), progress, **(_QUICK if quick else {}))
    check_writable(folder / f"figure{chosen[0]}.json")
    provenance = {"seed": run.seed, "quick": quick, "versions": versions()}
    real_logs = cache(lambda: [RealLog(name, log, run) for name, log in logs.items()])
    results: dict[str, Any] = provenance | {"files": [], "figures": {}, "warnings": []}
    for number in chosen:
        output = _FIGURES[number](run, *([real_logs()] if number in _ON_LOGS else []))
        # Each figure has its own record, so a later run of another leaves it true.
        record = provenance | {"rows": output.rows, "warnings": list(output.warnings)}
        files = {**output.files, f"figure{number}.json": json.dumps(record, indent=1) + "\n"}
        for name, content in files.items():
            write_atomically(folder / name, content)
        results["files"] += files
        results["figures"][str(number)] = output.rows
        results["warnings"] += [f"Figure {number}: {text}" for text in output.warnings]
    return results


def _figure_numbers(figures: Iterable[int], logs: Mapping[str, Log]) -> list[int]:
    chosen = list(dict.fromkeys(figures)) or [n for n in _FIGURES if logs or n not in _ON_LOGS]
    for number in chosen:
        if number not in _FIGURES:
            raise InputError(f"There is no figure {number!r} to reproduce. Choose from 2 to 6.")
    if not _ON_LOGS.isdisjoint(chosen):
        if not logs:
            raise InputError(
                "Figures 4 and 5 are made from real logs, and the paper's own are not included. "
                "Name one with --log."
            )
        for name, log in logs.items():
            holdout_start(name, log)
    elif logs:
        raise InputError("Only Figures 4 and 5 use a log. Ask for one of them, or leave out --log.")
    return chosen
