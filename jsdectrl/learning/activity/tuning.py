"""Choose what all users share: the decay, the shrinkage and the population's excitation."""

from dataclasses import replace

import numpy as np

from jsdectrl.learning.activity.exposure import Encounters, Parameters
from jsdectrl.learning.activity.posterior import (
    Estimate,
    Shrinkage,
    fit_pooled,
    loose_strength,
    maximize,
    overfit,
)
from jsdectrl.learning.ascent import climb, vertex
from jsdectrl.model.events import Events
from jsdectrl.progress import Progress

ROUGH, FINE = 1e-6, 1e-9
_STRENGTHS = tuple(4.0**power for power in range(-3, 6))
_CHOICES = {
    "base": _STRENGTHS,
    "others": _STRENGTHS,
    "own": _STRENGTHS,
    "trust": tuple(4.0**power for power in range(-6, 1)),
    "crowding": (0.0, 0.5, 1.0),
}
# In held-out log-likelihood. A prior's mean moves the branching ratio, so it takes clear evidence.
_WORTH_A_MOVE = {"base": 0.25, "others": 0.25, "own": 0.25, "trust": 3.0, "crowding": 3.0}
_FEW_POSTS = 20


class Fitter:
    """Fits one block of receivers again and again, each time starting from the last answer."""

    def __init__(self, encounters: Encounters, decay: float) -> None:
        self.encounters, self.decay, self.exposure = encounters, decay, encounters.at(decay)
        self._pooled: dict[tuple[float, float], Estimate] = {}
        self._pooled_start: Parameters | None = None
        self._start: Parameters | None = None

    def move_to(self, decay: float) -> None:
        """Go on at another decay."""
        if decay != self.decay:
            self.decay, self.exposure, self._pooled = decay, self.encounters.at(decay), {}

    def pooled(self, shrinkage: Shrinkage) -> Estimate:
        """The pooled model, whose last two parameters are the factors on the shapes."""
        if (key := (shrinkage.crowding, shrinkage.base)) not in self._pooled:
            shapes = shrinkage.shapes(self.encounters)
            found = fit_pooled(self.exposure, shapes, shrinkage.base, self._pooled_start, FINE)
            self._pooled[key], self._pooled_start = found, found.parameters
        return self._pooled[key]

    def full(self, shrinkage: Shrinkage, precision: float) -> Estimate:
        """The model with a parameter for each edge."""
        base, factors = np.split(self.pooled(shrinkage).parameters, [-2])
        means = shrinkage.means(self.encounters, factors)
        start = np.r_[base, means]
        if self._start is not None:
            # On a logarithmic scale, a parameter that has sunk toward 0 would not rise again.
            start = np.maximum(self._start, 1e-3 * start)
        strengths = shrinkage.strengths(self.encounters.own)
        found = maximize(self.exposure, shrinkage.base, strengths, means, start, precision)
        self._start = found.parameters
        return found


def decay_bounds(events: Events) -> tuple[float, float]:
    """The decays that the events can show: from the window's length to their shortest gaps."""
    length, gaps = events.horizon - events.start, np.diff(events.times)
    shortest = np.quantile(gaps[gaps > 0], 0.001) if gaps.any() else length
    return 1 / length, max(1 / float(shortest), 4.5 / length)


def scan_decay(
    encounters: Encounters, bounds: tuple[float, float], progress: Progress
) -> tuple[float, float]:
    """The best decay for the pooled model, and how far its likelihood varies over all decays."""
    grid = np.arange(np.log(bounds[0]), np.log(bounds[1]), np.log(4))
    shapes, values = Shrinkage().shapes(encounters), {}
    for done, log_decay in enumerate(grid.tolist()):
        progress("scanning decays", done, len(grid))
        values[log_decay] = fit_pooled(
            encounters.at(np.exp(log_decay)), shapes, 1.0, None, ROUGH
        ).value
    return float(np.exp(vertex(values)[0])), float(np.ptp(list(values.values())))


def refine_decay(
    fitter: Fitter, shrinkage: Shrinkage, bounds: tuple[float, float], progress: Progress
) -> None:
    """Move to the nearest decay of highest marginal likelihood.

    Where much of what single edges gain is noise, the correction for it is too rough to steer by,
    and the pooled model decides.
    """
    loose = replace(shrinkage, base=loose_strength(fitter.exposure, shrinkage.base))

    def penalised_and_overfit(precision: float) -> tuple[float, float]:
        parameters, value, _ = fitter.full(loose, precision)
        return value, overfit(fitter.encounters, fitter.exposure, fitter.decay, loose, parameters)

    value, noise = penalised_and_overfit(ROUGH)
    edges_are_clear = value - fitter.pooled(shrinkage).value > 2 * noise - 5

    def evidence(log_decay: float) -> float:
        progress("estimating the decay", 0, 0)
        fitter.move_to(float(np.exp(log_decay)))
        if not edges_are_clear:
            return fitter.pooled(shrinkage).value
        value, noise = penalised_and_overfit(FINE)
        return value - noise

    lowest, highest = np.log(bounds).tolist()
    start = float(np.clip(np.log(fitter.decay), lowest, highest))
    tolerance = min(1e-7 * len(fitter.encounters.edges) ** 2, 0.02)
    fitter.move_to(float(np.exp(climb(evidence, start, (lowest, highest), tolerance))))


def calibrate(fitter: Fitter, shrinkage: Shrinkage) -> Shrinkage:
    """Scale the edges' prior mean until they cause about as many posts as in a pooled model.

    A weak prior lets noise raise an edge further than it can lower one. In this pooled model busy
    users respond more, as equal responses would let the quiet ones decide and understate the total.
    """
    encounters, others = fitter.encounters, ~fitter.encounters.own
    receivers = len(encounters.receivers)
    costs = fitter.exposure.costs[receivers:] * others
    posts = np.bincount(encounters.owners, minlength=receivers)[encounters.rows] + _FEW_POSTS
    shapes = np.array([encounters.own, others * posts / posts.mean()])
    expected = (
        fit_pooled(fitter.exposure, shapes, shrinkage.base, None, FINE).parameters[-2:]
        @ shapes
        @ costs
    )
    found = fitter.full(shrinkage, ROUGH).parameters[receivers:] @ costs
    return replace(shrinkage, trust=float(np.clip(expected / found, 0.5, 1.25)) if found else 1.0)


def choose_shrinkage(
    early: Encounters, whole: Encounters, decay: float, picked: bool, progress: Progress
) -> Shrinkage:
    """Fit the early events, and keep each change that predicts the later ones better."""
    fitter, everything = Fitter(early, decay), whole.at(decay)

    def score(shrinkage: Shrinkage) -> float:
        parameters = fitter.full(shrinkage, ROUGH).parameters
        return everything.log_likelihood(parameters) - fitter.exposure.log_likelihood(parameters)

    degrees = np.bincount(early.rows) - 1
    linked = bool(degrees.any())
    matters = {"trust": linked and picked, "crowding": np.ptp(degrees) > 0, "others": linked}
    best = Shrinkage()
    highest = score(best)
    # The strengths get a second turn, in case their means have moved.
    turns = *_CHOICES, "others", "own"
    for done, name in enumerate(turns):
        progress("choosing the shrinkage", done, len(turns))
        unmoved = done >= len(_CHOICES) and (best.trust, best.crowding) == (1, 0)
        if unmoved or not matters.get(name, True):
            continue
        choices = _CHOICES[name]
        place = choices.index(getattr(best, name))
        for side in choices[place + 1 :], choices[:place][::-1]:
            for choice in side:
                candidate = replace(best, **{name: choice})
                if (value := score(candidate)) < highest + _WORTH_A_MOVE[name]:
                    break
                best, highest = candidate, value
            if getattr(best, name) != choices[place]:
                break
    return best
