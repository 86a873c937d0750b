"""Check the default device's answers against the CPU's in float64, and time it."""

import time
from collections.abc import Callable
from typing import Any, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from jsdectrl.control.solve import hjb_policy
from jsdectrl.experiments.provenance import versions
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.objectives import Track
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.policy import as_policy
from jsdectrl.model.problem import Problem
from jsdectrl.progress import Progress
from jsdectrl.simulation.batches import run_paths
from jsdectrl.simulation.environment import Environment
from jsdectrl.simulation.grid import Resolution

TOLERANCE = 1e-3
"""The relative difference that is allowed. Rounding can add or remove a post."""
_DEGREE, _STEPS, _MOST_DENSE_USERS, _REPEATS = 10, 100, 200, 3


class Check(TypedDict):
    """The `difference` is a share of the answer's norm. `seconds` leave out `compiling`."""

    name: str
    difference: float
    agrees: bool
    seconds: float
    compiling: float


def check_device(users: int, paths: int, progress: Progress) -> dict[str, Any]:
    """The `device`, its `checks`, and whether it `agrees` in all of them."""
    device, checks = jax.devices()[0], []
    for done, (name, compute) in enumerate(CHECKS.items()):
        progress("Checking the device", done, len(CHECKS))
        size = min(users, _MOST_DENSE_USERS) if compute is _dense else users
        found, times = None, []
        problem = _problem(size)
        for _ in range(1 + _REPEATS):
            start = time.perf_counter()
            found = np.asarray(compute(problem, paths), np.float64)
            times.append(time.perf_counter() - start)
        with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            expected = np.asarray(compute(_problem(size), paths))
        difference = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
        warm = min(times[1:])
        checks.append(
            Check(
                name=name,
                difference=difference,
                agrees=difference <= TOLERANCE,
                seconds=warm,
                compiling=max(times[0] - warm, 0.0),
            )
        )
    return {
        "device": device.device_kind,
        "platform": device.platform,
        "devices": jax.device_count(),
        "precision": jnp.result_type(float).name,
        "users": users,
        "paths": paths,
        "checks": checks,
        "agrees": all(check["agrees"] for check in checks),
        "versions": versions(),
    }


def _problem(users: int) -> Problem:
    """The standard workload of the benchmarks."""
    rng = np.random.default_rng(0)

    def network(row_sum: float) -> sp.csr_array:
        weights = rng.uniform(0, 2 * row_sum / _DEGREE, users * _DEGREE)
        places = rng.integers(users, size=(2, len(weights)))
        return sp.csr_array((weights, tuple(places)), shape=(users, users))

    model = Opinion(Hawkes(1.0, network(0.5)), rng.uniform(-1, 1, users), network(0.25))
    return Problem(model, Track(1.0, 0.1), -10.0, 10.0)


def _toward_one(t: Any, x: Array) -> Array:
    return 1 - x


def _rollout(problem: Problem, paths: int) -> Array:
    policy, key = as_policy(_toward_one), jax.random.key(0)
    return run_paths(problem, policy, key, paths, Resolution(_STEPS)).running_state_cost.mean(
        axis=0
    )


@eqx.filter_jit
def _gradient(problem: Problem, paths: int) -> Array:
    def cost(base: Array) -> Array:
        return _rollout(eqx.tree_at(lambda old: old.model.base, problem, base), paths).sum()

    return jax.grad(cost)(problem.model.rest(0.0))


def _dense(problem: Problem, paths: int) -> Array:
    return hjb_policy(problem, "dense")(0.0, problem.initial_state)


def _sparse(problem: Problem, paths: int) -> Array:
    return hjb_policy(problem, "sparse")(0.0, problem.initial_state)


@eqx.filter_jit
def _episodes(problem: Problem, paths: int) -> Array:
    environment = Environment(problem, steps=_STEPS, substeps=1)

    def rewards(key: Array) -> Array:
        def advance(state: Any, key: Array) -> tuple[Any, Array]:
            return environment.step(key, state, _toward_one(0.0, state.x))[1:3]

        return jax.lax.scan(advance, environment.reset(key)[1], jax.random.split(key, _STEPS))[1]

    return jax.vmap(rewards)(jax.random.split(jax.random.key(0), paths)).mean(axis=0)


CHECKS: dict[str, Callable[[Problem, int], Array]] = {
    "rollout": _rollout,
    "gradient": _gradient,
    "dense solver": _dense,
    "sparse solver": _sparse,
    "environment": _episodes,
}
