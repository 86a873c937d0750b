"""What controllers truly save in a community with a rhythm, drift, replies and sittings.

Each is fitted to the last 30 posts a user, and is compared with one that has the true parameters.
"""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import polars as pl

import jsdectrl as jc
from benchmarks import closed_loop
from tests.auto.world import Forum

USERS, HISTORY, POSTS_A_USER, MODELS = 100, 50.0, 30, ("hawkes", "auto")
SITTING = 30.0, 0.6


class World(closed_loop.World):
    """The forum's posts, which also show the mood of their author's sitting."""

    def __init__(self, model: jc.Opinion, posts: pl.DataFrame, seed: int) -> None:
        super().__init__(model, 1e-9, seed)
        self.events = jc.Events(posts["time"], posts["user"], HISTORY + closed_loop.HORIZON)
        self.addressees = dict(zip(posts["time"], posts["to"], strict=True))
        self.mood, self.last_post = np.zeros(USERS), np.full(USERS, -np.inf)

    def run(self, until: float, control: Any = 0.0) -> dict[str, list]:
        posts = super().run(until, control)
        for row, (name, t) in enumerate(zip(posts["user"], posts["time"], strict=True)):
            user = int(name[1:])
            kept = np.exp(-SITTING[0] * (t - self.last_post[user]))
            fresh = SITTING[1] * np.sqrt(1 - kept**2) * self.rng.standard_normal()
            self.mood[user], self.last_post[user] = kept * self.mood[user] + fresh, t
            posts["opinion"][row] += self.mood[user]
        return posts | {"to": [f"u{self.addressees[t]}" for t in posts["time"]]}


def _activity_shares(forum: Forum, fits: list[Any]) -> list[float]:
    """Under `Maximize` the control does not depend on the state, so the posts need not be shown."""
    objective, horizon = jc.Maximize(0.05, terminal=0), closed_loop.HORIZON
    truth = jc.Problem(forum.hawkes(HISTORY), objective, forum.base(HISTORY), horizon)
    policies = {"idle": None, "true": jc.solve(truth).policy}
    for name, fitted in zip(MODELS, fits, strict=True):
        found = jc.solve(fitted.problem(objective, horizon, guide="activity")).policy
        order = np.argsort([int(user[1:]) for user in fitted.ids])
        policies[name] = jc.LinearPolicy(found.times, 0 * found.offset, found.offset[:, order])
    found = jc.compare(truth, policies, key=jax.random.key(0), paths=64).simulations
    idle, best, *costs = (float(found[name].cost.mean()) for name in policies)
    return [(idle - cost) / (idle - best) for cost in costs]


def _shares(seed: int) -> list[float]:
    forum = Forum(seed, USERS, HISTORY + closed_loop.HORIZON, rate=1.5)
    rng, posts = np.random.default_rng(seed), forum.draw()
    influence = (forum.adjacency() > 0) * rng.uniform(-0.01, 0.04, (USERS, USERS))
    opinions = rng.uniform(-1, 1, USERS), influence, 0.2, 0.2
    world = World(jc.Opinion(jc.Hawkes(1.0, 0 * influence), *opinions), posts, seed)
    seen = pl.DataFrame(world.run(HISTORY)).tail(POSTS_A_USER * USERS)
    log = jc.read_log(seen, time_unit="day", start=seen["time"][0], end=HISTORY)
    fits = [jc.fit(log, model=model).stabilized() for model in MODELS]

    model = jc.Opinion(forum.hawkes(HISTORY), *opinions, sitting=SITTING)
    knowing = replace(closed_loop.with_true_parameters(fits[0], model), addressees=None)
    problem = jc.Problem(model, closed_loop.OBJECTIVE, knowing.opinion_at(), closed_loop.HORIZON)
    guides = [closed_loop.from_posts(knowing, problem), *map(closed_loop.from_posts, fits)]
    idle, best, *costs = (closed_loop.true_cost(world, g) for g in [lambda *_: 0.0, *guides])
    return [*_activity_shares(forum, fits), *((idle - cost) / (idle - best) for cost in costs)]


def rich_world() -> None:
    """Three worlds of 100 users: the share of the true parameters' saving, by fitted model."""
    print("| world | activity, hawkes | activity, auto | opinion, hawkes | opinion, auto |")
    warnings.simplefilter("ignore", jc.AccuracyWarning)
    for seed in range(3):
        print(f"| {seed} |", " | ".join(f"{share:.1%}" for share in _shares(seed)), "|", flush=True)
