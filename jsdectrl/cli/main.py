"""The `jsdectrl` command. A subcommand imports the library only once it runs, so help is quick."""

import gc
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import typer

from jsdectrl.cli import (
    act,
    benchmark,
    cache,
    device,
    experiments,
    forecast,
    guide,
    logs,
    terminal,
    trials,
)
from jsdectrl.cli.process import stop_promptly_on_interrupt, tune
from jsdectrl.errors import InputError, SolveError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_DEVICE_IS_FULL = (
    "The device ran out of memory. Use fewer --paths or, for a sweep, a lower --memory. If other "
    "programs share a GPU, set XLA_PYTHON_CLIENT_PREALLOCATE=false. JAX_PLATFORMS=cpu uses the "
    "host's memory instead."
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    logs.inspect,
    logs.fit,
    forecast.forecast,
    guide.guide,
    act.act,
    trials.trial,
    trials.effect,
    experiments.run,
    experiments.reproduce,
    benchmark.benchmark,
    device.device,
):
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jsdectrl {version('jsdectrl')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Fit a model of activity and opinion to a log of posts, and find the policy that guides it.

    Try it on the generated log that comes with the package:

      jsdectrl guide example-forum --target 1 --horizon 7d -o out
      jsdectrl act out example-forum-later
    """


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.mend(str(message)):
        terminal.warn(str(message))


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                app(list(arguments), prog_name="jsdectrl", obj=tuple(arguments))
            finally:
                sys.stdout.flush()
    except SystemExit as stop:
        return int(stop.code or 0)
    except BrokenPipeError:
        return FAILED
    except InputError as error:
        terminal.fail(str(error))
        return BAD_INPUT
    except SolveError as error:
        terminal.fail(str(error))
        return FAILED
    except MemoryError:
        terminal.fail("There is not enough memory. Use fewer --paths, or a part of the log.")
        return FAILED
    except (RuntimeError, ValueError) as error:
        # JAX has no class of its own for it.
        if not re.match("RESOURCE_EXHAUSTED|.{0,80}Out of memory", str(error)):
            raise
        terminal.fail(_DEVICE_IS_FULL)
        return FAILED
    except OSError as error:
        place = error.filename or "the output"
        terminal.fail(f"Cannot use {place}: {error.strerror}. Check the path and the free space.")
        return BAD_INPUT
    return 0


def main() -> None:
    """The entry point: `run`, with the settings that belong to a whole process."""
    stop_promptly_on_interrupt(INTERRUPTED)
    tune("".join(sys.argv[1:2]))
    cache.keep_compiled_code()
    terminal.tolerate_any_text()
    try:
        status = run(sys.argv[1:])
    except KeyboardInterrupt:
        status = INTERRUPTED
    if status == INTERRUPTED:
        terminal.note("Stopped.")
        # At once, since Python's own exit would wait for whatever XLA is still computing.
        os._exit(status)
    if status:
        # Python flushes once more as it exits, and would report a closed pipe or a full disk again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    gc.freeze()  # A last collection over all of JAX would take longer than `act` computes.
    sys.exit(status)
