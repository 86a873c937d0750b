"""Fit a log as the commands do: with the automatic model, unless an option asks for the paper's."""

from collections.abc import Mapping
from typing import Any

from jsdectrl.errors import InputError
from jsdectrl.io.durations import parse_duration
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.fitting import fit
from jsdectrl.model.log import Log
from jsdectrl.progress import Progress


def fit_log(log: Log, given: Mapping[str, Any], progress: Progress) -> Fitted:
    """`fit`, with the options that a command was given. `drift_line` is a duration such as "6h"."""
    options: dict[str, Any] = {"model": "hawkes" if "decay" in given else "auto", **given}
    if "drift_line" in options:
        options["drift_line"] = parse_duration(options["drift_line"], log.clock)
    return fit(log, **options, progress=progress)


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
