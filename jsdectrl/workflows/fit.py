"""Fit a log as the commands do: with the automatic model, unless an option asks for the paper's."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jsdectrl.errors import InputError
from jsdectrl.experiments.example import EXAMPLES
from jsdectrl.io.durations import parse_duration
from jsdectrl.io.logs import read_log
from jsdectrl.io.saved import is_saved, load
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.fitting import fit
from jsdectrl.model.log import Log
from jsdectrl.progress import Progress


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
            f"{source} holds a {type(fitted).__name__}, not a fit to start from. Give a log, "
            "or a model of activity and opinion from jsdectrl fit."
        )
    return fitted


def fit_log(log: Log, given: Mapping[str, Any], progress: Progress) -> Fitted:
    """`fit`, with the options that a command was given."""
    return fit(log, **fit_arguments(log, given), progress=progress)


def fit_arguments(log: Log, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those options as `fit` takes them. `drift_line` is a duration such as "6h"."""
    options: dict[str, Any] = {"model": "hawkes" if "decay" in given else "auto", **given}
    if "drift_line" in options:
        options["drift_line"] = parse_duration(options["drift_line"], log.clock)
    return options


def describe_source(source: Path, fitted: Fitted) -> dict[str, Any]:
    """What every `results.json` says of the log and its fit."""
    read_from = Path(fitted.reading.get("source", "")).name
    generated = any(read_from == path.name for path in EXAMPLES.values())
    return {
        "title": "the generated example log" if generated else source.name,
        "generated": generated,
        "reading": fitted.reading,
        "fit": fitted.summary(),
    }


def for_growth(
    source: Log | Fitted, given: Mapping[str, Any], warnings: list[str]
) -> tuple[Log | Fitted, Mapping[str, Any]]:
    """What to fit, and how, for births and links. They extend the paper's model."""
    if given.get("model") == "auto" or given.keys() & {"drift_line", "skip_outages"}:
        raise InputError(
            "--growth extends the paper's model, while the automatic one has newcomers and first "
            "contacts of its own. Leave out --growth, or give --model hawkes."
        )
    if isinstance(source, Fitted) and source.auto is not None:
        warnings.append("For --growth, the saved posts were fitted again with the paper's model.")
        parts = "events", "ids", "clock", "network", "addressees", "reading", "sequences"
        source = Log(**{name: getattr(source, name) for name in parts})
    return source, {**given, "model": "hawkes"}
