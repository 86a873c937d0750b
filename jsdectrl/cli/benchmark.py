"""`benchmark`."""

from typing import Annotated

import typer

from jsdectrl.cli import options, terminal
from jsdectrl.cli.options import Folder, Json, Seed, option
from jsdectrl.report.text import estimate, number

_USUAL = "hjb", "no_network"


def benchmark(
    output: Folder,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[TASK]...", help="By default, all tasks.")
    ] = None,
    methods: Annotated[
        list[str] | None,
        option(
            "",
            "NAMES",
            "With commas: hjb, no_network, trained, idle, any baseline, or module:function for a "
            "function (task, key) that returns a policy. By default the first two.",
            "--methods",
            "--method",
        ),
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Score controllers on tasks with known optima. A run that was stopped resumes.

    Examples:
      jsdectrl benchmark -o scores
      jsdectrl benchmark small leaders --methods hjb,trained,mine:make_policy -o scores
    """
    options.check_folder(output)

    from jsdectrl.workflows import benchmark as scoring

    chosen = " ".join(methods or _USUAL).replace(",", " ").split() or _USUAL
    with terminal.showing_progress() as progress:
        results = scoring.benchmark(names or (), chosen, output, seed, progress)
    rows = results["scores"]
    for row in rows:
        doubts = [row["error"]] if "error" in row else row["warnings"]
        terminal.warn(*(f"{row['task']}, {row['method']}: {doubt}" for doubt in doubts))
    if as_json:
        terminal.print_json(results)
        return
    terminal.print_table(
        ["task", "method", "score ± s.e.", "episodes", "seconds"],
        (
            [
                row["task"] + " *" * (not results["exact"][row["task"]]),
                row["method"],
                "none" if "error" in row else " ± ".join(estimate(row["mean"], row["stderr"])),
                number(row.get("episodes")),
                number(row.get("seconds"), 2),
            ]
            for row in rows
        ),
    )
    terminal.say("0 is no control, and 1 the optimum or (*) the best known cost.")
    terminal.say(f"The table is {output / scoring.TABLE}, and the plot {output / scoring.PLOT}")
