"""Choose what all users share: the decay, the shrinkage and the population's excitation."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from jsdectrl.learning.activity.design import EdgePairs, Parameters
from jsdectrl.learning.activity.posterior import (
    Estimate,
    Shrinkage,
    fit_pooled,
    loose_strength,
    maximize,
    occam_penalty,
)
from jsdectrl.learning.optimizers import parabola_top, scalar_maximum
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


class BlockFitter:
    """Fits one block of receivers again and again, each time starting from the last answer."""

    def __init__(self, pairs: EdgePairs, decay: float) -> None:
        self.pairs, self.decay, self.design = pairs, decay, pairs.at(decay)
        self._pooled: dict[tuple[float, float], Estimate] = {}
        self._pooled_start: Parameters | None = None
        self._start: Parameters | None = None

    def move_to(self, decay: float) -> None:
        """Go on at another decay."""
        if decay != self.decay:
            self.decay, self.design, self._pooled = decay, self.pairs.at(decay), {}

    def pooled(self, shrinkage: Shrinkage) -> Estimate:
        """The pooled model, whose last two parameters are the factors on the shapes."""
        if (key := (shrinkage.crowding, shrinkage.base)) not in self._pooled:
            shapes = shrinkage.shapes(self.pairs)
            found = fit_pooled(self.design, shapes, shrinkage.base, self._pooled_start, FINE)
            self._pooled[key], self._pooled_start = found, found.parameters
        return self._pooled[key]

    def full(self, shrinkage: Shrinkage, precision: float) -> Estimate:
        """The model with a parameter for each edge."""
        base, factors = np.split(self.pooled(shrinkage).parameters, [-2])
        means = shrinkage.means(self.pairs, factors)
        start = np.r_[base, means]
        if self._start is not None:
            # On a logarithmic scale, a parameter that has sunk toward 0 would not rise again.
            start = np.maximum(self._start, 1e-3 * start)
        strengths = shrinkage.strengths(self.pairs.own)
        found = maximize(self.design, shrinkage.base, strengths, means, start, precision)
        self._start = found.parameters
        return found


def decay_bounds(events: Events, length: float) -> tuple[float, float]:
    """The decays that the events can show: from the window's length to their shortest gaps."""
    gaps = np.diff(events.times)
    shortest = np.quantile(gaps[gaps > 0], 0.001) if gaps.any() else length
    return 1 / length, max(1 / float(shortest), 4.5 / length)


def scan_decay(
    pairs: EdgePairs, bounds: tuple[float, float], progress: Progress
) -> tuple[float, float]:
    """The best decay for the pooled model, and how far its likelihood varies over all decays."""
    grid = np.arange(np.log(bounds[0]), np.log(bounds[1]), np.log(4))
    shapes, values = Shrinkage().shapes(pairs), {}
    for done, log_decay in enumerate(grid.tolist()):
        progress("scanning decays", done, len(grid))
        values[log_decay] = fit_pooled(pairs.at(np.exp(log_decay)), shapes, 1.0, None, ROUGH).value
    return float(np.exp(parabola_top(values)[0])), float(np.ptp(list(values.values())))


def refine_decay(
    fitter: BlockFitter, shrinkage: Shrinkage, bounds: tuple[float, float], progress: Progress
) -> None:
    """Move to the nearest decay of highest marginal likelihood.

    Where much of what single edges gain is noise, the correction for it is too rough to steer by,
    and the pooled model decides.
    """
    loose = replace(shrinkage, base=loose_strength(fitter.design, shrinkage.base))

    def value_and_penalty(precision: float) -> tuple[float, float]:
        parameters, value, _ = fitter.full(loose, precision)
        return value, occam_penalty(fitter.pairs, fitter.design, fitter.decay, loose, parameters)

    value, noise = value_and_penalty(ROUGH)
    edges_are_clear = value - fitter.pooled(shrinkage).value > 2 * noise - 5

    def evidence(log_decay: float) -> float:
        progress("estimating the decay", 0, 0)
        fitter.move_to(float(np.exp(log_decay)))
        if not edges_are_clear:
            return fitter.pooled(shrinkage).value
        value, noise = value_and_penalty(FINE)
        return value - noise

    lowest, highest = np.log(bounds).tolist()
    start = float(np.clip(np.log(fitter.decay), lowest, highest))
    tolerance = min(1e-7 * len(fitter.pairs.edges) ** 2, 0.02)
    fitter.move_to(float(np.exp(scalar_maximum(evidence, start, (lowest, highest), tolerance))))


def calibrate(fitter: BlockFitter, shrinkage: Shrinkage) -> Shrinkage:
    """Scale the edges' prior mean until they cause about as many posts as in a pooled model.

    A weak prior lets noise raise an edge further than it can lower one. In this pooled model busy
    users respond more, as equal responses would let the quiet ones decide and understate the total.
    """
    pairs, others = fitter.pairs, ~fitter.pairs.own
    receivers = len(pairs.receivers)
    compensators = fitter.design.compensators[receivers:] * others
    posts = np.bincount(pairs.owners, minlength=receivers)[pairs.rows] + _FEW_POSTS
    shapes = np.array([pairs.own, others * posts / posts.mean()])
    expected = (
        fit_pooled(fitter.design, shapes, shrinkage.base, None, FINE).parameters[-2:]
        @ shapes
        @ compensators
    )
    found = fitter.full(shrinkage, ROUGH).parameters[receivers:] @ compensators
    return replace(shrinkage, trust=float(np.clip(expected / found, 0.5, 1.25)) if found else 1.0)


def choose_shrinkage(
    early: EdgePairs, whole: EdgePairs, decay: float, picked: bool, progress: Progress
) -> Shrinkage:
    """Fit the early events, and keep each change that predicts the later ones better."""
    fitter, everything = BlockFitter(early, decay), whole.at(decay)

    def score(shrinkage: Shrinkage) -> float:
        parameters = fitter.full(shrinkage, ROUGH).parameters
        return everything.log_likelihood(parameters) - fitter.design.log_likelihood(parameters)

    degrees = np.bincount(early.rows) - 1
    linked = bool(degrees.any())
    matters = {"trust": linked and picked, "crowding": np.ptp(degrees) > 0, "others": linked}
    choices = {name: values for name, values in _CHOICES.items() if matters.get(name, True)}
    best, highest = coordinate_search(score, Shrinkage(), choices, progress)
    if (best.trust, best.crowding) == (1, 0):
        return best
    # The strengths get a second turn, as their means have moved.
    again = {name: choices[name] for name in ("others", "own") if name in choices}
    return coordinate_search(score, best, again, progress, highest)[0]


def coordinate_search(
    score: Callable[[Shrinkage], float],
    best: Shrinkage,
    choices: Mapping[str, tuple[float, ...]],
    progress: Progress,
    highest: float | None = None,
) -> tuple[Shrinkage, float]:
    """Move each setting in turn along its choices, for as long as the score clearly rises."""
    highest = score(best) if highest is None else highest
    for done, (name, values) in enumerate(choices.items()):
        progress("choosing the shrinkage", done, len(choices))
        place = values.index(getattr(best, name))
        for side in values[place + 1 :], values[:place][::-1]:
            for choice in side:
                candidate = replace(best, **{name: choice})
                if (value := score(candidate)) < highest + _WORTH_A_MOVE[name]:
                    break
                best, highest = candidate, value
            if getattr(best, name) != values[place]:
                break
    return best, highest
