"""Weights for single users and edges, shrunk toward the shared ones by empirical Bayes.

Each user gets a base rate, a factor on its own excitation at each scale and one on its replies.
Each edge gets a weight at some scales. The other terms are held as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from jsdectrl.learning.activity.auto.intensity.evaluation import Intensity, summed
from jsdectrl.learning.activity.auto.intensity.terms import MESSAGES, Term
from jsdectrl.learning.activity.design import Design, EdgePairs, Parameters
from jsdectrl.learning.activity.posterior import Estimate, Shrinkage, maximize
from jsdectrl.learning.history import Indices, PerEvent, ranges

_TOLERANCE = 0.02


@dataclass(frozen=True)
class SumOfDesigns:
    """`λ = offset + Σ_g factor[g, owner] × column_g + Σ_k excitation_k` at each event.

    The parameters are each column's factors, the first column's being the base rates, and then
    each design's offspring.
    """

    counts: Indices
    offset: PerEvent
    columns: Float[np.ndarray, "columns events"]
    designs: Sequence[Design]
    compensators: Parameters

    @property
    def receivers(self) -> int:
        return len(self.counts)

    @property
    def owners(self) -> Indices:
        return np.repeat(np.arange(self.receivers), self.counts)

    def split(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The factors, with a row for each column, and the offspring, with one for each design."""
        factors, offspring = np.split(parameters, [len(self.columns) * self.receivers])
        return factors.reshape(-1, self.receivers), offspring.reshape(len(self.designs) or 1, -1)

    def rates(self, parameters: Parameters) -> PerEvent:
        factors, offspring = self.split(parameters)
        rates = self.offset + np.einsum(
            "ge,ge->e", np.repeat(factors, self.counts, 1), self.columns
        )
        for design, weights in zip(self.designs, offspring, strict=False):
            rates += np.maximum(design.excitation(weights), 0)
        return rates

    def transposed(self, weights: PerEvent) -> Parameters:
        by_user, active = np.zeros((len(self.columns), self.receivers)), self.counts > 0
        starts = (np.cumsum(self.counts) - self.counts)[active]
        by_user[:, active] = np.add.reduceat(self.columns * weights, starts, axis=1)
        by_edge = (design.transposed(weights)[self.receivers :] for design in self.designs)
        return np.concatenate([by_user.ravel(), *by_edge])


class Layout(NamedTuple):
    """Which terms get weights of their own. Their present weights are the priors' means.

    Attributes:
        held: The terms that stay as they are.
        groups: The terms that share one factor for each user. The first group is the base rate.
        edge_decays: The scales at which each edge gets a weight.
        edge_offspring: At each of them, the prior's mean number of posts that one post brings.
    """

    held: list[Term]
    groups: list[list[Term]]
    edge_decays: list[float]
    edge_offspring: list[float]

    @classmethod
    def of(cls, terms: Sequence[Term], edges: dict[float, float], steady: bool) -> "Layout":
        """On a steady log, the users' own base rates replace their shares of all posts so far."""
        own = [[term] for term in terms if term.causal and term.source == "own"]
        replies = [term for term in terms if term.causal and term.source in MESSAGES]
        freed = {term[:3] for term in [*replies, *(group[0] for group in own)]}
        freed |= {("network", decay, True) for decay in edges} | {("base", 0, False)}
        freed |= {("usual", 0, False)} if steady else set()
        groups = [[Term("base", 0.0, False)], *own, *[replies] * bool(replies)]
        held = [term for term in terms if term[:3] not in freed]
        return cls(held, groups, list(edges), list(edges.values()))


class Freed(NamedTuple):
    """Fitted terms, whether every search converged, and their sum at each scored post."""

    terms: list[Term]
    converged: bool
    rates: PerEvent | None = None


class IndividualWeights:
    """Fits one layout's weights, a block of receivers at a time.

    Args:
        intensity: Of the posts to fit.
        layout: What to fit.
        network: The edges, scaled so that an average post has a weight of 1 in all.
        rates: What `rates_of` gives for these posts, or for a log that begins with them.
    """

    def __init__(
        self, intensity: Intensity, layout: Layout, network: sp.csr_array, rates: list[PerEvent]
    ) -> None:
        self.intensity, self.layout, self.network, self._rates = intensity, layout, network, rates
        self.compensators = [
            sum(map(intensity.compensators, terms), np.zeros(intensity.users))
            for terms in [layout.held, *layout.groups]
        ]

    def design(self, receivers: Indices) -> tuple[SumOfDesigns, Indices]:
        """The design of these receivers, and the places of their edges in the network."""
        scored, designs, edges = self.intensity.posts.scored, [], np.zeros(0, int)
        if self.layout.edge_decays:
            pairs = EdgePairs(self.intensity.sums("network", True), self.network, receivers)
            designs, edges = [pairs.at(decay) for decay in self.layout.edge_decays], pairs.edges
        counts = scored.counts[receivers]
        events = scored.order[ranges(scored.starts[receivers], counts)]
        offset, *columns = (rates[events] for rates in self._rates)
        compensators = [of_users[receivers] for of_users in self.compensators[1:]]
        compensators += [design.compensators[len(receivers) :] for design in designs]
        found = SumOfDesigns(
            counts, offset, np.array(columns), designs, np.concatenate(compensators)
        )
        return found, edges

    def log_likelihood(self, design: SumOfDesigns, receivers: Indices, at: Parameters) -> float:
        """Of these receivers' posts."""
        held = self.compensators[0][receivers].sum()
        return float(np.log(design.rates(at)).sum() - design.compensators @ at - held)

    def maximum(
        self, design: SumOfDesigns, edges: Indices, shrinkage: Shrinkage, start: Parameters | None
    ) -> Estimate:
        """The posterior's mode."""
        factors = (len(design.columns) - 1) * design.receivers
        of_edges = shrinkage.trust * np.outer(self.layout.edge_offspring, self.network.data[edges])
        means = np.r_[np.ones(factors), of_edges.ravel()]
        strengths = np.r_[np.full(factors, shrinkage.own), np.full(of_edges.size, shrinkage.others)]
        first = np.r_[(design.counts + 0.5) / 4 / design.compensators[0], means]
        # On a logarithmic scale, a parameter that has sunk toward 0 would not rise again.
        first = first if start is None else np.maximum(start, 1e-4 * first)
        precision = max(_TOLERANCE, 2e-6 * design.counts.sum()) / len(first)
        return maximize(design, shrinkage.base, strengths, means, first, precision)

    def fit(self, blocks: Sequence[Indices], shrinkage: Shrinkage) -> Freed:
        """All terms with their users' and edges' weights."""
        layout, converged, scored = self.layout, True, self.intensity.posts.scored
        rates = np.zeros(len(scored.times))
        factors = np.zeros((len(layout.groups), self.intensity.users))
        offspring = np.zeros((len(layout.edge_decays), self.network.nnz))
        for receivers in blocks:
            design, edges = self.design(receivers)
            found = self.maximum(design, edges, shrinkage, None)
            factors[:, receivers], offspring[:, edges] = design.split(found.parameters)
            converged &= found.converged
            posts = ranges(scored.starts[receivers], design.counts)
            rates[posts] = design.rates(found.parameters)
        terms, pattern = list(layout.held), (self.network.indices, self.network.indptr)
        for group, of_users in zip(layout.groups, factors, strict=True):
            terms += [term._replace(weight=term.weight * of_users) for term in group]
        for decay, weights in zip(layout.edge_decays, offspring, strict=True):
            matrix = sp.csr_array((weights, *pattern), shape=self.network.shape)
            terms.append(Term("network", decay, True, matrix))
        return Freed(terms, converged, rates)


def rates_of(intensity: Intensity, layout: Layout, known: dict) -> list[PerEvent]:
    """At each post in order of time, the sum of the held terms and then of each group.

    `known` remembers the sums, for other layouts of the same posts.
    """
    scored, found = intensity.posts.scored, []
    for terms in [layout.held, *layout.groups]:
        key = tuple((*term[:3], float(np.sum(term.per_user(intensity.users)))) for term in terms)
        if key not in known:
            known[key] = np.zeros(len(intensity.posts.events))
            known[key][scored.order] = summed(intensity, terms, scored)
        found.append(known[key])
    return found
