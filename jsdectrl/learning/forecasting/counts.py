"""The law of a count to come: negative binomial, around a level that is itself uncertain."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import betainc, betaln, ndtri, stdtrit

from jsdectrl.learning.history import PerUser

TAIL = 0.05
"""The chance beyond each end of an interval."""
_NODES = (np.arange(200) + 0.5) / 200
# The spread of the level is estimated from a few periods, so its tails are Student's.
_PERIODS = 8


def level_factors(spread: float, chances: Float[np.ndarray, " draws"]) -> np.ndarray:
    """The quantiles of a factor of mean 1, whose logarithm has about this standard deviation."""

    def quantiles(chances: np.ndarray) -> np.ndarray:
        return np.exp(spread * stdtrit(_PERIODS, np.clip(chances, _NODES[0], _NODES[-1])))

    return quantiles(chances) / quantiles(_NODES).mean()


def negative_binomial(mean: PerUser, dispersion: PerUser | float) -> tuple[PerUser, PerUser]:
    """SciPy's parameters for a variance of `dispersion × mean`."""
    excess = np.maximum(dispersion - 1, 1e-6) + 0 * mean
    return np.maximum(mean, 1e-9) / excess, 1 / (1 + excess)


def log_chances(counts: PerUser, size: PerUser, chance: PerUser) -> PerUser:
    """Under that law. `scipy.stats` takes longer to import than a small forecast takes."""
    ways = -np.log(size + counts) - betaln(size, counts + 1)
    return ways + size * np.log(chance) + counts * np.log1p(-chance)


class Count(NamedTuple):
    """The number of all posts.

    Attributes:
        dispersion: Its variance over its mean, were the level known.
        spread: The standard deviation of the level's logarithm.
    """

    mean: float
    dispersion: float
    spread: float

    @property
    def deviation(self) -> float:
        """The standard deviation of the count's logarithm, roughly."""
        return float(np.sqrt(np.log1p(self.dispersion / (self.mean + 0.5)) + self.spread**2))

    def widened(self, factor: float) -> "Count":
        """With a less certain level, so that `deviation` grows by a factor."""
        extra = (factor**2 - 1) * self.deviation**2
        return self._replace(spread=float(np.sqrt(self.spread**2 + extra)))

    def chance_up_to(self, count: float) -> float:
        """The distribution function."""
        means = self.mean * level_factors(self.spread, _NODES)
        size, chance = negative_binomial(means, self.dispersion)
        return float(betainc(size, count // 1 + 1, chance).mean()) if count >= 0 else 0.0

    def quantile(self, chance: float) -> float:
        """The least count whose distribution function reaches the chance."""
        low, high = -1, int(self.mean / (1 - chance)) + 2  # By Markov's inequality.
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.chance_up_to(middle) >= chance else (middle, high)
        return float(high)

    def surprise(self, count: float) -> float:
        """How many standard deviations from the forecast a count lies."""
        chance = (self.chance_up_to(count) + self.chance_up_to(count - 1)) / 2
        if 0.01 < chance < 0.99:
            return float(ndtri(chance))
        return float(np.log((count + 0.5) / (self.mean + 0.5)) / self.deviation)
