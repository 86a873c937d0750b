"""Fit a log as the commands do: with the automatic model, unless an option asks for the paper's."""

from collections.abc import Mapping
from typing import Any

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
