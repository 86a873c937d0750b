"""`forecast`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from jsdectrl.cli import options, terminal
from jsdectrl.cli.options import Decay, Json, LogOptions, OpinionDecay, option
from jsdectrl.report import track_record


@options.with_log_options
def forecast(
    context: typer.Context,
    log: Annotated[
        Path,
        typer.Argument(
            metavar="LOG", help="A table of posts, a saved model, or the generated example-forum."
        ),
    ],
    reading: LogOptions,
    horizon: Annotated[
        str | None,
        option("", "DURATION", "How far ahead, such as 30d. By default a tenth of the log."),
    ] = None,
    output: Annotated[
        Path | None,
        option("", "DIR", "A folder for a page, and a table of all users.", "-o", "--output"),
    ] = None,
    no_backtest: options.NoBacktest = False,
    model: Annotated[
        Literal["auto", "hawkes"] | None, option("Fitting", "KIND", options.MODELS)
    ] = None,
    decay: Decay = None,
    opinion_decay: OpinionDecay = None,
    drift_line: options.DriftLine = None,
    skip_outages: options.SkipOutages = False,
    seed: Annotated[int, option("", "N", "Changes nothing: a forecast is deterministic.")] = 0,
    as_json: Json = False,
) -> None:
    """Forecast the posts and opinions to come, and test that on the log's own past.

    Examples:
      jsdectrl forecast example-forum --horizon 7d
      jsdectrl forecast model.jsd --horizon 30d -o ahead
    """
    fitting = options.fit_options(model, None, decay, opinion_decay, drift_line, skip_outages)
    if output is not None:
        options.check_folder(output)

    from jsdectrl.workflows.forecast_log import forecast_log

    with terminal.showing_progress() as progress:
        results = forecast_log(
            options.log_path(log),
            output,
            horizon,
            reading=reading,
            fitting=fitting,
            backtest=not no_backtest,
            command=options.command_line(context),
            progress=progress,
        )
    terminal.warn(*results["fit"]["warnings"])
    terminal.print_verdict(results, as_note=as_json)
    if as_json:
        terminal.print_json(results)
        return
    terminal.say(track_record.headline(results) + ".", "bold")
    terminal.print_facts(track_record.of_forecast(results))
    if results["backtest"]["cuts"]:
        terminal.print_table(*track_record.cut_rows(results))
    terminal.print_table(*track_record.user_rows(results))
    terminal.say(f"The report is {output / 'report.html'}" if output else "For a page, give -o.")
