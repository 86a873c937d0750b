"""The default policy near an intensity's floor and under bounds, beside a trained one."""

import warnings
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np

import jsdectrl as jc

_RING, _OPEN = np.roll(np.eye(3), 1, 1), np.inf


def _problems() -> Iterator[tuple[str, jc.Problem]]:
    for name, jump, decay, target, rho, lowest in [
        ("activity on its floor, short spikes", 5, 10, 0.1, 0.01, -_OPEN),
        ("activity on its floor, long spikes", 0.6, 1, 0.02, 0.05, -_OPEN),
        ("activity with u ≥ 0, short spikes", 5, 10, 3, 0.001, 0),
        ("activity with u ≥ 0, long spikes", 0.7, 1, 1, 0.01, 0),
    ]:
        model = jc.Hawkes(0.1, jump * _RING, decay)
        yield name, jc.Problem(model, jc.Track(target, rho), 0.1, 5, bounds=(lowest, _OPEN))
    model = jc.Opinion(jc.Hawkes(1, 0 * _RING), 0, 0.5 * _RING)
    for name, bounds in ("opinions with u ≥ 0", (0, _OPEN)), ("opinions with −2 ≤ u ≤ 2", (-2, 2)):
        yield name, jc.Problem(model, jc.Track(1, 0.01), -1, 5, bounds=bounds)


def limits() -> None:
    """Total costs on 4,096 shared paths of 1,000 steps."""
    warnings.simplefilter("ignore", jc.AccuracyWarning)
    print("| problem | linear, clipped | default | trained | default over trained |")
    for name, problem in _problems():
        default, key = jc.solve(problem).policy, jax.random.key(0)
        free = jc.solve(eqx.tree_at(lambda given: given.bounds, problem, None)).policy
        linear = jc.LinearPolicy(free.times, free.gain, free.offset)
        options = {"warm_start": default, "iterations": 300, "paths": 128, "steps": 200}
        trained = jc.train(problem, jc.NeuralPolicy(problem, key=key), key=key, **options).policy
        costs = [
            float(jc.estimate_cost(problem, policy, key=jax.random.key(1), paths=4096, steps=1000))
            for policy in (linear, default, trained)
        ]
        listed = " | ".join(f"{cost:.4g}" for cost in costs)
        print(f"| {name} | {listed} | {costs[1] / costs[2]:.3f} |", flush=True)
