"""Forward selection of the opinion model's parts, by the error on the last fifth of the posts."""

from typing import Literal, NamedTuple

import numpy as np

from jsdectrl.learning.history import History
from jsdectrl.learning.opinion.averages import Addressed, Smoothing
from jsdectrl.learning.opinion.evidence import Hyperparameters
from jsdectrl.learning.opinion.filter import Filtered
from jsdectrl.learning.opinion.hyperparameters import Search
from jsdectrl.learning.opinion.population import Found, Population
from jsdectrl.learning.summary import PartScore
from jsdectrl.numerics.chains import Series

Part = Literal["addressees", "sitting", "own_decay"]

_FEWEST_HELD_OUT = 10
# A part has to lower the held-out squared errors by this many standard errors (one-sided 5%).
_SIGNIFICANT = 1.645
# The gain in log-posterior that two needless parameters reach in under 1 log in 400.
_EVIDENT = 6.0
# Two scales whose decays are within this factor cannot be told apart.
_SEPARATION = 3.0
# Tolerances of `Search`: for a candidate, and before the last Newton step.
_ROUGH, _FINE = 0.3, 0.05
# A part must gain far more on a long log, so a candidate may fall this far short for each post.
_SHORTFALL = 5e-5


class Candidate(NamedTuple):
    """A model fitted to the early posts, with its filter of all posts."""

    search: Search
    addressed: Addressed | None
    filtered: Filtered


class Selection:
    """Tries each part in turn, and keeps those that predict better.

    - "addressees": a post is shifted by what its addressee has received.
    - "sitting": posts in quick succession share an effect that does not last.
    - "own_decay": ω₂ is that of the authors' own posts, with the influence left out. Quick
      reactions to others can otherwise pass for opinions that do not last.

    Attributes:
        parts: Each part's score.
        addressed: The addressees with their effect, if that was kept.
    """

    def __init__(
        self, population: Population, decay: float | None, addressed: Addressed | None
    ) -> None:
        self._population, self._decay = population, decay
        self._early = population.early(population.sample)
        self._rough = max(_ROUGH, (_SHORTFALL * len(self._early.times)) ** 0.5)
        self._later = population.marked.ticks > population.cut
        self.parts: dict[str, PartScore] = {
            part: {"kept": False, "gain": None} for part in ("addressees", "sitting", "own_decay")
        }
        self.addressed: Addressed | None = None
        self._start: Hyperparameters | None = None
        if self._later.sum() >= _FEWEST_HELD_OUT:
            best = self._candidate(decay, None, None)
            if addressed is not None and (addressed.addressees[self._early.order] >= 0).any():
                best = self._try_addressees(best, addressed)
            if not self._early.first.all():
                best = self._try_scales(best)
            self.addressed, self._start = best.addressed, best.search.hyper

    def fit(self) -> Found:
        """The chosen model."""
        population, start, decay, own = self._population, self._start, self._decay, None
        if start is not None and population.guesses_sent:
            population.estimate_sent(start, self.addressed)
        if start is not None and self.addressed is not None:
            filtered = population.filtered(population.marked, start, self.addressed, learning=True)
            self.addressed = self._with_effect(filtered, self.addressed, np.ones_like(self._later))
        if self.parts["own_decay"]["kept"]:
            own = self._own_posts(population.sample, start, _FINE).estimate
            decay = own.hyper.decay
        design = population.design(population.sample)
        search = population.search(design, decay, start, tolerance=_FINE)
        estimate = search.estimate
        if own is not None:
            estimate = own._replace(converged=own.converged and estimate.converged)
        return Found(estimate, search.estimate, population.regression(search))

    def _try_addressees(self, best: Candidate, addressed: Addressed) -> Candidate:
        addressed = self._with_effect(best.filtered, addressed, ~self._later)
        richer = self._candidate(self._decay, best.search.hyper, addressed)
        if self._keeps("addressees", best, richer):
            return richer
        self._population.effects[:] = 0
        return best

    def _try_scales(self, best: Candidate) -> Candidate:
        own = self._own_posts(self._early, None, _ROUGH)
        richer = self._candidate(self._decay, own.hyper, best.addressed)
        hyper = richer.search.hyper
        apart = hyper.sitting_decay > _SEPARATION * hyper.decay
        # Sittings change ω₂ many times over and the next post little, so held-out errors miss them.
        evident = richer.search.log_posterior - best.search.log_posterior > _EVIDENT
        if self._keeps("sitting", best, richer, allowed=apart, evident=evident):
            best = richer
        else:
            own = self._own_posts(self._early, best.search.hyper, _ROUGH)
        if own.decay_bound or best.search.hyper.decay < _SEPARATION * own.hyper.decay:
            return best
        slower = self._candidate(own.hyper.decay, own.hyper, best.addressed)
        # A decay at its bound is no estimate, so any other is better.
        forced = best.search.decay_bound is not None
        return slower if self._keeps("own_decay", best, slower, forced=forced) else best

    def _own_posts(self, posts: History, start: Hyperparameters | None, tolerance: float) -> Search:
        """A search without the influence. With no start, it has sittings."""
        design, sitting = self._population.design(posts, influence=False), start is None
        search = self._population.search
        return search(design, self._decay, start, sitting=sitting, tolerance=tolerance)

    def _candidate(
        self, decay: float | None, start: Hyperparameters | None, addressed: Addressed | None
    ) -> Candidate:
        population = self._population
        search = population.search(
            population.design(self._early), decay, start, tolerance=self._rough
        )
        early = population.early(population.marked)
        filtered = population.filtered(early, search.hyper, addressed, learning=True)
        return Candidate(search, addressed, filtered)

    def _with_effect(self, filtered: Filtered, addressed: Addressed, on: np.ndarray) -> Addressed:
        """One step of backfitting: the effect that best explains what the filter leaves."""
        marked = filtered.marked
        average, beyond = addressed.average(marked), marked.marks - filtered.predicted
        effect: Smoothing = average.best_smoothing(beyond, on)
        self._population.effects[marked.order] = average(beyond, effect)
        return addressed._replace(effect=effect)

    def _keeps(
        self,
        part: Part,
        without: Candidate,
        richer: Candidate,
        *,
        allowed: bool = True,
        evident: bool = False,
        forced: bool = False,
    ) -> bool:
        """Score a part by a paired test of squared errors (Diebold and Mariano, 1995).

        One that is `evident` in the fitted posts need only not be clearly worse.
        """
        before, after = (self._squared_errors(model.filtered) for model in (without, richer))
        saved = before - after
        needed = -_SIGNIFICANT if evident else _SIGNIFICANT
        better = saved.mean() > needed * saved.std() / len(saved) ** 0.5 + 1e-12
        kept = bool(forced or (allowed and better))
        gain = np.log((before.mean() + 1e-12) / (after.mean() + 1e-12)) / 2
        self.parts[part] = {"kept": kept, "gain": float(gain)}
        return kept

    def _squared_errors(self, filtered: Filtered) -> Series:
        return (filtered.marked.marks - filtered.predicted - filtered.effects)[self._later] ** 2
