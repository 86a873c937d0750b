"""How large a trial must be, from the noise in the posts that a fitted model expects."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import ndtr, ndtri, stdtrit

from jsdectrl.errors import InputError
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.history import History
from jsdectrl.learning.trials.decisions import Decisions
from jsdectrl.learning.trials.estimates import TRIAL_LEVEL
from jsdectrl.learning.trials.windows import Past, predictors
from jsdectrl.model.events import Events

_ENOUGH_POSTS, _FORECASTS = 3000, range(3, 31)


class Noise(NamedTuple):
    """The posts in a window without a nudge: their mean, and the variance that is not predictable.

    A nudge's extra posts are taken to be as dispersed as the others. With n decisions, the variance
    of `effect`'s difference is then `variance / (p (1 − p)) + extra × dispersion / p`, over n.
    """

    mean: float
    variance: float

    def power(self, extra: float, probability: float, users: int, decisions: float) -> float:
        """The chance that `effect`'s interval lies above 0, if a nudge adds `extra` posts."""
        steady, growing = self._variances(probability)
        return float(
            ndtr(extra * np.sqrt(decisions / (steady + growing * extra)) - _critical(users))
        )

    def decisions(self, extra: float, probability: float, users: int, power: float) -> float:
        """How many decisions give this power."""
        steady, growing = self._variances(probability)
        return float((steady + growing * extra) * ((_critical(users) + ndtri(power)) / extra) ** 2)

    def detectable(self, probability: float, users: int, decisions: float, power: float) -> float:
        """The extra posts for each nudge that these decisions detect with this power."""
        scale = (_critical(users) + ndtri(power)) ** 2 / decisions
        steady, growing = (scale * part for part in self._variances(probability))
        return float(growing / 2 + np.sqrt(growing**2 / 4 + steady))

    def _variances(self, probability: float) -> tuple[float, float]:
        dispersion = max(self.variance / self.mean, 1.0)
        return self.variance / (probability * (1 - probability)), dispersion / probability


def _critical(users: int) -> float:
    return float(stdtrit(max(users - 1, 1), (1 + TRIAL_LEVEL) / 2))


def forecast_noise(fitted: Fitted, decisions: Decisions, window: float, key: PRNGKeyArray) -> Noise:
    """Run `effect`'s adjustment on forecasts of the trial's days, with no nudges."""
    past, fitted = fitted.events, replace(fitted.stabilized(), opinion=None)
    edges = decisions.times[:, None] + [0, window]
    means, variances = [], []
    while len(means) < _FORECASTS.start or (
        len(means) in _FORECASTS and sum(means) * len(decisions) < _ENOUGH_POSTS
    ):
        drawn = fitted.forecast(edges.max() - past.horizon, key=jax.random.fold_in(key, len(means)))
        known = drawn.users < past.population
        times, users = np.r_[past.times, drawn.times[known]], np.r_[past.users, drawn.users[known]]
        posts = History.of(
            Events(times, users, drawn.horizon, start=past.start), len(decisions.ids)
        )
        counts = np.diff(Past(posts, decisions.users, edges).counts)[:, 0]
        design = predictors(posts, decisions, window)
        means.append(counts.mean())
        variances.append(np.mean((counts - design @ np.linalg.lstsq(design, counts)[0]) ** 2))
    if not sum(means):
        raise InputError(
            "The model expects next to no posts in the windows after the decisions, so it cannot "
            "say how noisy they are. Give a longer window, more users or another time of day."
        )
    return Noise(float(np.mean(means)), float(np.mean(variances)))
