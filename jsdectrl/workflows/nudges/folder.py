"""`guide` and `act` for real nudges: the folder that the first writes and the second works in."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from jsdectrl.control.nudging.allocation import Allocation
from jsdectrl.errors import InputError
from jsdectrl.experiments.provenance import versions
from jsdectrl.io.atomic import staged, write_atomically
from jsdectrl.io.logs import read_log
from jsdectrl.io.notes import Notes
from jsdectrl.io.nudges.reading import read_nudges
from jsdectrl.io.nudges.writing import append_decisions, locked
from jsdectrl.io.saved import save
from jsdectrl.io.user_tables import read_weights
from jsdectrl.learning.fitted import Fitted
from jsdectrl.progress import Progress
from jsdectrl.report.nudges.pages import write_allocation_report
from jsdectrl.workflows.act import CONTROLLER, log_options
from jsdectrl.workflows.fit import fit_log, open_log_or_fit
from jsdectrl.workflows.goal import Goal
from jsdectrl.workflows.nudges.allocate import allocate, read_limits
from jsdectrl.workflows.nudges.nudge import Round, nudge

RECORD, RECORDS = "decisions.csv", "decision-files.txt"


def guide_nudges(
    source: Path,
    folder: Path,
    goal: Goal,
    *,
    nudges: Sequence[Path],
    assume_random: bool,
    limits: Mapping[str, Any],
    reading: Mapping[str, Any],
    fitting: Mapping[str, Any],
    seed: int,
    command: str,
    progress: Progress,
) -> dict[str, Any]:
    """Fit the response and allocate; then write the folder, and return its `results.json`.

    Args:
        source: A log, or a saved fit that has a response.
        folder: Where to write. Any decisions in it are kept.
        goal: What to aim at.
        nudges: The files of decisions.
        assume_random: As in `read_nudges`.
        limits: Options of `allocate`.
        reading: Options of `read_log`.
        fitting: Options of `fit_log`.
        seed: Of the decisions.
        command: What the page gives as the way to repeat it.
        progress: Told of each stage.
    """
    progress("Reading", 0, 0)
    fitted = open_log_or_fit(source, reading, {**fitting, **({"nudges": nudges} if nudges else {})})
    if not isinstance(log := fitted, Fitted):
        if not nudges:
            raise InputError("To allocate nudges, give a trial's decisions with --nudges FILE.")
        # A mistyped limit is refused before the fit, which can take minutes.
        read_limits(1, limits["cap"] or 1, goal.every or "1d", limits["quiet"] or (), (), log.clock)
        decisions = read_nudges(list(nudges), log, assume_random=assume_random)
        fitted = fit_log(log, {**fitting, "nudges": decisions}, progress)
    assert isinstance(fitted, Fitted)
    fitted, notes = fitted.stabilized(), Notes()
    given = {"horizon": goal.horizon, "every": goal.every, "target": goal.target, **limits}
    if goal.weights is not None:
        given["weights"] = read_weights(goal.weights, fitted.ids, notes).get("weights")
    progress("Allocating", 0, 0)
    options = {name: value for name, value in given.items() if value is not None}
    plan = allocate(fitted, key=jax.random.key(seed), state=goal.state, **options)
    progress("Writing the report", 0, 0)
    results = {
        "title": source.name,
        "users": len(plan.ids),
        "events": len(fitted.events),
        "time_unit": fitted.clock.unit,
        "nudges": plan.summary(),
        "warnings": notes.warnings,
        "reading": fitted.reading,
        "fit": fitted.summary(),
        "seed": seed,
        "command": command,
        "versions": versions(),
    }
    with staged(folder) as stage:
        save(stage / CONTROLLER, plan)
        write_allocation_report(stage, results, fitted)
    return results


def act_in_folder(
    plan: Allocation,
    folder: Path,
    source: Path,
    *,
    record: Path | None,
    at: str | None,
    opt_out: Path | None,
    reading: Mapping[str, Any],
) -> tuple[Round, list[str]]:
    """A round, and notes on the new posts. The folder remembers every file that got decisions.

    Args:
        plan: The folder's.
        folder: What `guide` wrote.
        source: The posts since. A log without dates gives the time by its latest.
        record: The file to add to. By default the last one used, or one in the folder.
        at: As in `nudge`.
        opt_out: As in `nudge`.
        reading: Options of `read_log`.
    """
    clock, notes = plan.calendar.clock, []
    log = read_log(source, clock=clock, **log_options(plan.reading, reading))
    if at is None and not clock.dated and len(log):
        at = clock.label(log.events.horizon)
    if new := len(set(log.ids) - set(plan.ids)) * bool(len(log)):
        notes.append(f"Users who are new since the plan wait for the next guide: {new:,}.")
    folder = folder.expanduser().resolve()
    with locked(folder / RECORDS):
        earlier = _records(folder)
        path = record.expanduser().resolve() if record else (earlier or [folder / RECORD])[-1]
        if earlier[-1:] != [path]:
            with locked(path):
                append_decisions(path, [], plan.kind)
            files = [*(file for file in earlier if file != path), path]
            names = (
                file.relative_to(folder) if file.is_relative_to(folder) else file for file in files
            )
            write_atomically(folder / RECORDS, "".join(f"{name}\n" for name in names))
        others = [file for file in earlier if file != path]
        return nudge(plan, path, at=at, opt_out=opt_out, earlier=others), notes


def _records(folder: Path) -> list[Path]:
    listing = folder / RECORDS
    names = listing.read_text(encoding="utf-8").splitlines() if listing.is_file() else []
    files = [folder / name for name in names if name.strip()]
    for file in files:
        if not file.is_file():
            raise InputError(
                f"{file} held earlier decisions, and is gone, so caps cannot be kept. Put it back, "
                f"or correct its line in {listing}."
            )
    return files
