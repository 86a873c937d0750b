"""What a fit predicts for one horizon after its log's end."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy
from scipy.special import ndtri

from jsdectrl.learning.activity.auto.result import rows_a_post
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.forecasting.counts import TAIL, Count, negative_binomial
from jsdectrl.learning.forecasting.level import Level, community_level
from jsdectrl.learning.forecasting.mean_opinions import mean_opinions
from jsdectrl.learning.history import PerEvent, PerUser
from jsdectrl.learning.trials.estimates import Interval
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.branching import ByBin, Cascades, even_bins, immigrants
from jsdectrl.model.log import Log

_NEWCOMER_PERIODS, _LEAST_RECENT_POSTS = 3, 50


class Widening(NamedTuple):
    """What a backtest adds to the model's own doubt.

    Attributes:
        posts: A factor on the standard deviation of all posts.
        opinion: The same for the mean opinion.
        users: The variance of a factor on each user's own rate.
    """

    posts: float = 1.0
    opinion: float = 1.0
    users: float = 0.0


class MeanOpinion(NamedTuple):
    """The normal law of the mean opinion of the posts. `spread` is a shift that all users share."""

    mean: float
    chance: float
    spread: float = 0.0

    @property
    def deviation(self) -> float:
        return float(np.hypot(self.chance, self.spread))


@dataclass(frozen=True, eq=False)
class Prediction:
    """The laws of what is to come. Posts are counted as the log's rows.

    Attributes:
        total: Of all posts, the newcomers' too.
        level: The factor on the fitted model's posts that `total` holds.
        users: Each user's mean number of posts.
        dispersions: Their variances over their means, were the user's level known.
        user_variance: That of a factor on each user's level.
        newcomers: The share of the posts by users whom the log does not name.
    """

    total: Count
    level: float
    users: PerUser
    dispersions: PerUser
    user_variance: float
    newcomers: float
    opinion: MeanOpinion | None

    def widened(self, by: Widening) -> Self:
        """With the doubt that a backtest adds."""
        opinion = self.opinion and self.opinion._replace(
            spread=self.opinion.chance * (by.opinion**2 - 1) ** 0.5
        )
        total = self.total.widened(by.posts)
        return replace(self, total=total, opinion=opinion, user_variance=by.users)

    def of_users(self) -> tuple[PerUser, PerUser]:
        """The parameters of each user's negative binomial."""
        shared = np.expm1(self.total.spread**2)
        return negative_binomial(
            self.users, self.dispersions + self.users * (self.user_variance + shared)
        )

    def user_intervals(self) -> tuple[PerUser, PerUser]:
        """The ends of each user's 90% interval."""
        low, high = (
            scipy.stats.nbinom.ppf(chance, *self.of_users()) for chance in (TAIL, 1 - TAIL)
        )
        return low, high

    def posts_interval(self) -> Interval:
        """Of all posts."""
        low, high = map(self.total.quantile, (TAIL, 1 - TAIL))
        return Interval(mean=self.total.mean, low=low, high=high)

    def opinion_interval(self) -> Interval | None:
        """Of the mean opinion that the posts show."""
        if self.opinion is None:
            return None
        mean, margin = self.opinion.mean, -float(ndtri(TAIL)) * self.opinion.deviation
        return Interval(mean=mean, low=mean - margin, high=mean + margin)


def predict(fitted: Fitted, horizon: float) -> Prediction:
    """The prediction from the fit alone, before any backtest."""
    activity, events = fitted.present_activity(), fitted.events
    bins, window = even_bins(horizon), events.horizon - events.start
    cascades, first = Cascades(activity, bins), immigrants(activity, bins)
    mean = max(float(np.sum(first * cascades.sizes)), 1e-9)
    rows, rows_squared, level = np.ones(activity.users), 1.0, Level()
    if fitted.auto is not None:
        posts = fitted.on_log.intensity.posts
        rows, window = rows_a_post(posts), float(np.diff(posts.windows).sum())
        rows_squared = float(np.mean(posts.rows**2.0) / posts.rows.mean() ** 2)
        first = immigrants(activity, bins, fitted.on_log.listed_base_rate())
    by_bin = cascades.posts(first)
    # Rates that were fitted to a window are as uncertain as the count in it.
    unsure = 1 + horizon / window
    dispersion = cascades.dispersion(by_bin) * unsure
    if fitted.auto is not None and fitted.auto.structure["drift"] is not None:
        line = fitted.auto.structure["drift_line"] or horizon
        level = community_level(fitted.on_log.intensity, horizon, line, mean, dispersion)
    users = by_bin.sum(axis=0) * rows
    a_post = float(users.sum() / by_bin.sum()) if by_bin.any() else 1.0
    total = Count(mean * level.factor * a_post, (dispersion + rows_squared - 1) * a_post, level[1])
    newcomers = _newcomers_share(fitted, horizon)
    scale = total.mean * (1 - newcomers) / max(users.sum(), 1e-300)
    return Prediction(
        total,
        level.factor,
        users * scale,
        (cascades.own_sizes() ** 2 * unsure + rows_squared - 1) * rows,
        0.0,
        newcomers,
        _mean_opinion(fitted, by_bin * scale * a_post, total.mean, horizon),
    )


def first_seen(log: Log | Fitted, edges: str) -> PerUser:
    """When each user first posted or was addressed. Those of a given network were always known."""
    events, times = log.events, np.full(len(log.ids), np.inf)
    np.minimum.at(times, events.users, events.times)
    if (to := log.addressees) is not None:
        np.minimum.at(times, to[to >= 0], events.times[to >= 0])
    if log.network is not None and edges == "given":
        times[np.concatenate(log.network.to_scipy().tocoo().coords)] = -np.inf
    return times


def shown_opinions(events: Events, start: float, end: float) -> PerEvent:
    """Those of the posts after the start, up to and at the end."""
    marks = np.zeros(0) if events.marks is None else events.marks[between(events, start, end)]
    return marks[~np.isnan(marks)]


def between(events: Events, start: float, end: float) -> slice:
    """The posts after the start, up to and at the end."""
    return slice(*np.searchsorted(events.times, [start, end], side="right"))


def _newcomers_share(fitted: Fitted, horizon: float) -> float:
    """In the last few periods, the share of the posts by users who were new in their period."""
    events, seen = fitted.events, first_seen(fitted, fitted.settings["network"])
    window = events.horizon - events.start
    length = min(horizon, window / 2)
    ends = events.horizon - length * np.arange(min(_NEWCOMER_PERIODS, window / 2 // length))
    new = [seen[events.users[between(events, end - length, end)]] > end - length for end in ends]
    return float(sum(map(np.sum, new)) / (sum(map(len, new)) + 1))


def _addressees_effect(fitted: Fitted, posts: int) -> float:
    """Its mean over the last posts, whose addressees stand in for those to come."""
    if fitted.addressee_effect is None:
        return 0.0
    filtered = fitted.filtered_until(fitted.events.horizon)
    return float(filtered.effects[np.argsort(filtered.marked.order)[-posts:]].mean())


def _mean_opinion(fitted: Fitted, posts: ByBin, total: float, horizon: float) -> MeanOpinion | None:
    model, events = fitted.opinion, fitted.events
    if model is None or events.marks is None or not posts.any():
        return None
    known, by_user = ~np.isnan(events.marks), posts.sum(axis=0)
    shown = np.sum(posts * mean_opinions(model, fitted.opinion_at(), posts, horizon))
    usual = float(np.mean(np.asarray(model.base)))
    mean = (shown + (total - by_user.sum()) * usual) / total
    mean += _addressees_effect(fitted, max(round(total), _LEAST_RECENT_POSTS))
    variance, decay = float(np.var(events.marks[known])), float(model.decay)
    counts = np.bincount(events.users[known], minlength=model.users)
    # A user's posts share its unknown base, and the mean of its opinion's course.
    base = fitted.base_spread**2 / (1 + counts * fitted.base_spread**2 / max(variance, 1e-300))
    turns = decay * horizon
    averaged = 2 * (turns + np.expm1(-turns)) / turns**2 if turns > 1e-4 else 1.0
    course = np.asarray(model.noise, np.float64) ** 2 / (2 * decay) * min(averaged, turns)
    shared = np.sum((by_user / total) ** 2 * (base + course))
    alone = variance * (1 / max(total * known.mean(), 1) + 1 / known.sum())
    return MeanOpinion(float(mean), float(np.sqrt(shared + alone)) + 1e-12)
