"""A community with a rhythm, drift, newcomers, follow-ups and replies, drawn in plain NumPy."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import polars as pl

import jsdectrl as jc

FOLLOW_UP_DECAY, REPLY_DECAY, FRIENDS = 144.0, 8.0, 4


@dataclass
class Forum:
    """Each post addresses one of its author's friends. Times are in days."""

    seed: int
    users: int = 60
    days: float = 60.0
    rate: float = 1.0
    follow_ups: float = 0.15
    replies: float = 0.35
    swing: float = 0.8
    drifts: bool = True

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        steps = np.array([rng.permutation(self.users - 1)[:FRIENDS] for _ in range(self.users)])
        self.friends = (np.arange(self.users)[:, None] + 1 + steps) % self.users
        self.levels = self.rate * rng.gamma(3.0, 1 / 3, self.users)
        self.peaks = rng.uniform(0, 1.2 * self.days, self.users)
        self.joins = np.where(rng.random(self.users) < 0.2, self.peaks - 0.3 * self.days, -np.inf)

    def base(self, t, users=slice(None), xp=np):
        rate = self.levels[users] * (1 + self.swing * xp.cos(2 * np.pi * (t - 0.6)))
        if not self.drifts:
            return rate
        interest = 0.1 + 0.9 * xp.exp(-(((t - self.peaks[users]) / (0.25 * self.days)) ** 2))
        everyone = 0.7 + 0.3 * xp.sin(3 * np.pi * t / self.days)
        return rate * interest * everyone * (t > self.joins[users])

    def draw(self):
        """The posts in order of time."""
        rng, found = self.rng, []
        users = np.repeat(np.arange(self.users), rng.poisson(2 * self.levels * self.days))
        times = rng.uniform(0, self.days, len(users))
        kept = 2 * self.levels[users] * rng.random(len(users)) < self.base(times, users)
        times, users = times[kept], users[kept]
        while len(times):
            to = self.friends[users, rng.integers(FRIENDS, size=len(users))]
            found.append(pl.DataFrame({"time": times, "user": users, "to": to}))
            own, answers = (
                np.repeat(np.arange(len(times)), rng.poisson(mean, len(times)))
                for mean in (self.follow_ups, self.replies)
            )
            decays = np.repeat([FOLLOW_UP_DECAY, REPLY_DECAY], [len(own), len(answers)])
            times = times[np.r_[own, answers]] + rng.exponential(1 / decays)
            users = np.r_[users[own], to[answers]]
        return pl.concat(found).filter(pl.col("time") < self.days).sort("time")

    def adjacency(self):
        matrix = np.zeros((self.users, self.users))
        matrix[self.friends, np.arange(self.users)[:, None]] = 1 / FRIENDS
        return matrix

    def hawkes(self, start):
        """The true process, with its time 0 at `start`."""
        scales = [self.replies * self.adjacency(), self.follow_ups * np.eye(self.users)]
        decays = [REPLY_DECAY, FOLLOW_UP_DECAY]
        networks = [scale * decay for scale, decay in zip(scales, decays, strict=True)]
        return jc.Hawkes(lambda t: self.base(start + t, xp=jnp), networks, decays)


def read(posts, **options):
    return jc.read_log(posts, time_unit="day", **options)
