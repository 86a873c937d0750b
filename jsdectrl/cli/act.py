"""`act`."""

from pathlib import Path
from typing import Annotated

import typer

from jsdectrl.cli import nudges as nudging
from jsdectrl.cli import options, terminal
from jsdectrl.cli.options import Json, LogOptions, option
from jsdectrl.io.spreadsheet import to_csv
from jsdectrl.report.text import counted


@options.with_log_options
def act(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that guide wrote.")],
    log: Annotated[
        Path, typer.Argument(metavar="NEW_LOG", help="The posts since, or example-forum-later.")
    ],
    reading: LogOptions,
    nudges: nudging.Record = None,
    opt_out: nudging.OptOut = None,
    at: Annotated[
        str | None, option("", "TIME", "The time to act at. By default that of the latest post.")
    ] = None,
    remember: Annotated[
        bool,
        option("", "", "Keep these posts in DIR, so the next log may omit them.", "--remember"),
    ] = False,
    seed: Annotated[int, option("", "N", "Changes nothing: the controls are deterministic.")] = 0,
    as_json: Json = False,
) -> None:
    """Print the controls to apply now, as CSV: user,control.

    NEW_LOG is read as the first log was, unless an option says otherwise.

    After guide --nudges it prints whom to nudge now instead, and records each decision. The time
    is then the present by default, and a second run in the same period prints nobody.

    Examples:
      jsdectrl act out example-forum-later
      jsdectrl act out today.csv --remember > controls.csv
      jsdectrl act out today.csv --at 2025-04-17T09:00Z
    """
    from jsdectrl.numerics.host import on_host
    from jsdectrl.workflows import act as acting

    context.with_resource(on_host())
    controller, source = acting.load_controller(folder), options.log_path(log)
    if isinstance(controller, acting.Allocation):
        nudging.act(controller, folder, source, reading, nudges, at, opt_out, as_json=as_json)
        return
    nudging.refuse_options(
        {"nudges": nudges, "opt_out": opt_out}, "needs a folder from guide --nudges."
    )
    found = acting.act(controller, folder, source, reading=reading, at=at, remember=remember)
    terminal.note(
        f"Controls at {found['time']}, after {counted(found['events']['used'], 'new post')}."
    )
    terminal.warn(*found["notes"])
    if as_json:
        terminal.print_json(found)
    else:
        terminal.print_csv(to_csv(("user", "control"), found["controls"].items()))
