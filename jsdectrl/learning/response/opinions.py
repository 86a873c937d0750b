"""The shift in opinion that a nudge causes: it moves its user by δ, and that then fades."""

import numpy as np
from jaxtyping import Float

from jsdectrl.learning.history import History, PerUser
from jsdectrl.learning.response.duration import Duration, Lags, best_duration
from jsdectrl.learning.response.gain import Gain, Moments, arms, estimate_gain
from jsdectrl.learning.trials.decisions import Chosen, Decisions
from jsdectrl.learning.trials.estimates import by_user
from jsdectrl.learning.trials.windows import Past
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.kernel import fade, fade_integral

_DELAYS_IN_WINDOW, _FEW_USERS = 1.5, 5


def fit_opinion_response(
    events: Events, decisions: Decisions, used: Chosen, decay: float, activity: PerUser
) -> Gain | None:
    """The response of opinions, or None if too few users show one both after a nudge and not.

    A nudge changes who posts, so each user is compared only with itself.

    Args:
        events: The posts, with their opinions.
        decisions: All decisions.
        used: Those that are randomised, and within the log.
        decay: The opinions' own, at which the shift is taken to fade unless the trial tells.
        activity: The logarithm of each user's rate of posts, centred.
    """
    posts = History.of(events, len(decisions.ids))
    posts, random = posts.only(np.isfinite(posts.marks)), decisions.only(used)
    if events.horizon <= random.times[0]:
        return None
    sent, contrasts = arms(decisions)
    lags, contrasts = Lags.of(random, events.horizon), contrasts[used]
    found = _duration(posts, random, contrasts.sum(axis=1), lags)
    decay = 1 / found.mean if found else float(np.clip(decay, 1 / lags.longest, 4 / lags.usual))
    window = min(_DELAYS_IN_WINDOW / decay, lags.longest)

    past = Past(posts, random.users, random.times[:, None] + [0, window])
    counts = np.diff(past.counts)[:, 0]
    shown = counts > 0
    both = [random.users[shown & arm] for arm in (random.nudged, ~random.nudged)]
    if len(np.intersect1d(both[0], both[1])) < _FEW_USERS:
        return None
    total = by_user(random.users[shown])

    def centred(values: Float[np.ndarray, " decisions"]) -> Float[np.ndarray, " shown"]:
        return values[shown] - total.T @ (total @ values[shown] / total.sum(axis=1))

    def mean_shown(values: Float[np.ndarray, " events"]) -> Float[np.ndarray, " shown"]:
        return centred(np.diff(past.total(values))[:, 0] / np.maximum(counts, 1))

    nudges = History.of(decisions.as_events())
    earlier = Past(nudges, posts.users, posts.times + 1e-9 * window)
    exposure = [mean_shown(earlier.trace(decay, kind)) for kind in sent[nudges.order].T]
    mean_age = np.diff(past.total(posts.times))[shown, 0] / counts[shown] - random.times[shown]
    moments = Moments(
        decisions=random.only(shown),
        contrasts=np.column_stack([centred(kind) for kind in contrasts.T]),
        outcomes=mean_shown(posts.marks),
        exposure=np.column_stack(exposure),
        own=fade(decay, mean_age),
        noise=np.ones(shown.sum()),
        centred=True,
    )
    rows = np.zeros(len(decisions), bool)
    rows[np.flatnonzero(used)[shown]] = True
    return estimate_gain(moments, moments.mean(), (decay, found), (decisions, rows), activity)


def _duration(
    posts: History, decisions: Decisions, contrast: Float[np.ndarray, " decisions"], lags: Lags
) -> Duration | None:
    during = (posts.times >= decisions.times[0]) & (posts.times <= decisions.times[-1] + lags.usual)
    usual = posts.total(posts.marks * during) / np.maximum(posts.total(during * 1.0), 1)
    apart = posts.marks - usual[posts.users]
    past = Past(posts, decisions.users, decisions.times[:, None] + lags.edges)
    counts = np.diff(past.counts)
    # Centring on the posts that were made keeps a nudge's extra posts from passing for a shift.
    centred = contrast[:, None] - contrast @ counts / np.maximum(counts.sum(axis=0), 1)
    scores = by_user(decisions.users) @ (centred * np.diff(past.total(apart)))
    mean_fade = np.diff(fade_integral(1 / lags.delays, lags.edges)) / np.diff(lags.edges)
    shapes = mean_fade * (decisions.nudged @ (centred * counts))
    return best_duration(scores, shapes, float(np.mean(contrast**2) * apart.var()) + 1e-300, lags)
