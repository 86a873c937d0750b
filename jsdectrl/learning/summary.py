"""The keys of the plain mappings in which a fit describes itself."""

from typing import Any, NotRequired, TypedDict

from jsdectrl.learning.activity.candidates import EdgeOrigin


class Holdout(TypedDict):
    """The score of the events after a cut, under a fit to those before it.

    Attributes:
        share: The share of the events that was asked for.
        cut: The model time of the last event that was fitted.
        events: The number of events after it.
        new_users: The number of users whose first post is among them.
        log_likelihood: Their total, given all earlier events.
        poisson_log_likelihood: The same under a constant rate for each user.
        opinion: The root mean square errors in predicting their opinions.
    """

    share: float
    cut: float
    events: int
    new_users: int
    log_likelihood: float
    poisson_log_likelihood: float
    opinion: NotRequired[dict[str, float | None]]


class Settings(TypedDict):
    """Where a fit's edges came from, and what it chose."""

    network: EdgeOrigin
    decay_estimated: bool
    shrinkage: dict[str, float]
    opinion_stderr: dict[str, float] | None


class FitSummary(TypedDict):
    """What `Fitted.summary` returns. The keys not listed here are attributes of `Fitted`.

    Attributes:
        network: Where the edges came from.
        decay_stderr: None if the decay was given or the log is large.
        shrinkage: The strengths of the priors, in events.
        residual_distance: The Kolmogorov-Smirnov distance of the merged residuals from Exp(1).
        opinion: The opinion model's decay and noises.
    """

    users: int
    events: int
    edges: int
    network: EdgeOrigin
    log_likelihood: float
    branching_ratio: float
    decay: float
    decay_stderr: float | None
    time_unit: str
    shrinkage: dict[str, float]
    residual_distance: float
    opinion: dict[str, Any] | None
    holdout: Holdout | None
    converged: bool
    warnings: list[str]
