"""How well the opinions after a cut are predicted, by a model and by its simplest rivals."""

from itertools import product

import numpy as np

from jsdectrl.learning.history import History, Indices
from jsdectrl.learning.opinion.averages import Addressed, MovingAverage, Smoothing
from jsdectrl.learning.opinion.filter import run_filter
from jsdectrl.model.events import Events
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.numerics.chains import Series, shifted

_MEMORIES = 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0


def holdout_errors(
    model: Opinion,
    measurement_noise: float,
    events: Events,
    cut: float,
    *,
    base_spread: float = 0.0,
    addressed: Addressed | None = None,
    addressees: Indices | None = None,
) -> dict[str, float | None]:
    """Root mean square errors in predicting each opinion after `cut` from all earlier posts.

    Args:
        model: A model fitted to the posts up to the cut.
        measurement_noise: σ.
        events: The whole log.
        cut: Posts later than this are scored.
        base_spread: τ. If given, each user's b goes on learning after the cut.
        addressed: What the model makes of the events' addressees, if anything.
        addressees: Each event's addressee or −1, for the moving averages.

    Returns:
        The number of "posts" scored and, unless it is 0, the errors of the "model", of the user's
        "last_post" (the mean, for a first post), of the "mean" of the opinions up to the cut, and
        of the best "moving_average".
    """
    filtered = run_filter(model, measurement_noise, events, np.inf, addressed, (cut, base_spread))
    marked = filtered.marked
    later = marked.times > cut
    mean = marked.marks[~later].mean() if not later.all() else 0.0
    # One user's posts at one instant share a prediction, and count as one last post.
    opens = marked.gaps > 0
    instant = np.cumsum(opens) - 1
    levels = np.bincount(instant, marked.marks) / np.bincount(instant)
    predictions = {
        "model": filtered.predicted[opens][instant] + filtered.effects,
        "last_post": np.where(marked.first[opens], mean, shifted(levels))[instant],
        "mean": mean,
        "moving_average": _moving_averages(marked, addressees, ~later),
    }
    return {"posts": int(later.sum())} | {
        name: float(np.sqrt(np.mean((marked.marks - guess)[later] ** 2))) if later.any() else None
        for name, guess in predictions.items()
    }


def _moving_averages(posts: History, addressees: Indices | None, early: np.ndarray) -> Series:
    """Each opinion as predicted by a regression on moving averages of the earlier ones.

    They are the author's, everyone's, and that of what the addressee received. Their weights and
    memories are those that best fit the early posts.
    """
    mean = posts.marks[early].mean() if early.any() else 0.0
    centred, groups = posts.marks - mean, [posts.users, np.zeros_like(posts.users)]
    groups += [] if addressees is None else [addressees[posts.order]]
    averages = [MovingAverage(group, posts.times) for group in groups]
    columns = np.array([one(centred, Smoothing(1.0, m)) for one in averages for m in _MEMORIES])
    gram, moments = columns[:, early] @ columns[:, early].T, columns[:, early] @ centred[early]

    def regression(chosen: list[int]) -> tuple[float, list[int], Series]:
        weights = np.linalg.lstsq(gram[np.ix_(chosen, chosen)], moments[chosen], rcond=1e-10)[0]
        return float(weights @ moments[chosen]), chosen, weights

    choices = product(*np.arange(len(columns)).reshape(len(groups), -1))
    _, chosen, weights = max((regression(list(c)) for c in choices), key=lambda found: found[0])
    return mean + weights @ columns[chosen]
