"""Fit the response to nudges together with the model of posting."""

from collections.abc import Callable
from dataclasses import fields, replace

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.response.declustering import caused_by_nudges
from jsdectrl.learning.response.opinions import fit_opinion_response
from jsdectrl.learning.response.posts import PostResponse, fit_post_response
from jsdectrl.learning.response.result import Response
from jsdectrl.learning.response.spread import own_offspring
from jsdectrl.learning.trials.decisions import Decisions
from jsdectrl.learning.trials.windows import comparable
from jsdectrl.model.events import Events
from jsdectrl.model.log import Log
from jsdectrl.progress import Progress

# The share of all posts that nudges must have prompted for a first refit, and for a second.
_WORTH_REFITTING = 0.005, 0.03


def fit_with_response(
    log: Log,
    decisions: Decisions,
    fit_whole: Callable[[], Fitted],
    fit_activity: Callable[[Log], Fitted],
    progress: Progress,
) -> Fitted:
    """Alternate between the response, and the activity that the nudges did not cause.

    Args:
        log: The posts.
        decisions: The nudges.
        fit_whole: Fits the log as if there had been no nudges.
        fit_activity: Fits the same model to a part of the posts, which has no opinions.
        progress: Called as the work goes on.
    """
    events = log.events
    used, warnings = comparable(decisions, events, 1e-9 * (events.horizon - events.start))
    whole = fitted = fit_whole()
    progress("fitting the response to nudges", 0, 0)
    kernel = fitted.activity.kernel.to_numpy()
    found, activity = fit_post_response(events, decisions, used, kernel)
    for least in _WORTH_REFITTING:
        share = found.own.mean * decisions.nudged.sum() / len(events)
        if (
            not found.gain.mean.differs_from_zero
            or min(share, found.gain.mean.mean) <= 0
            or share < least
        ):
            break
        caused = caused_by_nudges(events, decisions, found.gain, kernel)
        if caused.all():
            break
        fitted = fit_activity(_without(log, caused))
        kernel = fitted.activity.kernel.to_numpy()
        found, activity = fit_post_response(events, decisions, used, kernel)

    opinion = whole.opinion and fit_opinion_response(
        events, decisions, used, float(whole.opinion.decay), activity
    )
    response = Response(
        decisions=decisions,
        direct=found.gain,
        own=found.own,
        causal_share=found.causal_share,
        check=found.check,
        opinion=opinion,
    )
    own = sum(part for _, part in own_offspring(kernel, len(decisions.ids)))
    warnings += _doubts(found, float(np.mean(own[decisions.users])))  # pyright: ignore
    return replace(
        _rejoined(whole, fitted),
        response=response,
        warnings=tuple(
            dict.fromkeys((*_rejoined(whole, fitted).warnings, *decisions.warnings, *warnings))
        ),
    )


def _without(log: Log, removed: Bool[np.ndarray, " events"]) -> Log:
    events, kept = log.events, ~removed
    window = {"start": events.start, "population": events.population}
    columns = {
        part.name: value[kept]
        for part in fields(log)
        if isinstance(value := getattr(log, part.name), np.ndarray) and len(value) == len(events)
    }
    left = Events(events.times[kept], events.users[kept], events.horizon, **window)
    return replace(log, events=left, **columns)


def _rejoined(whole: Fitted, unprompted: Fitted) -> Fitted:
    """The fit of the whole log, with the activity of the posts that no nudge caused."""
    if unprompted is whole:
        return whole
    activity = unprompted.activity
    return replace(
        whole,
        activity=activity,
        auto=unprompted.auto,
        opinion=whole.opinion and eqx.tree_at(lambda m: m.activity, whole.opinion, activity),
        branching_ratio=unprompted.branching_ratio,
        converged=whole.converged and unprompted.converged,
        warnings=unprompted.warnings,
    )


def _doubts(found: PostResponse, self_excitation: float) -> list[str]:
    doubts = []
    if found.check and not found.check["agrees"]:
        fewer = found.check["effect"]["mean"] < found.check["model"]
        doubts.append(
            "Over a longer window, the nudges added "
            + (
                "fewer posts than the model says: they may only bring posts forward. "
                if fewer
                else "more posts than the model says: their effect lingers. "
            )
            + "Rely on jsdectrl effect with that window."
        )
    if found.causal_share < 0.3 and self_excitation > 0.1:
        doubts.append(
            "The posts that nudges prompted did not excite further ones, as the fitted kernel says "
            "they should. It may be mistaking a rhythm or a drift for excitation, and then the "
            'spread through the network is overstated too. Try model="auto".'
        )
    return doubts
