"""The whole community's level in a log with drift: where it stands, and how far it may move.

A fit is tuned to the next post, and over a longer time cascades magnify its small errors. So its
total is combined (Bates and Granger, 1969) with an exponential smoothing of all posts, whose memory
is the one that has predicted this log's earlier periods. How far the level may move is read from
the errors of those predictions.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jsdectrl.learning.activity.auto.intensity.evaluation import Intensity
from jsdectrl.numerics.chains import Recurrence

_BINS_A_PERIOD, _MOST_PERIODS, _PERIODS_SCORED = 8, 48, 12
_MEMORIES = 0.25, 0.5, 1, 2, 4, 8
_SMOOTHED_WEIGHT, _PRIOR_POSTS = 0.75, 10.0
_MEAN_ABSOLUTE_NORMAL = (2 / np.pi) ** 0.5


class Level(NamedTuple):
    """A factor on the model's posts, and the standard deviation of its logarithm."""

    factor: float = 1.0
    spread: float = 0.0


def community_level(
    intensity: Intensity, horizon: float, line: float, usual: float, dispersion: float
) -> Level:
    """The level over a horizon.

    Periods are in operational time, so that neither the rhythm nor a skipped outage counts as a
    change.

    Args:
        intensity: Of the log.
        horizon: How far ahead.
        line: The time scale from which on a change counts as drift.
        usual: The model's mean number of posts over the horizon.
        dispersion: Their variance over their mean.
    """
    posts, clock = intensity.posts, intensity.operational_times
    times, now, end = clock[posts.ticks], clock[-1], posts.events.horizon
    ahead = float(np.diff(intensity.table.integral([end, end + horizon]))[0])
    period = min(max(ahead, line), now / 4)
    edges = now - period * np.arange(_MOST_PERIODS * _BINS_A_PERIOD)[::-1] / _BINS_A_PERIOD
    smoothed, error = _smoothed(np.diff(np.searchsorted(times, edges[edges >= 0], side="right")))
    drift = max((error / _MEAN_ABSOLUTE_NORMAL) ** 2 - np.log1p(dispersion / smoothed), 0.0)
    ratio = (smoothed + _PRIOR_POSTS) / (usual * period / ahead + _PRIOR_POSTS)
    # Within the line the model knows more than the level, and beyond a period it is a random walk.
    weight = _SMOOTHED_WEIGHT * min(ahead / period, 1)
    return Level(float(ratio**weight), float(np.sqrt(drift * ahead / period)))


def _smoothed(counts: Float[np.ndarray, " bins"]) -> tuple[float, float]:
    """The posts of the next period, and the mean absolute error in their logarithm so far.

    The last period and each memory are weighted by the Laplace likelihood of their past errors.
    """
    totals = np.convolve(counts, np.ones(_BINS_A_PERIOD), "valid")
    rules = [totals]
    for memory in _MEMORIES:
        smooth = Recurrence(np.full(len(counts), np.exp(-1 / (memory * _BINS_A_PERIOD))))
        sums, weights = smooth(counts), smooth(np.ones(len(counts)))
        rules.append(_BINS_A_PERIOD * (sums / weights)[_BINS_A_PERIOD - 1 :])
    logs = np.log(np.array(rules) + 0.5)
    errors = np.abs(logs[:, :-_BINS_A_PERIOD] - logs[0, _BINS_A_PERIOD:])
    recency = np.exp(-np.arange(errors.shape[1])[::-1] / (_PERIODS_SCORED * _BINS_A_PERIOD))
    error = np.average(errors, 1, recency) + 1e-9
    weights = (error.min() / error) ** (recency.sum() / _BINS_A_PERIOD)
    level, typical = np.average([logs[:, -1], error], 1, weights)
    return float(np.exp(level)), float(typical)
