"""The effect of a nudge with no model of posting: the analysis of a micro-randomised trial.

Each arm's mean is weighted by the inverse of its probability and adjusted for what was known before
the decision. The contrasts are the causal excursion effects of Boruvka and others (2018) and of
Qian and others (2021), averaged over all decisions.
"""

from dataclasses import asdict, dataclass, field
from typing import Any, TypedDict

import numpy as np
from jaxtyping import Float

from jsdectrl.learning.history import History
from jsdectrl.learning.trials.decisions import Decisions, PerDecision
from jsdectrl.learning.trials.estimates import (
    TRIAL_LEVEL,
    Estimate,
    Interval,
    by_user,
    jackknife,
    marked,
    ratio_of_sums,
    with_each_left_out,
)
from jsdectrl.learning.trials.windows import (
    Past,
    Predictors,
    comparable,
    observed_span,
    predictors,
)
from jsdectrl.model.log import Log

# The curve's bins, in windows since the decision. Those before it can show no effect.
_CURVE_EDGES = np.arange(-4, 13) / 4
_FEW_POSTS = 10


class Contrast(TypedDict):
    """The fields of `Effect` that each kind of nudge has too."""

    posts_if_nudged: float
    posts_if_not: float
    difference: Interval
    ratio: Interval | None
    opinion: Interval | None


@dataclass(frozen=True, kw_only=True)
class Effect:
    """What `effect` returns. Each estimate has a `mean`, and `low` and `high` at the 95% level.

    Attributes:
        ratio: The mean posts in the window after a nudge, over those after none. None if either
            has too few posts.
        difference: The same as extra posts for each nudge.
        opinion: How much higher the opinion of a post in the window is after a nudge than that of
            the same user's after none. None without opinions to compare.
        posts_if_nudged: The mean posts in the window, had every decision sent a nudge.
        posts_if_not: The same, had none.
        kinds: The five above for each kind of nudge, if there are several.
        curve: The difference in the rate of posts, in bins `from` and `to` a time since a nudge.
        opinion_curve: The difference in opinion, likewise.
        window: The window's length in model time.
        time_unit: The unit of model time.
        decisions: How many decisions were compared.
        nudges: How many of them sent a nudge.
        users: How many users they were for.
        assumed_random: Whether chance was assumed for want of probabilities.
        warnings: Reasons to doubt the estimates, as sentences.
    """

    ratio: Interval | None
    difference: Interval
    opinion: Interval | None
    posts_if_nudged: float
    posts_if_not: float
    kinds: dict[str, Contrast]
    curve: list[dict[str, Any]] = field(repr=False)
    opinion_curve: list[dict[str, Any]] = field(repr=False)
    window: float
    time_unit: str
    decisions: int
    nudges: int
    users: int
    assumed_random: bool
    warnings: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        """The same as plain values, fit for JSON."""
        return asdict(self) | {"level": TRIAL_LEVEL, "warnings": list(self.warnings)}


def estimate_effect(log: Log, decisions: Decisions, window: float) -> Effect:
    """Compare each user's posts from a decision until `window` later, nudged against not."""
    kept, warnings = comparable(decisions, log.events, window)
    decisions, posts = decisions.only(kept), History.of(log.events, len(decisions.ids))
    past = Past(posts, decisions.users, decisions.times[:, None] + [0, window])
    known = predictors(posts, decisions, window)
    pooled = _contrast(decisions, past, known, None)
    kinds = {
        name: _contrast(decisions, past, known, kind)
        for kind, name in enumerate(decisions.kind_names)
        if len(decisions.kind_names) > 1 and _has_both_arms(decisions, kind)
    }
    if (
        min(np.diff(past.counts)[arm].sum() for arm in (decisions.nudged, ~decisions.nudged))
        < _FEW_POSTS
    ):
        warnings.append(
            f"Fewer than {_FEW_POSTS} posts followed the nudges, or the decisions not to, so the "
            "intervals are rough. Use a longer window or trial, and check both files' time zones."
        )
    if window > (decisions.spacing or np.inf) * 1.05:
        warnings.append(
            "The window holds a user's later decisions too. If a nudge makes later ones less "
            "likely, as under a cap, the estimates include the loss of those."
        )
    curve, opinion_curve = _curves(log, posts, decisions, window)
    return Effect(
        **pooled,
        kinds=kinds,
        curve=curve,
        opinion_curve=opinion_curve,
        window=window,
        time_unit=log.clock.unit,
        decisions=len(decisions),
        nudges=int(decisions.nudged.sum()),
        users=len(np.unique(decisions.users)),
        assumed_random=decisions.assumed_random,
        warnings=tuple(warnings),
    )


def extra_posts(posts: History, decisions: Decisions, window: float) -> Estimate:
    """The difference alone, for decisions that are `comparable`."""
    counts = np.diff(Past(posts, decisions.users, decisions.times[:, None] + [0, window]).counts)
    nudged, spared = _arm_means(decisions, counts[:, 0], predictors(posts, decisions, window), None)
    return jackknife(nudged - spared)


def _has_both_arms(decisions: Decisions, kind: int | None) -> bool:
    return all(weights.any() for weights in _arm_weights(decisions, kind)[:2])


def _arm_weights(
    decisions: Decisions, kind: int | None
) -> tuple[PerDecision, PerDecision, PerDecision]:
    """The inverse probabilities of a nudge and of none, and where this kind could be sent."""
    sent, chance = decisions.arm(kind)
    possible = chance > 0
    spared = (possible & ~decisions.nudged) / (1 - decisions.probabilities)
    return sent / np.where(possible, chance, 1), spared, possible * 1.0


def _arm_means(
    decisions: Decisions, outcomes: PerDecision, known: Predictors, kind: int | None
) -> list[Float[np.ndarray, " 1+users"]]:
    """The mean outcome with a nudge and with none: of all users, and with each left out."""
    *arms, possible = _arm_weights(decisions, kind)
    total, size, means = by_user(decisions.users), known.shape[1], []
    typical = with_each_left_out(total @ (known * possible[:, None]))
    for weights in arms:
        weighted = known * weights[:, None]
        gram = np.stack([total @ (weighted * column[:, None]) for column in known.T], axis=-1)
        # The ridge only matters where leaving a user out leaves a predictor constant.
        ridge = np.diag(np.r_[1e-12, np.full(size - 1, 1e-4)]) * weights.sum()
        moments = with_each_left_out(total @ (weighted * outcomes[:, None]))
        slopes = np.linalg.solve(with_each_left_out(gram) + ridge, moments[..., None])[..., 0]
        means.append((slopes * typical).sum(axis=1) / np.maximum(typical[:, 0], 1))
    return means


def _contrast(decisions: Decisions, past: Past, known: Predictors, kind: int | None) -> Contrast:
    counts, assumed = np.diff(past.counts)[:, 0], decisions.assumed_random
    nudged, spared = _arm_means(decisions, counts, known, kind)
    if min(nudged.min(), spared.min()) <= 0:
        # With next to no posts, a regression can predict fewer than none.
        nudged, spared = _arm_means(decisions, counts, known[:, :1], kind)
    ratio = None
    if min(nudged.min(), spared.min()) > 1e-9:
        logarithm = jackknife(np.log(nudged / spared))
        ends = logarithm.mean + logarithm.margin(TRIAL_LEVEL) * np.array([0, -1, 1])
        ratio = marked(*np.exp(ends), assumed=assumed)
    [opinion] = _opinion_shifts(decisions, past, kind)
    return Contrast(
        posts_if_nudged=float(nudged[0]),
        posts_if_not=float(spared[0]),
        difference=jackknife(nudged - spared).interval(TRIAL_LEVEL, assumed=assumed),
        ratio=ratio,
        opinion=opinion,
    )


def _opinion_shifts(decisions: Decisions, past: Past, kind: int | None) -> list[Interval | None]:
    """The difference in the mean opinion shown in each window, within users.

    A nudge changes who posts. Comparing each user only with itself keeps that out of the contrast.
    """
    marks = past.history.marks
    shown, sums = (np.diff(past.total(v)) for v in (np.isfinite(marks), np.nan_to_num(marks)))
    treated, spared, _ = _arm_weights(decisions, kind)
    total, shifts = by_user(decisions.users), []
    for count, said in zip(shown.T, sums.T, strict=True):
        weights = [arm * (count > 0) for arm in (treated, spared)]
        sizes = [total @ arm for arm in weights]
        both = (sizes[0] > 0) & (sizes[1] > 0)
        if both.sum() < 3:
            shifts.append(None)
            continue
        with_nudge, without = (
            (total @ (arm * said / np.maximum(count, 1)))[both] / size[both]
            for arm, size in zip(weights, sizes, strict=True)
        )
        precision = 1 / sum(1 / (total @ (arm > 0))[both] for arm in weights)
        shift = ratio_of_sums(precision * (with_nudge - without), precision)  # pyright: ignore
        shifts.append(shift.interval(TRIAL_LEVEL, assumed=decisions.assumed_random))
    return shifts


def _curves(
    log: Log, posts: History, decisions: Decisions, window: float
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    edges, (first, last) = window * _CURVE_EDGES, observed_span(log.events)
    times = decisions.times[:, None] + edges
    past, known = Past(posts, decisions.users, times), predictors(posts, decisions, window, window)
    counts, shifts = np.diff(past.counts), _opinion_shifts(decisions, past, None)
    rates, opinions = [], []
    for k, shift in enumerate(shifts):
        lags = {"from": float(edges[k]), "to": float(edges[k + 1])}
        seen = (times[:, k] >= first) & (times[:, k + 1] <= last)
        if _has_both_arms(within := decisions.only(seen), None):
            nudged, spared = _arm_means(within, counts[seen, k], known[seen], None)
            rate = jackknife(nudged - spared).scaled(1 / (edges[k + 1] - edges[k]))
            rates.append(lags | rate.interval(TRIAL_LEVEL, assumed=decisions.assumed_random))
        if shift is not None:
            opinions.append(lags | shift)
    return rates, opinions
