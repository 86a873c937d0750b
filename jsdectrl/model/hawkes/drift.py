"""A base rate with a periodic rhythm and a drift, in O(users), whose integral is exact."""

from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jsdectrl.errors import InputError
from jsdectrl.model.checks import Numbers, as_array, as_count, as_per_user, as_scalar, concrete
from jsdectrl.model.hawkes.base_rate import Authors, BaseRate, PerEvent, Rates, of_authors
from jsdectrl.model.hawkes.kernel import fade
from jsdectrl.model.schedule import Time, angular_frequency
from jsdectrl.model.zero_rates import guard
from jsdectrl.numerics.host import is_traced, namespace, on_host, placed, to_host

_ROUNDING = 1e-4
Tree = TypeVar("Tree")


class Rhythm(eqx.Module):
    """A periodic factor of mean 1: `1 + Σ_h c_h cos(2π h t / period) + s_h sin(2π h t / period)`.

    Args:
        period: A day or a week, say, in the model's unit of time.
        cosines: c_h, for h from 1.
        sines: s_h. By default 0.
    """

    period: Float[Array, ""]
    cosines: Float[Array, " harmonics"]
    sines: Float[Array, " harmonics"]

    def __init__(self, period: Numbers, cosines: Numbers, sines: Numbers | None = None) -> None:
        self.period = as_scalar("period", period, "positive")
        self.cosines = as_array("cosines", cosines)
        self.sines = as_array("sines", np.zeros(self.cosines.shape) if sines is None else sines)
        if self.cosines.ndim != 1 or self.sines.shape != self.cosines.shape:
            raise InputError(
                f"cosines has shape {self.cosines.shape} and sines {self.sines.shape}. Give two "
                "flat lists, with one entry for each harmonic."
            )
        if (cycle := self._cycle()) is not None and cycle.min() < -_ROUNDING:
            raise InputError(
                f"The rhythm falls to {cycle.min():.3g}, and a rate cannot be negative. Lower the "
                "cosines and sines, or use Rhythm.from_values."
            )

    @classmethod
    def from_values(
        cls, period: Numbers, values: Numbers, harmonics: int | None = None
    ) -> "Rhythm":
        """A smooth rhythm in proportion to the values, which is nowhere negative.

        Args:
            period: The length of the cycle.
            values: The rate in each of some equal parts of the cycle, from time 0.
            harmonics: The most to keep. By default, enough to follow every value.
        """
        as_array("values", values, "not negative")
        roots = np.sqrt(np.asarray(values, np.float64))
        if roots.ndim != 1 or not roots.any():
            raise InputError("values must be a flat list, with at least one value above 0.")
        most = len(roots) if harmonics is None else as_count("harmonics", harmonics, 2)
        # The square of the roots' Fourier series cannot be negative.
        kept = np.arange(min(most, len(roots) - 1) // 2 + 1)
        series = np.fft.rfft(roots)[kept] * np.exp(-1j * np.pi * kept / len(roots))
        squared = np.fft.rfft(np.fft.irfft(series, 4 * len(kept)) ** 2)[: 2 * len(kept) - 1]
        waves = 2 * squared[1:] / squared[0]
        return cls(period, waves.real, -waves.imag)

    def __call__(self, t: Time | PerEvent) -> Float[Array, " *times"]:
        xp, angles = namespace(self, t), self._angles(t)
        factor = 1 + xp.sum(self.cosines * xp.cos(angles) + self.sines * xp.sin(angles), axis=-1)
        return xp.where(factor < 0, 0, factor)

    def shifted(self, origin: float) -> "Rhythm":
        """The same rhythm, on a clock whose time 0 is this one's `origin`."""
        if is_traced((self, origin)):
            waves = self._waves(origin)
            parts = waves.real, -waves.imag
        else:
            waves = to_host(self)._waves(float(origin))
            parts = tuple(placed(p.astype(self.cosines.dtype)) for p in (waves.real, -waves.imag))
        return eqx.tree_at(lambda r: (r.cosines, r.sines), self, parts)

    def integral(
        self, start: Time, length: Time, decays: Float[Array, " decays"]
    ) -> Float[Array, " decays"]:
        """The integral of `rhythm(start + s) exp(−decay s)` over s from 0 to the length."""
        xp = namespace(self, start, length, decays)
        waves = self._waves(start)
        waves = xp.concatenate([xp.ones((*waves.shape[:-1], 1)), waves], axis=-1)
        turns = 2j * np.pi * np.arange(waves.shape[-1]) / self.period
        z = (turns - decays[:, None]) * xp.asarray(length)[..., None]
        small = xp.abs(z) < 0.01
        far = xp.where(small, 1, z)
        series = 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5)))
        return length * xp.sum(waves * xp.where(small, series, xp.expm1(far) / far), axis=-1).real

    def peak(self) -> float:
        """A factor that the rhythm stays under."""
        return 1.01 * float(np.max(self._cycle()))  # pyright: ignore

    def _angles(self, t: Time | PerEvent) -> Float[Array, "*times harmonics"]:
        # A Python float keeps the digits that JAX's precision would drop.
        rounded = t if isinstance(t, jax.Array | np.ndarray) else float(self.period.dtype.type(t))
        phase = (rounded % self.period + (t - rounded)) / self.period
        return phase[..., None] * (2 * np.pi * np.arange(1, len(self.cosines) + 1))

    def _waves(self, t: Time) -> Complex[Array, " harmonics"]:
        """Each harmonic's complex amplitude at time t."""
        return (self.cosines - 1j * self.sines) * namespace(self, t).exp(1j * self._angles(t))

    def _cycle(self) -> Float[np.ndarray, " times"] | None:
        """The factor at 32 times to the shortest wave, or None where it is hidden."""
        cosines, sines = concrete(self.cosines), concrete(self.sines)
        if cosines is None or sines is None:
            return None
        waves = np.r_[1, (cosines - 1j * sines) / 2]
        return np.fft.irfft(waves, 32 * len(waves), norm="forward")


class Drift(BaseRate):
    """A base rate `η_i(t) = rhythm(t) (lasting_i + Σ_m transient_mi exp(−t / τ_m))`.

    Give it to `Hawkes` as `base`. A control does not move it, and the branching ratio does not
    count it.

    Args:
        lasting: The level that remains: a number, or one for each user.
        transient: For each time scale, a number or one for each user. A negative one makes the
            rate rise.
        timescales: τ_m.
        rhythm: A `Rhythm` that all users share.
    """

    lasting: Float[Array, " #users"]
    transient: Float[Array, "timescales *users"]
    timescales: Float[Array, " timescales"]
    rhythm: Rhythm | None
    runs_on_host: ClassVar[bool] = True

    def __init__(
        self,
        lasting: Numbers,
        transient: Numbers | None = None,
        timescales: Numbers | None = None,
        rhythm: Rhythm | None = None,
    ) -> None:
        self.lasting = as_per_user("lasting", lasting, None, "not negative")
        self.transient = as_array("transient", [] if transient is None else transient)
        self.timescales = as_array(
            "timescales", [] if timescales is None else timescales, "positive"
        )
        self.rhythm = rhythm
        rows, users = (
            self.transient.shape[:1],
            {self.transient.shape[1:], self.lasting.shape} - {()},
        )
        if not rows or rows != self.timescales.shape or len(users) > 1 or self.transient.ndim > 2:
            raise InputError(
                f"lasting has shape {self.lasting.shape}, transient {self.transient.shape} and "
                f"timescales {self.timescales.shape}. Give a list of time scales, and for each one "
                "transient or a row with one for each user."
            )
        if not isinstance(rhythm, Rhythm | None):
            raise InputError(f"rhythm must be a Rhythm, not {rhythm!r:.60}.")
        self._check_sign()

    def __call__(self, t: Time) -> Rates:
        level = self._combined(1.0, fade(1 / self.timescales, t))
        return level if self.rhythm is None else level * self.rhythm(t)

    def at_events(self, authors: Authors, start: float, ages: PerEvent) -> PerEvent:
        later = self.shifted(start)
        level = of_authors(later.lasting, authors)
        for row, timescale in zip(later.transient, later.timescales, strict=True):
            level = level + of_authors(row, authors) * fade(1 / timescale, ages)
        return level if later.rhythm is None else level * later.rhythm(ages)

    def integral(self, start: Time, length: Time, panels: int = 1) -> Rates:
        parts = self._exposures(start, length)
        return self._combined(parts[0], parts[1:])

    def between(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times-1 #users"]:
        hosted: Any = to_host(self)
        parts = hosted._exposures(times[:-1, None], np.diff(times)[:, None])
        levels = np.broadcast_arrays(hosted.lasting, *hosted.transient)
        return np.maximum(parts @ np.reshape(levels, (len(levels), -1)), 0)

    def ceiling(self, horizon: float) -> Float[np.ndarray, " #users"]:
        first = np.asarray(self.transient, np.float64)
        last = (first.T * fade(1 / np.asarray(self.timescales), horizon)).T
        level = np.asarray(self.lasting) + np.maximum(first, last).sum(axis=0)
        return np.maximum(level, 0) * (1 if self.rhythm is None else self.rhythm.peak())

    def guarded(self) -> tuple["Drift", Bool[Array, " #users"]]:
        never = (self.lasting == 0) & (self.transient == 0).all(axis=0)
        parts = (
            guard("base", self.lasting, never),
            guard("base", self.transient, never.any() if self.transient.ndim == 1 else never),
        )
        return eqx.tree_at(lambda drift: (drift.lasting, drift.transient), self, parts), never

    def scaled(self, factors: Float[Array, " users"]) -> "Drift":
        rows = self.transient if self.transient.ndim == 2 else self.transient[:, None]
        parts = factors * self.lasting, factors * rows
        return eqx.tree_at(lambda drift: (drift.lasting, drift.transient), self, parts)

    def change_rate(self) -> float:
        """The rhythm's angular frequency, without sampling every user's rate."""
        rhythm = jax.tree.map(concrete, self.rhythm)
        if rhythm is None or len(jax.tree.leaves(rhythm)) < len(jax.tree.leaves(self.rhythm)):
            return 0.0
        factors = rhythm(np.linspace(0, rhythm.period, 4099))
        return angular_frequency(factors[:, None], float(rhythm.period))

    def shifted(self, origin: float) -> "Drift":
        """The same rate, on a clock whose time 0 is this one's `origin`."""
        transient = (self.transient.T * fade(1 / self.timescales, origin)).T
        moved = eqx.tree_at(lambda drift: drift.transient, self, transient)
        if self.rhythm is None:
            return moved
        return eqx.tree_at(lambda drift: drift.rhythm, moved, self.rhythm.shifted(origin))

    def _exposures(self, start: Any, length: Any) -> Float[Array, "*intervals timescales+1"]:
        """The integral of the lasting level, and of each transient, for a height of 1."""
        decays = namespace(self).append(0, 1 / self.timescales)
        with on_host():
            rhythm = self.rhythm or Rhythm(1.0, [])
        return fade(decays, start) * rhythm.integral(start, length, decays)

    def _combined(self, lasting: Time, transients: Float[Array, " timescales"]) -> Rates:
        """The sum of the levels with these weights. Rounding may not take it below 0."""
        if (xp := namespace(self, transients)) is np:
            return xp.maximum(lasting * self.lasting + transients @ self.transient, 0)
        total = lasting * self.lasting + jnp.sum(self.transient.T * transients, axis=-1)
        return jnp.where(total < 0, 0, total)

    def _check_sign(self) -> None:
        lasting, transient, timescales = map(
            concrete, (self.lasting, self.transient, self.timescales)
        )
        if lasting is None or transient is None or timescales is None or not (transient < 0).any():
            return
        for t in np.r_[0, np.outer(timescales, 2.0 ** np.arange(-3, 5)).ravel()]:
            kept = fade(1 / timescales, t)
            if (lasting + kept @ transient < -_ROUNDING * (kept @ np.abs(transient))).any():
                raise InputError(
                    f"The base rate is negative at time {t:.3g}. Raise lasting, or give less "
                    "negative transients."
                )


def without_rhythm(tree: Tree) -> Tree:
    """A model or a problem with each `Rhythm` in it replaced by its mean, which is 1."""
    return jax.tree.map(lambda part: None if _is_rhythm(part) else part, tree, is_leaf=_is_rhythm)


def has_rhythm(tree: object) -> bool:
    """Whether a model or a problem holds a `Rhythm`."""
    return any(map(_is_rhythm, jax.tree.leaves(tree, is_leaf=_is_rhythm)))


def _is_rhythm(part: object) -> bool:
    return isinstance(part, Rhythm)
