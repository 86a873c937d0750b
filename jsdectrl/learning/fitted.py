"""A fitted model, with the events that it was fitted to."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from jsdectrl.errors import InputError
from jsdectrl.learning.activity.auto.on_log import FitOnLog
from jsdectrl.learning.activity.auto.result import AutoFit
from jsdectrl.learning.activity.diagnostics import Rates, distance_from_exponential
from jsdectrl.learning.activity.posterior import Shrinkage
from jsdectrl.learning.activity.uncertainty import StandardErrors, standard_errors
from jsdectrl.learning.history import PerEvent, PerUser
from jsdectrl.learning.opinion.averages import Addressed, Smoothing
from jsdectrl.learning.opinion.filter import Filtered, constant, run_filter
from jsdectrl.learning.response.result import Response
from jsdectrl.learning.summary import FitSummary, Holdout, Settings
from jsdectrl.model.checks import check_choice
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.log import Clock, Log
from jsdectrl.model.network import Network
from jsdectrl.model.objectives import Objective
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.host import to_host
from jsdectrl.simulation.events import sample_events
from jsdectrl.simulation.posts import sample_posts

_STABLE_RATIO = 0.95
_SUMMARY_USERS, _SUMMARY_EVENTS = 20_000, 500_000


def explosion_warning(ratio: float) -> str:
    """What to tell of a branching ratio of 1 or more."""
    return (
        f"The fitted activity is explosive (branching ratio {ratio:.3g}), which often means that "
        "it grew over the window. To guide or forecast it, fit a steadier window or a larger "
        f"decay, or use stabilized(), which scales its excitation to a ratio of {_STABLE_RATIO}."
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    """What `fit` returns.

    Attributes:
        activity: The fitted `Hawkes`. With `model="auto"` its time 0 is the window's end.
        opinion: The fitted `Opinion`, or None if no post has an opinion.
        measurement_noise: The standard deviation of a post's opinion around its author's.
        base_spread: The standard deviation of the base opinion b over the population.
        events: The events that were fitted.
        ids: Each user's id as the log gave it.
        clock: How model time relates to the log's.
        network: The allowed edges, or None if they were inferred.
        addressees: For each event the user addressed, as in `Log`.
        reading: What was read, as in `Log`.
        log_likelihood: Of the events under `activity`, with no penalty.
        branching_ratio: The spectral radius of `B / ω₁`, summed over any further time scales.
            Rhythm and drift do not count.
        converged: Whether every search reached its maximum.
        warnings: Reasons to doubt the fit, as sentences.
        holdout: If asked for, the score of the last events under a fit to the others.
        settings: Where the edges came from, and the shrinkage that was chosen.
        sequences: For each event its sequence, as in `Log`.
        auto: The terms of the automatic model. Their form may change between releases.
        addressee_effect: How what an addressee has received shifts the opinions sent to it, if so.
        response: What a nudge does, if `fit` was given nudges. `activity` then leaves them out.
    """

    activity: Hawkes = field(repr=False)
    opinion: Opinion | None = field(repr=False)
    measurement_noise: float | None
    base_spread: float = field(repr=False)
    events: Events = field(repr=False)
    ids: tuple[str, ...] = field(repr=False)
    clock: Clock = field(repr=False)
    network: Network | None = field(repr=False)
    addressees: Int[np.ndarray, " events"] | None = field(repr=False)
    reading: dict[str, Any] = field(repr=False)
    log_likelihood: float
    branching_ratio: float
    converged: bool
    warnings: tuple[str, ...]
    holdout: Holdout | None
    settings: Settings = field(repr=False)
    response: Response | None = field(default=None, repr=False)
    sequences: Int[np.ndarray, " events"] | None = field(default=None, repr=False)
    auto: AutoFit | None = field(default=None, repr=False)
    addressee_effect: Smoothing | None = field(default=None, repr=False)

    @property
    def addressed(self) -> Addressed | None:
        """What the opinion filter makes of the events' addressees."""
        auto = self.settings.get("model") == "auto"
        return Addressed.of(self.addressees, auto, self.addressee_effect)

    def activity_at(self, t: float | None = None) -> Hawkes:
        """The activity from t on, given the events up to and at t. Its time 0 is t.

        Args:
            t: By default the window's end. Past it, nobody is taken to have posted since.
        """
        if np.ndim(now := self._times(t)):
            raise InputError(f"t is {t!r:.60}. Give one time.")
        if self.auto is not None:
            return self.activity if now == self.events.horizon else self.on_log.model_at(float(now))
        old = self.activity
        return Hawkes(old.base, old.excitation, old.decay, initial=self.intensity_at(now))

    def intensity_at(self, t: ArrayLike | None = None) -> Float[np.ndarray, "*times users"]:
        """Each user's intensity just after t, given the events up to and at t.

        Args:
            t: A time or an array of them; by default the window's end. Past the end, nobody is
                taken to have posted since.
        """
        times = self._times(t)
        if self.auto is None:
            rates_at = partial(Rates.of(self.activity).intensity, self.events)
        else:
            rates_at = self.on_log.rates_at
        rows = [rates_at(t) for t in times.ravel()]
        return np.reshape(rows, (*times.shape, self.activity.users))

    def opinion_at(self, t: ArrayLike | None = None) -> Float[np.ndarray, "*times users"]:
        """Each user's expected opinion, given the posts up to and at t. As `intensity_at`."""
        model, times = self._opinion_model(), self._times(t)
        rows = [self._filtered(model, t) for t in times.ravel()]
        return np.reshape(rows, (*times.shape, model.users))

    def residuals(self, *, merged: bool = False) -> PerEvent:
        """For each event, the rise of its author's compensator since that author's last event.

        By the time-rescaling theorem they are independent and Exp(1) under the right model. The
        window's end cuts off long waits, so they come out short where users have few events each.
        Rows that were merged into one post have one residual, and a sequence's first post none.

        Args:
            merged: Take all users as one stream, which has no such bias.
        """
        if self.auto is not None:
            return self.on_log.residuals(merged)
        rates = Rates.of(self.activity)
        return rates.merged_residuals(self.events) if merged else rates.residuals(self.events)

    def standard_errors(self) -> StandardErrors:
        """Those of the activity's `base`, `excitation` (a SciPy array) and `decay`."""
        if self.auto is not None:
            return self.on_log.standard_errors(self.activity.excitation.to_scipy())
        shrinkage, estimated = self.settings["shrinkage"], self.settings["decay_estimated"]
        rates = Rates.of(self.activity)
        return standard_errors(rates, self.events, Shrinkage(**shrinkage), estimated)

    def forecast(self, horizon: float, *, key: PRNGKeyArray) -> Events:
        """Draw the posts of the next `horizon` units of time, with opinions if the log had them."""
        activity, end = self.present_activity(), self.events.horizon
        if self.opinion is None:
            drawn = sample_events(activity, horizon, key=key)
        else:
            model = self.opinion.observed(activity.initial)  # pyright: ignore[reportArgumentType]
            noise, x0 = self.measurement_noise or 0.0, self.opinion_at()
            drawn = sample_posts(model, horizon, key=key, measurement_noise=noise, x0=x0)
        window = {"start": end, "population": activity.users}
        return Events(end + drawn.times, drawn.users, end + drawn.horizon, drawn.marks, **window)

    def problem(
        self,
        objective: Objective,
        horizon: float,
        *,
        guide: Literal["auto", "opinion", "activity"] = "auto",
        controlled: ArrayLike | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    ) -> Problem:
        """The `Problem` whose time 0 is the window's end, and whose x0 is the state there.

        Args:
            objective: What to aim at.
            horizon: How long to guide, in the clock's unit.
            guide: The state to guide. "auto" is the opinions if there are any.
            controlled: As in `Problem`.
            bounds: As in `Problem`.
        """
        check_choice("guide", guide, ("auto", "opinion", "activity"))
        model = self.present_activity()
        x0: Any = model.initial
        options: Any = {"bounds": bounds}
        if guide == "opinion" or (guide == "auto" and self.opinion is not None):
            model, x0 = self._opinion_model().observed(x0), self.opinion_at()
            sitting = float(model.sitting[1]) if model.sitting else 0.0
            options["measurement_noise"] = np.hypot(self.measurement_noise or 0.0, sitting)
        elif self.auto is not None:
            x0 = (hosted := to_host(model)).rest(0.0) + hosted.initial_excess(0.0)
        return Problem(model, objective, x0, horizon, controlled, **options)  # pyright: ignore

    def stabilized(self) -> Self:
        """This fit or, if it is explosive, one with the excitation scaled to a ratio of 0.95."""
        ratio, old = self.branching_ratio, self.activity
        if ratio < 1:
            return self
        weights = old.excitation.weights * (_STABLE_RATIO / ratio)
        activity = Hawkes(old.base, old.excitation.with_weights(weights), old.decay)
        note = (
            f"The fitted activity was explosive (branching ratio {ratio:.3g}), so its excitation "
            f"was scaled to a ratio of {_STABLE_RATIO}. It now understates the log's growth."
        )
        return replace(
            self,
            activity=activity,
            opinion=self.opinion and eqx.tree_at(lambda m: m.activity, self.opinion, activity),
            log_likelihood=Rates.of(activity).log_likelihood(self.events),
            branching_ratio=_STABLE_RATIO,
            warnings=(note, *(w for w in self.warnings if w != explosion_warning(ratio))),
        )

    def summary(self) -> FitSummary:
        """The fit in a few plain values, fit for JSON."""
        users, events = self.activity.users, len(self.events)
        cheap = self.settings["decay_estimated"] and users <= _SUMMARY_USERS
        model, decay_stderr = self.settings.get("model", "hawkes"), None
        if self.auto is not None:
            decay_stderr = self.auto.decay_error
        elif cheap and events <= _SUMMARY_EVENTS:
            decay_stderr = self.standard_errors().decay
        opinion = self.opinion and {
            "decay": float(self.opinion.decay),
            "noise": float(np.mean(np.asarray(self.opinion.noise))),
            "measurement_noise": self.measurement_noise,
            "base_spread": self.base_spread,
            "stderr": self.settings["opinion_stderr"],
        }
        if self.opinion and opinion and model == "auto":
            decay, spread = map(float, self.opinion.sitting or (0, 0))
            opinion["sitting"] = {"decay": decay, "spread": spread} if spread else None
            opinion["parts"] = self.settings.get("opinion_parts")
        summary: FitSummary = {
            "model": model,
            "users": users,
            "events": events,
            "edges": self.activity.excitation.edges,
            "network": self.settings["network"],
            "log_likelihood": self.log_likelihood,
            "branching_ratio": self.branching_ratio,
            "decay": float(self.activity.decay),
            "decay_stderr": decay_stderr,
            "time_unit": self.clock.unit,
            "shrinkage": self.settings["shrinkage"],
            "residual_distance": distance_from_exponential(self.residuals(merged=True)),
            "structure": self.auto.structure if self.auto and model == "auto" else None,
            "opinion": opinion,
            "holdout": self.holdout,
            "converged": self.converged,
            "warnings": list(self.warnings),
        }
        if self.response is not None:
            stable = self.activity if self.branching_ratio < 1 else None
            summary["response"] = self.response.summary(stable)
        return summary

    def _times(self, t: ArrayLike | None) -> Float[np.ndarray, "*times"]:
        start = self.events.start
        try:
            times = np.asarray(self.events.horizon if t is None else t, np.float64)
        except (TypeError, ValueError):
            times = np.array(np.nan)
        if not np.all((times >= start) & (times < np.inf)):
            raise InputError(f"t is {t!r:.60}. Give times from the window's start, {start:g}, on.")
        return times

    def present_activity(self) -> Hawkes:
        """`activity_at()`, unless it is explosive."""
        if self.branching_ratio >= 1:
            raise InputError(explosion_warning(self.branching_ratio))
        return self.activity_at()

    @cached_property
    def on_log(self) -> FitOnLog:
        """The terms of `auto` along the log. Their form may change between releases."""
        assert self.auto is not None
        columns: dict[str, Any] = {"addressees": self.addressees, "sequences": self.sequences}
        return FitOnLog(self.auto, Log(self.events, self.ids, self.clock, **columns))

    def _opinion_model(self) -> Opinion:
        if self.opinion is None:
            raise InputError(
                "No post in the log has an opinion, so none was fitted. Name the opinion or the "
                "text column when reading it, or guide the activity."
            )
        return self.opinion

    def _filtered(self, model: Opinion, t: float) -> PerUser:
        if self.sequences is not None and self.sequences.any():
            return constant("base", model.base, model.users)
        belief = self.filtered_until(float(t)).belief(t, self.base_spread)
        return belief.base + belief.deviation

    def filtered_until(self, t: float) -> Filtered:
        """The opinion filter along the log. Its form may change between releases."""
        return self._filtered_log if t >= self.events.horizon else self._run_filter(t)

    @cached_property
    def _filtered_log(self) -> Filtered:
        return self._run_filter(self.events.horizon)

    def _run_filter(self, t: float) -> Filtered:
        noise = self.measurement_noise or 0.0
        return run_filter(self._opinion_model(), noise, self.events, t, self.addressed)
