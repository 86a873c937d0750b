"""PerUser user's opinion, estimated from the posts.

A post shows `x_i(t) + σ ε`, and followers are moved by what it shows. Given the posts, what is left
of x_i after b_i and the influence is an Ornstein-Uhlenbeck process, which a scalar Kalman filter
follows exactly. A post without an opinion is taken to send its author's estimated one.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jsdectrl.errors import InputError
from jsdectrl.learning.history import History, PerUser
from jsdectrl.learning.opinion.influence import Regressors
from jsdectrl.learning.opinion.kalman import Belief, Innovations
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.kernel import fade
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.schedule import Varying
from jsdectrl.numerics.chains import Series, differenced, recur, shifted


class Parameters(NamedTuple):
    """An opinion model and its measurement noise, in float64."""

    base: PerUser
    influence: sp.csr_array
    decay: float
    stationary: PerUser
    """θ² / 2ω₂, the variance of the Ornstein-Uhlenbeck process."""
    noise: float
    """σ², kept above 0 so that two posts of one user at one instant may differ."""
    counts: bool
    """Whether every post sends 1 to the followers, and not its opinion."""

    @classmethod
    def of(cls, model: Opinion, measurement_noise: float) -> "Parameters":
        """Read them from a model whose base is constant."""
        if not 0 <= measurement_noise < np.inf:
            raise InputError(f"measurement_noise must be zero or more, not {measurement_noise}.")
        decay = float(model.decay)
        stationary = constant("noise", model.noise, model.users) ** 2 / (2 * decay)
        return cls(
            constant("base", model.base, model.users),
            model.influence.to_scipy(np.float64),
            decay,
            stationary,
            max(float(measurement_noise) ** 2, 1e-12 * stationary.max(), 1e-100),
            model.content == "count",
        )


def constant(name: str, value: Varying, users: int) -> PerUser:
    """A parameter's value for each user, unless it varies with time."""
    if callable(value):
        raise InputError(f"Filtering needs a {name} that is constant in time. Give it as numbers.")
    return np.broadcast_to(np.asarray(value, np.float64), users).copy()


class Filtered:
    """One pass of the Kalman filter over all posts, with each user's b taken as known.

    Attributes:
        marked: The posts that show an opinion.
        innovations: For each of those, its mark less its prediction.
        variance: The variance of that innovation.
        leverage: How far the prediction would move if the author's b were greater by 1.
        sent: For every post, the value that moved its followers.
    """

    def __init__(self, parameters: Parameters, posts: History) -> None:
        self.parameters, self.posts = parameters, posts
        base, influence, decay, stationary, noise, counts = parameters
        known = ~np.isnan(posts.marks)
        self.marked = marked = posts.only(known)
        kept, kept_of_all = np.exp(-decay * marked.gaps), np.exp(-decay * posts.gaps)
        innovations = Innovations(kept, stationary[marked.users], noise)
        regressors, zero = Regressors(posts, posts, influence), np.zeros(len(kept))
        self.variance, self.leverage = innovations.variance, innovations(1 - kept)
        self.sent: Series = np.where(known, posts.marks, base[posts.users])
        if counts:
            self.sent = np.ones(len(known))
        # PerUser round settles at least the earliest guess, and in practice a few settle them all.
        for _ in range(np.count_nonzero(~known) + 1):
            received = regressors.matrix(decay, self.sent) @ influence.data[regressors.edges]
            level = base[posts.users] + recur(kept_of_all, received)
            residual = marked.marks - level[known]
            self.innovations = innovations(differenced(kept, residual))
            before = residual - self.innovations, self.variance - noise, self.leverage
            self._after = Belief(zero, *before, zero).updated(self.innovations, noise)
            if counts or known.all():
                break
            deviation = np.zeros(len(known))
            deviation[known] = self._after.deviation
            guess = np.where(known, posts.marks, level + recur(kept_of_all * ~known, deviation))
            change, self.sent = np.abs(guess - self.sent).max(), guess
            if not change > 1e-10 * np.abs(guess).max():
                break

    def belief(self, t: float, base_spread: float) -> Belief:
        """PerUser user's law at a time t after all posts. The deviation includes the influence."""
        base, influence, decay, stationary = self.parameters[:4]
        posts, marked, last = self.posts, self.marked, np.roll(self.marked.first, -1)
        authors, kept = marked.users[last], fade(decay, t - marked.times[last])
        belief = Belief(*np.zeros((5, len(base)))).predicted(np.zeros(()), stationary)
        belief.assign(authors, self._after.of_users(last).predicted(kept, stationary[authors]))
        received = influence @ posts.total(self.sent * fade(decay, t - posts.times))
        information = marked.total(self.leverage**2 / self.variance)
        return belief._replace(
            base=base.copy(),
            deviation=belief.deviation + received,
            base_variance=base_spread**2 / (1 + base_spread**2 * information),
        )


def run_filter(model: Opinion, measurement_noise: float, events: Events, until: float) -> Filtered:
    """Filter the posts up to and at a time."""
    if events.users.max(initial=0) >= model.users:
        raise InputError(
            f"The events name user {events.users.max()}, but the model has {model.users} users. "
            "Build both over the same users."
        )
    return Filtered(Parameters.of(model, measurement_noise), History.of(events, model.users, until))


def filter_opinions(
    model: Opinion,
    measurement_noise: float,
    events: Events,
    t: float | None = None,
    *,
    base_spread: float = 0.0,
) -> tuple[PerUser, PerUser]:
    """The mean and the variance of each user's opinion at time t, given the posts up to and at t.

    Args:
        model: The model, with a constant base.
        measurement_noise: σ, the standard deviation of a mark around its author's opinion.
        events: The posts.
        t: By default, the end of the window.
        base_spread: The standard deviation of b over the population. If given, the variance
            includes what the posts leave unknown of each user's b.
    """
    t = events.horizon if t is None else float(t)
    if not events.start <= t < np.inf:
        raise InputError(f"t is {t:g}. Give a time from the window's start, {events.start:g}, on.")
    belief = run_filter(model, measurement_noise, events, t).belief(t, base_spread)
    variance = belief.variance + belief.leverage**2 * belief.base_variance
    return belief.base + belief.deviation, variance


def _predicted_marks(filtered: Filtered, cut: float, base_spread: float) -> Series:
    """The mean of each mark given the earlier ones, with b still learning after `cut`."""
    marked, leverage, variance = filtered.marked, filtered.leverage, filtered.variance
    going_on = 1.0 * ~marked.first

    def before(values: Series) -> Series:
        return recur(going_on, values) - values

    base_variance = base_spread**2 / (1 + base_spread**2 * before(leverage**2 / variance))
    shift = base_variance * before(
        (marked.times > cut) * leverage * filtered.innovations / variance
    )
    return marked.marks - filtered.innovations + leverage * shift


def holdout_errors(
    model: Opinion,
    measurement_noise: float,
    events: Events,
    cut: float,
    *,
    base_spread: float = 0.0,
) -> dict[str, float | None]:
    """Root mean square errors in predicting each opinion after `cut` from all earlier posts.

    Args:
        model: A model fitted to the posts up to the cut.
        measurement_noise: σ.
        events: The whole log.
        cut: Posts later than this are scored.
        base_spread: τ. If given, each user's b goes on learning after the cut.

    Returns:
        The number of "posts" scored and, unless it is 0, the errors of the "model", of the user's
        "last_post" (the mean, for a first post) and of the "mean" of the opinions up to the cut.
    """
    filtered = run_filter(model, measurement_noise, events, events.horizon)
    marked = filtered.marked
    later = marked.times > cut
    mean = marked.marks[~later].mean() if not later.all() else 0.0
    # One user's posts at one instant share a prediction, and count as one last post.
    opens = marked.gaps > 0
    instant = np.cumsum(opens) - 1
    levels = np.bincount(instant, marked.marks) / np.bincount(instant)
    predictions = {
        "model": _predicted_marks(filtered, cut, base_spread)[opens][instant],
        "last_post": np.where(marked.first[opens], mean, shifted(levels))[instant],
        "mean": mean,
    }
    return {"posts": int(later.sum())} | {
        name: float(np.sqrt(np.mean((marked.marks - guess)[later] ** 2))) if later.any() else None
        for name, guess in predictions.items()
    }
