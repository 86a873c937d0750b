"""The mean and the variance of the posts to come, and the mean opinion that they show.

Time is cut into a few bins, within which posts are taken to be spread evenly. That keeps each time
scale's mean delay however short it is. The work is O(edges), and nothing is compiled.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jsdectrl.learning.history import PerUser
from jsdectrl.learning.opinion.filter import constant
from jsdectrl.model.hawkes.base_rate import BaseRate
from jsdectrl.model.hawkes.kernel import fade, fade_integral
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.numerics.series import series_sum

ByBin = Float[np.ndarray, "bins users"]

_BINS, _TOLERANCE = 12, 1e-5


class Cascades:
    """The expected descendants of posts, up to a horizon.

    Attributes:
        sizes: For a post of each user in each bin, its cascade's mean size, itself included.
    """

    def __init__(self, activity: Hawkes, horizon: float) -> None:
        self._scales: Any = activity.kernel.to_numpy().scales
        self._initial = np.asarray(activity.initial_excitation(0.0), np.float64)
        self._length, self._users = horizon / _BINS, activity.users
        ones = np.ones((_BINS, self._users))
        self.sizes: ByBin = self._with_descendants(ones, lambda s, y: s.transposed(y))[::-1]

    def immigrants(self, base: BaseRate) -> ByBin:
        """The posts that have no parent after time 0."""
        starts = self._length * np.arange(_BINS)
        found = np.array([base.integral(float(t), self._length) for t in starts], np.float64)
        found = found.reshape(_BINS, -1)
        for scale, excitation in zip(self._scales, self._initial, strict=True):
            found = found + np.outer(scale.fade(starts) * scale.integral(self._length), excitation)
        return found

    def posts(self, immigrants: ByBin) -> ByBin:
        """Each user's mean number of posts in each bin."""
        return np.maximum(self._with_descendants(immigrants, lambda s, x: s @ x), 0)

    def dispersion(self, posts: ByBin) -> float:
        """The variance of the number of all posts, over its mean (Hawkes, 1971)."""
        return float(np.sum(posts * self.sizes**2) / posts.sum()) if posts.any() else 1.0

    def own_sizes(self) -> PerUser:
        """The mean size of a cascade that stays with its author."""
        horizon = _BINS * self._length
        own = sum(scale.diagonal() * scale.integral(horizon) for scale in self._scales)
        return 1 / (1 - np.minimum(own, 0.95))

    def _with_descendants(self, first: ByBin, jumps: Callable[[Any, PerUser], PerUser]) -> ByBin:
        decays = np.array([scale.decay for scale in self._scales])
        kept, later = fade(decays, self._length), fade_integral(decays, self._length) / self._length

        def children(posts: PerUser) -> Float[np.ndarray, "scales users"]:
            return np.array([jumps(scale, posts) / scale.decay for scale in self._scales])

        due, found = np.zeros((len(decays), self._users)), []
        for row in first:
            released = row + (1 - kept) @ due
            found.append(series_sum(lambda x: (1 - later) @ children(x), released, _TOLERANCE))
            due = kept[:, None] * due + later[:, None] * children(found[-1])
        return np.array(found)


def mean_opinions(model: Opinion, start: PerUser, posts: ByBin, horizon: float) -> ByBin:
    """Each user's mean opinion in each bin, given the mean numbers of posts."""
    decay, length = float(model.decay), horizon / len(posts)
    influence, base = model.influence.to_scipy(np.float64), constant("base", model.base, len(start))
    kept, mean_kept = np.exp(-decay * length), fade_integral(decay, length) / length
    x, found = start, []
    for counts in posts:

        def pull(opinions: PerUser, counts: PerUser = counts) -> PerUser:
            return influence @ (counts * opinions) / (decay * length)

        alone = base + mean_kept * (x - base)
        found.append(series_sum(lambda m: (1 - mean_kept) * pull(m), alone, _TOLERANCE))
        x = kept * x + (1 - kept) * (base + pull(found[-1]))
    return np.array(found)
