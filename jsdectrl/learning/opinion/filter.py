"""Each user's opinion, estimated from the posts.

A post shows `x_i(t) + σ ε`, and followers are moved by what it shows. Given the posts, what is left
of x_i after b_i and the influence is an Ornstein-Uhlenbeck process, which a scalar Kalman filter
follows exactly. A post without an opinion is taken to say its author's estimated one.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from jsdectrl.errors import InputError
from jsdectrl.learning.opinion.hearing import Hearing, Timelines
from jsdectrl.model.events import Events
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.numerics.chains import Chain, Series, differenced, recur

Each = Float[np.ndarray, " users"]


class Parameters(NamedTuple):
    """An opinion model and its measurement noise, in float64."""

    base: Each
    influence: sp.csr_array
    decay: float
    wander: Each
    """θ² / 2ω₂, the stationary variance."""
    error: float
    """σ², kept above 0 so that two posts of one user at one instant may differ."""
    counts: bool
    """Whether every post says 1."""

    @classmethod
    def of(cls, model: Opinion, measurement_noise: float) -> "Parameters":
        """Read them from a model whose base is constant."""
        if not 0 <= measurement_noise < np.inf:
            raise InputError(f"measurement_noise must be zero or more, not {measurement_noise}.")
        decay = float(model.decay)
        wander = constant("noise", model.noise, model.users) ** 2 / (2 * decay)
        return cls(
            constant("base", model.base, model.users),
            model.influence.to_scipy(np.float64),
            decay,
            wander,
            max(float(measurement_noise) ** 2, 1e-12 * wander.max(), 1e-100),
            model.content == "count",
        )


def constant(name: str, value: Any, users: int) -> Each:
    """A parameter's value for each user, unless it varies with time."""
    if callable(value):
        raise InputError(f"Filtering needs a {name} that is constant in time. Give it as numbers.")
    return np.broadcast_to(np.asarray(value, np.float64), users).copy()


class Belief(NamedTuple):
    """A normal law of each user's opinion x, and of the error in its base b."""

    mean: Each
    variance: Each
    """Of x, were b known."""
    leverage: Each
    """How far the mean would move if b were greater by 1."""
    base_variance: Each


class Filtered:
    """One pass of the filter over all posts.

    Attributes:
        shown: The posts that show an opinion.
        innovations: For each of those, its mark less its prediction.
        variance: The variance of that innovation.
        leverage: How far the prediction would move if the author's b were greater by 1.
        said: For every post, what its followers heard.
    """

    def __init__(self, parameters: Parameters, posts: Timelines) -> None:
        self.parameters, self.posts = parameters, posts
        base, influence, decay, wander, error, counts = parameters
        marked = ~np.isnan(posts.marks)
        self.shown = shown = posts.only(marked)
        fade, fade_of_all = np.exp(-decay * shown.gaps), np.exp(-decay * posts.gaps)
        chain, hearing = Chain(fade, wander[shown.users], error), Hearing(posts, posts, influence)
        self.variance, self.leverage = chain.variance, chain.innovations(1 - fade)
        self.said: Series = np.where(marked, posts.marks, base[posts.users])
        if counts:
            self.said = np.ones(len(marked))
        # Each round settles at least the earliest guess, and in practice a few settle them all.
        for _ in range(np.count_nonzero(~marked) + 1):
            heard = hearing.heard(decay, self.said) @ influence.data[hearing.edges]
            level = base[posts.users] + recur(fade_of_all, heard)
            left = shown.marks - level[marked]
            self.innovations = chain.innovations(differenced(fade, left))
            self._own = left - error / self.variance * self.innovations
            if counts or marked.all():
                break
            own = np.zeros(len(marked))
            own[marked] = self._own
            guess = np.where(marked, posts.marks, level + recur(fade_of_all * ~marked, own))
            change, self.said = np.abs(guess - self.said).max(), guess
            if not change > 1e-10 * np.abs(guess).max():
                break

    def belief(self, t: float, base_spread: float) -> Belief:
        """The law at a time t that no post is later than."""
        base, influence, decay, wander, error, _ = self.parameters
        posts, shown = self.posts, self.shown
        last = np.roll(shown.first, -1)
        fade = last * np.exp(-decay * (t - shown.times))
        heard = influence @ posts.total(self.said * np.exp(-decay * (t - posts.times)))
        unlearned = error / self.variance
        known = wander[shown.users] - error * (1 - unlearned)
        evidence = shown.total(self.leverage**2 / self.variance)
        return Belief(
            base + heard + shown.total(fade * self._own),
            np.maximum(wander - shown.total(fade**2 * known), 0),
            1 - shown.total(fade * (1 - unlearned * self.leverage)),
            base_spread**2 / (1 + base_spread**2 * evidence),
        )


def run_filter(model: Opinion, measurement_noise: float, events: Events, until: float) -> Filtered:
    """Filter the posts up to and at a time."""
    if events.users.max(initial=0) >= model.users:
        raise InputError(
            f"The events name user {events.users.max()}, but the model has {model.users} users. "
            "Build both over the same users."
        )
    posts = Timelines.of(events, model.users, until)
    return Filtered(Parameters.of(model, measurement_noise), posts)


def filter_opinions(
    model: Opinion,
    measurement_noise: float,
    events: Events,
    t: float | None = None,
    *,
    base_spread: float = 0.0,
) -> tuple[Each, Each]:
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
    return belief.mean, belief.variance + belief.leverage**2 * belief.base_variance


def predict_marks(filtered: Filtered, cut: float, base_spread: float) -> Series:
    """The mean of each mark given the earlier ones, with b still learning after `cut`."""
    shown, leverage, variance = filtered.shown, filtered.leverage, filtered.variance
    going_on = 1.0 * ~shown.first

    def before(values: Series) -> Series:
        return recur(going_on, values) - values

    doubt = base_spread**2 / (1 + base_spread**2 * before(leverage**2 / variance))
    shift = doubt * before((shown.times > cut) * leverage * filtered.innovations / variance)
    return shown.marks - filtered.innovations + leverage * shift
