"""Forecast the log's own past from rolling origins (Tashman, 2000), and see how that went."""

from typing import Literal, NamedTuple, TypedDict

import numpy as np

from jsdectrl.learning.forecasting.counts import log_chances
from jsdectrl.learning.forecasting.earlier_fits import EarlierFits, Recipe
from jsdectrl.learning.forecasting.prediction import (
    Prediction,
    Widening,
    between,
    predict,
    shown_opinions,
)
from jsdectrl.learning.history import PerUser
from jsdectrl.learning.trials.estimates import Interval
from jsdectrl.model.events import Events
from jsdectrl.model.log import Clock
from jsdectrl.numerics.host import on_host
from jsdectrl.progress import Progress

Verdict = Literal["passed", "overconfident", "lost", "too_short", "untested"]

STAGE = "Testing on the log's own past"
_MOST_CUTS, _LEAST_CUTS, _LEAST_POSTS, _MOST_CUTS_IN_A_LOG = 8, 3, 50, 64
_USER_VARIANCES = np.r_[0, 2.0 ** np.arange(-6, 3)]
# Right intervals hold a smaller share than this in fewer than one backtest in twenty.
_LEAST_HELD = 0.66


class Outcome(Interval):
    """A forecast with its interval, what happened, and what had happened in the period before."""

    actual: float
    naive: float


class Cut(TypedDict):
    """One earlier forecast. `time` is model time, and `date` is the same on the log's clock."""

    time: float
    date: str
    posts: Outcome
    opinion: Outcome | None


class Score(TypedDict):
    """How one quantity's forecasts went.

    Attributes:
        error: Their mean absolute error. For posts it is that of the logarithm.
        naive_error: The same for repeating the last period.
        held: How many of the `cuts` intervals held what happened.
        widening: The factor by which the present forecast's standard deviation was raised.
    """

    verdict: Verdict
    error: float
    naive_error: float
    cuts: int
    held: int
    widening: float


class Backtest(TypedDict):
    """The track record.

    Attributes:
        verdict: The worse of those of posts and opinions. "lost" if the last period was the closer
            forecast, "overconfident" if the intervals missed too often, "too_short" if the log
            holds too few horizons, and "untested" if there was no backtest.
    """

    verdict: Verdict
    horizon: float
    cuts: list[Cut]
    posts: Score | None
    opinion: Score | None


class _Tried(NamedTuple):
    cut: Cut
    prediction: Prediction
    by_user: PerUser


def untested(horizon: float, verdict: Verdict = "untested") -> Backtest:
    """A backtest with no cuts."""
    return Backtest(verdict=verdict, horizon=horizon, cuts=[], posts=None, opinion=None)


@on_host()
def run_backtest(recipe: Recipe, horizon: float, progress: Progress) -> tuple[Backtest, Widening]:
    """The track record, and by how much it says to widen the intervals."""
    log = recipe.log
    if log.sequences is not None and log.sequences.any():
        return untested(horizon), Widening()
    if len(times := _cut_times(log.events, horizon)) < _LEAST_CUTS:
        return untested(horizon, "too_short"), Widening()
    earlier, tried = EarlierFits(recipe), []
    for done, time in enumerate(times):
        progress(STAGE, done, len(times))
        fitted = earlier.at(time, lambda *_, done=done: progress(STAGE, done, len(times)))
        prediction = predict(fitted, horizon)
        tried.append(_beside_outcome(log.events, log.clock, earlier, prediction, time, horizon))
    outcomes = [one.cut["posts"] for one in tried]
    surprises = [one.prediction.total.surprise(one.cut["posts"]["actual"]) for one in tried]
    posts, opinion = _score(outcomes, surprises, in_logs=True), None
    pairs = [(o, law) for one in tried if (o := one.cut["opinion"]) and (law := one[1].opinion)]
    if len(pairs) >= _LEAST_CUTS:
        surprises = [(o["actual"] - o["mean"]) / law.deviation for o, law in pairs]
        opinion = _score([o for o, _ in pairs], surprises, in_logs=False)
    verdicts = {score["verdict"] for score in (posts, opinion) if score}
    worst: tuple[Verdict, ...] = "lost", "overconfident", "passed"
    record = Backtest(
        verdict=next(verdict for verdict in worst if verdict in verdicts),
        horizon=horizon,
        cuts=[one.cut for one in tried],
        posts=posts,
        opinion=opinion,
    )
    widening = Widening(posts["widening"], opinion["widening"] if opinion else 1.0)
    return record, widening._replace(users=_user_variance(tried, widening))


def _cut_times(events: Events, horizon: float) -> list[float]:
    """Back from the end through the log's last two thirds, with no two horizons overlapping."""
    window = events.horizon - events.start
    spacing = max(horizon, window / _MOST_CUTS_IN_A_LOG)
    times = events.horizon - horizon - spacing * np.arange(_MOST_CUTS)[::-1]
    enough = np.searchsorted(events.times, times, side="right") >= _LEAST_POSTS
    return times[enough & (times >= events.start + max(window / 3, horizon))].tolist()


def _beside_outcome(
    events: Events,
    clock: Clock,
    earlier: EarlierFits,
    prediction: Prediction,
    time: float,
    horizon: float,
) -> _Tried:
    periods = (time, time + horizon), (time - horizon, time)
    after, before = (events.users[between(events, *period)] for period in periods)
    posts = Outcome(**prediction.posts_interval(), actual=len(after), naive=len(before))
    opinion, (shown, last) = None, (shown_opinions(events, *period) for period in periods)
    if (interval := prediction.opinion_interval()) and len(shown):
        last = last if len(last) else shown_opinions(events, -np.inf, time)
        opinion = Outcome(**interval, actual=float(shown.mean()), naive=float(last.mean()))
    cut = Cut(time=time, date=clock.label(time), posts=posts, opinion=opinion)
    known = len(prediction.users)
    return _Tried(cut, prediction, np.bincount(earlier.places[after], minlength=known)[:known])


def _score(outcomes: list[Outcome], surprises: list[float], *, in_logs: bool) -> Score:
    values = np.array([[o["actual"], o["mean"], o["naive"]] for o in outcomes])
    values = np.log(values + 0.5) if in_logs else values
    error, naive = np.abs(values[:, 1:] - values[:, :1]).mean(axis=0).tolist()
    held = sum(o["low"] <= o["actual"] <= o["high"] for o in outcomes)
    verdict: Verdict = "passed" if held >= _LEAST_HELD * len(outcomes) else "overconfident"
    return Score(
        verdict="lost" if error > naive + 1e-9 else verdict,
        error=error,
        naive_error=naive,
        cuts=len(outcomes),
        held=int(held),
        widening=max(float(np.sqrt(np.mean(np.square(surprises)))), 1.0),
    )


def _user_variance(tried: list[_Tried], widening: Widening) -> float:
    """The variance of users' own levels under which what they did was most likely."""

    def log_likelihood(variance: float) -> float:
        laws = (one.prediction.widened(widening._replace(users=variance)) for one in tried)
        return sum(
            float(log_chances(one.by_user, *law.of_users()).sum())
            for one, law in zip(tried, laws, strict=True)
        )

    return float(max(_USER_VARIANCES, key=log_likelihood))
