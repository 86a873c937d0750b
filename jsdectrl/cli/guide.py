"""`guide`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from jsdectrl.cli import nudges as nudging
from jsdectrl.cli import options, terminal
from jsdectrl.cli.options import (
    Baselines,
    Decay,
    Folder,
    Holdout,
    Json,
    LogOptions,
    OpinionDecay,
    Seed,
    option,
)
from jsdectrl.errors import InputError
from jsdectrl.workflows.goal import Goal

_AIM, _MEANS = "What to aim at", "What may be done"


@options.with_log_options
def guide(
    context: typer.Context,
    log: Annotated[
        Path,
        typer.Argument(
            metavar="LOG", help="A table of posts, a saved model, or the generated example-forum."
        ),
    ],
    output: Folder,
    reading: LogOptions,
    target: Annotated[
        float | None, option(_AIM, "X", "The opinion, or the rate of posts, to hold users at.")
    ] = None,
    maximize: Annotated[
        bool, option(_AIM, "", "Raise it, with no target.", "--maximize", "--maximise")
    ] = False,
    horizon: Annotated[
        str | None,
        option(_AIM, "DURATION", "How long to guide, such as 30d. By default from the fit."),
    ] = None,
    state: Annotated[
        Literal["auto", "opinion", "activity"],
        option(_AIM, "STATE", "opinion or activity. auto is opinion, if the log has any."),
    ] = "auto",
    weights: Annotated[
        Path | None, option(_AIM, "FILE", "A table of user, weight and control_weight.")
    ] = None,
    terminal_weight: Annotated[
        float | None, option(_AIM, "W", "The weight of the state at the horizon.", "--terminal")
    ] = None,
    growth: Annotated[
        Literal["births", "links"] | None,
        option(_AIM, "births|links", "Expect new users, or new links, at the log's rates."),
    ] = None,
    rho: Annotated[
        float | None,
        option(
            _MEANS, "PRICE", "The price of control; lower nudges harder. By default from the fit."
        ),
    ] = None,
    budget: Annotated[
        float | None,
        option(_MEANS, "EFFORT", "The expected effort of all users, in place of --rho."),
    ] = None,
    min_control: Annotated[
        float | None, option(_MEANS, "U", "The lowest control: 0 never pushes down.")
    ] = None,
    max_control: Annotated[float | None, option(_MEANS, "U", "The highest control.")] = None,
    controlled: Annotated[
        Path | None, option(_MEANS, "FILE", "The users who can be nudged, one id a line.")
    ] = None,
    best: Annotated[
        int | None, option(_MEANS, "K", "Nudge only the K users who help most.", min=1)
    ] = None,
    every: Annotated[
        str | None,
        option(
            _MEANS, "DURATION", "How often act will run. By default 100 times over the horizon."
        ),
    ] = None,
    model: Annotated[
        Literal["auto", "hawkes"] | None, option("Fitting", "KIND", options.MODELS)
    ] = None,
    holdout: Holdout = None,
    decay: Decay = None,
    opinion_decay: OpinionDecay = None,
    drift_line: options.DriftLine = None,
    skip_outages: options.SkipOutages = False,
    baselines: Baselines = None,
    paths: Annotated[
        int | None,
        option("", "N", "Simulated paths. By default, by size.", min=2, max=10**5),
    ] = None,
    no_backtest: options.NoBacktest = False,
    nudges: nudging.Files = None,
    per_day: nudging.PerDay = None,
    cap: nudging.Cap = None,
    quiet: nudging.Quiet = None,
    zone: nudging.Zone = None,
    opt_out: nudging.OptOut = None,
    explore: nudging.Explore = None,
    kind: nudging.Kind = None,
    assume_random: nudging.AssumeRandom = False,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Turn a log into a feedback policy, its simulated cost, and a page that shows both.

    DIR gets report.html, results.json, the policy, and the controller that act uses.

    Examples:
      jsdectrl guide example-forum --target 1 --horizon 7d -o out
      jsdectrl guide model.jsd --maximize --budget 50 --best 10 -o out
      jsdectrl guide posts.csv --target 0 --min-control 0 --baselines all -o out
      jsdectrl guide posts.csv --nudges trial.csv --per-day 200 --cap 3/7d -o out
    """
    if maximize and target is not None:
        raise InputError("--maximize has no target. Give it or --target, not both.")
    goal = Goal(
        target=target,
        state=state,
        horizon=horizon,
        rho=rho,
        budget=budget,
        terminal=terminal_weight,
        bounds=(min_control, max_control),
        weights=weights,
        controlled=controlled,
        best=best,
        growth=growth,
        every=every,
    )
    fitting = options.fit_options(model, holdout, decay, opinion_decay, drift_line, skip_outages)
    options.check_folder(output)
    if nudging.wants_allocation(context):
        nudging.guide(context, options.log_path(log), goal, reading, fitting)
        return
    methods = options.baseline_names(baselines)
    if target is None and not maximize:
        terminal.note("With no --target, the aim is to maximise.")

    from jsdectrl.workflows import guide as guiding

    with terminal.showing_progress() as progress:
        results = guiding.guide(
            options.log_path(log),
            output,
            goal,
            reading=reading,
            fitting=fitting,
            baselines=methods,
            paths=paths,
            backtest=not no_backtest,
            seed=seed,
            command=options.command_line(context),
            progress=progress,
        )
    terminal.print_results(results, output, as_json=as_json)
