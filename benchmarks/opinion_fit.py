"""The opinion fit: its error on a planted model, and its time at scale."""

import time

import jax
import numpy as np

import jsdectrl as jc
from benchmarks.workloads import hub_network, sparse_network
from jsdectrl.learning.opinion.filter import Parameters
from jsdectrl.learning.opinion.fit import OpinionFit, fit_opinion
from jsdectrl.learning.opinion.kalman import Belief
from jsdectrl.learning.tracker import OpinionTracker

DECAY, NOISE, MEASUREMENT_NOISE = 0.7, 0.3, 0.2


def planted_model(edges: jc.Network, rates: np.ndarray) -> jc.Opinion:
    """Weights of both signs, smaller for a user who hears more."""
    rng, matrix = np.random.default_rng(0), edges.to_scipy()
    heard = ((matrix != 0) @ rates)[matrix.tocoo().row]
    influence = edges.with_weights(rng.uniform(-1, 2, edges.edges) * DECAY / (DECAY + heard))
    activity = jc.Hawkes(rates, edges.with_weights(np.zeros(edges.edges)))
    return jc.Opinion(activity, rng.uniform(-1, 1, edges.users), influence, DECAY, NOISE)


def fit_planted(model: jc.Opinion, events: jc.Events) -> OpinionFit:
    assert isinstance(model.activity, jc.Hawkes)
    return fit_opinion(events, model.activity, model.influence)


def draw(model: jc.Opinion, horizon: float) -> jc.Events:
    return jc.sample_posts(
        model, horizon, key=jax.random.key(0), measurement_noise=MEASUREMENT_NOISE
    )


def accuracy(model: jc.Opinion, fit: OpinionFit) -> str:
    """Table cells: the relative errors of A and b, and the three scalars."""
    pairs = (fit.model.influence.weights, model.influence.weights), (fit.model.base, model.base)
    cells = [f"{np.linalg.norm(np.subtract(a, b)) / np.linalg.norm(b):.2f}" for a, b in pairs]
    found = fit.model.decay, fit.model.noise, fit.measurement_noise
    for name, value in zip(("decay", "noise", "measurement_noise"), found, strict=True):
        cells.append(f"{float(value):.3f} ± {fit.stderr.get(name, np.nan):.3f}")
    return " | ".join(cells)


def opinion_fit() -> None:
    """100 users of degree 10, with ever more posts."""
    model = planted_model(jc.Network(sparse_network(100, 10, 1, 0)), np.ones(100))
    print("| events | error of A | error of b | ω₂ | θ | σ |\n|---|---|---|---|---|---|")
    for horizon in 10, 100, 1000:
        events = draw(model, horizon)
        print(f"| {len(events):,} | {accuracy(model, fit_planted(model, events))} |", flush=True)


def opinion_scale() -> None:
    """Two posts a user on a network with hubs, and a tenth of all posts by one user."""
    users = 280_000
    rates = np.full(users, 0.177)
    rates[0] = 0.0196 * users
    model = planted_model(jc.Network(hub_network(users, 10, 1, 0)), rates)
    events = draw(model, 10.0)
    began = time.perf_counter()
    fit = fit_planted(model, events)
    print(f"{users:,} users, {len(events):,} events: fit in {time.perf_counter() - began:.1f} s")
    print(
        f"{accuracy(model, fit)} | converged {fit.converged} | {' '.join(fit.warnings)}", flush=True
    )
    belief = Belief(*np.ones((5, users)), *np.zeros((4, users)))
    tracker = OpinionTracker(Parameters.of(model, MEASUREMENT_NOISE), belief, 0.0)
    began = time.perf_counter()
    for t, user, mark in zip(events.times, events.users, events.marks, strict=True):  # pyright: ignore
        tracker.observe(user, mark, t, 0.0)
    print(f"One pass of the filter, post by post: {time.perf_counter() - began:.1f} s")
