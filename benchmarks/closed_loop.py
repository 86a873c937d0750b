"""How much of the possible saving does a controller make that knows the world only by its posts?

A planted world writes a log. It is read and fitted, and a `Controller` then guides the world step
by step from its new posts. The yardstick knows the true parameters, opinions and intensities, and
plans again 20 times. All controllers meet the same posts and the same noise.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import polars as pl

import jsdectrl as jc
from benchmarks.workloads import sparse_network

HORIZON, STEPS, MEASUREMENT_NOISE = 10.0, 100, 0.3
OBJECTIVE = jc.Track(target=1.0, rho=0.1)

Guide = Callable[[int, "World", dict[str, list]], Any]
"""From the step's number, the world and the last step's posts to the controls."""


def planted_model(users: int, seed: int) -> jc.Opinion:
    """About one post a user in a unit of time, and half of an opinion owed to others."""
    edges, rng = sparse_network(users, 5, 0.5, 0), np.random.default_rng(seed)
    activity = jc.Hawkes(rng.uniform(0.2, 0.8, users), 2 * edges, decay=2.0)
    influence = activity.excitation.with_weights(rng.uniform(-0.05, 0.15, edges.nnz))
    return jc.Opinion(activity, rng.uniform(-1, 1, users), influence, decay=0.5, noise=0.3)


class World:
    """The model's equations, stepped exactly from post to post by code of its own.

    A post moves its followers by its author's true opinion, and shows that opinion with noise.
    """

    def __init__(self, model: jc.Opinion, duration: float, seed: int) -> None:
        activity: Any = model.activity
        self.events = jc.sample_events(activity, duration, key=jax.random.key(seed))
        self.base, self.rates = np.asarray(model.base, float), np.asarray(activity.base, float)
        self.influence = model.influence.to_scipy().toarray().T
        self.excitation = activity.excitation.to_scipy().toarray().T
        self.decay, self.burst_decay = float(model.decay), float(activity.decay)
        self.spread = float(model.noise) / (2 * self.decay) ** 0.5
        self.rng, self.t, self.cost = np.random.default_rng(seed), 0.0, 0.0
        self.x = self.base + self.spread * self.rng.standard_normal(model.users)
        self.intensity = self.rates.copy()

    def run(self, until: float, control: Any = 0.0) -> dict[str, list]:
        """Hold a control until a time, add up the running cost, and return the posts."""
        posts: dict[str, list] = {"user": [], "time": [], "opinion": []}
        due = slice(*np.searchsorted(self.events.times, [self.t, until], side="right"))
        for t, user in zip(self.events.times[due], self.events.users[due], strict=True):
            self._drift(t, control)
            posts["user"].append(f"u{user}")
            posts["time"].append(t)
            posts["opinion"].append(self.x[user] + MEASUREMENT_NOISE * self.rng.standard_normal())
            self.x = self.x + self.influence[user] * self.x[user]
            self.intensity = self.intensity + self.excitation[user]
        self._drift(until, control)
        return posts

    def miss(self) -> float:
        """The state cost per user."""
        return float(np.mean((self.x - 1.0) ** 2) / 2)

    def _drift(self, t: float, control: Any) -> None:
        length, before, level = t - self.t, self.miss(), self.base + control / self.decay
        fade = np.exp(-self.decay * length)
        wander = self.spread * np.sqrt(1 - fade**2) * self.rng.standard_normal(len(self.x))
        self.x, self.t = level + fade * (self.x - level) + wander, t
        self.intensity += np.expm1(-self.burst_decay * length) * (self.intensity - self.rates)
        effort = float(OBJECTIVE.rho) / 2 * np.mean(np.square(control))
        self.cost += length * ((before + self.miss()) / 2 + effort)


def true_cost(world: World, guide: Guide) -> float:
    """The cost per user of guiding a copy of the world over the horizon."""
    world, start, posts = copy.deepcopy(world), world.t, {"user": []}
    world.cost = 0.0
    for step in range(STEPS):
        posts = world.run(start + (step + 1) * HORIZON / STEPS, guide(step, world, posts))
    return world.cost + world.miss()


def all_knowing(model: jc.Opinion, world: World) -> Guide:
    """Feedback on the true opinions, planned from the true intensities."""
    problem = jc.Problem(model.observed(world.intensity), OBJECTIVE, world.x, HORIZON)
    policy = jc.replan(problem, plans=20, method="dense")
    memory = policy.begin(world.x, world.intensity)
    observe, act = eqx.filter_jit(type(policy).observe), eqx.filter_jit(type(policy).act)

    def guide(step: int, world: World, posts: dict[str, list]) -> Any:
        nonlocal memory
        t = np.array(step * HORIZON / STEPS)
        memory = observe(policy, memory, t, world.x, world.intensity)
        return np.asarray(act(policy, memory, np.array(t + HORIZON / STEPS / 2), world.x), float)

    return guide


def from_posts(fitted: Any, problem: jc.Problem | None = None) -> Guide:
    """The live controller."""
    controller = jc.Controller(fitted, problem or fitted.problem(OBJECTIVE, HORIZON))
    order = np.argsort([int(name[1:]) for name in fitted.ids])

    def guide(step: int, world: World, posts: dict[str, list]) -> Any:
        if posts["user"]:
            controller.observe(jc.read_log(pl.DataFrame(posts), clock=fitted.clock))
        return controller.controls(controller.start + step * controller.interval)[order]

    return guide


def fit_history(model: jc.Opinion, posts: dict[str, list], start: float, end: float) -> Any:
    """Read and fit a window of the log, given who follows whom but none of the weights."""
    follower, followee = model.influence.to_scipy().tocoo().coords
    edges = {"follower": [f"u{i}" for i in follower], "followee": [f"u{j}" for j in followee]}
    log = jc.read_log(pl.DataFrame(posts), network=pl.DataFrame(edges), start=start, end=end)
    return jc.fit(log).stabilized()


def with_true_parameters(fitted: Any, model: jc.Opinion) -> Any:
    """The same log under the planted model: what is still lost is lost to not seeing opinions."""
    old, numbers = fitted.events, np.array([int(name[1:]) for name in fitted.ids])
    return replace(
        fitted,
        activity=model.activity,
        opinion=model,
        measurement_noise=MEASUREMENT_NOISE,
        base_spread=0.0,
        events=jc.Events(old.times, numbers[old.users], old.horizon, old.marks),
        ids=tuple(f"u{user}" for user in range(model.users)),
    )


def shares(users: int, histories: list[float], seed: int) -> list[tuple[float, float]]:
    """In one world, the events per user and the share of the saving after each history.

    The last row is that of the true parameters.
    """
    model, start = planted_model(users, seed), max(histories)
    world = World(model, start + HORIZON, seed)
    posts = world.run(start)
    idle, best = true_cost(world, lambda *_: 0.0), true_cost(world, all_knowing(model, world))
    fits = [fit_history(model, posts, start - history, start) for history in histories]
    fits.append(with_true_parameters(fits[-1], model))
    costs = np.array([true_cost(world, from_posts(fitted)) for fitted in fits])
    print(
        f"World {seed}: idle {idle:.2f}, all-knowing {best:.2f}, live {costs.round(2)}", flush=True
    )
    events = [len(fitted.events) / users for fitted in fits]
    return list(zip(events, (idle - costs) / (idle - best), strict=True))


def closed_loop() -> None:
    """Four worlds of 100 users, each fitted to histories of five lengths."""
    runs = np.array([shares(100, [1, 3, 10, 30, 100], seed) for seed in range(4)])
    labels = [f"{events:.1f}" for events in runs[:, :-1, 0].mean(axis=0)] + ["true parameters"]
    print("\n| events per user | share of the saving | lowest | highest |\n|---|---|---|---|")
    for label, share in zip(labels, runs[:, :, 1].T, strict=True):
        print(f"| {label} | {share.mean():.1%} | {share.min():.1%} | {share.max():.1%} |")
