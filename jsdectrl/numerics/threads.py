"""Use a second core: NumPy, SciPy and XLA release Python's lock while they compute."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from threading import Event
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

# JAX keeps these for each thread.
_SETTINGS: Any = jax.enable_x64, jax.default_device, jax.default_matmul_precision


class Workers:
    """Runs functions in the order given, under the settings of JAX that their caller has."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool, self.stopped = pool, Event()

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """Start it as soon as a thread is free."""
        wide, device, precision = (setting.value for setting in _SETTINGS)

        def call() -> Result:
            with _SETTINGS[0](wide), _SETTINGS[1](device), _SETTINGS[2](precision):
                return function(*arguments)

        return self._pool.submit(copy_context().run, call)

    def checkpoint(self, *_: object) -> None:
        """A `Progress` that shows nothing, and ends the work once nobody waits for it."""
        if self.stopped.is_set():
            raise CancelledError


@contextmanager
def workers(count: int = 1) -> Iterator[Workers]:
    """Threads that last as long as the block. What has not finished by then is dropped."""
    with ThreadPoolExecutor(count) as pool:
        found = Workers(pool)
        try:
            yield found
        finally:
            found.stopped.set()
            pool.shutdown(cancel_futures=True)


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map`, on several cores."""
    if len(items := list(items)) < 2:
        return list(map(function, items))
    with workers(min(cores(), len(items))) as pool:
        return [future.result() for future in [pool.submit(function, item) for item in items]]
