"""Printing. Results go to standard output, all else to standard error, and text stays text."""

import io
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jsdectrl.progress import Progress
from jsdectrl.report import facts, findings, structure, track_record
from jsdectrl.report.text import percent, printable, to_json

if TYPE_CHECKING:
    from jsdectrl.model.log import Clock

_BAR_WIDTH, _LEVELS = 40, "▁▂▃▄▅▆▇█"


def _console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def tolerate_any_text() -> None:
    """Escape what the terminal's encoding lacks, instead of failing after the work is done."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(text: str = "", style: str = "") -> None:
    """Print a line of the result."""
    _console().print(Text(printable(text), style), soft_wrap=True)


def note(text: str, label: str = "", style: str = "") -> None:
    """Print a line that is no part of the result."""
    lines = "\n".join(map(printable, text.split("\n")))
    _console(stderr=True).print(Text.assemble((label, style), lines), soft_wrap=True)


def warn(*warnings: str) -> None:
    """Print each warning."""
    for warning in warnings:
        note(warning, "Warning: ", "bold yellow")


def fail(message: str) -> None:
    """Print why the command stops."""
    note(message, "Error: ", "bold red")


def print_json(results: findings.Results) -> None:
    """Print one object."""
    print(to_json(results))


def print_csv(text: str) -> None:
    """Print CSV: in UTF-8 for a file or a pipe, and with no control codes for a terminal."""
    if sys.stdout.isatty():
        print("\n".join(map(printable, text.splitlines())))
    else:
        sys.stdout.buffer.write(text.encode())


def print_facts(facts: Iterable[tuple[str, str]]) -> None:
    """Print names and their values in two columns."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for fact in facts:
        table.add_row(*(Text(printable(part)) for part in fact))
    _console().print(table)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table whose first column holds names, and the others numbers."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for position, name in enumerate(header):
        table.add_column(
            Text(printable(name)), justify="right" if position else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    _console().print(table)


def print_fit(fit: findings.Results, clock: "Clock") -> None:
    """Print how well a model fits and, for an automatic one, what it found."""
    print_facts(facts.of_fit(fit))
    if not (found := fit.get("structure")):
        return
    unit, draws = findings.time_unit(fit), not _console().options.ascii_only
    say()
    say("What the posts are due to", "bold underline")
    print_facts(
        (name, f"{percent(share):>5} " + "█" * round(_BAR_WIDTH * share) * draws)
        for _, name, share in structure.shares(found)
    )
    say(structure.excited_share(found))
    say()
    if structure.scales(found):
        say("The kernel: posts that one post causes", "bold underline")
        print_table(*structure.kernel_rows(found, unit))
    say("The parts of the model", "bold underline")
    print_facts([*structure.facts(found, clock, unit), *(_curves(found, clock) if draws else ())])
    say()


def _curves(found: structure.Structure, clock: "Clock") -> facts.Facts:
    if found["rhythm"]:
        cycle = structure.cycle(found["rhythm"], clock)
        top, width = max(cycle.factors), 24 if cycle.days == 1 else 56 // (cycle.days or 1)
        days = [_sparkline(day, width, top) for day in cycle.by_day()]
        yield "Monday to Sunday" if clock.dated and cycle.days == 7 else "One cycle", "".join(days)
    if found["drift"]:
        yield (
            "Base over the log",
            _sparkline(found["drift"]["base"], 56, max(found["drift"]["base"])),
        )


def _sparkline(values: Sequence[float], width: int, top: float) -> str:
    samples = (values[int((place + 0.5) * len(values) / width)] for place in range(width))
    return "".join(_LEVELS[round((len(_LEVELS) - 1) * value / (top or 1))] for value in samples)


def print_verdict(results: findings.Results, *, as_note: bool) -> None:
    """Print whether the model predicted the log's own past."""
    title, evidence = track_record.verdict(results)
    style = "bold green" if results["backtest"]["verdict"] == "passed" else "bold yellow"
    _console(stderr=as_note).print(Text.assemble((title, style), " ", printable(evidence), "\n"))


def print_results(results: findings.Results, folder: Path, *, as_json: bool) -> None:
    """Print what `guide` or `run` found."""
    warn(*results.get("fit", {}).get("warnings", ()), *results["warnings"])
    if "backtest" in results:
        print_verdict(results, as_note=as_json)
    if as_json:
        if "problem" in results:
            note("\n".join(f"{name}: {value}" for name, value in facts.of_problem(results)))
        note(findings.caveat(results))
        print_json(results)
        return
    say(findings.headline(results) + ".", "bold")
    _console().print(Text(printable(" ".join(findings.summary(results)))))
    print_table(*findings.cost_rows(results))
    if "sweep" in results:
        print_table(*findings.sweep_rows(results))
    if "problem" in results:
        found = results.get("fit", {}).get("structure")
        model = [("Model", structure.parts_kept(found))] if found else []
        print_facts([*model, *facts.of_problem(results)])
        say()
    _console().print(Text(findings.caveat(results)))
    say(f"The report is {folder / 'report.html'}")


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """A bar on a terminal. In a file, a line for each stage and each further quarter of it."""
    console = _console(stderr=True)
    if not console.is_terminal:
        reached: dict[str, int] = {}

        def log(stage: str, done: int, total: int) -> None:
            stage = _capitalized(stage)
            quarter = min(4 * done // total, 3) if total >= 20 else 0
            if quarter > reached.get(stage, -1):
                reached[stage] = quarter
                note(f"{stage}: {done:,} of {total:,}" if quarter else f"{stage}...")

        yield log
        return

    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=console, transient=True) as bar:

        def show(stage: str, done: int, total: int) -> None:
            stage = _capitalized(stage)
            if not bar.tasks or bar.tasks[0].description != stage:
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(stage, total=None)
            bar.update(bar.task_ids[0], completed=done, total=total or None)

        yield show


def _capitalized(stage: str) -> str:
    return printable(stage[:1].upper() + stage[1:])
