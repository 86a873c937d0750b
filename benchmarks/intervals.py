"""How often does a cost's 90% interval hold the true cost of the same policy, in planted worlds?

A world is the paper's model on a given network. Its log is fitted, and the policy is solved for the
fit. The true cost is simulated with the true parameters, from the true present state.
"""

import warnings
from collections.abc import Iterator

import jax
import numpy as np

import jsdectrl as jc
from benchmarks.closed_loop import World
from benchmarks.workloads import sparse_network

USERS, DURATION, HORIZON, WORLDS = 100, 30.0, 7.0, 40
POSTS_A_USER = 3, 11, 100
EDGES = sparse_network(USERS, 4, 1.0, 0)


def planted_model(posts: float, seed: int) -> jc.Opinion:
    """Every parameter differs from world to world, and users and edges differ within one."""
    rng = np.random.default_rng([seed, int(posts)])
    ratio, decay, rate = rng.uniform(0.2, 0.6), rng.uniform(1, 4), posts / DURATION
    spread = rng.uniform(1, 4)
    base = rate * (1 - ratio) * rng.gamma(spread, 1 / spread, USERS)
    network, opinion_decay = jc.Network(EDGES), rng.uniform(0.1, 0.5)
    excitation = network.with_weights(ratio * decay * EDGES.data * rng.gamma(2, 0.5, EDGES.nnz))
    share = opinion_decay / (opinion_decay + 4 * rate)
    influence = network.with_weights(share * rng.normal(rng.uniform(0, 0.5), 0.3, EDGES.nnz))
    opinions = rng.normal(rng.uniform(-0.3, 0.3), rng.uniform(0.3, 0.6), USERS)
    noise = rng.uniform(0.2, 0.4) * (2 * opinion_decay) ** 0.5
    return jc.Opinion(jc.Hawkes(base, excitation, decay), opinions, influence, opinion_decay, noise)


def one_world(posts: float, seed: int, model: str) -> Iterator[tuple[str, float, jc.Intervals]]:
    """For opinions and for activity, the true cost and the interval."""
    truth, key = planted_model(posts, seed), jax.random.key(seed)
    world = World(truth, DURATION, 1000 * int(posts) + seed)
    marks, events = world.run(DURATION)["opinion"], world.events
    events = jc.Events(events.times, events.users, DURATION, marks, population=USERS)
    fitted = jc.fit(events, EDGES, model=model).stabilized()
    posterior = jc.forecast(fitted, HORIZON, backtest=model == "auto").draw(39, key=key)
    rate = posts / DURATION
    for state, objective, true_model, present in [
        ("opinion", jc.Track(1.0, 1.0), truth.observed(world.intensity), world.x),
        ("activity", jc.Track(3 * rate, 0.25), truth.activity, world.intensity),
    ]:
        problem = fitted.problem(objective, HORIZON, guide=state)
        policy = jc.solve(problem, "sparse").policy
        options = {"key": key, "steps": 100}
        true, own = (
            float(jc.estimate_cost(one, policy, **options)) / USERS
            for one in (jc.Problem(true_model, objective, present, HORIZON), problem)
        )
        costs = posterior.costs(problem, {"": policy}, fitted_costs={"": own}, **options)
        yield state, true, jc.Intervals.of(costs[""])


def _coverage(model: str, worlds: int) -> None:
    for posts in POSTS_A_USER:
        with warnings.catch_warnings(action="ignore"):
            rows = [row for seed in range(worlds) for row in one_world(posts, seed, model)]
        for state in "opinion", "activity":
            true, _, low, high = np.array([(t, *ends) for s, t, ends in rows if s == state]).T
            print(
                f"  {posts} posts a user, {state}: "
                f"held {np.sum((low <= true) & (true <= high))} of "
                f"{worlds} (too low {np.sum(high < true)}, too high {np.sum(true < low)}), "
                f"median width {np.median((high - low) / true):.0%} of the true cost",
                flush=True,
            )


def coverage() -> None:
    """Intervals of costs in planted worlds, with the paper's model."""
    _coverage("hawkes", WORLDS)


def auto_coverage() -> None:
    """The same with the automatic model and its backtest, which compile anew for each world."""
    _coverage("auto", WORLDS // 3)
