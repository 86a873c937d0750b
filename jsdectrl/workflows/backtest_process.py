"""Run the backtest in a process of its own, as two fits in threads would share Python's lock.

It is started early, so that it imports while its parent reads the log.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import jax

from jsdectrl.learning.forecasting.backtest import Backtest, run_backtest
from jsdectrl.learning.forecasting.earlier_fits import Recipe
from jsdectrl.learning.forecasting.prediction import Widening
from jsdectrl.model.log import Log
from jsdectrl.numerics.host import to_host
from jsdectrl.progress import Progress, silent

Child = subprocess.Popen[bytes] | None


@contextmanager
def started(wanted: bool) -> Iterator[Child]:
    """The process, or None if it is not wanted, has no core to itself, or cannot start."""
    child = None
    if wanted and (os.cpu_count() or 1) > 1:
        settings = {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_PLATFORMS": "cpu"}
        settings["JAX_ENABLE_X64"] = str(jax.config.read("jax_enable_x64"))
        with suppress(OSError):
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | settings,
            )
    try:
        yield child
    finally:
        if child is not None:
            with suppress(OSError), child:
                child.kill()


def backtest_in(
    child: Any, recipe: Recipe, horizon: float, progress: Progress
) -> tuple[Backtest, Widening]:
    """`run_backtest`. If the process fails, it runs here, where any error of its own is raised."""
    if child is not None:
        parts = "events", "ids", "clock", "addressees", "sequences"
        network = to_host(recipe.log.network, widen=False)
        log = Log(**{name: getattr(recipe.log, name) for name in parts}, network=network)
        with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
            _send((recipe._replace(log=log), horizon), child.stdin)
            return pickle.load(child.stdout)
    return run_backtest(recipe, horizon, progress)


def _send(value: object, pipe: IO[bytes]) -> None:
    pickle.dump(value, pipe)
    pipe.flush()


def _serve() -> None:
    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    recipe, horizon = pickle.load(sys.stdin.buffer)
    threading.Thread(target=end_with_parent, daemon=True).start()
    _send(run_backtest(recipe, horizon, silent), sys.stdout.buffer)


if __name__ == "__main__":
    _serve()
