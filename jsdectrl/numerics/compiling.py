"""Let a small program that runs only a few times skip LLVM's optimisations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import equinox as eqx
import jax

Function = TypeVar("Function", bound=Callable[..., Any])

_UNOPTIMISED = ContextVar("unoptimised", default=False)


@contextmanager
def unoptimised(wanted: bool = True) -> Iterator[None]:
    """Within it, `adjustable_jit` compiles twice as fast for a CPU, and runs 3 to 8 times slower.

    The block may not call such a function under another `jit`.
    """
    token = _UNOPTIMISED.set(wanted and jax.default_backend() == "cpu")
    try:
        yield
    finally:
        _UNOPTIMISED.reset(token)


def adjustable_jit(function: Function) -> Function:
    """`equinox.filter_jit`, which heeds `unoptimised`."""
    usual = eqx.filter_jit(function)
    quick = eqx.filter_jit(function, compiler_options={"xla_backend_optimization_level": 0})  # pyright: ignore

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if not _UNOPTIMISED.get():
            return usual(*arguments)
        with unoptimised(False):  # Only the outermost `jit` takes options.
            return quick(*arguments)

    return call  # pyright: ignore[reportReturnType]
