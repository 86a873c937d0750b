"""The users that `choose_users` picks, beside the obvious choices."""

import numpy as np

import jsdectrl as jc
from benchmarks.workloads import hub_network

USERS = 2000


def selection() -> None:
    """What guiding k of 2,000 users saves on a network with hubs, as a share of the idle cost."""
    rng, influence = np.random.default_rng(0), hub_network(USERS, 5, 0.3, 0)
    base = rng.uniform(-0.5, 0.5, USERS)
    model = jc.Opinion(jc.Hawkes(1.0, hub_network(USERS, 5, 0.3, 1)), base, influence)

    def problem(users: np.ndarray) -> jc.Problem:
        return jc.Problem(model, jc.Track(1.0, 0.1), base, 4.0, np.isin(np.arange(USERS), users))

    def cost(users: np.ndarray) -> float:
        return float(jc.solve(problem(users)).value)

    idle, by_readers = cost(np.arange(0)), np.argsort(-(influence != 0).sum(axis=0))
    print("| k | chosen | most readers | random, mean of 10 |\n|---|---|---|---|")
    for k in 3, 20, 200:
        chosen = np.flatnonzero(jc.choose_users(problem(np.arange(USERS)), k))
        drawn = np.mean([cost(rng.choice(USERS, k, replace=False)) for _ in range(10)])
        shares = (
            f"{1 - found / idle:.2%}" for found in (cost(chosen), cost(by_readers[:k]), drawn)
        )
        print(f"| {k} | {' | '.join(shares)} |", flush=True)
