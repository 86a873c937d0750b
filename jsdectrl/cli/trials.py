"""`trial` and `effect`."""

from pathlib import Path
from typing import Annotated

import typer

from jsdectrl.cli import options, terminal
from jsdectrl.cli.nudges import AssumeRandom, Files, OptOut, Zone
from jsdectrl.cli.options import Json, LogOptions, Seed, option
from jsdectrl.errors import InputError
from jsdectrl.io.atomic import check_writable
from jsdectrl.report.findings import Results, time_unit
from jsdectrl.report.nudges import words
from jsdectrl.report.text import lasting, number

_SIZE, _WHEN = "How large", "Who and when"
_BAR = 24

_Window = Annotated[
    str | None,
    option("", "DURATION", "How long after a decision posts count. By default until the next."),
]


@options.with_log_options
def trial(
    log: Annotated[
        Path, typer.Argument(metavar="LOG", help="The posts so far, a saved model, or example.")
    ],
    reading: LogOptions,
    output: Annotated[
        Path | None, option("", "FILE", "The file to write the schedule to.", "-o", "--output")
    ] = None,
    effect: Annotated[
        float | None, option(_SIZE, "POSTS", "The extra posts a nudge to detect.")
    ] = None,
    ratio: Annotated[
        float | None, option(_SIZE, "X", "The same as a multiple, such as 1.5.")
    ] = None,
    window: _Window = None,
    power: Annotated[float, option(_SIZE, "P", "The wanted chance of detecting it.")] = 0.8,
    days: Annotated[
        int | None, option(_SIZE, "N", "By default as many as needed, or 28.", min=1)
    ] = None,
    users: Annotated[
        int | None, option(_SIZE, "N", "How many to draw. By default all.", min=2)
    ] = None,
    probability: Annotated[float, option(_WHEN, "P", "That of a nudge at each decision.")] = 0.5,
    at: Annotated[
        str, option(_WHEN, "HH:MM", "The time of day, or several with commas.")
    ] = "12:00",
    first_day: Annotated[
        str | None, option(_WHEN, "DATE", "When to start. By default the day after the log.")
    ] = None,
    zone: Zone = None,
    opt_out: OptOut = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Plan a randomised trial of nudges: how large it must be, and who is nudged when.

    Examples:
      jsdectrl trial example --effect 0.2 --window 2h -o schedule.csv
      jsdectrl trial posts.csv --days 21 --at 18:00 --zone Europe/Paris -o schedule.csv
    """
    if output is not None:
        check_writable(output)

    import jax

    from jsdectrl.learning.fitted import Fitted
    from jsdectrl.workflows.fit import fit_log, open_log_or_fit
    from jsdectrl.workflows.nudges import trial as planning

    with terminal.showing_progress() as progress:
        progress("Reading", 0, 0)
        opened = open_log_or_fit(options.log_path(log), reading, {})
        fitted = opened if isinstance(opened, Fitted) else fit_log(opened, {}, progress)
        progress("Forecasting the trial", 0, 0)
        planned = planning.trial(
            fitted,
            key=jax.random.key(seed),
            effect=effect,
            ratio=ratio,
            window=window,
            power=power,
            days=days,
            users=users,
            probability=probability,
            at=at,
            first_day=first_day,
            zone=zone,
            opt_out=opt_out,
        )
    if output is not None:
        planned.write(output)
    summary: Results = planned.summary() | {"seed": seed}
    terminal.warn(*summary["warnings"])
    if as_json:
        terminal.print_json(summary)
        return
    terminal.say(words.trial_headline(summary) + ".", "bold")
    terminal.print_facts(words.of_trial(summary))
    terminal.say(f"The schedule is {output}" if output else "To write the schedule, give -o.")


@options.with_log_options
def effect(
    context: typer.Context,
    log: Annotated[Path, typer.Argument(metavar="LOG", help="The posts of the trial's days.")],
    reading: LogOptions,
    nudges: Files = None,
    window: _Window = None,
    assume_random: AssumeRandom = False,
    output: Annotated[
        Path | None, option("", "DIR", "A folder for a page with the plots.", "-o", "--output")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure what a nudge does to posts and opinions, with no model.

    Examples:
      jsdectrl effect posts.csv --nudges schedule.csv --window 1h
      jsdectrl effect posts.csv --nudges schedule.csv --nudges out/decisions.csv -o effect
    """
    if not nudges:
        raise InputError(
            "effect needs the decisions to nudge or not. Give them with --nudges FILE."
        )
    if output is not None:
        options.check_folder(output)

    from jsdectrl.io.logs import read_log
    from jsdectrl.io.nudges.reading import read_nudges
    from jsdectrl.workflows.nudges import effect as measuring

    posts = read_log(options.log_path(log), **reading)
    decisions = read_nudges(nudges, posts, assume_random=assume_random)
    results = measuring.effect(posts, decisions, window).summary()
    if output is not None:
        measuring.write_folder(output, results, log.name, options.command_line(context))
    terminal.warn(*results["warnings"])
    if as_json:
        terminal.print_json(results)
        return
    terminal.say(words.effect_headline(results) + ".", "bold")
    terminal.print_facts(words.of_effect(results))
    _print_curve(results)
    terminal.say(f"The report is {output / 'report.html'}" if output else "For a page, give -o.")


def _print_curve(effect: Results) -> None:
    after = [point for point in effect["curve"] if point["from"] >= 0]
    if not after:
        return
    length, unit = after[0]["to"] - after[0]["from"], time_unit(effect)
    largest = max(max(abs(point["low"]), abs(point["high"])) for point in after) or 1.0
    terminal.say()
    terminal.say(f"Extra posts in each {lasting(length, unit)} since a nudge:")
    terminal.print_facts(
        (
            f"to {lasting(point['to'], unit)}",
            ("-#"[point["mean"] > 0] * round(_BAR * abs(point["mean"]) / largest)).ljust(_BAR + 1)
            + words.ranged(point, form=lambda rate: number(round(rate * length, 4), 2)),
        )
        for point in after
    )
    terminal.say()
