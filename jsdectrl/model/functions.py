"""A user's functions, held so that their parameters stay visible to `grad`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jsdectrl.errors import InputError
from jsdectrl.model.checks import untraceable


class _Plain(eqx.Module):
    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def as_function(name: str, function: Any, arguments: str) -> Callable[..., Any]:
    """A tree of parameters as it is, and a plain function as a tree with no leaves."""
    if not callable(function):
        raise InputError(f"{name} must be a function of {arguments}, not {function!r:.60}.")
    is_leaf = jax.tree_util.all_leaves([function])
    return _Plain(function) if is_leaf else function


def traced_result(name: str, function: Callable[..., Any], users: int, arguments: str) -> Any:
    """The shapes that a function of a time and of vectors returns, found without running it."""
    vectors = [jax.ShapeDtypeStruct((users,), jnp.result_type(float))] * arguments.count(",")
    try:
        return jax.eval_shape(lambda *values: function(*values), 0.0, *vectors)
    except jax.errors.JAXTypeError as error:
        raise untraceable(name) from error
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} failed when called as {name}{arguments} for {users} users: {error} "
            "It must take one time and the vectors of one path, and return numbers."
        ) from error
