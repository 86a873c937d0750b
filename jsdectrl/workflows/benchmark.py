"""What the `benchmark` command does: score methods on tasks, and go on where it was stopped."""

import importlib
import inspect
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from jsdectrl import tasks
from jsdectrl.errors import InputError, SolveError
from jsdectrl.experiments.provenance import versions
from jsdectrl.io.atomic import write_atomically
from jsdectrl.io.journal import add_to_journal, read_journal, start_journal
from jsdectrl.io.spreadsheet import to_csv
from jsdectrl.progress import Progress
from jsdectrl.report.score_plots import plot_scores
from jsdectrl.report.style import render
from jsdectrl.report.text import to_json
from jsdectrl.tasks.methods import NAMES, Found, run_method
from jsdectrl.workflows.study import accuracy_warnings

JOURNAL, TABLE, PLOT = "benchmark.jsonl", "scores.csv", "scores.png"
_COLUMNS = "task", "method", "mean", "low", "high", "stderr", "cost", "episodes", "seconds", "error"


def benchmark(
    names: Sequence[str], methods: Sequence[str], folder: Path, seed: int, progress: Progress
) -> dict[str, Any]:
    """Score each method on each task, write the folder, and return what its `results.json` holds.

    A user's own method is run anew if the file that holds it has changed.
    """
    chosen = list({task.name: task for task in map(tasks.load, names or tasks.names())}.values())
    functions = {method: _own_function(method) for method in methods}
    fingerprint = f"jsdectrl {versions()['jsdectrl']}"
    cure = f"{folder} holds the benchmark of another version of jsdectrl."
    finished = read_journal(folder / JOURNAL, fingerprint, cure)
    start_journal(folder / JOURNAL, fingerprint, finished)
    rows = []
    for task in chosen:
        for method, function in functions.items():
            progress(f"{task.name}: {method}", 0, 0)
            case = f"{task.name} {method} {seed} {_edited(function)}"
            if case not in finished:
                finished[case] = _row(task, method, function, seed, progress)
                add_to_journal(folder / JOURNAL, {case: finished[case]})
            rows.append(finished[case])
    results = {
        "scores": rows,
        "exact": {task.name: task.exact for task in chosen},
        "seed": seed,
        "versions": versions(),
    }
    write_atomically(folder / TABLE, to_csv(_COLUMNS, (map(row.get, _COLUMNS) for row in rows)))
    write_atomically(folder / PLOT, render(plot_scores(results), "png"))
    write_atomically(folder / "results.json", to_json(results) + "\n")
    return results


def _row(
    task: tasks.Task, method: str, function: Callable | None, seed: int, progress: Progress
) -> dict[str, Any]:
    key, row = jax.random.key(seed), {"task": task.name, "method": method}
    try:
        with accuracy_warnings() as inaccurate:
            start = time.perf_counter()
            if function is None:
                found = run_method(method, task.problem, task.observe, key, progress)
            else:
                found = Found(function(task, key), None)
            policy = jax.block_until_ready(found.policy)
            seconds = time.perf_counter() - start
            score = task.score(policy, key=key)
    except (InputError, SolveError) as error:
        return row | {"error": str(error)}
    return (
        row | dict(score) | {"episodes": found.episodes, "seconds": seconds, "warnings": inaccurate}
    )


def _own_function(method: str) -> Callable | None:
    """The function that `module:function` names, or None for a built-in method."""
    if method in NAMES:
        return None
    module, _, name = method.rpartition(":")
    if not module:
        raise InputError(
            f"There is no method {method!r}. Choose from {', '.join(NAMES)}, or give your own as "
            "module:function."
        )
    if "" not in sys.path:
        sys.path.append("")
    try:
        function = getattr(importlib.import_module(module.removesuffix(".py")), name)
        inspect.signature(function).bind("task", "key")
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(
            f"Cannot use {method!r}: {error}. Name a module in this folder or an installed one, "
            "and a function (task, key) in it that returns a policy."
        ) from None
    return function


def _edited(function: Callable | None) -> int:
    source = getattr(function and inspect.getmodule(function), "__file__", None)
    return Path(source).stat().st_mtime_ns if source else 0
