"""The population's parameters by empirical Bayes: the maximum of the marginal likelihood."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jsdectrl.learning.history import History
from jsdectrl.learning.opinion.evidence import Design, Evidence, Hyperparameters, Weights
from jsdectrl.learning.optimizers import bounded_minimum
from jsdectrl.numerics.sampling import sample_density
from jsdectrl.progress import Progress

Point = Float[np.ndarray, " parameters"]
"""The logarithms of those `Hyperparameters` that the model has."""

# A wide normal prior on each logarithm settles whatever the posts leave open.
_PRIOR_WIDTH = 3.0
_FEWEST_DECAYS_IN_WINDOW = 0.1
# What is forgotten this many times between a user's posts is no lasting opinion.
_MOST_DECAYS_IN_GAP = 30.0
# A sitting is over well before a user's next post, on average.
_FEWEST_SITTINGS_IN_GAP = 3.0
_SLOPE_STEP, _CURVATURE_STEP = 1e-5, 1e-2
# For `Search.draws`: in posts × evaluations of the loss, and in evaluations.
_PROBING_WORK, _MOST_PROBES = 1.5e6, 1500
_FEW_USERS = 10
FINEST = 1e-3
"""The least tolerance of a `Search`."""
ROUGH_WEIGHTS = 0.03
"""In standard errors of all weights together: enough to score a model."""
_INFLUENCE_FACTORS = 1.0, 0.5, 2.0, 0.25, 0.01


class Estimate(NamedTuple):
    """The hyperparameters of greatest marginal likelihood."""

    hyper: Hyperparameters
    covariance: Float[np.ndarray, "parameters parameters"]
    """Of their logarithms."""
    converged: bool
    decay_bound: str | None
    """Which end of its range the decay met, if any."""


class Search:
    """Maximises the marginal likelihood, over the decay too unless it is given.

    The outer products of the users' scores give a first curvature (Berndt, Hall, Hall and Hausman,
    1974), which `bounded_minimum` corrects.

    Args:
        design: The posts.
        decay: ω₂, if it is known.
        sitting: Whether the model has sittings.
        start: Earlier values. Without them, the decays start from the best of a grid.
        progress: Called after each round.
        tolerance: Roughly how many standard errors from the maximum it may stop.
        known: The estimate of an earlier search, which is then not repeated.

    Attributes:
        hyper: The best values.
        log_posterior: Its value there, up to a constant.
    """

    def __init__(
        self,
        design: Design,
        decay: float | None,
        sitting: bool,
        start: Hyperparameters | None,
        progress: Progress,
        tolerance: float,
        known: Estimate | None = None,
    ) -> None:
        ranges = _ranges(design.marked, decay, sitting)
        if not design.has_edges:  # Only its prior speaks for κ, and so flat an axis is slow.
            _, centre, _, step = ranges["influence"]
            ranges["influence"] = centre, centre, centre, step
        self.design, self._names, self._progress, self._rounds = design, list(ranges), progress, 0
        self._lowest, self._centre, self._highest, unit = np.transpose(list(ranges.values()))
        self._weights: Weights = np.zeros(len(design.regressors.edges) + 2)
        self._last: Evidence | None = None
        if known is not None:
            self.estimate, self.hyper = known, known.hyper
            return
        # With few users their scores say little, and the number of posts stands in for them.
        users = np.count_nonzero(design.marked.counts)
        usual = (len(design.marked.gaps) + 10) / unit**2 * _FEW_USERS**2 / (users + _FEW_USERS) ** 2

        def at(point: Point) -> tuple[float, Callable[[], tuple[Point, np.ndarray]]]:
            parts = self._losses(point, max(tolerance / 20, FINEST))

            def derivatives() -> tuple[Point, np.ndarray]:
                scores = self._scores(point, parts)
                spread = scores[:, :-1] - scores[:, :-1].mean(axis=1, keepdims=True)
                return scores.sum(axis=1), spread @ spread.T + np.diag(usual + _PRIOR_WIDTH**-2)

            return float(parts.sum()), derivatives

        limits = self._lowest, self._highest
        self._point, loss, self._slope = bounded_minimum(
            at, self._first_point(start), limits, max(tolerance, 0.01) ** 2
        )
        self.hyper, self.log_posterior = self._at(self._point), -loss
        finer = partial(Search, design, decay, sitting, self.hyper, progress, FINEST)
        self._finer = finer if tolerance > FINEST else None

    @cached_property
    def estimate(self) -> Estimate:
        """The maximum with its Laplace approximation, which is no wider than the prior."""
        point, slope, lowest, highest = self._point, self._slope, self._lowest, self._highest
        inside = np.flatnonzero((point > lowest + 1e-6) & (point < highest - 1e-6))
        covariance, curvature = np.zeros((2, len(point), len(point)))
        block = np.ix_(inside, inside)
        for axis in inside:
            there = point + _CURVATURE_STEP * np.eye(len(point))[axis]
            moved = self._scores(there, self._losses(there, FINEST)).sum(axis=1)
            curvature[axis] = (moved - slope) / _CURVATURE_STEP
        values, vectors = np.linalg.eigh((curvature + curvature.T)[block] / 2)
        covariance[block] = vectors / np.maximum(values, _PRIOR_WIDTH**-2) @ vectors.T
        # One Newton step both measures what is left to gain and takes it.
        converged = bool(slope @ covariance @ slope < 0.1)
        if not converged and self._finer is not None:  # A flat direction hid what was left.
            return self._finer().estimate
        if converged:
            point = np.clip(point - covariance @ slope, lowest, highest)
        return Estimate(self._at(point), covariance, converged, self.decay_bound)

    def draws(self, rng: np.random.Generator, count: int) -> list[Hyperparameters]:
        """From the posterior. With few posts it is less normal, and cheaper to probe."""
        covariance = self.estimate.covariance.copy()
        at_bound = (covariance.diagonal() == 0) & (self._lowest < self._highest)
        covariance[at_bound, at_bound] = 1.0
        work = len(self.design.marked.gaps) + len(self.design.regressors.rows) / 4
        points = sample_density(
            lambda point: self._loss(point, 0.1),
            np.log(self.estimate.hyper[: len(self._names)]),
            covariance,
            (self._lowest, self._highest),
            count,
            int(min(_PROBING_WORK / work, _MOST_PROBES)),
            rng,
        )
        return list(map(self._at, points))

    @property
    def decay_bound(self) -> str | None:
        """Which end of its range the decay met, if any."""
        least, found, most = self._lowest[0], self._point[0], self._highest[0]
        if least == most or least + 1e-6 < found < most - 1e-6:
            return None
        return "slowest" if found < self._centre[0] else "fastest"

    def _first_point(self, start: Hyperparameters | None) -> Point:
        lowest, highest = self._lowest, self._highest
        if start is not None:
            return np.clip(np.log(start[: len(self._names)]), lowest, highest)
        gridded = [name.endswith("decay") for name in self._names]
        spacing = 1.5 * sum(gridded) ** 0.5
        axes = [
            np.linspace(low, high, int((high - low) / spacing) + 1) if grid else [middle]
            for low, middle, high, grid in zip(lowest, self._centre, highest, gridded, strict=True)
        ]
        # With the two decays swapped, the likelihood has a second maximum at a bound.
        points = [np.array(point) for point in product(*axes)]
        ordered = [point for point in points if np.all(np.diff(point[gridded]) > 0)]
        return min(ordered or points, key=lambda point: self._loss(point, 1.0))

    def _at(self, point: Point) -> Hyperparameters:
        return Hyperparameters(**dict(zip(self._names, np.exp(point).tolist(), strict=True)))

    def _penalty(self, point: Point) -> float:
        return float(np.sum((point - self._centre) ** 2) / (2 * _PRIOR_WIDTH**2))

    def _loss(self, point: Point, tolerance: float) -> float:
        return float(self._losses(point, tolerance).sum())

    def _losses(self, point: Point, tolerance: float | None) -> np.ndarray:
        """The parts of minus the log-posterior. With no tolerance, the weights are kept."""
        evidence = Evidence(self.design, self._at(point), self._last)
        if tolerance is not None:
            self._last = evidence
            self._weights, _ = evidence.best_weights(self._weights, tolerance)
            self._rounds += 1
            self._progress("Fitting opinions", self._rounds, 0)
        parts = -evidence.bounds(self._weights)
        parts[-1] += self._penalty(point)
        return parts

    def _scores(self, point: Point, parts: np.ndarray) -> Float[np.ndarray, "parameters parts"]:
        """The slopes of the `_losses` that were found last."""
        scores = np.zeros((len(point), len(parts)))
        # At their best, the weights' own change adds nothing to the slope.
        for axis in np.flatnonzero(self._lowest < self._highest)[::-1]:
            moved = self._losses(point + _SLOPE_STEP * np.eye(len(point))[axis], None)
            scores[axis] = (moved - parts) / _SLOPE_STEP
        return scores


def choose_shrinkage(whole: Design, early: Design, hyper: Hyperparameters) -> Hyperparameters:
    """Of some multiples of κ, the one whose fit to the early posts best predicts the later ones."""
    columns = np.append(np.searchsorted(whole.regressors.edges, early.regressors.edges), [-2, -1])

    def held_out(candidate: Hyperparameters) -> float:
        training = Evidence(early, candidate, near)
        learned, _ = training.best_weights(tolerance=ROUGH_WEIGHTS)
        weights = np.zeros(len(whole.regressors.edges) + 2)
        weights[columns] = learned
        return everything.log_likelihood(weights) - training.log_likelihood(learned)

    everything, near = Evidence(whole, hyper), Evidence(early, hyper)
    candidates = [hyper._replace(influence=hyper.influence * f) for f in _INFLUENCE_FACTORS]
    scores = np.array([held_out(candidate) for candidate in candidates])
    # Less than one unit of log-likelihood is chance, and no reason to leave the first.
    scores[0] += 1
    return candidates[scores.argmax()]


def _ranges(
    marked: History, decay: float | None, sitting: bool
) -> dict[str, tuple[float, float, float, float]]:
    """For each logarithm: its least, its prior mean, its most, and the size of a step in it."""

    def around(centre: float, step: float) -> tuple[float, float, float, float]:
        return centre - 7, centre, centre + 5, step

    def between(least: float, most: float, step: float) -> tuple[float, float, float, float]:
        low, high = np.log([least, most])
        return low, (low + high) / 2, high, step

    gaps = marked.gaps[(marked.gaps > 0) & (marked.gaps <= 1)]  # Longer ones span two windows.
    gaps, spread = gaps if len(gaps) else np.ones(1), np.log(max(marked.marks.std(), 1e-3))
    slowest, fastest = _FEWEST_DECAYS_IN_WINDOW, _MOST_DECAYS_IN_GAP / gaps.mean()
    ranges = {
        "decay": between(decay or slowest, decay or fastest, 4),
        "spread": around(spread - 0.5, 2),
        "noise": around(spread - 0.5, 2),
        "base": around(spread - 0.5, 4),
        "influence": around(spread - 2, 8),
    }
    if sitting:
        least = _FEWEST_SITTINGS_IN_GAP / gaps.mean()
        ranges["sitting_decay"] = between(least, max(10 / np.quantile(gaps, 0.02), 10 * least), 6)
        ranges["sitting_spread"] = around(spread - 0.5, 2)
    return ranges
