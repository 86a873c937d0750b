"""Parameters that change with time."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdectrl.errors import InputError
from jsdectrl.model.checks import (
    Numbers,
    Sign,
    as_array,
    as_per_user,
    check_per_user,
    concrete,
    untraceable,
)
from jsdectrl.model.functions import PlainFunction, fingerprinted, is_plain
from jsdectrl.numerics.curves import LEAST_NODES
from jsdectrl.numerics.host import is_traced, to_host

Time = Float[Array, ""] | float


class Schedule(eqx.Module):
    """Values on a grid of times: linear between them, constant before the first and after the last.

    Args:
        times: Increasing times.
        values: For each time one number, or one for each user.
        period: If given, the schedule repeats, and is read at `t mod period`.
    """

    times: Float[Array, " knots"]
    values: Float[Array, "knots *users"]
    period: Float[Array, ""] | None

    def __init__(self, times: Numbers, values: Numbers, *, period: Numbers | None = None) -> None:
        self.times, self.values = as_array("times", times), as_array("values", values)
        self.period = None if period is None else as_array("period", period, "positive")
        if self.times.ndim != 1 or len(self.times) < 2 or self.values.shape[:1] != self.times.shape:
            raise InputError(
                f"A schedule has times of shape {self.times.shape} and values of shape "
                f"{self.values.shape}. Give two times or more, and one row of values for each."
            )
        seen = concrete(self.times)
        if seen is not None and (np.diff(seen) <= 0).any():
            raise InputError("A schedule's times must increase. Sort them and drop repeats.")

    def __call__(self, t: Time) -> Float[Array, " *users"]:
        t = jnp.asarray(t) if self.period is None else jnp.mod(t, self.period)
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        after = jnp.clip(jnp.searchsorted(times, t), 1, len(times) - 1)
        start, end = times[after - 1], times[after]
        share = jnp.clip((t - start) / (end - start), 0, 1)
        return (1 - share) * values[after - 1] + share * values[after]


Varying = Float[Array, " #users"] | Callable[[Time], Float[Array, " #users"]]
"""A constant, a `Schedule` or a function of time."""
VaryingLike = Numbers | Callable[[Time], ArrayLike]


def as_varying(name: str, value: Any, users: int | None, sign: Sign = "any") -> Varying:
    """A parameter that is constant or a function of time, for all users or for each."""
    if not callable(value):
        return as_per_user(name, value, users, sign)
    if isinstance(value, Schedule):
        value = eqx.tree_at(lambda old: old.values, value, as_array(name, value.values, sign))
    function: Any = value if isinstance(value, eqx.Module) else PlainFunction(value, 0)
    try:
        if _runs_on_host(function):
            shape = to_host(function)(0.0).shape
        else:
            shape = jax.eval_shape(lambda t: function(t), jnp.zeros(())).shape
    except jax.errors.JAXTypeError as error:
        raise untraceable(name) from error
    check_per_user(name, shape, users)
    return fingerprinted(function, 0) if is_plain(function) else function


def at(value: Varying, t: Time) -> Float[Array, " #users"]:
    """The parameter at time t."""
    return value(t) if callable(value) else value


def sampled(value: Varying, horizon: float, count: int) -> Float[np.ndarray, "times #users"] | None:
    """The parameter at evenly spaced times (one, if constant), or None where it is hidden."""
    if not callable(value):
        seen = concrete(value)
        return None if seen is None else seen.reshape(1, -1)
    times = np.linspace(0, horizon, count)
    if _runs_on_host(value):
        return np.reshape(list(map(to_host(value), times)), (count, -1))
    with jax.ensure_compile_time_eval():
        seen = concrete(jax.vmap(value)(jnp.asarray(times)))
    return None if seen is None else seen.reshape(count, -1)


def _runs_on_host(function: object) -> bool:
    return getattr(function, "runs_on_host", False) and not is_traced(function)


def check_course(name: str, value: Varying, horizon: float, sign: Sign = "any") -> None:
    """Refuse a function of time that is not finite, or of the wrong sign, within the horizon."""
    if callable(value) and (values := sampled(value, horizon, 65)) is not None:
        as_array(f"{name}, read at 65 times over the horizon,", values, sign)


def change_rate(value: Varying, horizon: float) -> float:
    """The parameter's angular frequency, from its total variation: 2π / period for a cycle."""
    if not callable(value):
        return 0.0
    if (own := getattr(value, "change_rate", None)) is not None:
        return own()
    values = sampled(lambda t: jnp.ravel(value(t))[:64], horizon, 4099)
    return 0.0 if values is None else angular_frequency(values, horizon)


def angular_frequency(values: Float[np.ndarray, "times columns"], length: float) -> float:
    """That of the fastest column, from its values at even times over this length of time."""
    span = np.ptp(values, axis=0)
    travelled = np.abs(np.diff(values, axis=0)).sum(axis=0)
    return float(np.pi * np.max(travelled / np.where(span > 0, span, 1)) / length)


def next_corner(parameters: Sequence[Varying], t: Time) -> Float[Array, ""]:
    """The first knot of any `Schedule` among the parameters that lies after t, or infinity."""
    found, passed = jnp.asarray(jnp.inf), t * (1 + 4 * jnp.finfo(jnp.result_type(float)).eps)
    for schedule in _schedules(parameters):
        knots, period = schedule.times, schedule.period
        if period is not None:
            cycles = jnp.floor(t / period) + jnp.arange(2)[:, None]
            knots = cycles * period + jnp.append(jnp.clip(knots, 0, period), period)
        found = jnp.minimum(found, jnp.min(jnp.where(knots > passed, knots, jnp.inf)))
    return found


def corners(
    parameters: Sequence[Varying], start: Time, nodes: int
) -> Float[Array, " knots"] | None:
    """The first knots after the start, as many as a grid of `nodes` times can hold, and one more.

    Infinity stands for those that there are not. It is None if no parameter is a `Schedule`.
    """
    count = corner_count(parameters, None)
    if count == 0:
        return None

    def following(t: Array, _: None) -> tuple[Array, Array]:
        found = next_corner(parameters, t)
        return jnp.where(jnp.isfinite(found), found, t), found

    length = min(nodes // LEAST_NODES, nodes if count is None else count)
    return jax.lax.scan(following, jnp.asarray(start, float), length=length)[1]


def corner_count(parameters: Sequence[Varying], horizon: float | None) -> int | None:
    """At least the number of knots up to the horizon, or None where `jit` hides that of a cycle."""
    count = 0
    for schedule in _schedules(parameters):
        period, knots = schedule.period, len(schedule.times)
        if period is not None:
            if horizon is None or (seen := concrete(period)) is None:
                return None
            knots = (knots + 1) * math.ceil(horizon / seen)
        count += knots
    return count


def _schedules(parameters: Sequence[Varying]) -> list[Schedule]:
    parts = jax.tree.leaves(parameters, is_leaf=lambda part: isinstance(part, Schedule))
    return [part for part in parts if isinstance(part, Schedule)]


def misfit(parameters: Sequence[Varying], times: Float[Array, " nodes"]) -> Float[Array, ""]:
    """The worst error at a schedule's knots of a line through these times, over its range."""
    worst = jnp.zeros(())
    for schedule in _schedules(parameters):
        knots, total = schedule.times, lambda t, of=schedule: of(t).sum()
        if schedule.period is not None:
            knots = knots + schedule.period * jnp.floor(times.mean() / schedule.period)
        knots = jnp.clip(knots, times[0], times[-1])
        true = jax.vmap(total)(knots)
        error = jnp.abs(jnp.interp(knots, times, jax.vmap(total)(times)) - true).max()
        worst = jnp.maximum(worst, error / (jnp.abs(true).max() + 1e-30))
    return worst
