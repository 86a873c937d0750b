"""Decide on the last fifth of the posts how far users and edges may depart from shared weights."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jsdectrl.learning.activity.auto.intensity.evaluation import Intensity, summed
from jsdectrl.learning.activity.auto.intensity.terms import Term
from jsdectrl.learning.activity.auto.search.individual import (
    Freed,
    IndividualWeights,
    Layout,
    rates_of,
)
from jsdectrl.learning.activity.auto.search.selection import Decays, least_gain
from jsdectrl.learning.activity.auto.search.shared import SharedFit
from jsdectrl.learning.activity.candidates import Candidates
from jsdectrl.learning.activity.design import Parameters, edge_work, receiver_blocks
from jsdectrl.learning.activity.posterior import Shrinkage
from jsdectrl.learning.activity.tuning import coordinate_search
from jsdectrl.learning.history import History, Indices
from jsdectrl.progress import Progress

_STRENGTHS = tuple(4.0**power for power in range(-5, 6))
_TRUST = tuple(4.0**power for power in range(-4, 2))
_MOST_SCALES = 11
_MOST_WORK, _LEAST_OFFSPRING, _POSTS_AN_EDGE = 3e7, 0.05, 200


class Choice(NamedTuple):
    """A layout, its best shrinkage, and the held-out log-likelihood that it adds to a post."""

    layout: Layout
    shrinkage: Shrinkage
    gain: float


def between_users(edges: sp.csr_array, history: History) -> sp.csr_array:
    """The edges without the users' own, scaled so that an average post has a weight of 1 in all."""
    network = sp.csr_array(edges, dtype=np.float64, copy=True)
    network.setdiag(0)
    network.eliminate_zeros()
    network.data[:] = len(history.times) / max(history.counts[network.indices].sum(), 1)
    return network


def rich_in_posts(history: History, network: sp.csr_array) -> bool:
    """Whether the edges are few enough for each to have a shape of its own over the scales."""
    return 0 < _POSTS_AN_EDGE * network.nnz <= len(history.times)


class Validation:
    """Fits weights for users and edges to the early posts, and scores them on the later ones."""

    def __init__(self, whole: Intensity, cut: float, candidates: Candidates, steady: bool) -> None:
        self.whole, self.candidates, self.steady = whole, candidates, steady
        self.early = Intensity(whole.posts.until(cut), whole.rhythm, whole.memory)
        # Edges that later posts reveal must not help to predict those posts.
        self.network = between_users(
            candidates.within(self.early.posts.events), whole.posts.history
        )
        self._known: dict = {}

    def choose(self, shared: SharedFit, grid: Decays, progress: Progress) -> tuple[Choice, bool]:
        """The best layout, and whether it is clearly better than the shared weights."""
        best, kept = None, False
        for layout in self._layouts(shared, grid):
            start = Shrinkage(base=4.0, own=4.0) if best is None else best.shrinkage
            choice, posts = self._tuned(layout, shared.terms, replace(start, trust=1.0), progress)
            if best is None or (choice.gain - kept * best.gain) * posts > least_gain(posts):
                best, kept = choice, choice.gain * posts > least_gain(posts)
        assert best is not None
        return best, kept

    def fit(self, choice: Choice, *, early: bool = False) -> Freed:
        """A fit to all posts or to the early ones."""
        intensity, network, layout = (
            self.early if early else self.whole,
            self.network,
            choice.layout,
        )
        if self.candidates.picked and layout.edge_decays and not early:
            posts = self.whole.posts
            network = between_users(self.candidates.within(posts.events), posts.history)
        held = rates_of(self.whole, layout, self._known)
        weights = IndividualWeights(intensity, layout, network, held)
        terms, converged, rates = weights.fit(self._blocks(layout, network), choice.shrinkage)
        # Priors add posts that the held terms already account for, and cascades magnify an excess.
        brought = sum(float(intensity.compensators(term).sum()) for term in terms)
        factor = len(intensity.posts.scored.times) / brought
        scaled = [term.scaled(factor) for term in terms]
        return Freed(scaled, converged, None if rates is None else factor * rates)

    def score(self, terms: Sequence[Term], receivers: Indices | None = None) -> float:
        """The log-likelihood of the later posts, of all users or of some."""
        scored, users = self.whole.posts.scored, np.ones(self.whole.users, bool)
        if receivers is not None:
            users = np.isin(np.arange(len(users)), receivers)
        late = scored.only((scored.order >= len(self.early.posts.events)) & users[scored.users])
        rises = sum(self.whole.compensators(term) - self.early.compensators(term) for term in terms)
        return float(np.log(summed(self.whole, terms, late)).sum() - users @ rises)

    def _layouts(self, shared: SharedFit, grid: Decays) -> Iterator[Layout]:
        """Weights for users alone, then also for edges, and then for both at every scale."""
        terms, history = shared.terms, self.whole.posts.history
        yield Layout.of(terms, {}, self.steady)
        shares: dict[float, float] = {}
        for term, share in zip(terms, shared.shares, strict=True):
            if term.causal:
                shares[term.decay] = shares.get(term.decay, 0) + share
        affordable = max(int(_MOST_WORK / edge_work(history, self.network)), 1)
        decays = sorted(shares, key=shares.__getitem__, reverse=True)[:affordable]
        found = {
            term[:2]: float(term.per_user(history.population) @ history.counts / len(history.times))
            for term in terms
            if term.causal and term.source in ("own", "network")
        }
        if decays and self.network.nnz:
            least = _LEAST_OFFSPRING / len(decays)
            edges = {decay: max(found.get(("network", decay), 0), least) for decay in decays}
            yield Layout.of(terms, edges, self.steady)
        if rich_in_posts(history, self.network) and len(grid) <= affordable:
            # One edge's delays can be sharper than the mixture over all of them.
            finer = np.geomspace(grid[0], grid[-1], 2 * len(grid) - 1).tolist()
            grid = tuple(finer) if len(finer) <= min(affordable, _MOST_SCALES) else grid
            own, others = (
                max(sum(w for key, w in found.items() if key[0] == source), 2 * _LEAST_OFFSPRING)
                for source in ("own", "network")
            )
            terms = [term for term in terms if not term.causal or term[:2] not in found]
            terms += [Term("own", decay, True, own / len(grid)) for decay in grid]
            yield Layout.of(terms, dict.fromkeys(grid, others / len(grid)), self.steady)

    def _blocks(self, layout: Layout, network: sp.csr_array) -> list[Indices]:
        edges = network if layout.edge_decays else sp.csr_array(network.shape)
        return receiver_blocks(self.whole.posts.history, edges, len(layout.edge_decays) or 1)

    def _tuned(
        self, layout: Layout, shared: Sequence[Term], start: Shrinkage, progress: Progress
    ) -> tuple[Choice, int]:
        """The best shrinkage on a sample of the users, and the number of posts that scored it."""
        blocks, rates = (
            self._blocks(layout, self.network),
            rates_of(self.whole, layout, self._known),
        )
        receivers = blocks[len(blocks) // 2]
        early, whole = (
            IndividualWeights(of, layout, self.network, rates) for of in (self.early, self.whole)
        )
        (fitted, edges), (scored, _) = early.design(receivers), whole.design(receivers)
        last: Parameters | None = None

        def score(shrinkage: Shrinkage) -> float:
            nonlocal last
            last = early.maximum(fitted, edges, shrinkage, last).parameters
            before = early.log_likelihood(fitted, receivers, last)
            return whole.log_likelihood(scored, receivers, last) - before

        choices = {"base": _STRENGTHS} | ({"own": _STRENGTHS} if layout.groups[1:] else {})
        if layout.edge_decays:
            choices = {"others": _STRENGTHS} | (
                {"trust": _TRUST} if self.candidates.picked else choices
            )
        shrinkage, highest = coordinate_search(score, start, choices, progress)
        posts = max(int(scored.counts.sum() - fitted.counts.sum()), 1)
        return Choice(layout, shrinkage, (highest - self.score(shared, receivers)) / posts), posts
