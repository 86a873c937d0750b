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

# Beyond this, threads mostly wait for the lock.
_MOST_THREADS = 4


class Workers:
    """Runs functions in the order given, under the precision and the context of their caller."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool, self.stopped = pool, Event()

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """Start it as soon as a thread is free."""
        wide = jax.config.read("jax_enable_x64")

        def call() -> Result:
            with jax.enable_x64(wide):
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


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map`, on several cores."""
    if len(items := list(items)) < 2:
        return list(map(function, items))
    with workers(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return [future.result() for future in [pool.submit(function, item) for item in items]]
