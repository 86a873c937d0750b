"""The rollout beside hand-written ones, on hubs, over many policies, and under `grad`."""

import warnings
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

import jsdectrl as jc
from benchmarks.by_hand import numba_rollout, numpy_rollout
from benchmarks.measure import check_agreement, show, timed, timed_in_turn
from benchmarks.plain_jax import jax_rollout
from benchmarks.workloads import hub_network, standard_problem

PATHS = 256


class Proportional(eqx.Module):
    """`u = gain (1 − x)`."""

    gain: Float[Array, ""]

    def __call__(self, t: Float[Array, ""], x: Float[Array, " users"]) -> Float[Array, " users"]:
        return self.gain * (1 - x)


def costs(
    problem: jc.Problem,
    gain: float | Array = 1.0,
    paths: int = PATHS,
    steps: int = 100,
    **options: str,
) -> Float[Array, " paths"]:
    """Each path's cost under proportional control."""
    policy, key = Proportional(jnp.asarray(gain)), jax.random.key(0)
    return jc.simulate(problem, policy, key=key, paths=paths, steps=steps, **options).cost


def _arrays(problem: jc.Problem) -> tuple:
    model = problem.model
    return model.influence.to_scipy(), model.activity.excitation.to_scipy(), np.asarray(model.base)


def rollout() -> None:
    """One policy on the standard workload, and on smaller and larger ones."""
    for users in 1000, 100, 10_000:
        problem = standard_problem(users)
        with warnings.catch_warnings(action="ignore", category=jc.AccuracyWarning):
            # Its bias is what the warning tells of, and what the rivals share.
            arrays, euler = _arrays(problem), costs(problem, scheme="euler")
        works = {
            "simulate": partial(costs, problem),
            "numba": partial(numba_rollout, *arrays, PATHS, 1.0),
            "plain JAX": partial(jax_rollout, *arrays, PATHS, 100),
        }
        if users == 1000:
            works["NumPy"] = partial(numpy_rollout, *arrays, PATHS, 1.0)
            works["simulate on hubs"] = partial(costs, standard_problem(network=hub_network))
        timings = timed_in_turn(list(works.values()), 10 if users <= 1000 else 2)
        for name, timing in zip(works, timings, strict=True):
            if not name.startswith("simulate"):
                check_agreement(euler, timing.result, 0.005)
            ratio = f"{timing.warm / timings[0].warm:.2f} × the time"
            show(f"{users:,} users: {name}", timing, ratio)


def equal_bias() -> None:
    """The standard workload on the fewest steps that leave a bias of 0.5% in the mean cost."""
    problem, timings = standard_problem(), []
    exact = float(costs(problem, paths=4 * PATHS, steps=1600).mean())
    works = {
        "simulate": lambda steps: costs(problem, steps=steps),
        "plain JAX": partial(jax_rollout, *_arrays(problem), PATHS),
    }
    for name, work in works.items():
        counts = (round(25 * 2 ** (k / 4)) for k in range(40))
        steps = next(count for count in counts if abs(work(count).mean() / exact - 1) <= 0.005)
        timings.append(timed(partial(work, steps)))
        ratio = f"{timings[-1].warm / timings[0].warm:.1f} × the time"
        show(f"{name}, {steps} steps", timings[-1], ratio)


def population() -> None:
    """32 policies on shared noise, beside 32 runs of NumPy."""
    problem, gains = standard_problem(), np.linspace(0.5, 2, 32).tolist()
    theirs = timed(lambda: [numpy_rollout(*_arrays(problem), PATHS, gain) for gain in gains], 0)
    show("numpy_rollout, 32 times", theirs)
    for scheme in "midpoint", "euler":
        together = jax.vmap(partial(costs, problem, scheme=scheme))
        ours = timed(partial(together, jnp.array(gains)), 3)
        show(f"vmap of simulate, {scheme}", ours, f"{theirs.warm / ours.warm:.1f} × as fast")
    for found, expected in zip(ours.result, theirs.result, strict=True):
        check_agreement(found, expected, 0.005)


def gradient() -> None:
    """The cost with its gradient, beside the cost alone."""
    problem = standard_problem()
    whole = jnp.ones(()), problem
    wanted = {
        "the policy": lambda tree: tree[0],
        "b": lambda tree: tree[1].model.base,
        "A": lambda tree: tree[1].model.influence.weights,
        "every array": jax.tree.leaves,
    }

    def mean_cost(where: Callable, chosen: PyTree, whole: PyTree) -> Array:
        gain, problem = eqx.tree_at(where, whole, chosen)
        return costs(problem, gain).mean()

    for name, where in wanted.items():
        value = partial(mean_cost, where)
        calls = [
            partial(jax.jit(function), where(whole), whole)
            for function in (value, jax.value_and_grad(value, allow_int=True))
        ]
        alone, both = timed_in_turn(calls, 10)
        check_agreement(both.result[0], alone.result, 1e-4)
        note = f"{both.warm / alone.warm:.1f} × the {alone.warm:.3f} s of the value"
        show(f"value and gradient in {name}", both, note)
