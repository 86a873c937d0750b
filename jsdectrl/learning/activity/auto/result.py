"""What the automatic fit estimated, and what follows from it along a log."""

from dataclasses import dataclass

import numpy as np

from jsdectrl.learning.activity.auto.intensity.evaluation import Intensity, summed
from jsdectrl.learning.activity.auto.intensity.posts import Posts, Recording
from jsdectrl.learning.activity.auto.intensity.terms import Term
from jsdectrl.learning.history import PerEvent, PerUser
from jsdectrl.learning.summary import Structure
from jsdectrl.model.hawkes.drift import Rhythm

_PRIOR_POSTS = 4.0


@dataclass(frozen=True, eq=False)
class AutoFit:
    """The terms of a log's intensity, in float64.

    Attributes:
        terms: With each one's weights and their errors.
        brought: The number of the log's posts that each term accounts for.
        rhythm: The factor on the terms that are not causal, from model time 0.
        memory: As in `Shares`.
        recording: How the log's rows stand for posts.
        decays: Of the causal scales, the dominant one first.
        decay_error: The standard error of the dominant decay, if it was estimated.
        structure: What `summary()` shows under that name.
    """

    terms: tuple[Term, ...]
    brought: tuple[float, ...]
    rhythm: Rhythm | None
    memory: float
    recording: Recording
    decays: tuple[float, ...]
    decay_error: float | None
    structure: Structure


def log_likelihood(
    terms: list[Term],
    whole: Intensity,
    early: Intensity | None = None,
    rates: PerEvent | None = None,
) -> float:
    """Of the log's rows: all of them, or those after the early ones and given those.

    A row counts as an event of its own, also where several make one post. Its intensity is that of
    the posts, times its author's mean number of rows a post, which only the early posts decide.
    `rates` are the terms' sum at those posts, if that is known.
    """
    posts = whole.posts
    scored, rises = posts.scored, sum(map(whole.compensators, terms))
    if early is not None:
        scored = scored.only(scored.order >= len(early.posts.events))
        rises = rises - sum(map(early.compensators, terms))
    rows = rows_a_post((early or whole).posts)
    rates = (summed(whole, terms, scored) if rates is None else rates) * rows[scored.users]
    return float(posts.rows[scored.order] @ np.log(rates) - rows @ rises)


def rows_a_post(posts: Posts) -> PerUser:
    """Each user's mean number of the log's rows in one post."""
    rows = np.bincount(posts.events.users, posts.rows, posts.events.population)
    return (rows + _PRIOR_POSTS * posts.rows.mean()) / (posts.history.counts + _PRIOR_POSTS)


def merged_residuals(terms: list[Term], intensity: Intensity) -> PerEvent:
    """For each scored post, the rise of all users' compensator since the last post of anyone."""
    rises = np.cumsum(sum(intensity.totals(term)[1] for term in terms))
    return np.diff(rises[np.sort(intensity.posts.scored.ticks)], prepend=0.0)


def residuals(terms: list[Term], intensity: Intensity) -> PerEvent:
    """For each scored post in turn, the rise of its author's compensator since its last."""
    history, scored = intensity.posts.history, intensity.posts.scored
    rises = np.maximum(summed(intensity, terms, history, rises=True), 0)
    if scored is not history:
        # A post that opens a window ends no wait: its rise goes to its author's next post.
        totals, kept = np.cumsum(rises), np.isin(history.order, scored.order)
        before = (totals - rises)[history.starts[scored.users]]
        rises = totals[kept] - np.where(scored.first, before, np.roll(totals[kept], 1))
    return rises[np.argsort(scored.order)]
