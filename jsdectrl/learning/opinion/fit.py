"""Fit an opinion model to the marks of posts."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jsdectrl.errors import InputError
from jsdectrl.learning.history import History, Indices, PerUser
from jsdectrl.learning.opinion.averages import Addressed, Smoothing
from jsdectrl.learning.opinion.evidence import Hyperparameters
from jsdectrl.learning.opinion.hyperparameters import Estimate
from jsdectrl.learning.opinion.influence import loop_gain
from jsdectrl.learning.opinion.population import Population, fit_one_scale
from jsdectrl.learning.opinion.selection import Selection
from jsdectrl.learning.summary import PartScore, PosteriorMode
from jsdectrl.model.checks import as_scalar
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.network import Network
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.numerics.chains import Series
from jsdectrl.progress import Progress, silent

_FEW_OPINIONS = 50
SAFE_GAIN = 0.9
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
        parts: If they were chosen, their scores, as in `Selection`.
        addressee_effect: That effect, if it was kept.
        mode: Where the search ended.
    """

    model: Opinion
    measurement_noise: float
    base_spread: float
    log_likelihood: float
    stderr: dict[str, float]
    influence_stderr: Float[np.ndarray, " edges"] = field(repr=False)
    converged: bool
    warnings: tuple[str, ...]
    parts: dict[str, PartScore] | None
    addressee_effect: Smoothing | None
    mode: PosteriorMode = field(repr=False)


class Units(NamedTuple):
    """The length of time and the size of opinion that `Design` counts as 1."""

    duration: float
    size: float

    def model(
        self, activity: Hawkes, influence: Network, hyper: Hyperparameters, base: PerUser
    ) -> Opinion:
        """The model in the log's own units."""
        rate = hyper.decay / self.duration
        noise = self.size * hyper.spread * (2 * rate) ** 0.5
        sitting = hyper.sitting_decay / self.duration, self.size * hyper.sitting_spread
        parts = activity, self.size * base, influence, rate, noise
        return Opinion(*parts, sitting=sitting if sitting[1] else None)

    def loop_gain(
        self, activity: Hawkes, network: Network, hyper: Hyperparameters, weights: np.ndarray
    ) -> float:
        """That of these weights on the network's edges."""
        edges = network.to_scipy(np.float64)
        edges.data = weights
        return loop_gain(edges, hyper.decay / self.duration, activity, self.duration)


def scaled_log(
    events: Events,
    activity: Hawkes,
    network: Network,
    addressed: Addressed | None,
    lengths: Series | None,
    progress: Progress,
) -> tuple[Population, Units]:
    """The posts in the units of `Design`. The arguments are `fit_opinion`'s."""
    marks = _checked_marks(events, activity, network)
    lengths = np.array([events.horizon - events.start]) if lengths is None else lengths
    duration, size = float(lengths.max()), float(np.sqrt(np.mean(marks**2))) or 1.0
    posts = (History.of if addressed is None else addressed.posts)(events, network.users)
    posts = replace(posts, times=(posts.times - events.start) / duration, marks=posts.marks / size)
    observed = float(lengths.sum()) / duration
    return Population(posts, network.to_scipy(np.float64), observed, progress), Units(
        duration, size
    )


def fit_opinion(
    events: Events,
    activity: Hawkes,
    network: Network,
    *,
    decay: float | None = None,
    auto: bool = False,
    addressees: Indices | None = None,
    lengths: Series | None = None,
    progress: Progress = silent,
) -> OpinionFit:
    """Fit b, A, θ, ω₂ and the measurement noise, in O(events × degree).

    Args:
        events: The posts, whose marks are opinions, or NaN for none.
        activity: The process of the posts, which becomes the model's.
        network: The edges on which A may be non-zero. Their weights are ignored.
        decay: ω₂, if it is known.
        auto: Also try sittings and an effect of the addressee, and keep what predicts better.
        addressees: For each event the user addressed, or −1. Only `auto` uses them.
        lengths: Those of the separate sequences, if the events are some laid far apart.
        progress: Called after each round of the search.
    """
    network = Network(network)
    addressed = Addressed.of(addressees, auto)
    population, units = scaled_log(events, activity, network, addressed, lengths, progress)
    if decay is not None:
        decay = float(as_scalar("decay", decay, "positive")) * units.duration
    selection = Selection(population, decay, addressed) if auto else None
    estimate, joint, evidence = selection.fit() if selection else fit_one_scale(population, decay)
    hyper, (weights, solved), size = evidence.hyper, evidence.best_weights(), units.size
    influence, influence_stderr = evidence.influence(weights)
    gain = units.loop_gain(activity, network, hyper, influence)
    if gain >= 1:
        weights[:-1] *= SAFE_GAIN / gain
        influence *= SAFE_GAIN / gain
    model = units.model(activity, network.with_weights(influence), hyper, evidence.base(weights))
    rate, error = hyper.decay / units.duration, size * hyper.noise
    noise = size * hyper.spread * (2 * rate) ** 0.5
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
        evidence.log_likelihood(weights) - len(evidence.design.marked.marks) * float(np.log(size)),
        stderr,
        influence_stderr,
        converged,
        _warnings(evidence.design.marked, estimate, converged, gain),
        selection and selection.parts,
        selection and selection.addressed and selection.addressed.effect,
        PosteriorMode(
            values=list(joint.hyper),
            covariance=joint.covariance.tolist(),
            shrinkage=hyper.influence / joint.hyper.influence,
        ),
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
            f"as they decay. It was scaled down to {SAFE_GAIN}. Distrust long horizons."
        )
    if not converged:
        warnings.append("The opinion fit did not converge. Give the decay, or fit a longer log.")
    return tuple(warnings)
