"""What it is worth to know that the network will grow."""

from collections.abc import Iterator

import jax
import numpy as np

import jsdectrl as jc
from benchmarks.workloads import hub_network, sparse_network

USERS, HORIZON = 200, 10.0


def _cases() -> Iterator[tuple[str, jc.Growing, jc.Opinion]]:
    """Each growing model, with the model of its first network."""
    base = np.random.default_rng(0).uniform(-1, 1, USERS)

    def on(network: object) -> jc.Opinion:
        return jc.Opinion(jc.Hawkes(1.0, 0.5 * network), base, network, noise=0.2)

    thin, whole = sparse_network(USERS, 2, 0.1, 1), hub_network(USERS, 10, 0.5, 1)
    # Each user makes about eight links.
    links = {"link_rate": 8 / USERS / HORIZON, "link_weight": 0.05, "link_excitation": 0.025}
    yield "links", jc.Growing(on(thin), **links, horizon=HORIZON), on(thin)
    present = np.arange(USERS) < USERS // 4
    first = (whole * present[:, None] * present).tocsr()
    yield "births", jc.Growing(on(whole), birth_rate=0.2, present=present), on(first)


def growth() -> None:
    """The policy for the expected network beside that for the first, on sampled growth."""
    objectives = {"track 1": jc.Track(1.0, 1.0), "maximise": jc.Maximize(1.0)}
    print("| growth | aim | no control | first network | expected network | saved | `value` |")
    print("|---" * 7 + "|")
    for name, growing, first in _cases():
        for aim, objective in objectives.items():
            problem, unaware = (jc.Problem(m, objective, -2.0, HORIZON) for m in (growing, first))
            aware = jc.solve(problem)
            policies = {"idle": None, "first": jc.solve(unaware).policy, "expected": aware.policy}
            found = jc.compare(problem, policies, key=jax.random.key(0), paths=512).simulations
            costs = [np.asarray(result.cost, float) / USERS for result in found.values()]
            cells = (
                f"{values.mean():.3f} ± {values.std(ddof=1) / len(values) ** 0.5:.3f}"
                for values in (*costs, costs[1] - costs[2])
            )
            print(
                f"| {name} | {aim} | {' | '.join(cells)} | {aware.value / USERS:.3f} |", flush=True
            )
