"""Memoise a pure function of pytrees by the identity of their arrays, which JAX never changes."""

import weakref
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer

Result = TypeVar("Result")

# Enough for the policies of a comparison, and for the prices that are tried after it.
_REMEMBERED = 16


def remembering_last(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, which is skipped if given the very arguments of one of its last few calls.

    It keeps no array alive, and remembers nothing that is traced or that NumPy could change.
    """
    last: list[tuple[Any, list, Result]] = []

    @wraps(function)
    def call(*arguments: Any) -> Result:
        leaves, tree = jax.tree.flatten(arguments)
        if any(isinstance(leaf, Tracer | np.ndarray) for leaf in leaves):
            return function(*arguments)
        shape = tree, jax.config.read("jax_enable_x64")
        for old_shape, kept, result in last:
            if old_shape == shape and all(map(_is_same, kept, leaves)):
                return result
        result = function(*arguments)
        if not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(result)):
            kept = [weakref.ref(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
            last[:] = [(shape, kept, result), *last[: _REMEMBERED - 1]]
        return result

    return call


def _is_same(kept: Any, leaf: Any) -> bool:
    if isinstance(kept, weakref.ref):
        return kept() is leaf
    return kept is leaf or (type(kept) is type(leaf) is int and kept == leaf)
