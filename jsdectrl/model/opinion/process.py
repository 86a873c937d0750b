"""Opinions that revert to a base, diffuse, and jump at the posts of others."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.checks import Numbers, as_per_user, as_scalar, check_choice, concrete
from jsdectrl.model.hawkes.mean_intensity import MeanIntensity
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.network import Network, NetworkLike
from jsdectrl.model.process import (
    Bursts,
    Columns,
    Description,
    Kick,
    LinearDynamics,
    Model,
    Pace,
    Posts,
    Step,
    Terms,
    Vector,
    column,
)
from jsdectrl.model.schedule import Time, Varying, VaryingLike, as_varying, at, check_course
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.radius import rough_radius


class _Hidden(NamedTuple):
    posting: PyTree
    deferred: Columns
    """The second-order term of the last posts, which enters with the next product."""
    own: Vector
    """The diagonal of the influence."""


class _Received(NamedTuple):
    change: Columns
    deferred: Columns
    posts: Posts | None


class Opinion(Model):
    """`dx = db + ω₂ (b − x) dt + θ dw + A (h(x) dN)`, where N counts each user's posts.

    Args:
        activity: The source of the posts, a `Hawkes`.
        base: b: a number, one for each user, a `Schedule` or a function of time.
        influence: A, of any sign.
        decay: ω₂, a number or one for each user.
        noise: θ, a number or one for each user.
        content: What a post carries: its author's "opinion", h(x) = x, or a plain "count", h = 1.
        sitting: A decay and a standard deviation. A post then shows its author's opinion plus an
            Ornstein-Uhlenbeck process of these, which posts in quick succession share. It is part
            of what `sample_posts` draws and of what the filter allows for, and not of x: a control
            does not move it, and it has no cost.
        averaging: W, with no negative entry. It adds `Σ_j W[i, j] (x_j − x_i)` to the drift: the
            model of Friedkin and Johnsen (1990) or, with a decay of 0, of DeGroot (1974).
    """

    activity: Hawkes
    base: Varying
    influence: Network
    decay: Float[Array, " #users"]
    noise: Float[Array, " #users"]
    content: Literal["opinion", "count"] = eqx.field(static=True)
    sitting: tuple[Float[Array, ""], Float[Array, ""]] | None
    averaging: Network | None

    def __init__(
        self,
        activity: Hawkes,
        base: VaryingLike,
        influence: NetworkLike,
        decay: Numbers = 1.0,
        noise: Numbers = 0.2,
        content: Literal["opinion", "count"] = "opinion",
        *,
        sitting: tuple[Numbers, Numbers] | None = None,
        averaging: NetworkLike | None = None,
    ) -> None:
        if not isinstance(activity, Hawkes):
            raise InputError(f"activity must be a Hawkes, not {type(activity).__name__}.")
        check_choice("content", content, ("opinion", "count"))
        self.activity, self.influence, self.content = activity, Network(influence), content
        self.averaging = None if averaging is None else Network(averaging).not_negative("averaging")
        for name, network in ("influence", self.influence), ("averaging", self.averaging):
            if network is not None and network.users != activity.users:
                raise InputError(
                    f"{name} has {network.users} users and the activity has "
                    f"{activity.users}. Build both networks over the same users."
                )
        self.base = as_varying("base", base, activity.users)
        sign = "positive" if averaging is None else "not negative"
        self.decay = as_per_user("decay", decay, activity.users, sign)
        self.noise = as_per_user("noise", noise, activity.users, "not negative")
        if sitting is not None and not (isinstance(sitting, tuple | list) and len(sitting) == 2):
            raise InputError(f"sitting is {sitting!r:.60}. Give a pair: (decay, spread).")
        self.sitting = sitting and (
            as_scalar("the decay of a sitting", sitting[0], "positive"),
            as_scalar("the spread of a sitting", sitting[1], "not negative"),
        )

    @property
    def users(self) -> int:
        """The number of users."""
        return self.influence.users

    def check(self, horizon: float) -> None:
        self.activity.check(horizon)
        check_course("base", self.base, horizon)

    def one_decay(self, purpose: str) -> float:
        """ω₂, for code that lets each opinion fade alone between posts, at one rate."""
        if self.decay.ndim or self.averaging is not None:
            raise InputError(
                f"{purpose} needs one decay for all users, and no averaging. simulate, solve, "
                "train and Environment take this model."
            )
        return float(self.decay)

    def rest(self, t: Time) -> Float[Array, " #users"]:
        return at(self.base, t)

    def drift(self, t: Time, x: Vector) -> Vector:
        own = self.decay * (self.rest(t) - x)
        if self.averaging is None:
            return own
        return own + self.averaging @ x - _row_sums(self.averaging) * x

    def begin(self, x: Columns, horizon: Time, noise: Noise) -> _Hidden:
        posting = self.activity.begin_posting(x.shape[1])
        return _Hidden(posting, jnp.zeros_like(x), self.influence.diagonal())

    def kick(self, hidden: _Hidden, x: Columns, step: Step) -> Kick:
        own = column(hidden.own)

        def receive(state: _Received, counts: Columns) -> _Received:
            change, deferred, posts = state
            shown = (x + change) * counts
            posts = posts and Posts(posts.counts + counts, posts.shown + shown)
            if self.content == "count":
                return _Received(change + self.influence @ counts, deferred, posts)
            received = self.influence @ (shown + deferred)
            # Of two posts drawn together, each came first half of the time and moved the other's
            # author. Sending that with the next posts saves a second product.
            deferred = deferred if step.euler else (counts * received - own * shown) / 2
            return _Received(change + received, deferred, posts)

        none = jnp.zeros_like(x)
        first = _Received(none, hidden.deferred, Posts(none, none) if step.observed else None)
        posting, (change, deferred, posts), score = self.activity.post(
            hidden.posting, step, receive, first
        )
        diffusion = column(self.noise) * jnp.sqrt(step.length) * step.noise.normal(self.users)
        return Kick(change + diffusion, _Hidden(posting, deferred, hidden.own), score, posts)

    def intensity(self, hidden: _Hidden, t: Time, x: Columns) -> Columns:
        return self.activity.posting_rate(hidden.posting, t)

    def describe(self) -> Description:
        varying = (self.base, self.activity.base)
        return Description("opinion", self.influence, self.activity, self, varying=varying)

    def pace(self, horizon: float) -> Pace:
        posting, rates = self.activity.posting_pace(horizon)
        matrix, decay = self.influence.visible(), concrete(self.decay)
        rate = 0.0 if decay is None else float(np.max(decay))
        if self.averaging is not None and (weights := self.averaging.visible()) is not None:
            rate += float(weights.sum(axis=1).max())
        if matrix is not None and self.content == "opinion":
            pull = abs(matrix)
            pull.data *= np.asarray(rates)[pull.indices]
            rate += rough_radius(pull.dot, self.users)
        return posting._replace(rate=rate)

    def linear_dynamics(self, start: Time, end: Time, nodes: int) -> LinearDynamics:
        return self.dynamics_given(self.activity.mean_intensity(start, end, nodes))

    def dynamics_given(self, intensity: MeanIntensity) -> LinearDynamics:
        """The linear dynamics of opinions, given the mean intensity of the posts."""

        def terms(t: Time) -> Terms:
            rate, diffusion = intensity.at(t), self.noise**2
            if self.content == "count":
                return Terms(level=rate, constant=rate, diffusion=diffusion)
            return Terms(slope=rate, quadratic=rate, diffusion=diffusion)

        scales, bursts = self.activity.kernel.scales, None
        if self.activity.kernel.excites:
            decays = tuple(scale.decay for scale in scales)
            bursts = Bursts(scales, decays, intensity.at, closed=self.content == "count")
        transient, converged = intensity.transient, intensity.converged
        decay = self.decay if self.averaging is None else self.decay + _row_sums(self.averaging)
        parts = decay, lambda t: self.influence, terms, transient, converged
        return LinearDynamics(*parts, bursts=bursts, coupling=self.averaging)


def _row_sums(network: Network) -> Vector:
    return network @ jnp.ones(network.users)
