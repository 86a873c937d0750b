"""A user's plain function, as part of a tree of arrays."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jsdectrl.errors import InputError
from jsdectrl.model.checks import untraceable

Tree = TypeVar("Tree")


class PlainFunction(eqx.Module):
    """A function of a time and of some vectors, which is compiled with all that it reads."""

    function: Callable[..., Any] = eqx.field(static=True)
    vectors: int = eqx.field(static=True)
    fingerprint: str = eqx.field(static=True, default="")

    def __call__(self, *arguments: Any) -> Any:
        found = self.function(*arguments)
        return found if self.vectors else jnp.asarray(found, dtype=float)


def as_function(name: str, function: Any, arguments: str) -> Callable[..., Any]:
    """A tree of parameters as it is, and a plain function as a tree with no leaves."""
    if not callable(function):
        raise InputError(f"{name} must be a function of {arguments}, not {function!r:.60}.")
    is_leaf = jax.tree_util.all_leaves([function])
    return PlainFunction(function, arguments.count(",")) if is_leaf else function


def is_plain(part: object) -> bool:
    """Whether it is a function that is no tree of arrays, and so may close over anything."""
    return isinstance(part, PlainFunction)


def fingerprinted(tree: Tree, users: int) -> Tree:
    """The tree, whose plain functions will be compiled again if they now compute anything else."""

    def marked(part: Any) -> Any:
        if not is_plain(part):
            return part
        return replace(part, fingerprint=fingerprint(part, part.vectors, users))

    return jax.tree.map(marked, tree, is_leaf=is_plain)


def fingerprint(function: Callable[..., Any], vectors: int, users: int) -> str:
    """A digest of what the function computes, with the globals and the closure that it reads now.

    JAX knows a function by its identity alone, and would keep the values of its first call.
    """
    try:
        traced = jax.make_jaxpr(lambda *values: function(*values))(*_shapes(vectors, users))
    except Exception:  # It fails again where it is used, with a message that says where.
        return ""
    digest = hashlib.sha256(str(traced.jaxpr).encode())
    for value in traced.consts:
        if not isinstance(value, Tracer):
            is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return digest.hexdigest()


def traced_result(name: str, function: Callable[..., Any], users: int, arguments: str) -> Any:
    """The shapes that a function of a time and of vectors returns, found without running it."""
    shapes = _shapes(arguments.count(","), users)
    try:
        return jax.eval_shape(lambda *values: function(*values), *shapes)
    except jax.errors.JAXTypeError as error:
        raise untraceable(name) from error
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} failed when called as {name}{arguments} for {users} users: {error} "
            "It must take one time and the vectors of one path, and return numbers."
        ) from error


def _shapes(vectors: int, users: int) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in [(), *[(users,)] * vectors]
    ]
