"""Each user's posts in windows around the decisions, and what predicts them beforehand."""

import numpy as np
from jaxtyping import Float, Int

from jsdectrl.errors import InputError
from jsdectrl.learning.history import History, PerEvent
from jsdectrl.learning.trials.decisions import Chosen, Decisions
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.kernel import fade
from jsdectrl.numerics.chains import recur

Predictors = Float[np.ndarray, "decisions predictors"]

_ROUNDING = 1e-13
_FEW_DECISIONS, _FEW_USERS = 200, 10


class Past:
    """Sums over each user's events before given times. An event at the very time is not yet past.

    Args:
        history: The events.
        users: Whose events, for each time or row of times.
        times: Up to when.

    Attributes:
        ends: For each time, the place in the history of its user's first event that is not past.
        counts: For each time, the number of its user's past events.
    """

    def __init__(
        self,
        history: History,
        users: Int[np.ndarray, " rows"],
        times: Float[np.ndarray, "rows ..."],
    ) -> None:
        users = users.reshape(-1, *[1] * (times.ndim - 1))
        distinct = np.unique(history.times)
        # Adding a window to a time must not move it across an event that ties with the sum.
        ticks = np.searchsorted(distinct, times - _ROUNDING * np.abs(distinct).max())
        self.history, self._starts = history, history.starts[users]
        self.ends = history.first_from(users, ticks + history.ticks.min())
        self.counts = self.ends - self._starts
        self._ages = np.maximum(times - history.times[self.ends - 1], 0)

    def total(self, weights: PerEvent) -> Float[np.ndarray, "rows ..."]:
        """The sum of the past events' weights, which are in the history's order."""
        running = np.r_[0, np.cumsum(weights)]
        return running[self.ends] - running[self._starts]

    def trace(self, decay: float, weights: PerEvent) -> Float[np.ndarray, "rows ..."]:
        """The sum of the past events' weights, each faded by its age."""
        traces = recur(fade(decay, self.history.gaps) * ~self.history.first, weights)
        return np.where(self.counts > 0, traces[self.ends - 1] * fade(decay, self._ages), 0)

    def released(self, decay: float, weights: PerEvent) -> Float[np.ndarray, "rows ..."]:
        """The posts expected so far, if each event causes its weight of them at this decay."""
        return self.total(weights) - self.trace(decay, weights)


def observed_span(events: Events) -> tuple[float, float]:
    """The times between which the log would show a post.

    A window that was not given runs from the first post to the last. The log was then being kept
    for a little longer: as long as one of its usual silences.
    """
    gaps = np.diff(np.unique(events.times))
    margin = float(np.quantile(gaps, 0.99)) if len(gaps) else np.inf
    return (
        events.start - margin * (events.start == events.times[0]) if margin < np.inf else -margin,
        events.horizon + margin if events.horizon == events.times[-1] else events.horizon,
    )


def comparable(decisions: Decisions, events: Events, window: float) -> tuple[Chosen, list[str]]:
    """The randomised decisions whose window the log covers, and sentences on the others."""
    decisions.check_comparable()
    first, last = observed_span(events)
    slack = _ROUNDING * np.abs(decisions.times).max()
    covered = (decisions.times >= first - slack) & (decisions.times + window <= last + slack)
    kept, warnings = covered & decisions.randomised, decisions.calibration_warnings()
    if not kept.any():
        raise InputError(
            "The log covers the time after none of the decisions. Give the posts of the trial's "
            "days, with times written alike in both files, or a shorter window."
        )
    decisions.only(kept).check_comparable()
    if lost := np.count_nonzero(decisions.randomised & ~covered):
        warnings.append(
            f"{lost:,} of {len(decisions):,} decisions were left out, since the log does not cover "
            "the time after them. If it does, and nobody posted, give its --start and --end."
        )
    if (users := len(np.unique(decisions.users[kept]))) < 2 * _FEW_USERS:
        warnings.append(f"With only {users} users, the intervals are rough.")
    return kept, warnings


def predictors(posts: History, decisions: Decisions, window: float, lead: float = 0) -> Predictors:
    """A constant, and standardised numbers that predict the posts in the window after a decision.

    They are the user's rate of posts so far, its recent rate on two scales, and its posts after
    earlier decisions. All are known `lead` before the decision, so adjusting for them removes
    noise and adds no bias. A small trial gets the constant alone.
    """
    constant = np.ones((len(decisions), 1))
    if len(decisions) < _FEW_DECISIONS or len(np.unique(decisions.users)) < _FEW_USERS:
        return constant
    users, known = decisions.users, decisions.times - lead
    spacing = max(decisions.spacing or window, window)
    past, ones = Past(posts, users, known), np.ones(len(posts.times))
    elapsed = np.maximum(known - posts.start, 0) + spacing
    typical = len(posts.times) / posts.population / (posts.horizon - posts.start + spacing)
    columns = [(past.counts + typical * spacing) / elapsed, past.trace(1 / window, ones)]
    columns.append(past.trace(0.2 / spacing, ones) / -np.expm1(-0.2 * elapsed / spacing))

    earlier = History.of(decisions.as_events())
    outcomes = np.diff(Past(posts, users, decisions.times[:, None] + [0, window]).counts)[:, 0]
    finished = Past(earlier, users, known - window * (1 - 1e-9))
    columns.append(
        (finished.total(outcomes[earlier.order]) + outcomes.mean()) / (finished.counts + 2)
    )

    varied = np.column_stack(columns)
    varied = varied[:, varied.std(axis=0) > 1e-9 * np.abs(varied).max(axis=0)]
    return np.c_[constant, (varied - varied.mean(axis=0)) / varied.std(axis=0)]
