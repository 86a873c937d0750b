"""The daily and weekly rhythm of the base rate: find its period, fit its shape, and evaluate it."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from numpy.typing import ArrayLike

from jsdectrl.learning.activity.auto.intensity.posts import DAY, PerGap, Posts
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.drift import Rhythm
from jsdectrl.model.log import Clock

PerBin = Float[np.ndarray, " bins"]

_KNOTS, _BINS_A_DAY, _LEAST_FACTOR = 10_080, 48, 0.005
# A day in days, hours, minutes, seconds and milliseconds.
_USUAL_DAYS = np.array([1, 24, 1440, DAY, 1000 * DAY])


class RhythmTable:
    """A rhythm in float64, read from a table with about one knot a minute."""

    def __init__(self, rhythm: Rhythm | None) -> None:
        self.period = None if rhythm is None else float(rhythm.period)
        if rhythm is not None:
            waves = np.r_[1, (np.asarray(rhythm.cosines) - 1j * np.asarray(rhythm.sines)) / 2]
            values = np.fft.irfft(waves.astype(complex), _KNOTS, norm="forward")
            self._values = np.maximum(np.r_[values, values[:2]], 1e-6)
            self._areas = np.r_[0, np.cumsum(self._values[1:] + self._values[:-1]) / 2]

    def factor(self, times: ArrayLike) -> PerGap:
        """The factor at these times."""
        if self.period is None:
            return np.broadcast_to(1.0, np.shape(times))
        _, knot, part = _located(times, self.period, _KNOTS)
        return self._values[knot] * (1 - part) + self._values[knot + 1] * part

    def integral(self, times: ArrayLike) -> PerGap:
        """The factor's integral from time 0."""
        if self.period is None:
            return np.asarray(times, np.float64)
        turns, knot, part = _located(times, self.period, _KNOTS)
        mean = self._values[knot] * (1 - part / 2) + self._values[knot + 1] * part / 2
        return (
            (turns * self._areas[_KNOTS] + self._areas[knot] + part * mean) * self.period / _KNOTS
        )


def find_day(events: Events, clock: Clock, separate: bool = False) -> float | None:
    """A day in model time or, if the unit is unknown, the periodogram's clearest period."""
    if clock.seconds and (clock.dated or not separate):
        return DAY / clock.seconds
    times, length = events.times, events.horizon - events.start
    if separate or len(times) < 200:
        return None
    bins = int(min(2**17, len(times)))
    counts = np.histogram(times, bins, (events.start, events.horizon))[0]
    power = np.abs(np.fft.rfft(counts - counts.mean(), 8 * bins)) ** 2
    # Bursts and drift raise whole bands of the spectrum. A rhythm stands out of its neighbours.
    background = scipy.ndimage.median_filter(power[::8], 31, mode="mirror")
    background = np.repeat(background, 8)[: len(power)]
    clear = power > background / np.log(2) * (np.log(bins) + 6)
    clear[: 8 * 6] = False
    if not clear.any():
        return None
    cycles = np.argmax(power * clear) / 8
    for days in 1, 7, 1 / 2:
        if (near := np.abs(length / (days * _USUAL_DAYS) - cycles) < 0.5).any():
            return float(_USUAL_DAYS[near][0])
    return float(length / cycles)


class Phases(NamedTuple):
    """Where in the cycle each instant lies, on equal bins."""

    period: float
    days: int
    turns: PerGap
    bins: np.ndarray
    parts: PerGap

    @classmethod
    def of(cls, posts: Posts, day: float) -> "Phases | None":
        """The week if it was seen three times, or else the day if that was."""
        length = np.diff(posts.windows).sum()
        days = 7 if length >= 21 * day else 1
        period = float(np.float32(days * day))
        located = _located(posts.instants, period, days * _BINS_A_DAY)
        return cls(period, days, *located) if length >= 3 * day else None

    def exposure(self, levels: PerGap) -> PerBin:
        """The integral in each bin of a rate that is level within each gap."""
        size, steps = self.days * _BINS_A_DAY, levels - np.r_[levels[1:], 0]
        steps[0] = -levels[1]
        passed = steps.sum() - np.cumsum(np.bincount(self.bins, steps, size))
        inside = steps @ self.turns + passed + np.bincount(self.bins, steps * self.parts, size)
        return np.maximum(inside, 0) * self.period / size

    def smoothed(
        self, counts: Float[np.ndarray, "2 bins"], exposures: Float[np.ndarray, "2 bins"]
    ) -> tuple[Rhythm | None, int]:
        """The Poisson regression on the harmonics that best predict each of two folds from the
        other, and its number of parameters."""
        best, highest = np.zeros(0, int), -np.inf
        for harmonics in self._choices():
            score = 0.0
            for fitted, scored in (0, 1), (1, 0):
                shape = _log_linear(counts[fitted], exposures[fitted], harmonics)
                shape *= counts[scored].sum() / max(shape @ exposures[scored], 1e-300)
                score += counts[scored] @ np.log(np.maximum(shape, 1e-300))
            if score > highest + 1:
                best, highest = harmonics, score
        if not len(best):
            return None, 0
        shape = _log_linear(counts.sum(axis=0), exposures.sum(axis=0), best)
        shape = np.maximum(shape / shape.mean(), _LEAST_FACTOR)
        harmonics = 2 * int(best.max()) + 4 * self.days
        return Rhythm.from_values(self.period, shape, harmonics), 2 * len(best)

    def _choices(self) -> list[np.ndarray]:
        daily = [self.days * np.arange(1, most + 1) for most in (0, 1, 2, 4, 8)]
        if self.days == 1:
            return daily
        weekly = [np.union1d(harmonics, [1, 2, 3]) for harmonics in daily]
        return [*daily, *weekly, *(np.union1d(daily[-1], np.arange(1, n)) for n in (11, 25))]


def _located(times: ArrayLike, period: float, bins: int) -> tuple[PerGap, np.ndarray, PerGap]:
    """For each time the whole cycles before it, its bin, and how far into the bin it lies."""
    turns, rest = np.divmod(times, period)
    places = rest * (bins / period)
    whole = np.minimum(places.astype(int), bins - 1)
    return turns, whole, places - whole


def _log_linear(counts: PerBin, exposures: PerBin, harmonics: np.ndarray) -> PerBin:
    """The rate in each bin, by Newton's method, under a weak prior that favours a smooth one."""
    angles = 2 * np.pi * np.outer(np.arange(len(counts)) + 0.5, harmonics) / len(counts)
    basis = np.c_[np.ones(len(counts)), np.cos(angles), np.sin(angles)]
    prior = np.r_[1e-6, np.ones(2 * len(harmonics))]
    scale = max(counts.sum(), 1e-9) / max(exposures.sum(), 1e-300)
    logs = np.zeros(len(prior))
    for _ in range(50):
        expected = scale * exposures * np.exp(basis @ logs)
        curvature = (basis.T * expected) @ basis + np.diag(prior)
        step = np.linalg.solve(curvature, (counts - expected) @ basis - prior * logs)
        largest = np.abs(basis @ step).max()
        logs += step / max(largest, 1)
        if largest < 1e-3:
            break
    return np.exp(basis @ logs)
