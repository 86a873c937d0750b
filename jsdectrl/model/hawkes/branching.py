"""The mean and the variance of the posts to come, from the branching representation.

Time is cut into a few bins, within which posts are taken to be spread evenly. That keeps each time
scale's mean delay however short it is. The work is O(edges), and nothing is compiled.
"""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jsdectrl.model.hawkes.base_rate import BaseRate
from jsdectrl.model.hawkes.kernel import Scale, fade, fade_integral
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.numerics.host import to_host
from jsdectrl.numerics.series import series_sum

ByBin = Float[np.ndarray, "bins users"]
Times = Float[np.ndarray, " bins+1"]
"""The edges of the bins, from 0 to the horizon."""

_TOLERANCE = 1e-5


def even_bins(horizon: float, count: int = 12) -> Times:
    """The edges of bins of one length."""
    return np.linspace(0, horizon, count + 1)


def immigrants(activity: Hawkes, times: Times, base: BaseRate | None = None) -> ByBin:
    """The mean posts that have no parent after time 0, at the activity's base rate or another."""
    hosted = to_host(activity) if activity.base_rate.runs_on_host else activity
    decays = np.array([float(scale.decay) for scale in hosted.kernel.scales])
    exposure = fade(decays, times[:-1, None]) * fade_integral(decays, np.diff(times)[:, None])
    initial = np.asarray(hosted.initial_excitation(0.0), np.float64)
    return (base or hosted.base_rate).between(times) + exposure @ initial


class Cascades:
    """The expected descendants of posts, up to a horizon."""

    def __init__(self, activity: Hawkes, times: Times) -> None:
        self._scales: Any = to_host(activity).kernel.to_numpy().scales
        self._lengths, self._users = np.diff(times), activity.users

    @cached_property
    def sizes(self) -> ByBin:
        """For a post of each user in each bin, its cascade's mean size, itself included."""
        return self.worth(np.ones((len(self._lengths), self._users)))

    def worth(self, alone: ByBin) -> ByBin:
        """The value of a post with all its descendants, given that of each post alone."""
        return self._with_descendants(alone[::-1], backward=True)[::-1]

    def posts(self, immigrants: ByBin) -> ByBin:
        """Each user's mean number of posts in each bin."""
        return np.maximum(self._with_descendants(immigrants, backward=False), 0)

    def dispersion(self, posts: ByBin) -> float:
        """The variance of the number of all posts, over its mean (Hawkes, 1971)."""
        return float(np.sum(posts * self.sizes**2) / posts.sum()) if posts.any() else 1.0

    def own_sizes(self) -> Float[np.ndarray, " users"]:
        """The mean size of a cascade that stays with its author."""
        own = sum(scale.diagonal() * scale.integral(self._lengths.sum()) for scale in self._scales)
        return 1 / (1 - np.minimum(own, 0.95))

    def _with_descendants(self, first: ByBin, *, backward: bool) -> ByBin:
        scales = list(map(_transposed, self._scales)) if backward else self._scales
        decays = np.array([scale.decay for scale in scales])

        def children(posts: np.ndarray) -> Float[np.ndarray, "scales users"]:
            return np.array([scale @ posts / scale.decay for scale in scales])

        due, found, guess = np.zeros((len(decays), self._users)), [], None
        for row, length in zip(first, self._lengths[:: -1 if backward else 1], strict=True):
            kept, later = fade(decays, length), fade_integral(decays, length) / length
            released, deferred = (later, 1 - kept) if backward else (1 - kept, later)
            guess = series_sum(
                lambda x, soon=1 - later: soon @ children(x),
                row + released @ due,
                _TOLERANCE,
                guess,
            )
            found.append(guess)
            due = kept[:, None] * due + deferred[:, None] * children(guess)
        return np.array(found)


def _transposed(scale: Any) -> Scale:
    shared = scale.community
    community = shared and shared._replace(receive=shared.send, send=shared.receive)
    return Scale(scale.network.T, scale.decay, community)
