"""Fit the few weights that all users share, and score them on posts that they were not fitted to.

A term depends on the past alone, so any stretch of the log can be held out. The log is cut into
stretches that fall into two folds in turn. On a long log only every so many posts are looked at,
while the compensator stays exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import scipy.sparse as sp
from jaxtyping import Float
from scipy.linalg import solve_triangular

from jsdectrl.learning.activity.auto.intensity.evaluation import AtTargets, Intensity
from jsdectrl.learning.activity.auto.intensity.rhythm import Phases, RhythmTable
from jsdectrl.learning.activity.auto.intensity.terms import Source, Term
from jsdectrl.learning.history import Indices, PerEvent
from jsdectrl.model.hawkes.drift import Rhythm

Columns = Float[np.ndarray, "terms events"]
PerTerm = Float[np.ndarray, " terms"]
Key = tuple[Source, float, bool]

_MOST_POSTS, _MOST_PAIRS, _STRETCHES = 80_000, 2e6, 16
# The first term, a constant rate for everyone, gets this many posts for free. No post is then
# impossible.
_PRIOR_POSTS = 0.5
_MOST_STEPS, _TOLERANCE = 60, 0.01
_BLOCK = 2048


class SharedFit(NamedTuple):
    """The terms with a weight above 0, and the share of the posts that each one brings."""

    terms: list[Term]
    shares: PerTerm
    log_likelihood: float
    converged: bool


class SharedWeights:
    """Fits and scores any set of terms on one sample of the posts.

    Args:
        intensity: Of all posts.
        network: The edges between users, scaled so that an average post has a weight of 1 in all.

    Attributes:
        size: The number of posts in the sample.
    """

    def __init__(self, intensity: Intensity, network: sp.csr_array | None) -> None:
        self.intensity, self.network, posts = intensity, network, intensity.posts
        scored = posts.scored
        pairs = 0 if network is None else np.diff(network.indptr) @ scored.counts
        step = np.ceil(max(len(scored.times) / _MOST_POSTS, pairs / _MOST_PAIRS, 1))
        # Not every so many, which could keep time with a pattern in the posts.
        chosen = np.random.default_rng(0).random(len(posts.events)) * step < 1
        targets = scored.only(chosen[scored.order])
        self._at, self.size = AtTargets(intensity, targets), len(targets.times)

        counts = np.bincount(scored.ticks, minlength=len(posts.instants))
        folds = ((np.cumsum(counts) - counts) * _STRETCHES // (counts.sum() + 1)) % 2
        self._order = np.argsort(folds[targets.ticks], kind="stable")
        self._ticks, sampled = (
            targets.ticks[self._order],
            np.bincount(folds[targets.ticks], minlength=2),
        )
        self._folds = slice(sampled[0]), slice(sampled[0], None)
        thinning = sampled / np.maximum(np.bincount(folds, counts, 2), 1)
        self._gap_weights = (folds == np.c_[:2]) * thinning[:, None]
        self._columns: dict[Key, tuple[PerEvent, Float[np.ndarray, " 2"]]] = {}
        self._last_posts: dict[Key, float] = {}

    def set_rhythm(self, rhythm: Rhythm | None) -> None:
        """Go on under another rhythm."""
        self.intensity.set_rhythm(rhythm)
        self._columns = {key: column for key, column in self._columns.items() if key[2]}

    def fit(self, keys: Sequence[Key]) -> SharedFit:
        """The maximum of the likelihood on the whole sample."""
        columns, costs, weights, converged = self._fitted(keys)
        rates, kept = weights @ columns, np.flatnonzero(weights)
        scores = columns[kept] * weights[kept, None] / rates
        # A weight that the posts do not fix is uncertain by about its own size.
        errors = np.sqrt(np.linalg.inv(scores @ scores.T + np.eye(len(kept))).diagonal())
        terms = [
            self._term(keys[k], weights[k], e) for k, e in zip(kept.tolist(), errors, strict=True)
        ]
        value = float(np.log(rates).sum() - weights @ costs)
        return SharedFit(terms, (weights * costs)[kept] / self.size, value, converged)

    def log_likelihood(self, keys: Sequence[Key]) -> float:
        """That of `fit`."""
        columns, costs, weights, _ = self._fitted(keys)
        return float(np.log(weights @ columns).sum() - weights @ costs)

    def cross_validated(self, keys: Sequence[Key]) -> float:
        """The log-likelihood of each fold under the fit to the other, summed."""
        (columns, costs), start, total = self._table(keys), self._start(keys), 0.0
        for fitted, scored in (0, 1), (1, 0):
            weights, _ = _maximum(columns[:, self._folds[fitted]], costs[:, fitted], start)
            rates = weights @ columns[:, self._folds[scored]]
            total += np.log(rates).sum() - weights @ costs[:, scored]
        return float(total)

    def better_rhythm(self, terms: Sequence[Term], phases: Phases) -> tuple[Rhythm | None, int]:
        """Some steps of EM on the rhythm with the terms held, and its number of parameters."""
        intensity, ticks = self.intensity, self._ticks
        causal, slow, rises = np.zeros(self.size), np.zeros(self.size), 0
        for term in terms:
            rates = self._column(term[:3])[0] * self._weight(term)
            if term.causal:
                causal += rates
            else:
                slow, rises = (
                    slow + rates / intensity.factors[ticks],
                    rises + intensity.totals(term)[1],
                )
        levels = rises / np.where(intensity.gaps[False] > 0, intensity.gaps[False], np.inf)
        exposures = np.array([phases.exposure(levels * fold) for fold in self._gap_weights])
        # Without a rhythm the excitation has taken its place, so start as if there were none.
        immigrant = np.ones(self.size) if intensity.rhythm is None else None
        rhythm, parameters = intensity.rhythm, 0
        for _ in range(3):
            if immigrant is None:
                base = slow * RhythmTable(rhythm).factor(intensity.posts.instants[ticks])
                immigrant = base / (base + causal)
            size = exposures.shape[1]
            counts = [np.bincount(phases.bins[ticks[f]], immigrant[f], size) for f in self._folds]
            (rhythm, parameters), immigrant = phases.smoothed(np.array(counts), exposures), None
        return rhythm, parameters

    def _fitted(self, keys: Sequence[Key]) -> tuple[Columns, PerTerm, PerTerm, bool]:
        columns, costs = self._table(keys)
        costs = costs.sum(axis=1)
        weights, converged = _maximum(columns, costs, self._start(keys))
        self._last_posts |= dict(zip(keys, weights * costs, strict=True))
        return columns, costs, weights, converged

    def _term(self, key: Key, weight: float, error: float = 0.0) -> Term:
        if key[0] == "network" and self.network is not None:
            return Term(*key, self.network * float(weight), float(error))
        return Term(*key, float(weight), float(error))

    def _weight(self, term: Term) -> float:
        if isinstance(term.weight, sp.csr_array) and self.network is not None:
            return float(term.weight.data[0] / self.network.data[0])
        return float(np.mean(term.weight))  # pyright: ignore

    def _column(self, key: Key) -> tuple[PerEvent, Float[np.ndarray, " 2"]]:
        """At a weight of 1, the term's rate at the sample's posts and its integral in each fold."""
        if key not in self._columns:
            term = self._term(key, 1.0)
            totals, rises = self.intensity.totals(term)
            self._columns[key] = (
                self._at.rates(term, totals)[self._order],
                self._gap_weights @ rises,
            )
        return self._columns[key]

    def _table(self, keys: Sequence[Key]) -> tuple[Columns, Float[np.ndarray, "terms 2"]]:
        for key in sorted(keys, key=lambda key: key[1:]):  # One scale's terms share some work.
            self._column(key)
        columns, costs = zip(*map(self._column, keys), strict=True)
        return np.array(columns), np.array(costs)

    def _start(self, keys: Sequence[Key]) -> PerTerm:
        """Each term's posts when it was last fitted, or those of its like at the nearest decay."""

        def posts(key: Key) -> float:
            if key in (last := self._last_posts):
                return last[key]
            alike = [old for old in last if old[::2] == key[::2] and old[1] and key[1]]
            nearest = min(alike, key=lambda old: max(old[1] / key[1], key[1] / old[1]), default=key)
            return last.get(nearest, self.size / len(keys))

        return np.array(list(map(posts, keys)))


def _gram(columns: Columns, rows: Indices, rates: PerEvent) -> Float[np.ndarray, "rows rows"]:
    """The products of these rows over the rates, in blocks of posts that stay in the cache."""
    total = np.zeros((len(rows), len(rows)))
    for first in range(0, len(rates), _BLOCK):
        scores = columns[rows, first : first + _BLOCK]
        scores *= 1 / rates[first : first + _BLOCK]
        total += scores @ scores.T
    return total


def _maximum(columns: Columns, costs: PerTerm, start: PerTerm) -> tuple[PerTerm, bool]:
    """The weights of highest `Σ log(weights @ columns) − weights @ costs`, none of them negative.

    This is sequential quadratic programming (Kim, Carbonetto, Stephens and Anitescu, 2020), in
    the numbers of posts that the terms bring, with a step of EM before each of its own.
    """
    units = 1 / np.where(costs > 0, costs, np.inf)
    prior = _PRIOR_POSTS * (np.arange(len(costs)) == 0)
    # A term that had no posts stays out of the curvature until its gradient speaks for it.
    spare = 0.01 / len(start) * ((start > 0) | (prior > 0))
    posts = (start / start.sum() + spare) * (columns.shape[1] + 1) * (costs > 0)

    def value(posts: PerTerm, rates: PerEvent) -> float:
        return np.log(rates).sum() - posts.sum() + _PRIOR_POSTS * np.log(posts[0])

    if not costs[0] > 0:
        return prior, False
    for _ in range(_MOST_STEPS):
        posts = posts * units * (columns @ (1 / (posts * units @ columns))) + prior
        rates = posts * units @ columns
        gradient = units * (columns @ (1 / rates)) - 1 + prior / posts[0]
        free = np.flatnonzero((posts > 0) | (gradient > 0))
        curvature = np.outer(units[free], units[free]) * _gram(columns, free, rates)
        curvature += np.diag(prior[free] / posts[0] ** 2 + 1e-12)
        scale = np.sqrt(curvature.diagonal())
        curvature = curvature / np.outer(scale, scale) + 1e-9 * np.eye(len(free))
        lower = np.linalg.cholesky(curvature)
        goal = solve_triangular(lower, gradient[free] / scale, lower=True)
        step = np.zeros(len(posts))
        goal += lower.T @ (posts[free] * scale)
        solution = scipy.optimize.nnls(lower.T, goal, maxiter=100 * len(free))
        step[free] = solution[0] / scale - posts[free]
        change, gain = step * units @ columns, gradient @ step
        # Far from the maximum a whole step can starve a post, which takes many steps to mend.
        fall = max(np.max(-change / rates, initial=0), -step[0] / posts[0], 0.9)
        length, here = 0.9 / fall, value(posts, rates)
        while length > 1e-6 and value(posts + length * step, rates + length * change) < here:
            length /= 2
        posts = np.maximum(posts + length * step, 0)
        if gain < _TOLERANCE:
            return np.where((posts > 1e-3) | (prior > 0), posts, 0) * units, True
    return posts * units, False
