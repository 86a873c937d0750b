"""The likelihood of the marks, with each user's b and each edge's weight integrated out.

    b_i ~ N(μ, τ²)      A_ij ~ N(α w_i, κ² w_i)      w_i = ω / (ω + the rate of posts that i hears)

With this w, α bounds the share of an opinion that comes from others, however many they are. The
integral over b is exact. That over A takes the edges' posteriors as independent, which gives a
lower bound on the likelihood in O(entries).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, cg

from jsdectrl.learning.opinion.hearing import Hearing, Timelines
from jsdectrl.numerics.chains import Chain, Series, differenced, recur

Weights = Float[np.ndarray, " columns+2"]
"""Each heard edge's departure from the population, then α and μ."""

_MOST_ITERATIONS = 500


class Scales(NamedTuple):
    """The population's parameters: ω₂, then four standard deviations."""

    decay: float
    wander: float
    error: float
    base: float
    influence: float


class Design:
    """The posts that show an opinion, and what their authors had heard.

    Times are shares of the window, and marks have a root mean square of 1.
    """

    def __init__(
        self, shown: Timelines, posts: Timelines, said: Series, network: sp.csr_array
    ) -> None:
        self.shown, self.gaps, self._said = shown, shown.gaps, said
        self.hearing = Hearing(shown, posts, network)
        self._into, self._source = network.tocoo().coords
        self._traffic = np.bincount(self._into, posts.counts[self._source], posts.population)
        self.listener = self._into[self.hearing.edges]
        self._last: tuple[float, sp.csc_array] | None = None

    def heard(self, decay: float) -> sp.csc_array:
        """`Hearing.heard`, remembered for the last decay."""
        if self._last is None or self._last[0] != decay:
            self._last = decay, self.hearing.heard(decay, self._said)
        return self._last[1]

    def shares(self, decay: float, edges: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """The factors of α and of κ² for these edges. A user's effect on itself has no α."""
        into = self._into[edges]
        share = decay / (decay + self._traffic[into])
        return share * (into != self._source[edges]), share


class Evidence:
    """The regression of the marks on what was heard, at given scales."""

    def __init__(self, design: Design, scales: Scales) -> None:
        self.design, self.scales, shown = design, scales, design.shown
        fade = np.exp(-scales.decay * design.gaps)
        self._chain = Chain(fade, scales.wander**2, scales.error**2)
        self._marks, self._one = differenced(fade, shown.marks), 1 - fade
        self._weighed_one = self._chain.solve(self._one)
        self._base_precision = scales.base**-2 + shown.total(self._one * self._weighed_one)
        self._heard = design.heard(scales.decay)
        typical, share = design.shares(scales.decay, design.hearing.edges)
        self._typical = self._heard @ typical
        self._prior = np.append(scales.influence**2 * share, [1.0, 100.0])
        shared = [column @ self._weigh(column) for column in (self._typical, self._one)]
        self._precision = 1 / self._prior + np.append(self._edge_information(), shared)

    def best_weights(
        self, start: Weights | None = None, tolerance: float = 1e-4
    ) -> tuple[Weights, bool]:
        """The posterior mean, to a tolerance in standard errors, and whether that was met."""
        size, unit = len(self._prior), self._precision**-0.5

        def curvature(step: Weights) -> Weights:
            weights = unit * step
            return unit * (
                self._gather(self._weigh(self._predict(weights))) + weights / self._prior
            )

        step, failed = cg(
            LinearOperator((size, size), curvature, dtype=np.float64),  # pyright: ignore
            unit * self._gather(self._weigh(self._marks)),
            None if start is None else start / unit,
            rtol=1e-12,
            atol=tolerance,
            maxiter=_MOST_ITERATIONS,
        )
        return unit * step, not failed

    def bound(self, weights: Weights) -> float:
        """The lower bound on the log-likelihood, which `best_weights` makes greatest."""
        doubt = np.log(self._prior * self._precision).sum()
        return self.log_likelihood(weights) - (weights @ (weights / self._prior) + doubt) / 2

    def log_likelihood(self, weights: Weights) -> float:
        """The exact log-density of the marks, given A and μ."""
        left = self._marks - self._predict(weights)
        volume = np.log(2 * np.pi * self._chain.variance).sum()
        volume += np.log(self.scales.base**2 * self._base_precision).sum()
        return float(-(left @ self._weigh(left) + volume) / 2)

    def base(self, weights: Weights) -> Float[np.ndarray, " users"]:
        """The posterior mean of b."""
        return weights[-1] + self._base_departure(self._marks - self._predict(weights))

    def influence(self, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's posterior mean, and its standard deviation were the other edges known."""
        typical, share = self.design.shares(self.scales.decay, slice(None))
        mean, variance = weights[-2] * typical, self.scales.influence**2 * share
        mean[self.design.hearing.edges] += weights[:-2]
        variance[self.design.hearing.edges] = 1 / self._precision[:-2]
        return mean, np.sqrt(variance + typical**2 / self._precision[-2])

    def _predict(self, weights: Weights) -> Series:
        return self._heard @ weights[:-2] + weights[-2] * self._typical + weights[-1] * self._one

    def _gather(self, values: Series) -> Weights:
        return np.append(self._heard.T @ values, [self._typical @ values, self._one @ values])

    def _base_departure(self, values: Series) -> Float[np.ndarray, " users"]:
        return self.design.shown.total(self._weighed_one * values) / self._base_precision

    def _weigh(self, values: Series) -> Series:
        """Multiply by the inverse covariance of the differenced marks, b's spread included."""
        departure = self._base_departure(values)[self.design.shown.users]
        return self._chain.solve(values) - self._weighed_one * departure

    def _edge_information(self) -> Float[np.ndarray, " columns"]:
        """`gᵀ weigh(g)` for every column g at once."""
        hearing, values, carry = self.design.hearing, self._heard.data, self._chain.carry
        if not len(values):
            return np.zeros(0)
        rows, starts = hearing.rows, hearing.starts[:-1]
        # No column spans two users, so a user's first carry of 0 need not burden the running sum.
        logs = np.cumsum(np.log(np.maximum(carry, 1e-12)) * np.isfinite(self.design.gaps))
        steps = np.diff(logs[rows], prepend=0.0)
        steps[starts] = -np.inf
        twice_earlier_and_own = 2 * recur(np.exp(steps), values) - values
        terms = values * self._chain.inverse_diagonal()[rows] * twice_earlier_and_own
        explained = (self._heard.T @ self._weighed_one) ** 2
        explained /= self._base_precision[self.design.listener]
        return np.maximum(np.add.reduceat(terms, starts) - explained, 0)
