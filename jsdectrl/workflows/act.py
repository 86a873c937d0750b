"""Show new posts to a guided folder's controller, and ask it what to do now."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jsdectrl.control.live.controller import Controller
from jsdectrl.control.nudging.allocation import Allocation
from jsdectrl.errors import InputError
from jsdectrl.io.atomic import check_writable
from jsdectrl.io.logs import read_log
from jsdectrl.io.reading.columns.headers import USUAL
from jsdectrl.io.reading.columns.times import parse_time
from jsdectrl.io.saved import load, save_again

CONTROLLER = "controller.jsd"


def load_controller(folder: Path) -> Controller | Allocation:
    """What `guide` left in a folder for `act`."""
    path = folder.expanduser() / CONTROLLER
    if not path.is_file():
        raise InputError(
            f"{folder} holds no {CONTROLLER}. Give a folder that jsdectrl guide wrote."
        )
    if not isinstance(controller := load(path), Controller | Allocation):
        raise InputError(f"{path} is not a controller. Run jsdectrl guide again.")
    return controller


def log_options(first: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that read a later log: the first log's, but for those that were given."""
    kept = {
        name: value for name, value in first.items() if "columns" not in given or name not in USUAL
    }
    return kept | dict(given)


def act(
    controller: Controller,
    folder: Path,
    source: Path,
    *,
    reading: Mapping[str, Any],
    at: str | None = None,
    remember: bool = False,
) -> dict[str, Any]:
    """The `controls` by user's id, their `time`, what became of the `events`, and `notes` on that.

    Args:
        controller: The folder's.
        folder: What `guide` wrote.
        source: The posts since. It may repeat earlier ones.
        reading: Options of `read_log`, in place of those with which the first log was read.
        at: The time to act at, written like the log's. By default that of the latest post.
        remember: Save the controller afterwards, so that the next log need not repeat this one.
    """
    path, fitted = folder.expanduser() / CONTROLLER, controller.fitted
    if remember:
        check_writable(path)
    options = log_options(fitted.reading.get("options", {}), reading)
    log = read_log(source, clock=fitted.clock, **options)
    if log.reading["known_source"] and "known_source" not in fitted.reading:
        # A fit from before sources were recognised keeps the ids and opinions that it was given.
        columns = fitted.reading.get("columns", {})
        earlier = {role: columns[role] for role in ("user", "opinion") if role in columns}
        log = read_log(source, clock=fitted.clock, **(earlier | options))
    time = None
    if at is not None:
        order, zone = options.get("date_order"), options.get("time_zone")
        zoned = log.reading["zoned"] or fitted.reading.get("zoned", False)
        time = parse_time(at, fitted.clock, name="--at", order=order, zone=zone, zoned=zoned)
    intake = controller.observe(log)
    controls, time = controller.controls(time), controller.now if time is None else time
    notes = intake.notes()
    if time >= controller.end:
        notes.append(
            f"The horizon ran out at {fitted.clock.label(controller.end)}, so every control is 0. "
            "Run jsdectrl guide on the whole log to plan anew."
        )
    if remember:
        save_again(path, controller)
    return {
        "time": fitted.clock.label(time),
        "time_unit": fitted.clock.unit,
        "expired": bool(time >= controller.end),
        "events": intake._asdict(),
        "notes": notes,
        "controls": {
            user: float(f"{u:.6g}") + 0.0 for user, u in zip(fitted.ids, controls, strict=True)
        },
    }
