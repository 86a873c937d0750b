"""`run` and `reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from jsdectrl.cli import options, terminal
from jsdectrl.cli.options import Baselines, Folder, Json, LogOptions, Seed, option, with_log_options
from jsdectrl.errors import InputError

_HOSTS = "Many hosts"


def run(
    context: typer.Context,
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO.toml", help="The experiment.")],
    output: Folder,
    baselines: Baselines = None,
    seed: Annotated[
        int | None,
        option("", "N", "In place of the scenario's seed.", callback=options.checked_seed),
    ] = None,
    memory: Annotated[float, option("", "GB", "What a batch of a sweep may take.")] = 2.0,
    as_json: Json = False,
    coordinator: Annotated[
        str | None, option(_HOSTS, "HOST:PORT", "Where process 0 listens for the others.")
    ] = None,
    processes: Annotated[int | None, option(_HOSTS, "N", "How many share the work.", min=1)] = None,
    process: Annotated[int | None, option(_HOSTS, "I", "Which one this is, from 0.", min=0)] = None,
) -> None:
    """Run a synthetic experiment from a scenario file. A sweep that was stopped resumes.

    Examples:
      jsdectrl run scenarios/opinion.toml -o out
      jsdectrl run scenarios/opinion.toml --baselines all --seed 1 -o out
    """
    if coordinator is not None and processes is not None and process is not None:
        from jsdectrl.experiments.hosts import join

        join(coordinator, processes, process)
    elif (coordinator, processes, process) != (None, None, None):
        raise InputError("Give --coordinator, --processes and --process together, or none of them.")

    from jsdectrl.io.scenarios.scenario import read_scenario
    from jsdectrl.workflows.run import run_scenario

    with terminal.showing_progress() as progress:
        results = run_scenario(
            read_scenario(scenario),
            output,
            seed=seed,
            baselines=None if baselines is None else options.baseline_names(baselines),
            memory=memory,
            command=options.command_line(context),
            progress=progress,
        )
    terminal.print_results(results, output, as_json=as_json)


@with_log_options
def reproduce(
    output: Folder,
    reading: LogOptions,
    figures: Annotated[
        list[str] | None,
        typer.Argument(metavar="[FIGURE]...", help="2 to 6. By default, all that can be made."),
    ] = None,
    log: Annotated[
        list[Path] | None, option("", "LOG", "A log for Figures 4 and 5. May be repeated.")
    ] = None,
    quick: Annotated[bool, option("", "", "A small size, to try it out.", "--quick")] = False,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Make the paper's figures, with their numbers as CSV.

    Examples:
      jsdectrl reproduce -o figures
      jsdectrl reproduce 2 --quick -o figures
      jsdectrl reproduce 4 5 --log posts.csv -o figures
    """
    numbers = [_figure_number(figure) for figure in figures or ()]
    if reading and not log:
        raise InputError("The options for reading a log need one. Name it with --log.")
    options.check_folder(output)

    from jsdectrl.experiments.reproduce import reproduce as make_figures
    from jsdectrl.io.logs import read_log

    paths = log or []
    distinct = len({path.name for path in paths}) == len(paths)
    logs = {
        path.name if distinct else str(path): read_log(options.log_path(path), **reading)
        for path in paths
    }
    with terminal.showing_progress() as progress:
        results = make_figures(
            numbers, output, seed=seed, quick=quick, logs=logs or None, progress=progress
        )
    terminal.warn(*results["warnings"])
    if as_json:
        terminal.print_json(results)
    else:
        for name in results["files"]:
            terminal.say(f"Wrote {output / name}")


def _figure_number(figure: str) -> int:
    digit = figure.lower().removeprefix("figure").removeprefix("fig")
    if digit not in ("2", "3", "4", "5", "6"):
        raise InputError(f"There is no figure {figure!r} to reproduce. Choose from 2 to 6.")
    return int(digit)
