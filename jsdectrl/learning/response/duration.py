"""How long a response lasts: the exponential that best fits its course since the decisions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jsdectrl.learning.trials.decisions import Decisions

Bins = Float[np.ndarray, " bins"]

_BIN_RATIO, _DECAYS = 1.6, 160
# The best of all durations passes this many standard errors by chance in about 1 trial of 50.
_DETECTED = 3.0
_CHI_SQUARED_90 = 2.706


class Duration(NamedTuple):
    """The mean delay `1 / decay` of a response, and the ends of its 90% interval."""

    mean: float
    low: float
    high: float


class Lags(NamedTuple):
    """Times since a decision.

    Attributes:
        edges: Of bins that widen geometrically, from 0.
        usual: The time between a user's decisions, which holds a response of unknown duration.
    """

    edges: Float[np.ndarray, " edges"]
    usual: float

    @classmethod
    def of(cls, decisions: Decisions, end: float) -> "Lags":
        """Bins that span what a trial can see, whose log ends at `end`."""
        span = end - float(decisions.times[0])
        usual = min(decisions.spacing or np.inf, span / 4)
        shortest, longest = usual / 1000, min(span / 2, 30 * usual)
        bins = int(np.log(longest / shortest) / np.log(_BIN_RATIO)) + 2
        return cls(np.r_[0, np.geomspace(shortest, longest, bins)], usual)

    @property
    def longest(self) -> float:
        """The longest window."""
        return float(self.edges[-1])

    @property
    def delays(self) -> Float[np.ndarray, "delays 1"]:
        """The mean delays that are tried."""
        return np.geomspace(self.edges[1], self.longest / 3, _DECAYS)[:, None]


def best_duration(
    scores: Float[np.ndarray, "users bins"],
    shapes: Float[np.ndarray, "delays bins"],
    least_variance: Bins | float,
    lags: Lags,
) -> Duration | None:
    """The duration by weighted least squares, or None if no response stands out from chance.

    Choosing a window for the very noise in it would bias the size, hence the high threshold.

    Args:
        scores: Each user's sum of the outcome in each bin, times `nudged − probability`.
        shapes: What the sum over users would be for a response of size 1, at each of `lags.delays`.
        least_variance: That of a bin's sum, for bins too empty to show their own.
        lags: The bins.
    """
    variance = len(scores) * scores.var(axis=0) + least_variance
    weights = shapes / variance
    fits = (weights @ scores.sum(axis=0)) ** 2 / np.maximum((weights * shapes).sum(axis=1), 1e-300)
    best = int(fits.argmax())
    # Bins are correlated, so the test takes its error from the users' whole sums.
    combined = scores @ weights[best]
    if abs(combined.sum()) <= _DETECTED * np.sqrt(len(scores) * combined.var()):
        return None
    delays = lags.delays[:, 0]
    plausible = delays[fits >= fits[best] - _CHI_SQUARED_90]
    return Duration(float(delays[best]), float(plausible[0]), float(plausible[-1]))
