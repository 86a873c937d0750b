"""`inspect` and `fit`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from jsdectrl.cli import options, terminal
from jsdectrl.cli.options import Decay, Holdout, Json, LogOptions, OpinionDecay, option
from jsdectrl.errors import InputError
from jsdectrl.io.atomic import check_writable
from jsdectrl.report import facts

LogFile = Annotated[
    Path,
    typer.Argument(metavar="LOG", help="Files of posts, or example for a generated log."),
]


@options.with_log_options
def inspect(log: LogFile, reading: LogOptions, as_json: Json = False) -> None:
    """Say what a log holds, and what was guessed and skipped in reading it.

    Examples:
      jsdectrl inspect example
      jsdectrl inspect ratings.csv.gz --columns user,to,opinion,time
      jsdectrl inspect posts.csv --where topic=vote --network follows.csv
      jsdectrl inspect RC_2024-03.zst RS_2024-03.zst --where subreddit=demo
    """
    from jsdectrl.io.logs import read_log

    found = read_log(options.log_path(log), **reading).reading
    if as_json:
        terminal.print_json(found)
    else:
        terminal.print_facts(facts.of_reading(found))


@options.with_log_options
def fit(
    log: LogFile,
    reading: LogOptions,
    output: Annotated[
        Path | None, option("", "MODEL", "The file to save the model to.", "-o", "--output")
    ] = None,
    model: Annotated[
        Literal["hawkes", "propagation"],
        option("", "KIND", "hawkes for activity and opinion, or propagation for cascades."),
    ] = "hawkes",
    holdout: Holdout = None,
    decay: Decay = None,
    opinion_decay: OpinionDecay = None,
    seed: Annotated[int, option("", "N", "Changes nothing: a fit is deterministic.")] = 0,
    as_json: Json = False,
) -> None:
    """Fit a model to a log, say how well it fits, and save it.

    Examples:
      jsdectrl fit example -o model.jsd
      jsdectrl fit posts.csv --network follows.csv --holdout 0.2 -o model.jsd
      jsdectrl fit cascades.csv --model propagation -o spread.jsd
    """
    source, fitting = options.log_path(log), options.fit_options(holdout, decay, opinion_decay)
    if model == "propagation" and fitting.keys() - {"holdout"}:
        raise InputError("A propagation model has no decay. Leave it out, or use --model hawkes.")
    if output is not None:
        _check_output(output, [*getattr(source, "paths", [source]), reading.get("network")])

    from jsdectrl.io.logs import read_log
    from jsdectrl.io.saved import save
    from jsdectrl.learning.cascades.fit import fit_propagation
    from jsdectrl.learning.fitting import fit as fit_hawkes

    with terminal.showing_progress() as progress:
        progress("Reading", 0, 0)
        method = fit_hawkes if model == "hawkes" else fit_propagation
        fitted = method(read_log(source, **reading), **fitting, progress=progress)
        summary = fitted.summary()
    if output is not None:
        save(output, fitted)
    terminal.warn(*summary["warnings"])
    if as_json:
        terminal.print_json(summary)
        return
    terminal.print_facts(facts.of_fit(summary))
    terminal.say(f"The model is {output}" if output else "Nothing was saved. To save it, give -o.")


def _check_output(output: Path, inputs: list[Path | None]) -> None:
    check_writable(output)
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise InputError(f"{output} is an input, and would be overwritten. Choose another -o.")
