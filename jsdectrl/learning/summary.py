"""The keys of the plain mappings in which a fit describes itself."""

from typing import Any, Literal, NotRequired, TypedDict

from jsdectrl.learning.activity.candidates import EdgeOrigin

ModelName = Literal["hawkes", "auto"]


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


class PartScore(TypedDict):
    """Whether a part was kept, and the held-out log-likelihood a post that it added, if tried."""

    kept: bool
    gain: float | None


class KernelScale(TypedDict):
    """At one decay, the posts that an average post brings by each route. Drift is not causal."""

    decay: float
    causal: bool
    own: float
    replies: float
    network: float
    community: float


class RhythmShape(TypedDict):
    """The factors on equal bins from model time 0, and the share of the posts that they move."""

    period: float
    factors: list[float]
    share: float


class DriftCourse(TypedDict):
    """At some times, the rate of all posts, and all users' base rate without the rhythm."""

    times: list[float]
    posts: list[float]
    base: list[float]


class Structure(TypedDict):
    """What `model="auto"` found. Times are model times.

    Attributes:
        parts: Which parts of the model were kept.
        shares: Of the posts, by cause. They add up to 1.
        kernel: The time scales, fastest first.
        drift_line: The mean delay beyond which a rise counts as drift, and not as excitation.
        outages: The start and the end of each long silence.
        resolution: The step to which times are rounded, if that makes posts tie.
        posts: Their number. It is less than that of the events if rows were merged.
    """

    parts: dict[str, PartScore]
    shares: dict[str, float]
    kernel: list[KernelScale]
    rhythm: RhythmShape | None
    drift: DriftCourse | None
    drift_line: float | None
    outages: list[list[float]]
    outages_skipped: bool
    resolution: float | None
    sequences: int
    posts: int


class PosteriorMode(TypedDict):
    """The opinions' `Hyperparameters`, the covariance of their logarithms, and the factor on κ."""

    values: list[float]
    covariance: list[list[float]]
    shrinkage: float


class Settings(TypedDict):
    """Where a fit's edges came from, what it chose, and the further options that it was `given`."""

    model: NotRequired[ModelName]
    network: EdgeOrigin
    decay_estimated: bool
    shrinkage: dict[str, float]
    opinion_stderr: dict[str, float] | None
    given: NotRequired[dict[str, Any]]
    opinion_parts: NotRequired[dict[str, PartScore] | None]
    opinion_mode: NotRequired[PosteriorMode | None]


class FitSummary(TypedDict):
    """What `Fitted.summary` returns. The keys not listed here are attributes of `Fitted`.

    Attributes:
        network: Where the edges came from.
        decay_stderr: None if the decay was given or the log is large.
        shrinkage: The strengths of the priors, in events.
        residual_distance: The Kolmogorov-Smirnov distance of the merged residuals from Exp(1).
        structure: What the automatic fit found, or None for the paper's model.
        opinion: The opinion model's decay and noises.
        response: What a nudge does, if the fit was given nudges.
    """

    model: ModelName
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
    structure: Structure | None
    opinion: dict[str, Any] | None
    holdout: Holdout | None
    converged: bool
    warnings: list[str]
    response: NotRequired[dict[str, Any]]
