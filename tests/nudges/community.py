"""A planted community that answers to nudges, in plain NumPy, sharing no code with the package.

Time runs in days from midnight of 1 January 2025, UTC.
"""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
import scipy.sparse as sp

import jsdectrl as jc

EPOCH = 1_735_689_600


def stamps(days):
    return (
        pl.Series(np.round((EPOCH + 86_400 * np.asarray(days)) * 1e3).astype(np.int64))
        .cast(pl.Datetime("ms"))
        .dt.strftime("%Y-%m-%dT%H:%M:%S%.3fZ")
    )


def days_of(labels):
    times = pl.Series(labels).str.to_datetime(time_zone="UTC").dt.epoch("ms").to_numpy()
    return (times / 1e3 - EPOCH) / 86_400


@dataclass
class Community:
    """Posts come from a base rate, from nudges, and from earlier posts.

    A nudge prompts `response × exp(−wear × dose)` posts, after delays of mean `delay`. A post of j
    has `offspring[i, j]` children at i, after delays of mean `reply_delay`.
    """

    rates: np.ndarray
    response: np.ndarray
    seed: int
    offspring: sp.csc_array | None = None
    delay: float = 1 / 24
    reply_delay: float = 0.1
    wear: float = 0.0
    recovery: float = 7.0
    restless: bool = False
    """Whether the base rates have a daily and weekly rhythm, and drift for all and for each."""
    times: list = field(default_factory=list)
    users: list = field(default_factory=list)

    def __post_init__(self):
        self.rng, self.size = np.random.default_rng(self.seed), len(self.rates)
        self.response = np.broadcast_to(self.response, self.size)
        self.doses, self.now = np.zeros(self.size), 0.0
        self.phases = self.rng.uniform(0, 2 * np.pi, self.size)

    def live(self, start, end):
        """Add the posts that no nudge causes."""
        ceiling = 1.8 * 1.3 * 1.5 * 1.7 if self.restless else 1.0
        users = np.repeat(
            np.arange(self.size), self.rng.poisson(ceiling * self.rates * (end - start))
        )
        times = self.rng.uniform(start, end, len(users))
        if self.restless:
            factor = (1 + 0.8 * np.cos(2 * np.pi * (times - 0.55))) * (
                1 + 0.3 * np.sin(2 * np.pi * times / 7)
            )
            factor *= (1 + 0.5 * np.sin(times / 9)) * (
                1 + 0.7 * np.sin(times / 4 + self.phases[users])
            )
            kept = self.rng.uniform(0, ceiling, len(users)) < factor
            times, users = times[kept], users[kept]
        self._breed(times, users)
        return self

    def nudge(self, users, time, strength=1.0):
        """Nudge these users, and return the direct posts that each is expected to make."""
        self.doses *= np.exp(-(time - self.now) / self.recovery)
        self.now = time
        expected = strength * self.response[users] * np.exp(-self.wear * self.doses[users])
        self.doses[users] += 1
        authors = np.repeat(users, self.rng.poisson(expected))
        self._breed(time + self.rng.exponential(self.delay, len(authors)), authors)
        return expected

    def run_trial(self, probabilities, days, first=0, kinds=None):
        """A decision for everyone each noon, as a frame. `kinds` gives each kind's strength."""
        chance, noons = np.broadcast_to(probabilities, self.size), first + 0.5 + np.arange(days)
        nudged = self.rng.random((days, self.size)) < chance
        strengths = np.array(list((kinds or {None: 1.0}).values()))
        kind = self.rng.integers(len(strengths), size=nudged.shape)
        for day, noon in enumerate(noons):
            self.nudge(np.flatnonzero(nudged[day]), noon, strengths[kind[day, nudged[day]]])
        columns = {
            "user": names(np.tile(np.arange(self.size), days)),
            "time": stamps(np.repeat(noons, self.size)),
            "nudged": nudged.ravel() * 1,
            "probability": np.tile(chance, days),
        }
        return pl.DataFrame(
            columns | ({"kind": np.array(list(kinds))[kind.ravel()]} if kinds else {})
        )

    def posts(self, until):
        times, users = np.concatenate(self.times), np.concatenate(self.users)
        order = np.argsort(times)[: np.count_nonzero(times < until)]
        return pl.DataFrame({"user": names(users[order]), "time": stamps(times[order])})

    def edges(self):
        links = sp.coo_array(self.offspring)
        apart = links.row != links.col
        return pl.DataFrame({"source": names(links.col[apart]), "target": names(links.row[apart])})

    def log(self, until, **options):
        return jc.read_log(self.posts(until), **options)

    def cascades(self):
        """The posts in all that one post by each user stands for."""
        if self.offspring is None:
            return np.ones(self.size)
        return np.linalg.solve(np.eye(self.size) - self.offspring.toarray().T, np.ones(self.size))

    def _breed(self, times, users):
        while True:
            self.times.append(times)
            self.users.append(users)
            if self.offspring is None or not len(users):
                return
            reach = self.offspring[:, users].tocoo()
            children = self.rng.poisson(reach.data)
            users = np.repeat(reach.row, children)
            times = times[np.repeat(reach.col, children)]
            times = times + self.rng.exponential(self.reply_delay, len(users))


def names(users):
    return "u" + pl.Series(users).cast(pl.String).str.zfill(4)


def numbers(ids):
    return np.array([int(user[1:]) for user in ids], int)


def uneven(users, seed, response=0.2, **traits):
    """Users whose rates differ tenfold and more, and the probabilities that favour the quiet."""
    rates = np.random.default_rng([seed, 1]).lognormal(0, 1.1, users)
    return Community(rates, response, seed, **traits), np.where(rates < 1.5, 0.8, 0.15)


def with_hubs(users, seed, own=0.1, **traits):
    """Everyone follows three others, chosen by a power law. Responses are skewed, of mean 0.3."""
    rng = np.random.default_rng([seed, 2])
    fame = rng.permutation(np.arange(1, users + 1) ** -0.8)
    sources, followers = (
        rng.choice(users, 3 * users, p=fame / fame.sum()),
        np.arange(3 * users) // 3,
    )
    links = sp.csc_array((0.1 * (sources != followers), (followers, sources)), shape=(users, users))
    offspring = sp.csc_array(links + own * sp.eye_array(users))
    return Community(
        rng.lognormal(-0.8, 0.8, users), rng.gamma(1.5, 0.2, users), seed, offspring, **traits
    )


def with_opinions(world, decisions, until, shift, decay):
    """The posts, with opinions that are higher among the quiet, and that each nudge shifts."""
    posts, sent = world.posts(until), decisions.filter(nudged=1)
    users, times = numbers(posts["user"]), days_of(posts["time"])
    nudged, when = numbers(sent["user"]), days_of(sent["time"])
    opinions = -np.log(world.rates)[users] + world.rng.normal(0, 0.3, len(posts))
    for user in range(world.size):
        ages = times[users == user, None] - when[nudged == user]
        opinions[users == user] += shift * (np.exp(-decay * np.abs(ages)) * (ages >= 0)).sum(axis=1)
    return posts.with_columns(opinion=opinions)
