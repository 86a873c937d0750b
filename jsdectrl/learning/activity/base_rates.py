"""A base rate that may vary with time: its value at events, and its integral."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jsdectrl.model.schedule import Schedule, Time, Varying

_PANELS, _NODES, _BATCH = 4096, 4, 64


def base_at_events(
    base: Varying, users: Int[Array, " events"], start: float, ages: Float[Array, " events"]
) -> Float[Array, " events"]:
    """Each author's base rate, at the times `start + ages`."""

    def of_user(values: Float[Array, " *users"], user: Array) -> Array:
        return values[user] if values.ndim else values

    if not callable(base):
        return of_user(base, users)
    if isinstance(base, Schedule):
        knots, offset = _seen_from(base, start)
        t = ages if base.period is None else jnp.mod(offset + ages, base.period)
        before, share = _locate(knots, t)
        place = (users,) * (base.values.ndim - 1)
        return (1 - share) * base.values[before, *place] + share * base.values[before + 1, *place]
    one = jax.checkpoint(lambda event: of_user(base(event[0]), event[1]))  # pyright: ignore
    return jax.lax.map(one, (start + ages, users), batch_size=_BATCH)


def base_integral(base: Varying, users: int, start: float, end: float) -> Float[Array, ""]:
    """The integral over the window of all users' base rates."""
    length = end - start
    if not callable(base):
        return jnp.mean(base) * users * length
    if isinstance(base, Schedule):
        knots, offset = _seen_from(base, start)
        totals = base.values.reshape(len(knots), -1).mean(axis=1) * users
        if base.period is None:
            return _area(knots, totals, 0.0, length)
        turns, rest = jnp.divmod(offset + length, base.period)
        return turns * _area(knots, totals, 0.0, base.period) + _area(knots, totals, offset, rest)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    times = start + (np.arange(_PANELS)[:, None] + (nodes + 1) / 2) * length / _PANELS
    one = jax.checkpoint(lambda t: jnp.mean(base(t)))  # pyright: ignore
    means = jax.lax.map(one, jnp.asarray(times.ravel()), batch_size=_BATCH)
    return jnp.sum(means.reshape(_PANELS, _NODES) * weights) / 2 * users * length / _PANELS


def _seen_from(base: Schedule, start: float) -> tuple[Float[Array, " knots"], Time]:
    """The knots counted from the start or, for a cycle, as they are and with the start's phase."""
    rounded = float(base.times.dtype.type(start))
    if base.period is None:
        return jax.lax.optimization_barrier(base.times - rounded) - (start - rounded), 0.0
    return base.times, jnp.mod(jnp.mod(rounded, base.period) + (start - rounded), base.period)


def _locate(knots: Float[Array, " knots"], t: Time) -> tuple[Array, Array]:
    before = jnp.clip(jnp.searchsorted(knots, t) - 1, 0, len(knots) - 2)
    return before, jnp.clip((t - knots[before]) / (knots[before + 1] - knots[before]), 0, 1)


def _area(
    knots: Float[Array, " knots"], values: Float[Array, " knots"], start: Time, end: Time
) -> Float[Array, ""]:
    """The signed integral from start to end of the line through the knots, level beyond them."""
    low, high = jnp.minimum(start, end), jnp.maximum(start, end)
    inside = jnp.where(knots < low, low, jnp.where(knots > high, high, knots))
    corners = jnp.concatenate([low[None], inside, high[None]])
    area = jnp.trapezoid(jnp.interp(corners, knots, values), corners)
    return jnp.where(end < start, -area, area)
