"""The base rate η(t) of a Hawkes process: its value, its integral and a ceiling for thinning."""

import abc
from collections.abc import Callable
from itertools import pairwise
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jsdectrl.model.schedule import Schedule, Time, Varying, sampled
from jsdectrl.model.zero_rates import guard
from jsdectrl.numerics.host import to_host

Rates = Float[Array, " #users"]
Authors = Int[Array, " events"]
PerEvent = Float[Array, " events"]

_NODES, _BATCH = 4, 64


class BaseRate(eqx.Module):
    """The rate of immigrants, for all users or for each.

    A stretch of time is a start and lengths from it, so that a start in float64 keeps its digits.
    """

    runs_on_host: ClassVar[bool] = False
    """Whether its value is NumPy's once its arrays are, and `between` compiles nothing."""

    @abc.abstractmethod
    def __call__(self, t: Time) -> Rates:
        """η(t)."""

    @abc.abstractmethod
    def at_events(self, authors: Authors, start: float, ages: PerEvent) -> PerEvent:
        """Each author's own rate, at the times `start + ages`."""

    @abc.abstractmethod
    def integral(self, start: Time, length: Time, panels: int = 1) -> Rates:
        """The integral over that time. Only a plain function needs `panels` of quadrature."""

    @abc.abstractmethod
    def ceiling(self, horizon: float) -> Float[np.ndarray, " #users"]:
        """A rate that η stays under from 0 to the horizon. For a plain function, a guess."""

    @abc.abstractmethod
    def guarded(self) -> tuple[Varying, Bool[Array, " #users"] | None]:
        """The `base` behind `zero_rates.guard`, and whose rate is always 0, if that is known."""

    def scaled(self, factors: Float[Array, " users"]) -> Varying:
        """The `base` with a factor for each user."""
        return lambda t: factors * self(t)

    def in_float64(self, t: float) -> Float[np.ndarray, " #users"]:
        """η(t), for code that is not compiled."""
        if self.runs_on_host:
            return np.asarray(to_host(self)(float(t)))
        with jax.enable_x64(True):
            return np.asarray(self(jnp.asarray(t, jnp.float64)), np.float64)

    def between(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times-1 #users"]:
        """The integral from each time to the next, for code that is not compiled."""
        found = [self.integral(start, end - start) for start, end in pairwise(times.tolist())]
        return np.array(found, np.float64).reshape(len(found), -1)


def as_base_rate(base: Varying) -> BaseRate:
    """A constant, a `Schedule` or a function of time, as a `BaseRate`."""
    if isinstance(base, BaseRate):
        return base
    if isinstance(base, Schedule):
        return _Scheduled(base)
    return _Function(base) if callable(base) else _Constant(base)


def of_authors(rates: Rates, authors: Authors) -> PerEvent:
    """Each author's entry, or the number that all users share."""
    return rates[authors] if rates.ndim else jnp.broadcast_to(rates, authors.shape)


class _Constant(BaseRate):
    rates: Rates
    runs_on_host: ClassVar[bool] = True

    def __call__(self, t: Time) -> Rates:
        return self.rates

    def at_events(self, authors: Authors, start: float, ages: PerEvent) -> PerEvent:
        return of_authors(self.rates, authors)

    def integral(self, start: Time, length: Time, panels: int = 1) -> Rates:
        return self.rates * length

    def between(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times-1 #users"]:
        return np.outer(np.diff(times), np.asarray(self.rates, np.float64))

    def ceiling(self, horizon: float) -> Float[np.ndarray, " #users"]:
        return np.asarray(self.rates, np.float64)

    def guarded(self) -> tuple[Varying, Bool[Array, " #users"]]:
        return guard("base", self.rates, self.rates == 0), self.rates == 0

    def scaled(self, factors: Float[Array, " users"]) -> Varying:
        return factors * self.rates


class _Function(BaseRate):
    function: Callable[[Time], Rates]

    def __call__(self, t: Time) -> Rates:
        return self.function(t)

    def at_events(self, authors: Authors, start: float, ages: PerEvent) -> PerEvent:
        one = jax.checkpoint(lambda event: of_authors(self(event[0]), event[1]))  # pyright: ignore
        batch = max(_BATCH, 2**20 // jax.eval_shape(lambda: self(start)).size)
        return jax.lax.map(one, (start + ages, authors), batch_size=batch)

    def integral(self, start: Time, length: Time, panels: int = 1) -> Rates:
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        places = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
        times = jnp.reshape(start + places * length, (-1, min(_BATCH, places.size)))
        weights = np.resize(weights, times.shape[1]) / (2 * panels)
        part = jax.checkpoint(lambda ts: jnp.sum(jax.vmap(self, 0, -1)(ts) * weights, axis=-1))  # pyright: ignore
        return jax.lax.map(part, times).sum(axis=0) * length

    def ceiling(self, horizon: float) -> Float[np.ndarray, " #users"]:
        count = np.clip(2**24 // jnp.size(self(jnp.zeros(()))), 65, 4099)
        return 1.2 * np.max(sampled(self.function, horizon, count), axis=0).astype(np.float64)  # pyright: ignore

    def guarded(self) -> tuple[Varying, None]:
        return self.function, None


class _Scheduled(BaseRate):
    schedule: Schedule

    def __call__(self, t: Time) -> Rates:
        return self.schedule(t)

    def at_events(self, authors: Authors, start: float, ages: PerEvent) -> PerEvent:
        (knots, phase), values = self._seen_from(start), self.schedule.values
        t = ages if self.schedule.period is None else jnp.mod(phase + ages, self.schedule.period)
        before = jnp.clip(jnp.searchsorted(knots, t) - 1, 0, len(knots) - 2)
        share = jnp.clip((t - knots[before]) / (knots[before + 1] - knots[before]), 0, 1)
        place = (authors,) * (values.ndim - 1)
        return (1 - share) * values[before, *place] + share * values[before + 1, *place]

    def integral(self, start: Time, length: Time, panels: int = 1) -> Rates:
        (knots, phase), period = self._seen_from(start), self.schedule.period

        def area(values: Float[Array, " knots"]) -> Float[Array, ""]:
            if period is None:
                return _area(knots, values, 0.0, length)
            turns, rest = jnp.divmod(phase + length, period)
            return turns * _area(knots, values, 0.0, period) + _area(knots, values, phase, rest)

        # The area is linear in the values, so one weight a knot serves all users.
        weights = jax.grad(area)(jnp.ones_like(knots))
        return jnp.matmul(weights, self.schedule.values, precision="highest")

    def ceiling(self, horizon: float) -> Float[np.ndarray, " #users"]:
        return np.asarray(self.schedule.values, np.float64).max(axis=0)

    def guarded(self) -> tuple[Varying, Bool[Array, " #users"]]:
        values = self.schedule.values
        guarded = eqx.tree_at(lambda s: s.values, self.schedule, guard("base", values, values == 0))
        return guarded, (values == 0).all(axis=0)

    def _seen_from(self, start: Time) -> tuple[Float[Array, " knots"], Time]:
        """The knots counted from the start or, for a cycle, as they are, and the start's phase."""
        times, period = self.schedule.times, self.schedule.period
        rounded = start if isinstance(start, jax.Array) else float(times.dtype.type(start))
        if period is None:
            return jax.lax.optimization_barrier(times - rounded) - (start - rounded), 0.0
        return times, jnp.mod(jnp.mod(rounded, period) + (start - rounded), period)


def _area(
    knots: Float[Array, " knots"], values: Float[Array, " knots"], start: Time, end: Time
) -> Float[Array, ""]:
    """The signed integral from start to end of the line through the knots, level beyond them."""
    low, high = jnp.minimum(start, end), jnp.maximum(start, end)
    inside = jnp.where(knots < low, low, jnp.where(knots > high, high, knots))
    corners = jnp.concatenate([low[None], inside, high[None]])
    area = jnp.trapezoid(jnp.interp(corners, knots, values), corners)
    return jnp.where(end < start, -area, area)
