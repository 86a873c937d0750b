"""Turn arguments into arrays, and refuse bad ones while their values can be seen."""

from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jsdectrl.errors import InputError
from jsdectrl.numerics.host import namespace, placed

Sign = Literal["any", "positive", "not negative"]
Numbers = ArrayLike | Sequence[Any]
"""A number, an array, or lists that NumPy can make an array of."""


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None where `jit` or `vmap` hides it."""
    if isinstance(value, Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def as_array(name: str, value: Any, sign: Sign = "any") -> Float[Array, "..."]:
    """Finite numbers of the given sign, in JAX's present precision. Hidden bad ones become NaN."""
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        array = as_floats(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number or an array of numbers, not {value!r:.60}."
        ) from None
    seen = concrete(array)
    if seen is None:  # Compiled code cannot raise an error, but it can tell of a NaN.
        if sign == "any":
            return array
        return jnp.where(array > 0 if sign == "positive" else array >= 0, array, jnp.nan)
    _refuse_entries(name, seen, ~np.isfinite(seen), "finite", "Replace or remove that value.")
    if sign == "positive":
        _refuse_entries(name, seen, seen <= 0, "positive", "Give a value above 0.")
    if sign == "not negative":
        _refuse_entries(name, seen, seen < 0, "zero or more", "Give no negative value.")
    return array


def as_floats(value: Any) -> Float[Array, "..."]:
    """Numbers in JAX's present precision. A constant stays visible under the caller's `jit`."""
    if namespace(value) is np and (array := np.asarray(value)).dtype.kind in "biuf":
        with np.errstate(over="ignore"):
            return placed(np.array(array, jnp.result_type(float)))
    with jax.ensure_compile_time_eval():
        return jnp.asarray(value, dtype=float)


def _refuse_entries(name: str, values: np.ndarray, bad: np.ndarray, rule: str, cure: str) -> None:
    if bad.any():
        where = tuple(np.argwhere(bad)[0].tolist())
        subject = f"entry {', '.join(map(str, where))}" if where else "it"
        raise InputError(f"{name} must be {rule}, but {subject} is {values[where]:g}. {cure}")


def as_scalar(name: str, value: Any, sign: Sign = "any") -> Float[Array, ""]:
    """One finite number."""
    array = as_array(name, value, sign)
    if array.ndim:
        raise InputError(f"{name} must be one number, but has shape {array.shape}.")
    return array


def as_per_user(
    name: str, value: Any, users: int | None, sign: Sign = "any"
) -> Float[Array, " #users"]:
    """One number for all users, or one for each. `users` is None while it is not known."""
    array = as_array(name, value, sign)
    check_per_user(name, array.shape, users)
    return array


def check_per_user(name: str, shape: tuple[int, ...], users: int | None) -> None:
    """Refuse a shape that is neither a scalar's nor one entry for each user."""
    if len(shape) > 1 or (shape and users is not None and shape[0] != users):
        each = "user" if users is None else f"of the {users} users"
        raise InputError(f"{name} has shape {shape}. Give one number, or one for each {each}.")


def as_mask(name: str, value: Any, users: int) -> Bool[Array, " users"]:
    """One truth value for each user."""
    with jax.ensure_compile_time_eval():
        xp = namespace(value)
        mask = xp.asarray(value)
        if mask.dtype != bool or mask.shape not in ((), (users,)):
            raise InputError(
                f"{name} has type {mask.dtype} and shape {mask.shape}. Give a boolean mask "
                f"with one entry for each of the {users} users, not a list of their numbers."
            )
        mask = xp.broadcast_to(mask, users)
        return placed(mask.copy()) if xp is np else mask


def as_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def as_key(key: Any) -> PRNGKeyArray:
    """One typed JAX key, from a typed or a raw one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    raise InputError(f"key must be one JAX random key, not {key!r:.60}. Use jax.random.key(0).")


def untraceable(name: str) -> InputError:
    """The error for a user's function that failed under JAX's tracing."""
    return InputError(
        f"{name} is a function that JAX cannot trace. Write it with jax.numpy, and with "
        "jnp.where in place of if."
    )
