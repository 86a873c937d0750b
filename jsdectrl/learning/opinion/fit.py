"""Fit an opinion model to the marks of posts."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from jsdectrl.errors import InputError
from jsdectrl.learning.history import History
from jsdectrl.learning.opinion.evidence import Design, Evidence
from jsdectrl.learning.opinion.filter import Filtered, Parameters
from jsdectrl.learning.opinion.hyperparameters import (
    Estimate,
    choose_shrinkage,
    estimate_hyperparameters,
)
from jsdectrl.learning.opinion.influence import loop_gain
from jsdectrl.model.checks import as_scalar
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.network import Network
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.numerics.chains import Series
from jsdectrl.progress import Progress, silent

_HELD_OUT_SHARE = 0.2
_FEW_OPINIONS = 50
_SAFE_GAIN = 0.9
# The population's five numbers need no more than a sample of this many posts and entries.
_SAMPLE_SIZE = 500_000
_BOUNDS = {
    "slowest": "opinions show no sign of returning to a base within the window",
    "fastest": "opinions change much faster than users post, and the fastest changes were counted "
    "as measurement noise",
}


@dataclass(frozen=True, eq=False)
class OpinionFit:
    """What `fit_opinion` returns.

    Attributes:
        model: The fitted model, with the posterior means of b and A.
        measurement_noise: σ, the standard deviation of a mark around its author's opinion.
        base_spread: τ, the standard deviation of b over the population.
        log_likelihood: Of the marks, given A, with each user's b integrated out.
        stderr: The standard errors of "decay", "noise" and "measurement_noise". One that was given
            or met a bound is left out.
        influence_stderr: For each edge, its standard error were the other edges known.
        converged: Whether the search reached a maximum.
        warnings: Reasons to doubt the fit, as sentences.
    """

    model: Opinion
    measurement_noise: float
    base_spread: float
    log_likelihood: float
    stderr: dict[str, float]
    influence_stderr: Float[np.ndarray, " edges"] = field(repr=False)
    converged: bool
    warnings: tuple[str, ...]


def fit_opinion(
    events: Events,
    activity: Hawkes,
    network: Network,
    *,
    decay: float | None = None,
    progress: Progress = silent,
) -> OpinionFit:
    """Fit b, A, θ, ω₂ and the measurement noise, in O(events × degree).

    Args:
        events: The posts, whose marks are opinions, or NaN for none.
        activity: The process of the posts, which becomes the model's.
        network: The edges on which A may be non-zero. Their weights are ignored.
        decay: ω₂, if it is known.
        progress: Called after each round of the search.
    """
    network = Network(network)
    marks = _checked_marks(events, activity, network)
    duration, size = events.horizon - events.start, float(np.sqrt(np.mean(marks**2))) or 1.0
    if decay is not None:
        decay = float(as_scalar("decay", decay, "positive")) * duration
    posts = History.of(events, network.users)
    posts = replace(posts, times=(posts.times - events.start) / duration, marks=posts.marks / size)
    edges = network.to_scipy(np.float64)
    estimate, evidence = _fit_population(posts, edges, decay, progress)
    hyper, (weights, solved) = evidence.hyper, evidence.best_weights()
    edges.data, influence_stderr = evidence.influence(weights)
    gain = loop_gain(edges, hyper.decay / duration, activity, duration)
    if gain >= 1:
        weights[:-1] *= _SAFE_GAIN / gain
        edges.data *= _SAFE_GAIN / gain
    rate = hyper.decay / duration
    noise, error = size * hyper.spread * (2 * rate) ** 0.5, size * hyper.noise
    model = Opinion(
        activity, size * evidence.base(weights), network.with_weights(edges.data), rate, noise
    )
    stderr = {
        name: value * float(np.dot(powers, estimate.covariance[:3, :3] @ powers)) ** 0.5
        for name, value, powers, axis in [
            ("decay", rate, (1, 0, 0), 0),
            ("noise", noise, (0.5, 1, 0), 1),
            ("measurement_noise", error, (0, 0, 1), 2),
        ]
        if estimate.covariance[axis, axis] > 0
    }
    converged = estimate.converged and solved
    return OpinionFit(
        model,
        error,
        size * hyper.base,
        evidence.log_likelihood(weights) - len(marks) * float(np.log(size)),
        stderr,
        influence_stderr,
        converged,
        _warnings(evidence.design.marked, estimate, converged, gain),
    )


def _checked_marks(events: Events, activity: Hawkes, network: Network) -> Series:
    if not events.users.max(initial=0) < network.users == activity.users:
        raise InputError(
            f"The events have {events.population} users, the activity {activity.users} and the "
            f"network {network.users}. Build all three over the same users."
        )
    if events.marks is None or np.isnan(events.marks).all():
        raise InputError("No post has an opinion. Give the events marks, or fit activity alone.")
    return events.marks[~np.isnan(events.marks)]


def _fit_population(
    posts: History, edges: sp.csr_array, decay: float | None, progress: Progress
) -> tuple[Estimate, Evidence]:
    """The hyperparameters, and the regression of all the marks at them."""
    known = ~np.isnan(posts.marks)
    marked = posts.only(known)
    sample = _sample(marked, posts, edges)
    usual = (marked.total(marked.marks) + marked.marks.mean()) / (marked.counts + 1)
    sent = np.where(known, posts.marks, usual[posts.users])
    design = Design(sample, posts, sent, edges)
    estimate = estimate_hyperparameters(design, decay, None, progress)
    if not known.all() and edges.nnz:
        sent = _sent(Evidence(Design(marked, posts, sent, edges), estimate.hyper), posts, edges)
        design = Design(sample, posts, sent, edges)
        estimate = estimate_hyperparameters(design, decay, estimate.hyper, progress)
    cut = np.quantile(sample.ticks, 1 - _HELD_OUT_SHARE)
    early = Design(sample.only(sample.ticks <= cut), posts, sent, edges)
    hyper = choose_shrinkage(design, early, estimate.hyper)
    whole = design if sample is marked else Design(marked, posts, sent, edges)
    return estimate, Evidence(whole, hyper)


def _sent(evidence: Evidence, posts: History, edges: sp.csr_array) -> Series:
    """Each post's mark, or else its author's opinion as this first fit estimates it."""
    (weights, _), hyper, influence = evidence.best_weights(), evidence.hyper, edges.copy()
    influence.data, _ = evidence.influence(weights)
    stationary = np.full(posts.population, hyper.spread**2)
    first = Parameters(
        evidence.base(weights), influence, hyper.decay, stationary, hyper.noise**2, counts=False
    )
    sent = np.nan_to_num(Filtered(first, posts).sent)
    return np.clip(sent, np.nanmin(posts.marks), np.nanmax(posts.marks))


def _sample(marked: History, posts: History, edges: sp.csr_array) -> History:
    """Some users' posts, chosen by a hash of their content so that names play no part."""
    counts, (into, source) = marked.counts, edges.tocoo().coords
    work = counts + np.bincount(into, np.minimum(counts[into], posts.counts[source]), len(counts))
    if work.sum() <= _SAMPLE_SIZE:
        return marked
    # No user takes more than a fair part: of a very long timeline, the start stands for the whole.
    most = _SAMPLE_SIZE / min(np.count_nonzero(counts), 20)
    kept = np.ceil(counts * np.minimum(1, most / np.maximum(work, 1)))
    content = marked.ticks + np.unique(marked.marks, return_inverse=True)[1]
    lot = marked.total(content) * 0.6180339887498949 % 1
    order = np.argsort(lot)
    filled = np.searchsorted(np.cumsum(np.minimum(work, most)[order]), _SAMPLE_SIZE)
    kept[lot > lot[order[min(filled, len(order) - 1)]]] = 0
    place = np.arange(len(marked.users)) - marked.starts[marked.users]
    return marked.only(place < kept[marked.users])


def _warnings(marked: History, estimate: Estimate, converged: bool, gain: float) -> tuple[str, ...]:
    repeats, warnings = np.count_nonzero(~marked.first), []
    if repeats < _FEW_OPINIONS:
        warnings.append(
            f"Too few opinions: of {len(marked.users)}, only {repeats} follow an earlier one by "
            "the same user, so how opinions change is little more than a guess. Fit a longer log."
        )
    if estimate.decay_bound:
        warnings.append(
            f"The opinion decay is at its bound: {_BOUNDS[estimate.decay_bound]}. Give the decay "
            "if you know it."
        )
    elif estimate.covariance[0, 0] > 1:
        warnings.append(
            "The posts hardly determine the opinion decay: it is uncertain by a factor of "
            f"{np.exp(estimate.covariance[0, 0] ** 0.5):.0f}. Give the decay if you know it."
        )
    if gain >= 1:
        warnings.append(
            f"The fitted opinions were unstable: influence fed back {gain:.2f} times as fast "
            f"as they decay. It was scaled down to {_SAFE_GAIN}. Distrust long horizons."
        )
    if not converged:
        warnings.append("The opinion fit did not converge. Give the decay, or fit a longer log.")
    return tuple(warnings)
