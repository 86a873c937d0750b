"""The population's parameters by empirical Bayes: the decay, two noises and two shrinkages."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from jsdectrl.learning.history import History
from jsdectrl.learning.opinion.evidence import Design, Evidence, Hyperparameters, Weights
from jsdectrl.progress import Progress

Point = Float[np.ndarray, " 5"]
"""The logarithms of the `Hyperparameters`."""

# A wide normal prior on each logarithm settles whatever the posts leave open.
_PRIOR_WIDTH = 3.0
_FEWEST_DECAYS_IN_WINDOW = 0.1
# Posts made in one sitting resemble each other, and would pull the decay down to minutes. What is
# forgotten this many times between a user's posts is not an opinion, but measurement noise.
_MOST_DECAYS_IN_GAP = 30.0
_SLOPE_STEP, _CURVATURE_STEP = 1e-5, 1e-2
_INFLUENCE_FACTORS = 1.0, 0.5, 2.0, 0.25, 0.01


class Estimate(NamedTuple):
    """The hyperparameters of greatest marginal likelihood."""

    hyper: Hyperparameters
    covariance: Float[np.ndarray, "5 5"]
    """Of their logarithms."""
    converged: bool
    decay_bound: str | None
    """Which end of its range the decay met, if any."""


def estimate_hyperparameters(
    design: Design, decay: float | None, start: Hyperparameters | None, progress: Progress
) -> Estimate:
    """Maximise the marginal likelihood by L-BFGS-B, over the decay too unless it is given."""
    spread = np.log(max(design.marked.marks.std(), 1e-3))
    decays = _decay_range(design.marked) if decay is None else np.log([decay, decay])
    centre = np.array([decays.mean(), *[spread - 0.5] * 3, spread - 2])
    lowest, highest = np.append(decays[0], centre[1:] - 7), np.append(decays[1], centre[1:] + 5)
    loss = _Loss(design, centre, np.flatnonzero(lowest < highest), progress)
    if start is None:
        grid = np.linspace(decays[0], decays[1], int(np.ptp(decays) / 1.5) + 1)
        point = min((np.append(value, centre[1:]) for value in grid), key=loss.rough_value)
    else:
        point = np.clip(np.log(start), lowest, highest)
    # In these units the loss curves by about 1 in each direction, whatever the number of posts.
    unit = (len(design.marked.gaps) + 10) ** -0.5 * np.array([4, 2, 2, 4, 8])

    def scaled(position: Point) -> tuple[float, Point]:
        value, slope = loss.value_and_slope(position * unit)
        return value, slope * unit

    found = minimize(
        scaled,
        point / unit,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([lowest, highest]) / unit[:, None],
        options={"maxfun": 100, "maxcor": 30, "ftol": 1e-10, "gtol": 1e-3},
    )
    point, slope = found.x * unit, found.jac / unit
    inside = np.flatnonzero((point > lowest + 1e-6) & (point < highest - 1e-6))
    covariance = loss.covariance(point, slope, inside)
    # One Newton step both measures what is left to gain and takes it.
    converged = bool(slope @ covariance @ slope < 0.1)
    if converged:
        point = np.clip(point - covariance @ slope, lowest, highest)
    bound = None
    if decay is None and 0 not in inside:
        bound = "slowest" if point[0] < centre[0] else "fastest"
    return Estimate(Hyperparameters(*np.exp(point).tolist()), covariance, converged, bound)


def choose_shrinkage(whole: Design, early: Design, hyper: Hyperparameters) -> Hyperparameters:
    """Of some multiples of κ, the one whose fit to the early posts best predicts the later ones."""
    columns = np.append(np.searchsorted(whole.regressors.edges, early.regressors.edges), [-2, -1])

    def held_out(candidate: Hyperparameters) -> float:
        training = Evidence(early, candidate)
        learned, _ = training.best_weights(tolerance=1e-3)
        weights = np.zeros(len(whole.regressors.edges) + 2)
        weights[columns] = learned
        return everything.log_likelihood(weights) - training.log_likelihood(learned)

    everything = Evidence(whole, hyper)
    candidates = [hyper._replace(influence=hyper.influence * f) for f in _INFLUENCE_FACTORS]
    scores = np.array([held_out(candidate) for candidate in candidates])
    # Less than one unit of log-likelihood is chance, and no reason to leave the first.
    scores[0] += 1
    return candidates[scores.argmax()]


def _decay_range(marked: History) -> Float[np.ndarray, " 2"]:
    """The logarithms of the slowest and the fastest decay to consider."""
    gaps = marked.gaps
    gaps = gaps[(gaps > 0) & np.isfinite(gaps)]
    return np.log(
        [_FEWEST_DECAYS_IN_WINDOW, _MOST_DECAYS_IN_GAP / (gaps.mean() if len(gaps) else 1)]
    )


class _Loss:
    """Minus the log-posterior of a point, with the weights at their best."""

    def __init__(self, design: Design, centre: Point, free: np.ndarray, progress: Progress) -> None:
        self._design, self._centre, self._free, self._progress = design, centre, free, progress
        self._weights: Weights = np.zeros(len(design.regressors.edges) + 2)
        self._rounds = 0

    def rough_value(self, point: Point) -> float:
        return self.value(point, tolerance=1.0)

    def value(self, point: Point, tolerance: float | None) -> float:
        """With no tolerance, the weights stay as they are."""
        evidence = Evidence(self._design, Hyperparameters(*np.exp(point)))
        if tolerance is not None:
            self._weights, _ = evidence.best_weights(self._weights, tolerance)
            self._rounds += 1
            self._progress("Fitting opinions", self._rounds, 0)
        penalty = np.sum((point - self._centre) ** 2) / (2 * _PRIOR_WIDTH**2)
        return float(penalty - evidence.bound(self._weights))

    def value_and_slope(self, point: Point) -> tuple[float, Point]:
        value, slope = self.value(point, 1e-3), np.zeros(5)
        # At their best, the weights' own change adds nothing to the slope.
        for axis in self._free[::-1]:
            moved = self.value(point + _SLOPE_STEP * np.eye(5)[axis], None)
            slope[axis] = (moved - value) / _SLOPE_STEP
        return value, slope

    def covariance(self, point: Point, slope: Point, axes: np.ndarray) -> Float[np.ndarray, "5 5"]:
        """The inverse curvature along the given axes, no wider than the prior."""
        covariance, block = np.zeros((5, 5)), np.ix_(axes, axes)
        curvature = np.zeros((5, 5))
        for axis in axes:
            _, moved = self.value_and_slope(point + _CURVATURE_STEP * np.eye(5)[axis])
            curvature[axis] = (moved - slope) / _CURVATURE_STEP
        values, vectors = np.linalg.eigh((curvature + curvature.T)[block] / 2)
        covariance[block] = vectors / np.maximum(values, _PRIOR_WIDTH**-2) @ vectors.T
        return covariance
