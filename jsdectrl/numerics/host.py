"""Evaluate a model's formulas in NumPy, where JAX would start a backend and compile each step.

A formula that asks for its `namespace` runs in NumPy if all its arrays are NumPy's.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

Tree = TypeVar("Tree")

_ON_HOST = ContextVar("on_host", default=False)


def namespace(*trees: object) -> Any:
    """`jax.numpy` if any array in these trees is JAX's, and else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_traced(tree: object) -> bool:
    """Whether `jit`, `vmap` or `grad` holds any of its arrays."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def to_host(tree: Tree, *, widen: bool = True) -> Tree:
    """The tree with NumPy's arrays, whose floats are float64 unless `widen` is off."""

    def converted(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array | np.ndarray):
            return leaf
        return np.asarray(leaf, np.float64 if widen and leaf.dtype.kind == "f" else None)

    return jax.tree.map(converted, tree)


@contextmanager
def on_host() -> Iterator[None]:
    """Within this block, models that are built or loaded hold NumPy's arrays."""
    token = _ON_HOST.set(True)
    try:
        yield
    finally:
        _ON_HOST.reset(token)


def placed(array: Any) -> Any:
    """The array as a model holds it. `jnp.asarray` would compile a program for each new shape."""
    return array if _ON_HOST.get() else on_device(array)


def rows_of(array: Any) -> list[Any]:
    """`list(array)`, which compiles nothing, and leaves a constant visible under `jit`."""
    if isinstance(array, Tracer):
        return list(array)
    rows = [np.asarray(row) for row in np.asarray(array)]
    return rows if isinstance(array, np.ndarray) else list(map(on_device, rows))


def on_device(tree: Any) -> Any:
    """A tree of NumPy's arrays with JAX's, which stay visible under the caller's `jit`."""
    if namespace(tree) is jnp:
        return tree
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree)
