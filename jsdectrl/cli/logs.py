"""`inspect` and `fit`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from jsdectrl.cli import nudges as nudging
from jsdectrl.cli import options, terminal
from jsdectrl.cli.options import Decay, Holdout, Json, LogOptions, OpinionDecay, option
from jsdectrl.errors import InputError
from jsdectrl.io.atomic import check_writable
from jsdectrl.report import facts

LogFile = Annotated[
    Path,
    typer.Argument(metavar="LOG", help="Files of posts, or example-forum for a generated log."),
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
    from jsdectrl.numerics.host import on_host

    with on_host():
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
        Literal["auto", "hawkes", "propagation"] | None,
        option("Fitting", "KIND", f"{options.MODELS} propagation is for cascades."),
    ] = None,
    holdout: Holdout = None,
    decay: Decay = None,
    opinion_decay: OpinionDecay = None,
    drift_line: options.DriftLine = None,
    skip_outages: options.SkipOutages = False,
    nudges: nudging.Files = None,
    assume_random: nudging.AssumeRandom = False,
    seed: Annotated[int, option("", "N", "Changes nothing: a fit is deterministic.")] = 0,
    as_json: Json = False,
) -> None:
    """Fit a model to a log, say what drives its posts and how well it fits, and save it.

    Examples:
      jsdectrl fit example-forum --holdout 0.2 -o model.jsd
      jsdectrl fit posts.csv --network follows.csv --model hawkes -o model.jsd
      jsdectrl fit cascades.csv --model propagation -o spread.jsd
    """
    source = options.log_path(log)
    fitting = options.fit_options(model, holdout, decay, opinion_decay, drift_line, skip_outages)
    if output is not None:
        inputs = [*getattr(source, "paths", [source]), reading.get("network"), *(nudges or ())]
        _check_output(output, inputs)

    from jsdectrl.io.logs import read_log
    from jsdectrl.io.saved import save
    from jsdectrl.learning.cascades.fit import fit_propagation
    from jsdectrl.numerics.host import on_host
    from jsdectrl.workflows.fit import fit_log

    with terminal.showing_progress() as progress, on_host():
        progress("Reading", 0, 0)
        posts = read_log(source, **reading)
        fitting |= nudging.fit_option(nudges, posts, assume_random, model)
        if model == "propagation":
            fitted = fit_propagation(posts, holdout=holdout, progress=progress)
        else:
            fitted = fit_log(posts, fitting, progress)
        summary = fitted.summary()
        if output is not None:
            save(output, fitted)
    terminal.warn(*summary["warnings"])
    if as_json:
        terminal.print_json(summary)
        return
    terminal.print_fit(summary, fitted.clock)
    nudging.print_response(summary)
    terminal.say(f"The model is {output}" if output else "Nothing was saved. To save it, give -o.")


def _check_output(output: Path, inputs: list[Path | None]) -> None:
    check_writable(output)
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise InputError(f"{output} is an input, and would be overwritten. Choose another -o.")
