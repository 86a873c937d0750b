"""The process behind the forum example: a rhythm, drift, follow-ups and replies.

It is drawn as a cluster process, one generation at a time, because a reply needs to know which
post it answers. Times are in days, from midnight on a Monday.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

USERS, DAYS = 80, 84
FOLLOW_UPS, FOLLOW_UP_DELAY = 0.2, 10 / (24 * 60)
"""The mean number of further posts by its author that a post causes, and their mean delay."""
REPLIES, REPLY_DELAY = 0.45, 2 / 24
"""The same for the user whom a post addresses."""
ADDRESSED = 0.5
"""The share of spontaneous posts that address someone."""
WEEKEND, PEAK_HOUR = 0.55, 15
_CEILING = 2.0

Times = Float[np.ndarray, " posts"]
Users = Int[np.ndarray, " posts"]


class Posts(NamedTuple):
    """Each post's time, author and addressee, which is −1 for nobody."""

    times: Times
    users: Users
    addressees: Users


def rhythm(times: Times) -> Times:
    """The factor on every base rate: high in the afternoon, and low at night and at weekends."""
    daily = 1 + 0.9 * np.cos(2 * np.pi * (times - PEAK_HOUR / 24))
    return daily * np.where(times % 7 >= 5, WEEKEND, 1)


def draw_posts(
    friends: Bool[np.ndarray, "users users"], end: float, rng: np.random.Generator
) -> Posts:
    """All posts up to `end`, in order of time."""
    generations = [_spontaneous(friends, end, rng)]
    while len(generations[-1].times):
        generations.append(_children(generations[-1], rng))
    times, users, addressees = map(np.concatenate, zip(*generations, strict=True))
    order = np.argsort(times)[: np.sum(times < end)]
    return Posts(times[order], users[order], addressees[order])


def _spontaneous(friends: np.ndarray, end: float, rng: np.random.Generator) -> Posts:
    """By thinning. The last third of the users join late, and every user's interest drifts."""
    joins = np.where(np.arange(USERS) < 2 * USERS // 3, 0, rng.uniform(0, 0.8 * DAYS, USERS))
    peaks, rates = rng.uniform(joins, 1.2 * DAYS), rng.gamma(3.0, 0.4, USERS)
    users = np.repeat(np.arange(USERS), rng.poisson(_CEILING * rates * end))
    times = rng.uniform(0, end, len(users))
    interest = 0.2 + 0.8 * np.exp(-(((times - peaks[users]) / 25) ** 2))
    kept = _CEILING * rng.random(len(users)) < rhythm(times) * interest * (times > joins[users])
    times, users = times[kept], users[kept]
    # Mostly a friend, now and then a stranger, and only someone who has joined.
    appeal = (friends[users] + 0.01) * (joins <= times[:, None])
    appeal[np.arange(len(users)), users] = 0
    chosen = np.argmax(appeal / rng.exponential(size=appeal.shape), axis=1)
    return Posts(times, users, np.where(rng.random(len(users)) < ADDRESSED, chosen, -1))


def _children(posts: Posts, rng: np.random.Generator) -> Posts:
    """Follow-ups address nobody, and replies the author of the post that they answer."""
    times, users, addressees = posts
    followed = np.repeat(np.arange(len(times)), rng.poisson(FOLLOW_UPS, len(times)))
    answered = np.repeat(np.arange(len(times)), rng.poisson(REPLIES * (addressees >= 0)))
    delays = np.repeat([FOLLOW_UP_DELAY, REPLY_DELAY], [len(followed), len(answered)])
    return Posts(
        times[np.r_[followed, answered]] + rng.exponential(delays),
        np.r_[users[followed], addressees[answered]],
        np.r_[np.full(len(followed), -1), users[answered]],
    )
