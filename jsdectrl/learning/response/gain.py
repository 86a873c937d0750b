"""The size of a response: on average, for each kind of nudge, for each user, and when repeated.

Every estimate solves `Σ (nudged − probability) × residual = 0` for some weights. Given the past,
the first factor has mean 0 whatever else drives the posts, so a wrong base rate adds no bias. This
is g-estimation (Robins, 1994). Users are shrunk toward the population by linear empirical Bayes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jsdectrl.learning.history import History, PerUser
from jsdectrl.learning.response.duration import Duration
from jsdectrl.learning.trials.decisions import Chosen, Decisions, PerDecision
from jsdectrl.learning.trials.estimates import (
    Estimate,
    by_user,
    jackknife,
    ratio_of_sums,
    with_each_left_out,
)
from jsdectrl.learning.trials.windows import Past

PerKind = Float[np.ndarray, "decisions kinds"]

NEVER = 1e12
"""A recovery, in gaps between decisions, that is none."""
_RECOVERIES = 3.0, 10.0, NEVER
# A decision made with a probability beyond 0.1 or 0.9 weighs as one made with these.
_LEAST_VARIANCE = 0.09
_SLOPE_SPREAD, _MOST_VARIATION = 0.5, 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Gain:
    """A nudge to user i, after a dose D of earlier ones, has the size `users[i] × exp(−wear × D)`.

    The dose counts the user's earlier nudges, each faded by `exp(−age / recovery)`.

    Attributes:
        mean: The size on average over the trial's decisions.
        kinds: The same for each kind of nudge, if there are several.
        decay: The rate at which the response fades.
        duration: Its inverse, with an interval. None if the trial could not tell.
        users: Each user's size for a first nudge: the posterior mean.
        stderr: The posterior standard deviation of each, given the population's parameters.
        shared_errors: How they all move with one standard error in each of those parameters.
        variation: The standard deviation of the size among equally active users, over its mean.
        activity_slope: The size goes as a user's rate of posts to this power.
        measured_wear: The estimate of `wear`, before it is shrunk toward 0.
        wear: The share of the size that a dose of 1 takes, on the logarithmic scale.
        recovery: The time over which a dose fades.
        trial_dose: The mean dose at the trial's decisions.
        trial_weights: What each user's first nudge counts for in `mean`.
    """

    mean: Estimate
    kinds: dict[str, Estimate]
    decay: float
    duration: Duration | None
    users: PerUser
    stderr: PerUser
    shared_errors: Float[np.ndarray, "parameters users"]
    variation: float
    activity_slope: float
    measured_wear: Estimate | None
    wear: float
    recovery: float
    trial_dose: float
    trial_weights: PerUser


class Moments(NamedTuple):
    """For each randomised decision, an outcome that is `exposure @ sizes` plus unrelated noise.

    Attributes:
        decisions: The decisions.
        contrasts: `nudged − probability` for each kind of nudge.
        outcomes: What followed in the window, less what predicts it.
        exposure: What all of the user's nudges of each kind would add to that, were their size 1.
        own: What this decision's nudge would add, were it sent and its size 1.
        noise: In proportion to the outcome's variance without a nudge.
        centred: Whether contrasts and outcomes were centred on each user's mean.
    """

    decisions: Decisions
    contrasts: PerKind
    outcomes: PerDecision
    exposure: PerKind
    own: PerDecision
    noise: PerDecision
    centred: bool = False

    @property
    def weights(self) -> PerDecision:
        """Those that make an average over decisions, however often each user was nudged."""
        chance = self.decisions.probabilities
        return 1 / np.maximum(chance * (1 - chance), _LEAST_VARIANCE)

    def sums(self, values: PerDecision) -> Float[np.ndarray, " users"]:
        """Each user's weighted contrast of the values, nudged against not."""
        return by_user(self.decisions.users) @ (self.weights * self.contrasts.sum(axis=1) * values)

    def mean(self) -> Estimate:
        """The size, on average over the decisions."""
        return ratio_of_sums(self.sums(self.outcomes), self.sums(self.exposure.sum(axis=1)))


def arms(decisions: Decisions) -> tuple[PerKind, PerKind]:
    """For each kind of nudge, whether it was sent, and that less its probability."""
    kinds = range(len(decisions.kind_names)) if len(decisions.kind_names) > 1 else [None]
    sent, chance = np.transpose([decisions.arm(kind) for kind in kinds], (1, 2, 0))
    return sent, sent - chance


def doses(decisions: Decisions, recovery: float) -> PerDecision:
    """The user's earlier nudges at each decision, faded over the time of recovery."""
    history = History.of(decisions.as_events())
    past = Past(history, decisions.users, decisions.times)
    return past.trace(1 / recovery, decisions.nudged[history.order] * 1.0)


def estimate_gain(
    moments: Moments,
    mean: Estimate,
    timing: tuple[float, Duration | None],
    every: tuple[Decisions, Chosen],
    activity: PerUser,
) -> Gain:
    """Divide a mean size among kinds, users and doses. One that may be 0 is the same for all.

    Args:
        moments: Of the randomised decisions.
        mean: Their mean size.
        timing: The response's decay and duration.
        every: All decisions, and which of them the moments are of.
        activity: The logarithm of each user's rate of posts, centred.
    """
    (decisions, used), users = every, moments.decisions.users
    spacing, sign = decisions.spacing or 1.0, np.sign(mean.mean)
    wear, measured, recovery = 0.0, None, NEVER * spacing
    dose, nothing = doses(decisions, recovery)[used], np.zeros(len(activity))
    fit = _Users(nothing + 1, nothing, np.zeros((2, len(activity))), 0.0, 0.0, nothing + 1)
    if mean.differs_from_zero:
        contrast, own = moments.contrasts.sum(axis=1), moments.own * moments.decisions.nudged
        alone = moments.outcomes - mean.mean * (moments.exposure.sum(axis=1) - own)
        seen, exposed = sign * contrast * alone, contrast * own
        precision = _shrink(moments, seen, exposed, activity, abs(mean.mean)).precision[users]
        tried = [doses(decisions, gaps * spacing)[used] for gaps in _RECOVERIES]
        wears = [_wear(moments, seen * precision, exposed * precision, dose) for dose in tried]
        best = int(np.argmax([estimate.mean / estimate.stderr for estimate in wears]))
        if np.isfinite(wears[best].stderr):
            measured, dose, recovery = wears[best], tried[best], _RECOVERIES[best] * spacing
            # The positive-part James-Stein rule, so that chance alone seldom shapes a plan.
            wear = max(measured.mean - measured.stderr**2 / max(measured.mean, 1e-300), 0.0)
        fit = _shrink(moments, seen, exposed * np.exp(-wear * dose), activity, abs(mean.mean))

    chance = moments.decisions.probabilities
    shares = moments.weights * chance * (1 - chance)
    weights = np.bincount(users, shares * np.exp(-wear * dose), len(activity)) / shares.sum()
    scale = mean.mean / (weights @ fit.sizes)
    # The error of the mean is in `mean`, so these keep it fixed.
    shared = fit.shared - np.outer(fit.shared @ weights, fit.sizes) / (weights @ fit.sizes)
    return Gain(
        mean=mean,
        kinds=_kinds(moments),
        decay=timing[0],
        duration=timing[1],
        users=scale * fit.sizes,
        stderr=abs(scale) * fit.stderr,
        shared_errors=scale * shared,
        variation=fit.variation,
        activity_slope=fit.slope,
        measured_wear=measured,
        wear=wear,
        recovery=recovery,
        trial_dose=float(np.average(dose, weights=shares * np.exp(-wear * dose))),
        trial_weights=weights,
    )


def _kinds(moments: Moments) -> dict[str, Estimate]:
    if moments.contrasts.shape[1] == 1:
        return {}
    total = by_user(moments.decisions.users)
    instruments = moments.contrasts * moments.weights[:, None]
    gram = np.stack([total @ (instruments * x[:, None]) for x in moments.exposure.T], axis=-1)
    scores = with_each_left_out(total @ (instruments * moments.outcomes[:, None]))
    sizes = (np.linalg.pinv(with_each_left_out(gram)) @ scores[..., None])[..., 0]
    tested = np.abs(instruments).sum(axis=0) > 0
    names = moments.decisions.kind_names
    return {name: jackknife(sizes[:, k]) for k, name in enumerate(names) if tested[k]}


def _wear(moments: Moments, seen: PerDecision, exposed: PerDecision, dose: PerDecision) -> Estimate:
    """Compare each user with itself at other doses, since users who respond get nudged more."""
    total = by_user(moments.decisions.users)
    sizes, wear = total @ seen, 0.0
    for _ in range(20):
        worn = np.maximum(exposed, 0) * np.exp(-wear * (dose - dose.mean()))
        exposure = np.maximum(total @ worn, 1e-300)
        apart = dose - total.T @ (total @ (worn * dose) / exposure)
        scores = total @ (seen * apart) * (exposure > 1e-300)
        slope = sizes @ (total @ (worn * apart**2) / exposure)
        if not slope > 1e-9 * np.abs(sizes).sum():
            return Estimate(0.0, np.inf, len(sizes))
        step = np.clip(-scores.sum() / slope, -0.5 / dose.std(), 0.5 / dose.std())
        wear += step
        if abs(step) < 1e-6:
            return Estimate(float(wear), float(np.linalg.norm(scores) / slope) + 1e-12, len(sizes))
    return Estimate(0.0, np.inf, len(sizes))


class _Users(NamedTuple):
    sizes: PerUser
    stderr: PerUser
    shared: Float[np.ndarray, "2 users"]
    variation: float
    slope: float
    precision: PerUser
    """A user's exposure over the variance of what was seen."""


def _shrink(
    moments: Moments, seen: PerDecision, exposed: PerDecision, activity: PerUser, size: float
) -> _Users:
    """Each user's size, given `seen ≈ size × exposed`, with a prior mean that follows activity."""
    users, squares = moments.decisions.users, moments.contrasts.sum(axis=1) ** 2

    def total(values: PerDecision) -> PerUser:
        return np.bincount(users, values, len(activity))

    shown, exposure, counts = total(seen), total(exposed), total(np.ones(len(users)))
    pairs = np.maximum(exposure**2 - total(exposed**2), 0)
    lost = counts / np.maximum(counts - 1, 1) if moments.centred else 1.0
    level, slope, spread = np.log(size), 0.0, 0.0
    design, prior = np.c_[np.ones(len(activity)), activity], np.diag([0.01, _SLOPE_SPREAD**-2])
    means = noise = curvature = np.zeros(0)
    spread_error = 0.0
    for _ in range(8):
        means = np.exp(level + slope * activity)
        residuals = seen - means[users] * exposed
        scatter = lost * total(residuals**2)
        # The noise has a part from the base rate, and a part from the response itself.
        parts = np.c_[total(squares * moments.noise), means * total(squares * (exposed > 0))]
        rough = np.maximum((parts / np.maximum(parts.mean(axis=0), 1e-300)).sum(axis=1), 1e-9)
        noisy = scatter - spread * means**2 * total(exposed**2)
        noise = parts @ scipy.optimize.nnls(parts / rough[:, None], noisy / rough)[0]
        noise = np.maximum(noise, 0.05 * scatter.mean() * rough / rough.mean() + 1e-12)
        variance = noise + spread * (means * exposure) ** 2
        # Products of different decisions' residuals hold the users' differences, and no noise.
        weights = means**2 * pairs / variance**2
        excess, expected = weights * (total(residuals) ** 2 - scatter), weights * means**2 * pairs
        information = max(expected.sum(), 1e-300)
        spread = float(np.clip(excess.sum() / information, 0, _MOST_VARIATION**2))
        spread_error = min(np.linalg.norm(excess - spread * expected) / information, 1.0)
        gradient = design * (means * exposure)[:, None]
        curvature = gradient.T @ (gradient / variance[:, None]) + prior
        score = gradient.T @ (total(residuals) / variance) - prior @ [0, slope]
        level, slope = np.clip(np.linalg.solve(curvature, score), -1, 1) + np.r_[level, slope]

    variance = noise + spread * (means * exposure) ** 2
    surprise = means**2 * exposure * (shown - means * exposure) / variance
    kept = noise / variance
    slope_error = np.sqrt(np.linalg.inv(curvature)[1, 1])
    return _Users(
        sizes=np.maximum(means + spread * surprise, 0.01 * means),
        stderr=means * np.sqrt(spread * kept),
        shared=np.stack([kept * means * activity * slope_error, kept * surprise * spread_error]),
        variation=float(np.sqrt(spread)),
        slope=float(slope),
        precision=np.maximum(exposure, 0) / noise,
    )
