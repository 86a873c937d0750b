"""The likelihood of the marks, with each user's b and each edge's weight integrated out.

    b_i ~ N(μ, τ²)      A_ij ~ N(α w_i, κ² w_i)      w_i = ω / (ω + the rate of posts that reach i)

With this w, α bounds the share of an opinion that comes from others, however many they are. The
integral over b is exact. That over A takes the edges' posteriors as independent, which gives a
variational lower bound on the marginal likelihood (Jordan and others, 1999) in O(entries).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, cg

from jsdectrl.learning.history import History, PerUser
from jsdectrl.learning.opinion.influence import Regressors
from jsdectrl.learning.opinion.kalman import Innovations, innovations
from jsdectrl.numerics.chains import Recurrence, Series, differenced, recur

Weights = Float[np.ndarray, " columns+2"]
"""The departure from the population of each edge that has a regressor, then α and μ."""

_MOST_ITERATIONS = 500


class Hyperparameters(NamedTuple):
    """The population's parameters. Those of a sitting are 0 in a model without one.

    Attributes:
        decay: ω₂.
        spread: θ / √2ω₂, the standard deviation of the lasting opinion around its level.
        noise: σ.
        base: τ.
        influence: κ.
    """

    decay: float
    spread: float
    noise: float
    base: float
    influence: float
    sitting_decay: float = 0.0
    sitting_spread: float = 0.0


class Design:
    """The posts that show an opinion, and what their authors had received.

    Times are shares of the window, or of the longest of several, and marks have a root mean square
    of 1. `duration` is the length of all windows together.
    """

    def __init__(
        self,
        marked: History,
        posts: History,
        sent: Series,
        network: sp.csr_array,
        duration: float = 1.0,
    ) -> None:
        self.marked, self._sent = marked, sent
        self.regressors = Regressors(marked, posts, network)
        self._into, self._source = network.tocoo().coords
        rates = posts.counts[self._source] / duration
        self._traffic = np.bincount(self._into, rates, posts.population)
        self.receiver = self._into[self.regressors.edges]
        self._last: tuple[float, sp.csc_array] | None = None

    def matrix(self, decay: float) -> sp.csc_array:
        """`Regressors.matrix`, remembered for the last decay."""
        if self._last is None or self._last[0] != decay:
            self._last = decay, self.regressors.matrix(decay, self._sent)
        return self._last[1]

    def shares(self, decay: float, edges: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """The factors of α and of κ² for these edges. A user's effect on itself has no α."""
        into = self._into[edges]
        share = decay / (decay + self._traffic[into])
        return share * (into != self._source[edges]), share


class Evidence:
    """The regression of the marks on the influence received, at given hyperparameters."""

    def __init__(self, design: Design, hyper: Hyperparameters) -> None:
        self.design, self.hyper, marked = design, hyper, design.marked
        kept = np.exp(-hyper.decay * marked.gaps), np.exp(-(hyper.sitting_decay or 1) * marked.gaps)
        self._filter = innovations(kept, (hyper.spread**2, hyper.sitting_spread**2), hyper.noise**2)
        self._kept = kept
        self._marks, self._one = differenced(kept[0], marked.marks), 1 - kept[0]
        self._weighed_one = self._filter.solve(self._one)
        self._base_precision = hyper.base**-2 + marked.total(self._one * self._weighed_one)
        self._matrix = design.matrix(hyper.decay)
        typical, share = design.shares(hyper.decay, design.regressors.edges)
        self._typical = self._matrix @ typical
        self._prior = np.append(hyper.influence**2 * share, [1.0, 100.0])
        shared = [column @ self._weigh(column) for column in (self._typical, self._one)]
        self._precision = 1 / self._prior + np.append(self._edge_information(kept), shared)

    def best_weights(
        self, start: Weights | None = None, tolerance: float = 1e-4
    ) -> tuple[Weights, bool]:
        """The posterior mean, to a tolerance in standard errors, and whether that was met."""
        return self._solved(self._gather(self._weigh(self._marks)), start, tolerance)

    def draw(self, rng: np.random.Generator) -> tuple[PerUser, np.ndarray]:
        """b and each edge's weight, from their exact joint posterior.

        It is the mode for marks and prior means that are perturbed by their own noise (Papandreou
        and Yuille, 2010).
        """
        hyper, marked, (lasting, sitting) = self.hyper, self.design.marked, self._kept
        moved, sat, shown = rng.standard_normal((3, len(lasting)))
        bases, unexplained = rng.standard_normal((2, marked.population))
        sat = hyper.sitting_spread * recur(sitting, np.sqrt(1 - sitting**2) * sat)
        noise = hyper.spread * np.sqrt(1 - lasting**2) * moved
        noise += differenced(lasting, sat + hyper.noise * shown)
        noise += hyper.base * bases[marked.users] * self._one
        prior = rng.standard_normal(len(self._prior)) / np.sqrt(self._prior)
        weights, _ = self._solved(self._gather(self._weigh(self._marks + noise)) + prior, None, 0.1)
        typical, share = self.design.shares(hyper.decay, slice(None))
        departures = hyper.influence * np.sqrt(share) * rng.standard_normal(len(share))
        departures[self.design.regressors.edges] = weights[:-2]
        base = self.base(weights) + unexplained / np.sqrt(self._base_precision)
        return base, weights[-2] * typical + departures

    def _solved(
        self, gathered: Weights, start: Weights | None, tolerance: float
    ) -> tuple[Weights, bool]:
        size, unit = len(self._prior), self._precision**-0.5

        def curvature(step: Weights) -> Weights:
            weights = unit * step
            return unit * (
                self._gather(self._weigh(self._predict(weights))) + weights / self._prior
            )

        step, failed = cg(
            LinearOperator((size, size), curvature, dtype=np.float64),  # pyright: ignore
            unit * gathered,
            None if start is None else start / unit,
            rtol=1e-12,
            atol=tolerance,
            maxiter=_MOST_ITERATIONS,
        )
        return unit * step, not failed

    def bound(self, weights: Weights) -> float:
        """The lower bound on the log-likelihood, which `best_weights` makes greatest."""
        log_determinant = np.log(self._prior * self._precision).sum()
        return (
            self.log_likelihood(weights) - (weights @ (weights / self._prior) + log_determinant) / 2
        )

    def log_likelihood(self, weights: Weights) -> float:
        """The exact log-density of the marks, given A and μ."""
        residual = self._marks - self._predict(weights)
        volume = np.log(2 * np.pi * self._filter.variance).sum()
        volume += np.log(self.hyper.base**2 * self._base_precision).sum()
        return float(-(residual @ self._weigh(residual) + volume) / 2)

    def base(self, weights: Weights) -> PerUser:
        """The posterior mean of b."""
        return weights[-1] + self._base_departure(self._marks - self._predict(weights))

    def influence(self, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's posterior mean, and its standard deviation were the other edges known."""
        typical, share = self.design.shares(self.hyper.decay, slice(None))
        mean, variance = weights[-2] * typical, self.hyper.influence**2 * share
        mean[self.design.regressors.edges] += weights[:-2]
        variance[self.design.regressors.edges] = 1 / self._precision[:-2]
        return mean, np.sqrt(variance + typical**2 / self._precision[-2])

    def _predict(self, weights: Weights) -> Series:
        """The mean of the differenced marks."""
        return self._matrix @ weights[:-2] + weights[-2] * self._typical + weights[-1] * self._one

    def _gather(self, values: Series) -> Weights:
        """The transpose of `_predict`."""
        return np.append(self._matrix.T @ values, [self._typical @ values, self._one @ values])

    def _base_departure(self, values: Series) -> PerUser:
        return self.design.marked.total(self._weighed_one * values) / self._base_precision

    def _weigh(self, values: Series) -> Series:
        """Multiply by the inverse covariance of the differenced marks, b's spread included."""
        departure = self._base_departure(values)[self.design.marked.users]
        return self._filter.solve(values) - self._weighed_one * departure

    def _edge_information(self, kept: tuple[Series, Series]) -> Float[np.ndarray, " columns"]:
        """The Fisher information `gᵀ weigh(g)` of every column g at once.

        With sittings it is approximate, and never too great: a post's sitting counts as noise,
        times the number of posts that share it.
        """
        design, hyper, values = self.design, self.hyper, self._matrix.data
        if not len(values):
            return np.zeros(0)
        scalar, one, precision = self._filter, self._weighed_one, self._base_precision
        if not isinstance(scalar, Innovations):
            near, ones = Recurrence(kept[1]), np.ones(len(one))
            shared = hyper.sitting_spread**2 * (near(ones) + near(ones, transposed=True) - 1)
            scalar = Innovations(kept[0], hyper.spread**2, hyper.noise**2 + shared)
            one = scalar.solve(self._one)
            precision = hyper.base**-2 + design.marked.total(self._one * one)
        rows, starts = design.regressors.rows, design.regressors.starts[:-1]
        # No column spans two users, so a user's first carry of 0 need not burden the running sum.
        logs = np.cumsum(np.log(np.maximum(scalar.carry, 1e-12)) * np.isfinite(design.marked.gaps))
        steps = np.diff(logs[rows], prepend=0.0)
        steps[starts] = -np.inf
        twice_earlier_and_own = 2 * recur(np.exp(steps), values) - values
        terms = values * scalar.inverse_diagonal()[rows] * twice_earlier_and_own
        explained = (self._matrix.T @ one) ** 2 / precision[design.receiver]
        return np.maximum(np.add.reduceat(terms, starts) - explained, 0)
