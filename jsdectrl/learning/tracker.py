"""Follow every user's intensity and opinion one post at a time, in O(degree) for each.

Each user keeps its own clock, and is brought up to date only when a post touches it.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int

from jsdectrl.learning.opinion.filter import Belief, Each, Parameters

Users = int | slice | Int[np.ndarray, " _"]

_EVERYONE = slice(None)


@dataclass
class Echo:
    """What posts and controls have added to a base: `d level = (push − decay level) dt + M dN`."""

    network: sp.csc_array
    decay: float
    floor: Each
    level: Each
    fresh: Each
    """What was heard at the very time of the clock, which a post at that time has not felt."""
    push: Each
    clock: Each

    @classmethod
    def starting(
        cls, network: sp.csr_array, decay: float, level: Each, floor: Each, t: float
    ) -> "Echo":
        """At a given level at time t, with no control."""
        fresh, push, clock = (np.full(len(level), value) for value in (0.0, 0.0, t))
        return cls(sp.csc_array(network, dtype=np.float64), decay, floor, level, fresh, push, clock)

    def advance(self, users: Users, t: float) -> None:
        """Bring some users up to time t."""
        lost = -np.expm1(self.decay * (self.clock[users] - t))
        landed = self.fresh[users] * (lost > 0)
        level = self.level[users] + landed
        level += lost * (self.push[users] / self.decay - level)
        self.level[users] = np.maximum(level, self.floor[users])
        self.fresh[users] -= landed
        self.clock[users] = t

    def hear(self, user: int, said: float, t: float, lateness: float) -> None:
        """Add what is left at time t of a post made `lateness` earlier."""
        edges = slice(self.network.indptr[user], self.network.indptr[user + 1])
        followers = self.network.indices[edges]
        self.advance(followers, t)
        into = self.level if lateness else self.fresh
        into[followers] += self.network.data[edges] * (said * math.exp(-self.decay * lateness))

    def at(self, t: float) -> Each:
        """Everyone's level at time t, the posts at t included."""
        self.advance(_EVERYONE, t)
        return self.level + self.fresh


@dataclass
class OpinionTracker:
    """The filter of `filter_opinions`, post by post, which also goes on learning each user's b.

    The estimate is `base + echo + own`. The other arrays are those of `Belief`.
    """

    parameters: Parameters
    echo: Echo
    base: Each
    own: Each
    variance: Each
    leverage: Each
    base_variance: Each
    clock: Each

    @classmethod
    def starting(cls, parameters: Parameters, belief: Belief, t: float) -> "OpinionTracker":
        """From a belief at time t."""
        base, users = parameters.base.copy(), len(parameters.base)
        level, floor = belief.mean - base, np.full(users, -np.inf)
        echo = Echo.starting(parameters.influence, parameters.decay, level, floor, t)
        return cls(parameters, echo, base, np.zeros(users), *belief[1:], np.full(users, t))

    def hear(self, user: int, mark: float, t: float, lateness: float) -> None:
        """Learn from a post about its author, and pass it on to the followers."""
        self._advance(user, t)
        self.echo.advance(user, t)
        expected = self.base[user] + self.echo.level[user] + self.own[user]
        if math.isnan(mark):
            mark = expected
        else:
            self._learn(user, mark - expected, math.exp(-self.parameters.decay * lateness))
        self.echo.hear(user, 1.0 if self.parameters.counts else mark, t, lateness)

    def at(self, t: float) -> Each:
        """Everyone's estimated opinion at time t."""
        self._advance(_EVERYONE, t)
        return self.base + self.echo.at(t) + self.own

    def _advance(self, users: Users, t: float) -> None:
        fade = np.exp(self.parameters.decay * (self.clock[users] - t))
        self.own[users] *= fade
        self.variance[users] += (1 - fade**2) * (
            self.parameters.wander[users] - self.variance[users]
        )
        self.leverage[users] += (1 - fade) * (1 - self.leverage[users])
        self.clock[users] = t

    def _learn(self, user: int, surprise: float, relevance: float) -> None:
        """Update on `surprise = relevance × the estimate's error + noise`."""
        noise = self.parameters.error + (1 - relevance**2) * self.parameters.wander[user]
        variance, leverage, doubt = (
            self.variance[user],
            self.leverage[user],
            self.base_variance[user],
        )
        given_base = relevance**2 * variance + noise
        overall = given_base + (relevance * leverage) ** 2 * doubt
        shift = doubt * relevance * leverage * surprise / overall
        self.base[user] += shift
        self.own[user] += (leverage - 1) * shift + relevance * variance * surprise / overall
        self.base_variance[user] *= given_base / overall
        self.variance[user] *= noise / given_base
        self.leverage[user] *= noise / given_base


@dataclass
class Tracker:
    """Intensities and, if they are what is guided, opinions.

    Attributes:
        present: 1 for users who exist, and 0 for those whose first post will be their birth.
        time: That of the latest post or control. Earlier posts are late.
    """

    rates: Each
    activity: Echo
    opinions: OpinionTracker | None
    present: Each
    time: float

    @property
    def guided(self) -> Echo:
        """The part that controls push."""
        return self.activity if self.opinions is None else self.opinions.echo

    @property
    def base(self) -> Each:
        """The level to which the guided state returns."""
        return self.rates if self.opinions is None else self.opinions.base

    def hear(self, t: float, user: int, mark: float) -> None:
        """Take in one post. A late one counts as much as is left of it by now."""
        self.time, self.present[user] = max(self.time, t), 1
        self.activity.hear(user, 1.0, self.time, self.time - t)
        if self.opinions is not None:
            self.opinions.hear(user, mark, self.time, self.time - t)

    def estimate(self, t: float) -> tuple[Each, Each]:
        """Move on to time t, and return the guided state and the intensity."""
        self.time = t
        intensity = self.rates + self.activity.at(t)
        return intensity if self.opinions is None else self.opinions.at(t), intensity * self.present

    def apply(self, control: Each) -> None:
        """Add this control to the drift from the present time on."""
        self.guided.advance(_EVERYONE, self.time)
        self.guided.push = control

    def arrays(self) -> dict[str, Each]:
        """The arrays that posts and controls change, by name. They are not copies."""
        parts: dict[str, object] = {"activity": self.activity}
        if self.opinions is not None:
            parts |= {"opinion": self.opinions, "influence": self.opinions.echo}
        return {"present": self.present} | {
            f"{part}_{name}": values
            for part, holder in parts.items()
            for name, values in vars(holder).items()
            if isinstance(values, np.ndarray) and name != "floor"
        }

    def copy(self) -> "Tracker":
        """A copy that shares the networks."""
        shared: list[object] = [self.activity.network]
        if self.opinions is not None:
            shared += [self.opinions.echo.network, self.opinions.parameters]
        return copy.deepcopy(self, {id(part): part for part in shared})
