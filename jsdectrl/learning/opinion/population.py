"""The steps from the posts to the population's parameters, which the two models' fits share."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jsdectrl.learning.history import History
from jsdectrl.learning.opinion.averages import Addressed
from jsdectrl.learning.opinion.evidence import Design, Evidence, Hyperparameters
from jsdectrl.learning.opinion.filter import Filtered, Parameters
from jsdectrl.learning.opinion.hyperparameters import (
    FINEST,
    ROUGH_WEIGHTS,
    Estimate,
    Search,
    choose_shrinkage,
)
from jsdectrl.learning.opinion.influence import Regressors
from jsdectrl.numerics.chains import Series
from jsdectrl.progress import Progress

_HELD_OUT_SHARE = 0.2
# The population's few numbers need no more than a sample of this many posts and entries.
_SAMPLE_SIZE = 500_000


class Population:
    """A log in the units of `Design`, with what is known so far of its hidden values.

    Attributes:
        marked: The posts that show an opinion.
        sample: Those on which the hyperparameters are sought.
        cut: The tick after which the last fifth of them come.
        sent: For every post, the value that moved its followers.
        effects: That of each event's addressee, by the event's number.
    """

    def __init__(
        self, posts: History, edges: sp.csr_array, duration: float, progress: Progress
    ) -> None:
        self.posts, self.edges, self._duration, self._progress = posts, edges, duration, progress
        known = ~np.isnan(posts.marks)
        self.marked = marked = posts if known.all() else posts.only(known)
        self._early: dict[History, History] = {}
        self._known: dict[History, Regressors] = {}
        self.sample = _sample(marked, posts, edges)
        self.cut = np.quantile(self.sample.ticks, 1 - _HELD_OUT_SHARE)
        usual = (marked.total(marked.marks) + marked.marks.mean()) / (marked.counts + 1)
        self.sent: Series = np.where(known, posts.marks, usual[posts.users])
        self.effects: Series = np.zeros(posts.order.max() + 1)

    @property
    def guesses_sent(self) -> bool:
        """Whether some post moves its followers without showing an opinion."""
        return len(self.marked.marks) < len(self.sent) and self.edges.nnz > 0

    def early(self, posts: History) -> History:
        """Those up to the cut."""
        if posts not in self._early:
            self._early[posts] = posts.only(posts.ticks <= self.cut)
        return self._early[posts]

    def design(self, chosen: History, *, influence: bool = True) -> Design:
        """The regression of these posts' marks, less the effects of their addressees."""
        marked = replace(chosen, marks=chosen.marks - self.effects[chosen.order])
        if not influence:
            return Design(
                marked, self.posts, self.sent, sp.csr_array(self.edges.shape), self._duration
            )
        parts = self.posts, self.sent, self.edges, self._duration
        return Design(marked, *parts, regressors=self._regressors(chosen))

    def _regressors(self, receivers: History) -> Regressors:
        """Those of the last two sets of posts are kept: the early ones, and all."""
        if receivers not in self._known:
            self._known = dict(list(self._known.items())[-1:])
            self._known[receivers] = Regressors(receivers, self.posts, self.edges)
        return self._known[receivers]

    def search(
        self,
        design: Design,
        decay: float | None,
        start: Hyperparameters | None = None,
        *,
        sitting: bool = False,
        tolerance: float = FINEST,
        known: Estimate | None = None,
    ) -> Search:
        """As `Search`. The model has sittings if they are asked for, or if the start has them."""
        sitting = sitting or bool(start and start.sitting_spread)
        return Search(design, decay, sitting, start, self._progress, tolerance, known)

    def filtered(
        self,
        fitted: History,
        hyper: Hyperparameters,
        addressed: Addressed | None = None,
        *,
        learning: bool = False,
    ) -> Filtered:
        """The filter of all posts, under the A and b that some of them give.

        With `learning`, each user's b starts at the population's, and so holds no later post.
        """
        evidence, influence = Evidence(self.design(fitted), hyper), self.edges.copy()
        weights, _ = evidence.best_weights(tolerance=ROUGH_WEIGHTS)
        influence.data, _ = evidence.influence(weights)
        everyone = np.ones(self.posts.population)
        parameters = Parameters(
            weights[-1] * everyone if learning else evidence.base(weights),
            influence,
            hyper.decay,
            hyper.spread**2 * everyone,
            hyper.noise**2,
            counts=False,
            sitting=(hyper.sitting_decay or 1.0, hyper.sitting_spread**2),
        )
        since = -np.inf, learning * hyper.base
        return Filtered(parameters, self.posts, addressed, since, self._regressors(self.posts))

    def estimate_sent(self, hyper: Hyperparameters, addressed: Addressed | None = None) -> None:
        """Let each post without an opinion send its author's, as a first fit estimates it."""
        sent, marks = self.filtered(self.marked, hyper, addressed).sent, self.marked.marks
        self.sent = np.clip(np.nan_to_num(sent), marks.min(), marks.max())

    def regression(self, search: Search) -> Evidence:
        """That of all the marks, with the shrinkage of A that held-out posts favour."""
        early = self.design(self.early(self.sample))
        hyper = choose_shrinkage(search.design, early, search.estimate.hyper)
        return Evidence(self.whole(search.design), hyper)

    def whole(self, of_sample: Design) -> Design:
        """The design of all the marks."""
        return of_sample if self.sample is self.marked else self.design(self.marked)


class Found(NamedTuple):
    """The hyperparameters, and the regression of all the marks at them.

    Attributes:
        estimate: That of the decay and the noises.
        joint: That of the last search. It differs if the decay was found apart.
    """

    estimate: Estimate
    joint: Estimate
    evidence: Evidence


def fit_one_scale(population: Population, decay: float | None) -> Found:
    """The paper's model."""
    search = population.search(population.design(population.sample), decay)
    if population.guesses_sent:
        population.estimate_sent(first := search.estimate.hyper)
        search = population.search(population.design(population.sample), decay, first)
    return Found(search.estimate, search.estimate, population.regression(search))


def _sample(marked: History, posts: History, edges: sp.csr_array) -> History:
    """Some users' posts, chosen by a hash of their content so that names play no part."""
    counts, (into, source) = marked.counts, edges.tocoo().coords
    work = counts + np.bincount(into, np.minimum(counts[into], posts.counts[source]), len(counts))
    if work.sum() <= _SAMPLE_SIZE:
        return marked
    # No user takes more than a fair part: of a very long timeline, the start stands for the whole.
    most = _SAMPLE_SIZE / min(np.count_nonzero(counts), 20)
    kept = np.ceil(counts * np.minimum(1, most / np.maximum(work, 1)))
    content = marked.ticks + np.unique(marked.marks, return_inverse=True)[1]
    lot = marked.total(content) * 0.6180339887498949 % 1
    order = np.argsort(lot)
    filled = np.searchsorted(np.cumsum(np.minimum(work, most)[order]), _SAMPLE_SIZE)
    kept[lot > lot[order[min(filled, len(order) - 1)]]] = 0
    place = np.arange(len(marked.users)) - marked.starts[marked.users]
    return marked.only(place < kept[marked.users])
