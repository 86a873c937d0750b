"""Filter every user's intensity and opinion online, in O(degree) for each post.

Each user keeps its own clock, and is brought up to date only when a post touches it.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from jsdectrl.learning.history import PerUser
from jsdectrl.learning.opinion.averages import Smoothing
from jsdectrl.learning.opinion.filter import Parameters
from jsdectrl.learning.opinion.kalman import Belief
from jsdectrl.model.hawkes.kernel import Scale, fade, fade_integral

Users = int | slice | Int[np.ndarray, " _"]

_EVERYONE = slice(None)


class ShotNoise:
    """What posts and controls have added to a base: `d level = (u − decay level) dt + M dN`.

    Attributes:
        pending: The jumps at the very time of the clock, which a post at that time does not feel.
        clock: The time at which each user's level holds.
        shared: What the posts have sent to the scale's community, and the time at which it holds.
    """

    def __init__(self, scale: Scale, level: PerUser, floor: PerUser, t: float) -> None:
        self.network, self.decay = sp.csc_array(scale.network), float(scale.decay)
        self.level, self.floor, self.clock = level, floor, np.full(len(level), t)
        self.pending, self.control = np.zeros((2, len(level)))
        self.community = scale.community
        self.shared = None if scale.community is None else np.array([0.0, t])

    def advance(self, users: Users, t: float) -> None:
        """Bring some users up to time t."""
        span = fade_integral(self.decay, t - self.clock[users])
        landed = self.pending[users] * (span > 0)
        level = self.level[users] + landed
        level += span * (self.control[users] - self.decay * level)
        self.level[users] = np.maximum(level, self.floor[users])
        self.pending[users] -= landed
        self.clock[users] = t

    def jump(self, user: int, size: float, t: float, lateness: float) -> None:
        """Add to a user's followers what is left at time t of a post made `lateness` earlier."""
        edges = slice(self.network.indptr[user], self.network.indptr[user + 1])
        followers = self.network.indices[edges]
        self.advance(followers, t)
        into = self.level if lateness else self.pending
        into[followers] += self.network.data[edges] * (size * fade(self.decay, lateness))
        if self.community is not None and self.shared is not None:
            sent = self.community.send[user] * size * fade(self.decay, lateness)
            self.shared[:] = self.shared[0] * fade(self.decay, t - self.shared[1]) + sent, t

    def at(self, t: float) -> PerUser:
        """Everyone's level at time t, the posts at t included."""
        self.advance(_EVERYONE, t)
        return self.level + self.pending + self.from_community(t)

    def from_community(self, t: float) -> PerUser | float:
        """The part that is kept apart from `level`, as a post would cost O(users) there."""
        if self.community is None or self.shared is None:
            return 0.0
        return (
            np.asarray(self.community.receive)
            * self.shared[0]
            * fade(self.decay, t - self.shared[1])
        )


class OpinionTracker:
    """The Kalman filter of the opinions, post by post, which also goes on learning each user's b.

    The estimate is the belief's base and deviation, plus the influence received.

    Attributes:
        received: If addressees have an effect, each one's `Σ w value` and `Σ w`, as in `Smoothing`.
    """

    def __init__(
        self,
        parameters: Parameters,
        belief: Belief,
        t: float,
        effect: Smoothing | None = None,
        received: Float[np.ndarray, "2 users"] | None = None,
    ) -> None:
        level, floor = belief.deviation, np.full(len(belief.base), -np.inf)
        scale = Scale(parameters.influence, parameters.decay)  # pyright: ignore
        self.influence = ShotNoise(scale, level, floor, t)
        self.parameters, self.clock = parameters, np.full(len(level), t)
        self.belief = belief._replace(deviation=np.zeros(len(level)))
        self.effect, self.received = effect, received

    def observe(
        self, user: int, mark: float, t: float, lateness: float, addressee: int = -1
    ) -> None:
        """Learn from a post about its author, and pass it on to the followers."""
        model, belief = self.parameters, self._predicted(user, t)
        self.influence.advance(user, t)
        expected = belief.base + self.influence.level[user] + belief.deviation
        if math.isnan(mark):
            mark = expected
        else:
            kept, (lasting, passing) = model.kept(lateness), model.variances(user)
            noise = model.noise + (1 - kept[0] ** 2) * lasting + (1 - kept[1] ** 2) * passing
            beyond = mark - expected - kept[1] * belief.sitting
            belief = belief.updated(beyond - self._addressee_effect(addressee, beyond), noise, kept)
        self.belief.assign(user, belief)
        self.influence.jump(user, 1.0 if model.counts else mark, t, lateness)

    def at(self, t: float) -> PerUser:
        """Everyone's estimated opinion at time t."""
        self.belief.assign(_EVERYONE, self._predicted(_EVERYONE, t))
        return self.belief.base + self.influence.at(t) + self.belief.deviation

    def _predicted(self, users: Users, t: float) -> Belief:
        """The Kalman prediction of these users' opinions at t, to which their clocks move."""
        kept = self.parameters.kept(t - self.clock[users])
        self.clock[users] = t
        return self.belief.of_users(users).predicted(kept, self.parameters.variances(users))

    def _addressee_effect(self, addressee: int, beyond: float) -> float:
        """Its value so far, after which it takes in what this post shows beyond its prediction."""
        if self.effect is None or self.received is None or addressee < 0:
            return 0.0
        total, weight = sums = self.received[:, addressee].copy()
        self.received[:, addressee] = self.effect.kept * sums + (beyond, 1)
        return total / (self.effect.prior + weight)


@dataclass
class Tracker:
    """The intensities and, if they are what is guided, the opinions.

    Attributes:
        rates: The base rates at a time on the log's clock.
        activity: The excitation of the first time scale, which a control on activity moves.
        further: That of the others.
        present: 1 for users who exist, and 0 for those whose first post will be their birth.
        time: That of the latest post or control. Earlier posts are late.
    """

    rates: Callable[[float], PerUser]
    activity: ShotNoise
    further: list[ShotNoise]
    opinions: OpinionTracker | None
    present: PerUser
    time: float

    @property
    def base(self) -> PerUser:
        """The level to which the guided state returns."""
        return self.rates(self.time) if self.opinions is None else self.opinions.belief.base

    def observe(self, t: float, user: int, mark: float, addressee: int = -1) -> None:
        """Take in one post. A late one counts as much as is left of it by now."""
        self.time, self.present[user] = max(self.time, t), 1
        for scale in self.activity, *self.further:
            scale.jump(user, 1.0, self.time, self.time - t)
        if self.opinions is not None:
            self.opinions.observe(user, mark, self.time, self.time - t, addressee)

    def excitation(self) -> Float[np.ndarray, "scales-1 users"]:
        """That of the further scales, now."""
        return np.reshape([scale.at(self.time) for scale in self.further], (-1, len(self.present)))

    def estimate(self, t: float) -> tuple[PerUser, PerUser]:
        """Move on to time t, and return the guided state and the intensity."""
        self.time = t
        unmoved = self.rates(t) + self.excitation().sum(axis=0)
        self.activity.floor = -(unmoved + self.activity.from_community(t))
        intensity = unmoved + self.activity.at(t)
        return intensity if self.opinions is None else self.opinions.at(t), intensity * self.present

    def apply(self, control: PerUser) -> None:
        """Add this control to the drift from the present time on."""
        guided = self.activity if self.opinions is None else self.opinions.influence
        guided.advance(_EVERYONE, self.time)
        guided.control = control

    def copy(self) -> "Tracker":
        """A copy that shares the networks."""
        scales = self.activity, *self.further
        shared: list[object] = [
            self.rates,
            *(s.network for s in scales),
            *(s.community for s in scales),
        ]
        if self.opinions is not None:
            shared += [self.opinions.influence.network, self.opinions.parameters]
        return copy.deepcopy(self, {id(part): part for part in shared if part is not None})
