"""What `fit`, `guide` and `act` do with real nudges."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jsdectrl.cli import options, terminal
from jsdectrl.cli.options import LogOptions, option
from jsdectrl.errors import InputError
from jsdectrl.io.spreadsheet import to_csv
from jsdectrl.report.findings import Results, time_unit
from jsdectrl.report.nudges import words
from jsdectrl.workflows.goal import Goal

if TYPE_CHECKING:
    from jsdectrl.control.nudging.allocation import Allocation
    from jsdectrl.model.log import Log

PANEL = "Real nudges"
_LIMITS = "per_day", "cap", "quiet", "zone", "opt_out", "explore", "kind"
_OF_CONTROLS = (
    "rho",
    "budget",
    "terminal_weight",
    "min_control",
    "max_control",
    "controlled",
    "best",
    "growth",
    "baselines",
    "paths",
)

Files = Annotated[
    list[Path] | None,
    option(
        PANEL, "FILE", "Decisions: user, time, nudged, probability. May be repeated.", "--nudges"
    ),
]
AssumeRandom = Annotated[
    bool, option(PANEL, "", "Take nudges with no probability as sent by chance.", "--assume-random")
]
OptOut = Annotated[Path | None, option(PANEL, "FILE", "Users who are never nudged, one id a line.")]
Zone = Annotated[
    str | None, option(PANEL, "NAME", "The users' time zone, such as Europe/London.", "--zone")
]
PerDay = Annotated[
    int | None, option(PANEL, "N", "The most nudges a day in all. By default the trial's.", min=1)
]
Cap = Annotated[str | None, option(PANEL, "N[/DAYS]", "The most for one user: 1 (a day), or 3/7d.")]
Quiet = Annotated[
    list[str] | None, option(PANEL, "TIMES", "When to send none, such as 22:00-08:00,sat,sun.")
]
Explore = Annotated[
    float | None, option(PANEL, "SHARE", "How much is left to chance. By default 0.1.")
]
Kind = Annotated[str | None, option(PANEL, "NAME", "The kind to send. By default the best.")]
Record = Annotated[
    Path | None,
    option(PANEL, "FILE", "Where to add the decisions. By default DIR/decisions.csv.", "--nudges"),
]


def fit_option(
    nudges: Sequence[Path] | None, log: "Log", assume_random: bool, model: str | None
) -> dict[str, Any]:
    """The keyword of `fit` for these files of nudges, if there are any."""
    if not nudges:
        refuse_options({"assume_random": assume_random}, "is about nudges. Give --nudges FILE too.")
        return {}
    if model == "propagation":
        raise InputError("A propagation model has no response to nudges. Leave out --nudges.")

    from jsdectrl.io.nudges.reading import read_nudges

    return {"nudges": read_nudges(nudges, log, assume_random=assume_random)}


def print_response(summary: Results) -> None:
    """Print what a fit found of nudges, if it was given any."""
    if "response" in summary:
        terminal.say()
        terminal.print_facts(words.of_response(summary["response"], time_unit(summary)))


def refuse_options(given: Mapping[str, Any], reason: str) -> None:
    """Refuse the first of these flags that was given."""
    for flag, value in given.items():
        if value is not None and value is not False and value not in ([], ()):
            raise InputError(f"--{flag.replace('_', '-').removesuffix('-weight')} {reason}")


def wants_allocation(context: typer.Context) -> bool:
    """Whether `guide` was asked for real nudges. The options of the other kind are refused."""
    given = context.params
    wanted = bool(given["nudges"]) or given["per_day"] is not None
    if wanted:
        cure = "Give the limits with --per-day, --cap, --quiet and --opt-out."
        refuse_options(
            {name: given[name] for name in _OF_CONTROLS}, f"is not for real nudges. {cure}"
        )
    else:
        cure = "is for real nudges. Give --nudges FILE too, or --per-day with a saved model."
        refuse_options({name: given[name] for name in (*_LIMITS, "assume_random")}, cure)
    return wanted


def guide(
    context: typer.Context,
    source: Path,
    goal: Goal,
    reading: LogOptions,
    fitting: Mapping[str, Any],
) -> None:
    """`guide` for real nudges."""
    from jsdectrl.workflows.nudges.folder import guide_nudges

    given = context.params
    folder = Path(given["output"])
    with terminal.showing_progress() as progress:
        results = guide_nudges(
            source,
            folder,
            goal,
            nudges=[Path(file) for file in given["nudges"] or ()],
            assume_random=given["assume_random"],
            limits={name: given[name] for name in _LIMITS},
            reading=reading,
            fitting=fitting,
            seed=given["seed"],
            command=options.command_line(context),
            progress=progress,
        )
    plan = results["nudges"]
    terminal.warn(*results["fit"]["warnings"], *results["warnings"])
    if given["as_json"]:
        terminal.print_json(results)
        return
    terminal.say(words.allocation_headline(results) + ".", "bold")
    terminal.say(" ".join(words.allocation_summary(results)))
    if plan["recommended"]:
        terminal.print_table(*words.rule_rows(plan))
        terminal.print_facts(words.of_limits(plan))
        terminal.say()
        terminal.say(words.ALLOCATION_CAVEAT)
    terminal.say(f"The report is {folder / 'report.html'}")


def act(
    plan: "Allocation",
    folder: Path,
    source: Path,
    reading: LogOptions,
    record: Path | None,
    at: str | None,
    opt_out: Path | None,
    *,
    as_json: bool,
) -> None:
    """`act` for real nudges. With nobody to nudge, the CSV is its header alone."""
    from jsdectrl.workflows.nudges.folder import act_in_folder

    found, notes = act_in_folder(
        plan, folder, source, record=record, at=at, opt_out=opt_out, reading=reading
    )
    terminal.note(f"{found.time}: {found.note}")
    terminal.warn(*notes)
    if as_json:
        terminal.print_json(asdict(found) | {"notes": notes})
    elif found.kind is None:
        terminal.print_csv(to_csv(["user"], ([user] for user in found.users)))
    else:
        terminal.print_csv(to_csv(["user", "kind"], ([user, found.kind] for user in found.users)))
