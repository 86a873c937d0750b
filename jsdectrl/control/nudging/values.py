"""What a nudge to each user is worth, once its effect has spread through the network."""

from typing import Literal, NamedTuple

import numpy as np

from jsdectrl.errors import InputError
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.history import PerUser
from jsdectrl.learning.response.gain import Gain
from jsdectrl.learning.response.result import Response
from jsdectrl.learning.response.spread import cascade_values, spread_among
from jsdectrl.learning.trials.estimates import Estimate

State = Literal["opinion", "activity"]


class Channel(NamedTuple):
    """One way in which a nudge serves the aim: a first one is worth `gain.users × reach`.

    Attributes:
        gain: The direct response, in posts or in opinion.
        reach: What a unit of it at each user is worth.
        relative_error: The standard error of the whole, as a share of it.
    """

    gain: Gain
    reach: PerUser
    relative_error: float


def recent_rates(fitted: Fitted, users: int) -> PerUser:
    """Each user's rate of posts over the second half of the log."""
    events = fitted.events
    half = (events.horizon - events.start) / 2
    return np.bincount(events.users[events.times >= events.start + half], minlength=users) / half


def channels(
    fitted: Fitted,
    response: Response,
    state: State,
    target: float | None,
    weights: PerUser,
    kind: str | None,
) -> list[Channel]:
    """The responses that the trial shows, valued for the aim. There are none if it shows none.

    A unit of worth is one post by anyone, or a unit of one user's opinion for a unit of time. With
    a target, a change counts toward it from where each user stands now.
    """
    users, kernel = len(response.decisions.ids), fitted.activity.kernel.to_numpy()
    rates, known, found = recent_rates(fitted, users), len(fitted.ids), []
    if state == "activity":
        post_worth = weights * (1.0 if target is None else np.sign(target - rates))
    else:
        if fitted.opinion is None or response.opinion is None:
            raise InputError(
                "The trial has too few opinions to show what a nudge does to them. Name the "
                "opinion or the text column when reading the log, or give --state activity."
            )
        if not _shows(response.opinion, kind):
            return []
        opinions, decay = fitted.opinion_at(), float(fitted.opinion.decay)
        opinions = np.pad(opinions, (0, users - known), constant_values=opinions.mean())
        heard = fitted.opinion.influence.to_scipy(np.float64).T / decay
        wanted = weights * (1.0 if target is None else np.sign(target - opinions))
        reach = spread_among(lambda worth: rates[:known] * (heard @ worth), wanted, known)
        found.append(_channel(response.opinion, reach / response.opinion.decay, kind))
        # An extra post carries its author's opinion to those who hear it.
        post_worth = np.pad(opinions[:known] * (heard @ reach[:known]), (0, users - known))
    if _shows(response.direct, kind):
        reach = cascade_values(kernel, post_worth, response.causal_share)
        found.append(_channel(response.direct, reach, kind, response.own))
    return found


def _size(gain: Gain, kind: str | None) -> Estimate:
    return gain.kinds.get(kind or "", gain.mean)


def _shows(gain: Gain, kind: str | None) -> bool:
    """With several kinds, the best must stand out from the best of as many that do nothing."""
    size = _size(gain, kind)
    return abs(size.mean) > size.margin(1 - 0.05 / max(len(gain.kinds), 1))


def _channel(
    gain: Gain, reach: PerUser, kind: str | None, in_all: Estimate | None = None
) -> Channel:
    size = _size(gain, kind)
    errors = [part.stderr / abs(part.mean) for part in (size, in_all or size)]
    return Channel(gain, reach * size.mean / gain.mean.mean, max(errors))
