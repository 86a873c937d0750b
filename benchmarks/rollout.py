"""The rollout beside hand-written ones, on hubs, over many policies, and under `grad`."""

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
    """One policy on the standard workload."""
    problem, hubs = standard_problem(), standard_problem(network=hub_network)
    ours, euler = timed(partial(costs, problem), 10), timed(partial(costs, problem, scheme="euler"))
    show("simulate", ours)
    show('simulate, scheme="euler"', euler)
    on_hubs = timed(partial(costs, hubs), 10)
    show("simulate, power-law degrees", on_hubs, f"{on_hubs.warm / ours.warm:.2f} × the time")
    for rival in numpy_rollout, numba_rollout:
        theirs = timed(partial(rival, *_arrays(problem), PATHS, 1.0), 3)
        # Euler's own bias is several percent, so the rivals are checked against our Euler steps.
        check_agreement(euler.result, theirs.result, 0.005)
        show(rival.__name__, theirs, f"simulate is {theirs.warm / ours.warm:.1f} × as fast")


def bandwidth() -> None:
    """The standard rollout beside a loop that only reads and writes its state once in each step."""
    problem = standard_problem()
    # The opinions, the excitation, and what each of the two defers to the next step.
    state = [jnp.ones((problem.users, PATHS))] * 4
    moved = 2 * 100 * sum(part.nbytes for part in state)

    @jax.jit
    def streamed(parts: list[Array]) -> list[Array]:
        return jax.lax.fori_loop(0, 100, lambda k, parts: [part * 0.5 + k for part in parts], parts)

    limit, ours = timed(partial(streamed, state), 20), timed(partial(costs, problem), 10)
    show("the state alone, in the cache", limit, f"{moved / limit.warm / 1e9:.0f} GB/s")
    large = [jnp.ones(2**25)]
    far = timed(partial(streamed, large), 1)
    speed = 200 * large[0].nbytes / far.warm
    show("128 MB, in main memory", far, f"{speed / 1e9:.0f} GB/s")
    shares = limit.warm / ours.warm, moved / speed / ours.warm
    show("simulate", ours, "{:.0%} of the first limit, {:.0%} of the second".format(*shares))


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
