"""The options that several commands share."""

import functools
import inspect
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import typer

from jsdectrl.errors import InputError
from jsdectrl.experiments.example import EXAMPLES
from jsdectrl.io.atomic import check_writable
from jsdectrl.io.opening import PathList

LogOptions = dict[str, Any]
"""Keyword arguments of `read_log`: those that were given."""


def option(panel: str, kind: str, purpose: str, *names: str, **settings: Any) -> Any:
    """An option, shown in a panel of the help with the kind of value that it takes."""
    return typer.Option(
        *names, metavar=kind or None, help=purpose, rich_help_panel=panel or None, **settings
    )


def checked_seed(seed: int | None) -> int | None:
    """Refuse a seed that JAX would cut short."""
    if seed is not None and not 0 <= seed < 2**32:
        raise InputError(f"--seed is {seed}. Give a whole number from 0 to {2**32 - 1}.")
    return seed


Json = Annotated[bool, option("", "", "Print one JSON object in place of the text.", "--json")]
Seed = Annotated[int, option("", "N", "The seed of all random numbers.", callback=checked_seed)]
Folder = Annotated[Path, option("", "DIR", "The folder to write to.", "-o", "--output")]
Baselines = Annotated[
    list[str] | None,
    option(
        "",
        "NAMES",
        "Further methods to compare, with commas: value_iteration, slant, greedy, cross_entropy, "
        "finite_difference, or all.",
    ),
]
Holdout = Annotated[
    float | None, option("Fitting", "SHARE", "Also score the fit on the last events, such as 0.2.")
]
Decay = Annotated[
    float | None, option("Fitting", "RATE", "The activity's one decay. It implies --model hawkes.")
]
OpinionDecay = Annotated[
    float | None, option("Fitting", "RATE", "The opinions' decay, if it is known.")
]
DriftLine = Annotated[
    str | None,
    option("Fitting", "DURATION", "Slower effects count as drift, not excitation. By default 1d."),
]
SkipOutages = Annotated[
    bool, option("Fitting", "", "Leave out long gaps in the recording.", "--skip-outages")
]
NoBacktest = Annotated[
    bool, option("", "", "Do not test the model on the log's own past.", "--no-backtest")
]
MODELS = (
    "auto, the default, keeps the rhythm, drift, replies and time scales that held-out posts "
    "favour. hawkes is the paper's model."
)


def _reading(kind: str, purpose: str) -> Any:
    return option("Reading the log", kind, purpose)


def _log_options(
    network: Annotated[
        Path | None, _reading("EDGES", "An edge list. By default, who addresses whom.")
    ] = None,
    columns: Annotated[
        str | None,
        _reading(
            "ROLES",
            "The role of each column in order, with commas: user, time, opinion, to, text, "
            "cascade, sequence, count, parent, post_id, or - to ignore it.",
        ),
    ] = None,
    user: Annotated[str | None, _reading("COL", "The header of the author's id.")] = None,
    time: Annotated[str | None, _reading("COL", "The header of the time.")] = None,
    opinion: Annotated[str | None, _reading("COL", "The header of the opinion, or -.")] = None,
    to: Annotated[str | None, _reading("COL", "The header of the user addressed, or -.")] = None,
    text: Annotated[
        str | None, _reading("COL", "The header of a text whose sentiment is the opinion.")
    ] = None,
    cascade: Annotated[str | None, _reading("COL", "The header of the cascade's id.")] = None,
    sequence: Annotated[
        str | None, _reading("COL", "The header of the sequence's id, for separate runs, or -.")
    ] = None,
    count: Annotated[
        str | None, _reading("COL", "The header of the number of posts in each row, or -.")
    ] = None,
    parent: Annotated[
        str | None, _reading("COL", "The header of the id of the post replied to, or -.")
    ] = None,
    post_id: Annotated[str | None, _reading("COL", "The header of the post's own id.")] = None,
    start: Annotated[str | None, _reading("TIME", "Leave out earlier rows.")] = None,
    end: Annotated[str | None, _reading("TIME", "Leave out later rows.")] = None,
    where: Annotated[
        list[str] | None,
        _reading("COL=VALUE", "Keep these rows; != drops them. May be repeated."),
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, _reading("dmy|mdy|ymd", "How to read 01/02/03.")
    ] = None,
    time_unit: Annotated[
        str | None, _reading("UNIT", "What numeric times count, such as seconds or hours.")
    ] = None,
    time_zone: Annotated[
        str | None, _reading("ZONE", "The zone of dates without one, such as Asia/Manila.")
    ] = None,
    encoding: Annotated[
        str | None, _reading("NAME", "The file's encoding, if the guess is wrong.")
    ] = None,
) -> LogOptions:
    given = locals() | {"where": _conditions(where) if where else None}
    return {name: value for name, value in given.items() if value is not None}


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show the log's options in place of a command's `reading`, and gather them into it.

    Its argument `log` then takes several files too, as a shell makes of `*.csv`.
    """
    signature, shared = inspect.signature(command), inspect.signature(_log_options).parameters
    own = [parameter for name, parameter in signature.parameters.items() if name != "reading"]
    own = [_taking_several(parameter) for parameter in own]
    several = own != [p for name, p in signature.parameters.items() if name != "reading"]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *shared.values())]

    @functools.wraps(command)
    def gathering(**arguments: Any) -> None:
        reading = _log_options(**{name: arguments.pop(name) for name in shared})
        if several:
            arguments["log"] = PathList.of(arguments["log"])
        command(**arguments, reading=reading)

    vars(gathering)["__signature__"] = signature.replace(parameters=parameters)
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gathering


def _taking_several(parameter: inspect.Parameter) -> inspect.Parameter:
    kind, *details = get_args(parameter.annotation) or [None]
    if parameter.name != "log" or kind is not Path:
        return parameter
    return parameter.replace(annotation=Annotated[list[Path], *details])


def _conditions(where: list[str]) -> dict[str, list[str]]:
    conditions: dict[str, list[str]] = {}
    for condition in where:
        column, equals, value = condition.partition("=")
        if not column.removesuffix("!") or not equals:
            raise InputError(
                f"Cannot read --where {condition!r}. Write it as COLUMN=VALUE or COLUMN!=VALUE."
            )
        conditions.setdefault(column + "=" * column.endswith("!"), []).append(value)
    return conditions


def fit_options(
    model: str | None,
    holdout: float | None,
    decay: float | None,
    opinion_decay: float | None,
    drift_line: str | None,
    skip_outages: bool,
) -> dict[str, Any]:
    """The options of a fit that were given, if they go together."""
    given = locals() | {"skip_outages": skip_outages or None}
    if model == "propagation" and (decay, opinion_decay) != (None, None):
        raise InputError("A propagation model has no decay. Leave it out, or use --model hawkes.")
    if model == "auto" and decay is not None:
        raise InputError("--model auto finds its own time scales. Give it or --decay, not both.")
    if (drift_line is not None or skip_outages) and (
        decay is not None or model not in (None, "auto")
    ):
        raise InputError(
            f"{'--skip-outages' if skip_outages else '--drift-line'} belongs to --model auto. "
            f"Leave it out, or leave out {'--model' if decay is None else '--decay'}."
        )
    return {name: value for name, value in given.items() if value is not None}


def log_path(given: Path) -> Path:
    """The path itself, or a packaged example if it names one and no file."""
    return given if given.is_file() else EXAMPLES.get(str(given), given)


def baseline_names(given: list[str] | None) -> tuple[str, ...]:
    """The methods that `--baselines` names."""
    from jsdectrl.baselines.registry import BASELINES, NAMES

    names = [name.replace("-", "_") for name in " ".join(given or ()).replace(",", " ").split()]
    for name in names:
        if name not in (*NAMES, "all"):
            raise InputError(
                f"There is no baseline {name!r}. Choose from {', '.join(BASELINES)}, or give all."
            )
    return tuple(name for name in BASELINES if name in names or "all" in names)


def command_line(context: typer.Context) -> str:
    """The command as it was typed."""
    return shlex.join(["jsdectrl", *context.obj])


def check_folder(folder: Path) -> None:
    """Refuse an output folder that cannot be written, before the work that would fill it."""
    check_writable(folder / "results.json")
