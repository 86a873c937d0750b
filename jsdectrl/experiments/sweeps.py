"""Run every case of a scenario, saving as it goes."""

import json
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jsdectrl.control.hjb.method import choose_method
from jsdectrl.errors import AccuracyWarning, InputError, SolveError
from jsdectrl.experiments.comparison import Comparison, compare
from jsdectrl.experiments.cost_table import simulation_warnings
from jsdectrl.experiments.hosts import gather
from jsdectrl.experiments.provenance import versions
from jsdectrl.experiments.sweep_batches import Outcome, Shape, run_batches
from jsdectrl.io.atomic import check_writable
from jsdectrl.io.journal import add_to_journal, read_journal, start_journal
from jsdectrl.io.scenarios.cases import Case
from jsdectrl.io.scenarios.scenario import Scenario
from jsdectrl.model.checks import as_scalar
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.compiling import structure
from jsdectrl.progress import Progress, silent
from jsdectrl.simulation.grid import Resolution
from jsdectrl.simulation.resolution import choose_resolution

NAME = "sweep.jsonl"

Result = dict[str, Any]
"""A case's `policies` and `warnings`, or its `error`. Plain values, the same on every run."""


class _Group(NamedTuple):
    """Cases that share their compiled code."""

    numbers: list[int]
    shape: Shape
    users: int


def run_sweep(
    scenario: Scenario,
    folder: Path,
    *,
    memory: float = 2.0,
    progress: Progress = silent,
) -> list[Result]:
    """Each case's result, computing those that the folder does not hold yet.

    With several processes, all call this and all get the results. Process 0 keeps the folder.

    Args:
        scenario: What to run.
        folder: Where the journal of finished cases is.
        memory: The GB that a batch may take on each device.
        progress: Told of each case checked, and of each batch.
    """
    budget, cases = 1e9 * float(as_scalar("memory", memory, "positive")), scenario.cases
    mesh = Mesh(np.array(jax.devices()), "cases")
    fingerprint = "{} {jsdectrl} {precision}".format(scenario.fingerprint(), **versions())
    results = _finished(folder, fingerprint)
    groups = _groups(cases, progress) if len(results) < len(cases) else []
    started = False
    for group in groups:
        progress("Running cases", len(results), len(cases))
        for batch in _run_group(cases, group, set(results), mesh, budget):
            if jax.process_index() == 0:
                if not started:
                    start_journal(folder / NAME, fingerprint, results)
                add_to_journal(folder / NAME, batch)
            started = True
            results |= batch
            progress("Running cases", len(results), len(cases))
    return [results[number] for number in range(len(cases))]


def _finished(folder: Path, fingerprint: str) -> dict[int, Result]:
    """Process 0's journal. A refusal reaches every process, so that none waits for the others."""
    state: dict[str, Any] = {"fingerprint": fingerprint}
    if jax.process_index() == 0:
        try:
            check_writable(folder / NAME)
            other = (
                f"{folder} holds the sweep of another scenario: a setting, the seed, a file that "
                "it names or the version of jsdectrl differs."
            )
            state["finished"] = list(read_journal(folder / NAME, fingerprint, other).items())
        except InputError as error:
            state["error"] = str(error)
    first, *others = map(json.loads, gather(json.dumps(state)))
    if any(other["fingerprint"] != first["fingerprint"] for other in others):
        raise InputError(
            "The processes have different scenarios. Give all the same files, options and version."
        )
    if "error" in first:
        raise InputError(first["error"])
    return dict(first["finished"])


def _groups(cases: Sequence[Case], progress: Progress) -> list[_Group]:
    """Check every case. Those of one structure all take the finest grids that any of them needs."""
    members: dict[Hashable, list[tuple[int, int, int, int]]] = defaultdict(list)
    for number, case in enumerate(cases):
        progress("Checking cases", number, len(cases))
        problem, run = case.draft(), case.settings.run
        case.check_policies(problem)
        method, resolution = choose_method(problem), choose_resolution(problem, run.steps)
        alike = structure(problem), _is_batched(case), run.steps
        members[method._replace(nodes=0), run.paths, problem.users, alike].append(
            (number, method.nodes, resolution.steps, not resolution.even)
        )
    progress("Checking cases", len(cases), len(cases))
    groups = []
    for (method, paths, users, _), rows in members.items():  # pyright: ignore
        _, nodes, steps, uneven = np.max(rows, axis=0).tolist()
        given = cases[rows[0][0]].settings.run.steps is not None
        resolution = Resolution(steps, given=given, even=not uneven)
        shape = Shape(method._replace(nodes=nodes), resolution, paths)
        groups.append(_Group([row[0] for row in rows], shape, users))
    return groups


def _is_batched(case: Case) -> bool:
    return case.is_direct and case.settings.run.policies == ["hjb", "idle"]


def _run_group(
    cases: Sequence[Case], group: _Group, finished: set[int], mesh: Mesh, budget: float
) -> Iterator[dict[int, Result]]:
    left = [number for number in group.numbers if number not in finished]
    if left and _is_batched(cases[left[0]]):

        def build(number: int) -> tuple[Problem, int]:
            return cases[number].draft(), cases[number].settings.seed

        for batch in run_batches(group.numbers, finished, build, group.shape, mesh, budget):
            yield {number: _from_outcome(found, group.users) for number, found in batch.items()}
        return
    # Searches and training decide on the host what to run next, so a process takes a case alone.
    for start in range(0, len(left), jax.process_count()):
        numbers = left[start : start + jax.process_count()]
        mine = numbers[jax.process_index() :][:1]
        found = gather(json.dumps([_run_alone(cases[number], group.shape) for number in mine]))
        results = (result for text in found for result in json.loads(text))
        yield dict(zip(numbers, results, strict=True))


def _run_alone(case: Case, shape: Shape) -> Result:
    run = case.settings.run
    try:
        problem = case.problem()
        steps = max(shape.resolution, choose_resolution(problem, run.steps), key=lambda r: r.steps)
        policies = case.policies(problem)
        return _result(compare(problem, policies, key=case.key, paths=run.paths, steps=steps))
    except (InputError, SolveError) as error:
        return {"error": str(error).removeprefix(f"{case.name}: ")}


def _from_outcome(outcome: Outcome, users: int) -> Result:
    simulations = outcome.simulations
    try:
        outcome.solution.check()
        with warnings.catch_warnings():
            # `simulation_warnings` puts these in the case's own result.
            warnings.simplefilter("ignore", AccuracyWarning)
            for simulation in simulations.values():
                simulation.check()
    except SolveError as error:
        return {"error": str(error)}
    policies: Any = dict.fromkeys(simulations)
    return _result(Comparison(users, policies, simulations, {}, simulation_warnings(simulations)))


def _result(comparison: Comparison) -> Result:
    policies = {
        name: {key: value for key, value in row.items() if key not in ("seconds", "rollouts")}
        for name, row in comparison.summary().items()
    }
    return {"policies": policies, "warnings": list(comparison.warnings)}
