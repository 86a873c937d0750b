"""The likelihood of the marks, with each user's b and each edge's weight integrated out.

    b_i ~ N(μ, τ²)      A_ij ~ N(α w_i, κ² w_i)      w_i = ω / (ω + the rate of posts that reach i)

With this w, α bounds the share of an opinion that comes from others, however many they are. The
integral over b is exact. That over A takes the edges' posteriors as independent, which gives a
variational lower bound on the marginal likelihood (Jordan and others, 1999) in O(entries).
"""

from functools import cached_property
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
        regressors: Regressors | None = None,
    ) -> None:
        self.marked, self._sent, self.has_edges = marked, sent, network.nnz > 0
        self.regressors = regressors or Regressors(marked, posts, network)
        self._into, self._source = network.tocoo().coords
        rates = posts.counts[self._source] / duration
        self._traffic = np.bincount(self._into, rates, posts.population)
        self.receiver = self._into[self.regressors.edges]
        self.rows = self.regressors.rows.astype(np.intp)  # Narrower indices are widened each time.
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


class _Filtering:
    """What `Evidence` needs of the Kalman filter, which neither τ nor κ changes.

    Attributes:
        marks: The differenced marks. `one` and `typical` are the regressors of μ and of α.
        information: What each user's marks tell of its b.
    """

    def __init__(self, design: Design, hyper: Hyperparameters, near: "_Filtering | None") -> None:
        self._design, self._hyper, marked = design, hyper, design.marked
        decays = hyper.decay, hyper.sitting_decay or 1
        self.kept = kept = np.exp(-decays[0] * marked.gaps), np.exp(-decays[1] * marked.gaps)
        variances = hyper.spread**2, hyper.sitting_spread**2
        self.filter = innovations(kept, variances, hyper.noise**2, near and near.filter)
        self.log_volumes = marked.total(np.log(2 * np.pi * self.filter.variance))
        self.marks, self.one = differenced(kept[0], marked.marks), 1 - kept[0]
        errors = self.filter(self.one)[0]
        self._scaled_one = errors / self.filter.variance
        self.information = marked.total(errors * self._scaled_one)
        self.matrix = design.matrix(hyper.decay)
        typical, self.share = design.shares(hyper.decay, design.regressors.edges)
        self.typical = self.matrix @ typical
        self.of_typical = self.products(self.typical) if len(typical) else (0.0, 0.0)
        self.of_edges = self._edge_products()

    @cached_property
    def weighed_one(self) -> Series:
        return self.filter.solve(self.one)

    def products(self, values: Series) -> tuple[PerUser, PerUser]:
        """Each user's `valuesᵀ T⁻¹ values` and `oneᵀ T⁻¹ values`."""
        errors, total = self.filter(values)[0], self._design.marked.total
        return total(errors**2 / self.filter.variance), total(self._scaled_one * errors)

    def _edge_products(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `products` of every column at once, and the `information` that goes with them.

        With sittings they are approximate, and never too great: a post's sitting counts as noise,
        times the number of posts that share it.
        """
        design, hyper, values, kept = self._design, self._hyper, self.matrix.data, self.kept
        if not len(values):
            return np.zeros(0), np.zeros(0), np.zeros(0)
        if not isinstance(scalar := self.filter, Innovations):
            near, ones = Recurrence(kept[1]), np.ones(len(self.one))
            shared = hyper.sitting_spread**2 * (near(ones) + near(ones, transposed=True) - 1)
            scalar = Innovations(kept[0], hyper.spread**2, hyper.noise**2 + shared)
        one, rows, starts = scalar.solve(self.one), design.rows, design.regressors.starts[:-1]
        # No column spans two users, so a user's first carry of 0 need not burden the running sum.
        logs = np.cumsum(np.log(np.maximum(scalar.carry, 1e-12)) * np.isfinite(design.marked.gaps))
        steps = np.diff(logs[rows], prepend=0.0)
        steps[starts] = -np.inf
        twice_earlier_and_own = 2 * recur(np.exp(steps), values) - values
        terms = values * scalar.inverse_diagonal()[rows] * twice_earlier_and_own
        information = design.marked.total(self.one * one)[design.receiver]
        return np.add.reduceat(terms, starts), self.matrix.T @ one, information


class Evidence:
    """The regression of the marks on the influence received, at given hyperparameters.

    `near` is that of the same design at other values, some of whose work serves again.
    """

    def __init__(
        self, design: Design, hyper: Hyperparameters, near: "Evidence | None" = None
    ) -> None:
        self.design, self.hyper, old = design, hyper, near and near._filtering
        same = near and near.hyper._replace(base=hyper.base, influence=hyper.influence) == hyper
        self._filtering = found = old if same and old else _Filtering(design, hyper, old)
        self._marks, self._one, self._matrix = found.marks, found.one, found.matrix
        self._transposed = found.matrix.T
        self._base_precision = hyper.base**-2 + found.information
        self._prior = np.append(hyper.influence**2 * found.share, [1.0, 100.0])
        squares, overlaps, information = found.of_edges
        of_edges = np.maximum(squares - overlaps**2 / (hyper.base**-2 + information), 0)
        of_one = hyper.base**-2 * np.sum(found.information / self._base_precision)
        shared = self._quadratic(*found.of_typical).sum(), of_one
        self._precision = 1 / self._prior + np.append(of_edges, shared)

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
        hyper, marked, (lasting, sitting) = self.hyper, self.design.marked, self._filtering.kept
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

    def bounds(self, weights: Weights) -> Float[np.ndarray, " users+1"]:
        """The lower bound on the log-likelihood, which `best_weights` makes greatest.

        It comes in parts: one for each user with the edges that reach it, and one for α and μ.
        """
        priors = (weights**2 / self._prior + np.log(self._prior * self._precision)) / 2
        of_users = self._log_likelihoods(weights)
        of_users -= np.bincount(self.design.receiver, priors[:-2], len(of_users))
        return np.append(of_users, -priors[-2:].sum())

    def log_likelihood(self, weights: Weights) -> float:
        """The exact log-density of the marks, given A and μ."""
        return float(self._log_likelihoods(weights).sum())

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
        typical = weights[-2] * self._filtering.typical
        return self._matrix @ weights[:-2] + typical + weights[-1] * self._one

    def _gather(self, values: Series) -> Weights:
        """The transpose of `_predict`."""
        shared = self._filtering.typical @ values, self._one @ values
        return np.append(self._transposed @ values, shared)

    def _base_departure(self, values: Series) -> PerUser:
        return self.design.marked.total(self._filtering.weighed_one * values) / self._base_precision

    def _weigh(self, values: Series) -> Series:
        """Multiply by the inverse covariance of the differenced marks, b's spread included."""
        departure = self._base_departure(values)[self.design.marked.users]
        return self._filtering.filter.solve(values) - self._filtering.weighed_one * departure

    def _log_likelihoods(self, weights: Weights) -> PerUser:
        squares = self._quadratic(*self._filtering.products(self._marks - self._predict(weights)))
        volumes = self._filtering.log_volumes + np.log(self.hyper.base**2 * self._base_precision)
        return -(squares + volumes) / 2

    def _quadratic(self, squares: PerUser | float, overlaps: PerUser | float) -> PerUser:
        """Each user's part of `values @ weigh(values)`, from their `products`."""
        return squares - overlaps**2 / self._base_precision
