"""Choose what all users share: the decay, the shrinkage and the population's excitation."""

from dataclasses import replace

import numpy as np

from jsdectrl.learning.ascent import climb, vertex
from jsdectrl.learning.exposure import Encounters, Exposure, Parameters
from jsdectrl.learning.posterior import Estimate, Shrinkage, fit_pooled, maximize, overfit
from jsdectrl.model.events import Events
from jsdectrl.progress import Progress

ROUGH, FINE = 1e-6, 1e-9
_STRENGTHS = tuple(4.0**power for power in range(-3, 6))
_CHOICES = {
    "base": _STRENGTHS,
    "trust": tuple(4.0**power for power in range(-6, 1)),
    "crowding": (0.0, 0.5, 1.0),
    "others": _STRENGTHS,
    "own": _STRENGTHS,
}
_WORTH_A_MOVE = 0.25


class Fitter:
    """Fits one block of receivers again and again, each time starting from the last answer."""

    def __init__(self, encounters: Encounters) -> None:
        self.encounters = encounters
        self._pooled: Parameters | None = None
        self._last: Parameters | None = None

    def factors(self) -> np.ndarray:
        """The population's factors on the two shapes, as last fitted."""
        assert self._pooled is not None
        return self._pooled[-2:]

    def __call__(self, exposure: Exposure, shrinkage: Shrinkage, precision: float) -> Estimate:
        shapes = shrinkage.shapes(self.encounters)
        self._pooled = fit_pooled(exposure, shapes, shrinkage.base, self._pooled, FINE).parameters
        means = self.factors() * [1, shrinkage.trust] @ shapes
        start = np.r_[self._pooled[:-2], means] if self._last is None else self._last
        strengths = shrinkage.strengths(self.encounters.own)
        found = maximize(exposure, shrinkage.base, strengths, means, start, precision)
        # On a logarithmic scale, a parameter that has sunk toward 0 would not rise again.
        self._last = np.maximum(found.parameters, 1e-3 * np.r_[self._pooled[:-2], means])
        return found


def decay_bounds(events: Events) -> tuple[float, float]:
    """The decays that the events can show: from the window's length to their shortest gaps."""
    length, gaps = events.horizon - events.start, np.diff(events.times)
    shortest = np.quantile(gaps[gaps > 0], 0.001) if gaps.any() else length
    return 1 / length, max(1 / float(shortest), 4 / length)


def scan_decay(
    encounters: Encounters, bounds: tuple[float, float], progress: Progress
) -> tuple[float, float]:
    """The best decay for the pooled model, and how far its likelihood varies over all decays."""
    grid = np.arange(*np.log(bounds), np.log(4))
    shrinkage, values = Shrinkage(), {}
    shapes = shrinkage.shapes(encounters)
    for done, log_decay in enumerate(grid.tolist()):
        progress("scanning decays", done, len(grid))
        exposure = encounters.at(np.exp(log_decay))
        values[log_decay] = fit_pooled(exposure, shapes, shrinkage.base, None, ROUGH).value
    return float(np.exp(vertex(values)[0])), float(np.ptp(list(values.values())))


def refine_decay(
    fitter: Fitter,
    shrinkage: Shrinkage,
    decay: float,
    bounds: tuple[float, float],
    progress: Progress,
) -> float:
    """The nearest decay at which the marginal likelihood of the full model is highest."""
    encounters = fitter.encounters

    def evidence(log_decay: float) -> float:
        progress("estimating the decay", 0, 0)
        decay = float(np.exp(log_decay))
        exposure = encounters.at(decay)
        found = fitter(exposure, shrinkage, FINE)
        return found.value - overfit(encounters, exposure, decay, shrinkage, found.parameters)

    lowest, highest = np.log(bounds).tolist()
    start = float(np.clip(np.log(decay), lowest, highest))
    tolerance = 1e-7 * len(encounters.edges) ** 1.5
    return float(np.exp(climb(evidence, start, (lowest, highest), min(tolerance, 0.02))))


def choose_shrinkage(
    early: Encounters, whole: Encounters, decay: float, picked: bool, progress: Progress
) -> Shrinkage:
    """Fit the early events, and keep each change that predicts the later ones better."""
    fitter, seen, everything = Fitter(early), early.at(decay), whole.at(decay)

    def score(shrinkage: Shrinkage) -> float:
        parameters = fitter(seen, shrinkage, ROUGH).parameters
        return everything.log_likelihood(parameters) - seen.log_likelihood(parameters)

    degrees = np.bincount(early.rows) - 1
    linked = bool(degrees.any())
    matters = {"trust": linked and picked, "crowding": np.ptp(degrees) > 0, "others": linked}
    best = Shrinkage()
    highest = score(best)
    for done, (name, choices) in enumerate(_CHOICES.items()):
        progress("choosing the shrinkage", done, len(_CHOICES))
        if not matters.get(name, True):
            continue
        place = choices.index(getattr(best, name))
        for side in choices[place + 1 :], choices[:place][::-1]:
            for choice in side:
                candidate = replace(best, **{name: choice})
                if (value := score(candidate)) < highest + _WORTH_A_MOVE:
                    break
                best, highest = candidate, value
            if getattr(best, name) != choices[place]:
                break
    return best
