"""What a newcomer waits for: first calls in a new process, beside the last release."""

import sys
import time
from statistics import median

import jax
import jax.numpy as jnp
import numpy as np

import jsdectrl as jc
from benchmarks.release import installed, run_python, show_both
from benchmarks.workloads import standard_problem

RING = 0.4 * np.roll(np.eye(6), 1, 0)
_MODELS = {
    "opinions": lambda rate: jc.Opinion(jc.Hawkes(rate, RING), 0.0, RING),
    "counts": lambda rate: jc.Opinion(jc.Hawkes(rate, RING), 0.0, RING, content="count"),
    "activity": lambda rate: jc.Hawkes(rate, RING),
    "own model": lambda rate: jc.JumpDiffusion(6, lambda t, x: -x, 0.2, RING, rate * jnp.ones(6)),
}


def first_calls() -> None:
    """The standard rollout, and a script that solves, simulates, compares and differentiates."""

    def seconds(side: object, name: str) -> float:
        return float(run_python(side, "-m", __name__, name).output)

    with installed() as sides:
        turns = [[seconds(side, "rollout") for side in sides] for _ in range(3)]
        plain = f"Plain JAX: {seconds(sides[1], 'plain'):.2f} s."
        show_both("the standard rollout", *map(median, zip(*turns, strict=True)), plain)
        for name in _MODELS:
            turns = [[run_python(side, "-m", __name__, name).seconds for side in sides]]
            show_both(f"a first script: {name}", *turns[0])


def _first_rollout(plain: bool) -> float:
    problem, key, simulate = standard_problem(), jax.random.key(0), jc.simulate
    networks = problem.model.influence.to_scipy(), problem.model.activity.excitation.to_scipy()
    start = time.perf_counter()
    if plain:
        from benchmarks.plain_jax import jax_rollout

        jax_rollout(*networks, np.asarray(problem.model.base), 256, 100)
    else:
        simulate(problem, lambda t, x: 1 - x, key=key, steps=100).cost.block_until_ready()
    return time.perf_counter() - start


def _first_script(name: str) -> None:
    def build(rate: float) -> jc.Problem:
        return jc.Problem(_MODELS[name](rate), jc.Track(3.0, rho=0.1), 2.0, 4.0)

    problem, key = build(1.0), jax.random.key(0)
    policy = (lambda t, x: 6 - 2 * x) if name == "own model" else jc.solve(problem).policy
    float(jc.simulate(problem, policy, key=key).cost.mean())
    str(jc.compare(problem, {"best": policy, "mine": lambda t, x: 3 - x, "idle": None}, key=key))
    float(jax.grad(lambda k: jc.estimate_cost(problem, lambda t, x: k * (3 - x), key=key))(2.0))
    if name != "own model":
        float(jax.grad(lambda rate: jc.solve(build(rate)).value)(1.0))


if __name__ == "__main__":
    job = sys.argv[1]
    print(_first_script(job) if job in _MODELS else _first_rollout(job == "plain"))
