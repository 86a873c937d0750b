"""The posts that a nudge prompts: it adds `γ ω exp(−ω age)` to its user's intensity.

The user's posts then excite more of its own, and the kernel says how many. A kernel can mistake a
rhythm or a drift for that, so the trial is asked too whether those later posts really come.
"""

from typing import NamedTuple, TypedDict

import numpy as np
from jaxtyping import Float

from jsdectrl.learning.history import History, PerUser
from jsdectrl.learning.response.duration import Duration, Lags, best_duration
from jsdectrl.learning.response.gain import Gain, Moments, arms, estimate_gain
from jsdectrl.learning.response.spread import own_offspring
from jsdectrl.learning.trials.decisions import Chosen, Decisions
from jsdectrl.learning.trials.effect import extra_posts
from jsdectrl.learning.trials.estimates import TRIAL_LEVEL, Estimate, Interval, by_user
from jsdectrl.learning.trials.windows import Past, observed_span, predictors
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.kernel import Kernel, fade

Binned = Float[np.ndarray, "decisions bins"]

# A window of this many mean delays holds 98% of an exponential, and nearly all of other shapes.
_DELAYS_IN_WINDOW = 4.0
# The share of the kernel's self-excitation that is causal: most likely all of it, or else none.
_CAUSAL_SHARES = np.linspace(0, 1, 9)
_CAUSAL_PRIOR = np.r_[0.25, np.full(7, 0.25 / 7), 0.5]
_DISAGREEMENT = 3.0


class Check(TypedDict):
    """The extra posts in a window longer than the fit's, by the model and with no model."""

    window: float
    model: float
    effect: Interval
    agrees: bool


class PostResponse(NamedTuple):
    """The direct `gain`, the user's `own` posts in all, and the `causal_share` that links them."""

    gain: Gain
    own: Estimate
    causal_share: float
    check: Check | None


class _Trial:
    """A user's posts, their self-excitation and the nudges, summed between lags after decisions."""

    def __init__(self, events: Events, decisions: Decisions, used: Chosen, kernel: Kernel) -> None:
        self.every, self.decisions = decisions, decisions.only(used)
        self.posts = History.of(events, len(decisions.ids))
        self.nudges = History.of(decisions.as_events())
        self.sent, contrasts = arms(decisions)
        self.contrasts, self.end = contrasts[used], observed_span(events)[1]
        if self.end == np.inf:
            self.end = events.horizon
        self.lags = Lags.of(self.decisions, self.end)
        self.offspring = own_offspring(kernel, len(decisions.ids))
        self._known = predictors(self.posts, self.decisions, self.lags.usual / 8)

    def times(self, lags: np.ndarray) -> Float[np.ndarray, "decisions edges"]:
        return np.minimum(self.decisions.times[:, None] + lags, self.end)

    def unexplained(self, values: Binned) -> Binned:
        """The values, less their regression on what was known before the decision."""
        known = self._known
        return values - known @ (np.linalg.pinv(known.T @ known, 1e-10) @ (known.T @ values))

    def counts(self, lags: np.ndarray) -> tuple[Binned, Binned]:
        """The posts in each bin, and those that the kernel expects from the user's own."""
        users, ones = self.decisions.users, np.ones(len(self.posts.times))
        past = Past(self.posts, users, self.times(lags))
        excited = sum(
            offspring[users, None] * past.released(decay, ones)
            for decay, offspring in self.offspring
        )
        return np.diff(past.counts) * 1.0, np.diff(excited)

    def exposure(self, lags: np.ndarray, decay: float) -> Float[np.ndarray, "decisions bins kinds"]:
        """The posts in each bin that all of the user's nudges would prompt, at a size of 1."""
        past = Past(self.nudges, self.decisions.users, self.times(lags))
        kinds = [np.diff(past.released(decay, sent)) for sent in self.sent[self.nudges.order].T]
        return np.stack([self.unexplained(kind) for kind in kinds], axis=-1)

    def duration(self, outcomes: Binned) -> Duration | None:
        contrast, edges = self.contrasts.sum(axis=1), self.lags.edges
        scores = by_user(self.decisions.users) @ (contrast[:, None] * self.unexplained(outcomes))
        seen = np.diff(self.times(edges)) / np.diff(edges)
        shapes = -np.diff(fade(1 / self.lags.delays, edges)) * ((contrast**2) @ seen)
        return best_duration(scores, shapes, float(np.mean(contrast**2)), self.lags)


def fit_post_response(
    events: Events, decisions: Decisions, used: Chosen, kernel: Kernel
) -> tuple[PostResponse, PerUser]:
    """The response of posts to the `used` decisions, and each user's activity apart from it."""
    trial = _Trial(events, decisions, used, kernel)
    lags, users = trial.lags, trial.decisions.users
    binned, self_excited = trial.counts(lags.edges)
    found = trial.duration(binned)
    window = min(_DELAYS_IN_WINDOW * found.mean, lags.longest) if found else lags.usual
    # The posts that the prompted ones excite come in a second window.
    own = np.minimum(sum(offspring for _, offspring in trial.offspring), 0.9)[users]
    children = np.array([offspring[users].mean() for _, offspring in trial.offspring]) + 1e-12
    delay = np.average([1 / decay for decay, _ in trial.offspring], weights=children)
    edges = np.array([0, window, window + min(1.5 * delay / (1 - own.mean()), lags.longest)])
    counts, excited = trial.counts(edges)
    rough = np.maximum(counts - trial.unexplained(counts), 0)[:, 0] + 0.05 * counts[:, 0].mean()
    counts, excited = trial.unexplained(counts), trial.unexplained(excited)

    def moments(share: float, decay: float, exposure: np.ndarray) -> Moments:
        reach = 1 - fade(decay, np.diff(trial.times(edges))[:, 0])
        outcomes = counts[:, 0] - share * excited[:, 0]
        return Moments(trial.decisions, trial.contrasts, outcomes, exposure[:, 0], reach, rough)

    decay = _DELAYS_IN_WINDOW / window if found is None else 1 / found.mean
    exposure, sizes, fits = trial.exposure(edges, decay), [], []
    for share in _CAUSAL_SHARES:
        size = (first := moments(share, decay, exposure)).mean()
        later = counts[:, 1] - share * excited[:, 1] - size.mean * exposure[:, 1].sum(axis=1)
        sizes.append(size)
        fits.append(first.sums(later))
    variance = len(fits[0]) * np.var(fits[len(fits) // 2]) + 1e-12
    misfit = np.sum(fits, axis=1) ** 2 / variance
    posterior = _CAUSAL_PRIOR * np.exp((misfit.min() - misfit) / 2)
    posterior /= posterior.sum()
    share = float(posterior @ _CAUSAL_SHARES)
    multipliers = [np.mean(1 / (1 - causal * own)) for causal in _CAUSAL_SHARES]

    if found is not None:
        found = trial.duration(binned - share * self_excited) or found
        decay = 1 / found.mean
        exposure = trial.exposure(edges, decay)
        sizes = [moments(causal, decay, exposure).mean() for causal in _CAUSAL_SHARES]
    direct, activity = _mixture(sizes, posterior), _activity(trial, window)
    final = moments(share, decay, exposure)
    gain = estimate_gain(final, direct, (decay, found), (decisions, used), activity)
    in_all = _mixture([s.scaled(m) for s, m in zip(sizes, multipliers, strict=True)], posterior)
    check = _check(trial, final, gain, share, max(lags.usual, 2 * window))
    return PostResponse(gain, in_all, share, check), activity


def _mixture(estimates: list[Estimate], weights: Float[np.ndarray, " shares"]) -> Estimate:
    means, errors, _ = np.transpose(estimates)
    mean = float(weights @ means)
    variance = weights @ (errors**2 + (means - mean) ** 2)
    return Estimate(mean, float(np.sqrt(variance)), estimates[0].users)


def _activity(trial: _Trial, window: float) -> PerUser:
    """The centred logarithm of each user's rate of posts, away from any decision's window."""
    posts, decisions = trial.posts, trial.every
    recent = Past(trial.nudges, posts.users, posts.times[:, None] + [-window, 1e-9 * window])
    counts = posts.total(np.diff(recent.counts)[:, 0] == 0)
    covered = trial.nudges.total(
        np.minimum(trial.nudges.gaps, window) * (trial.nudges.times < posts.horizon)
    )
    length = posts.horizon - posts.start
    free = np.maximum(length - covered, 0.02 * length)
    rates = np.log((counts + 1) / (free + free.sum() / (counts.sum() + 1)))
    return rates - rates[decisions.users].mean()


def _check(
    trial: _Trial, moments: Moments, gain: Gain, share: float, window: float
) -> Check | None:
    """A nudge that only brings posts forward, or whose effect lingers, fails this."""
    within = trial.decisions.times + window <= trial.end
    covered, edges = trial.decisions.only(within), np.array([0, window])
    if covered.nudged.all() or not covered.nudged.any() or len(np.unique(covered.users)) < 2:
        return None
    counts, excited = (trial.unexplained(part)[:, 0] for part in trial.counts(edges))
    expected = (
        gain.mean.mean * trial.exposure(edges, gain.decay)[:, 0].sum(axis=1) + share * excited
    )
    misses = moments.sums((counts - expected) * within)
    error = np.sqrt(len(misses) * misses.var())
    effect = extra_posts(trial.posts, covered, window)
    return Check(
        window=window,
        model=float(
            moments.sums(expected * within).sum()
            / moments.sums(trial.decisions.nudged * within).sum()
        ),
        effect=effect.interval(TRIAL_LEVEL, assumed=covered.assumed_random),
        agrees=bool(abs(misses.sum()) <= _DISAGREEMENT * error + 1e-9),
    )
