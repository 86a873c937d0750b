"""Trained policies beside the best HJB policy, on problems that are not linear-quadratic.

The HJB policy comes from a linear-quadratic stand-in, clipped to any bounds. Four things are tuned
for it on the true cost: its price of control, its target, the strength of its network, and how far
its target follows the mean opinion.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.optimize import minimize

import jsdectrl as jc
from benchmarks.workloads import hub_network
from jsdectrl.control.solve import hjb_policy as hjb_policy_of

HORIZON = 6.0
STEPS = 48
NOISE = 0.1

Vector = Float[Array, " users"]


class Setting(NamedTuple):
    """A problem, and the linear-quadratic problems from which an HJB policy may come."""

    problem: jc.Problem
    stand_ins: list[jc.Problem]


class Following(eqx.Module):
    """An HJB policy whose target moves with a share of the mean opinion."""

    policy: jc.Policy
    share: Float[Array, ""]

    def __call__(self, t: Float[Array, ""], x: Vector) -> Vector:
        return self.policy(t, x - self.share * x.mean())


def tracking(
    influence: np.ndarray,
    base: np.ndarray,
    decay: float,
    targets: tuple[float, float],
    rho: float,
    controlled: np.ndarray | bool = True,
    bound: float = np.inf,
) -> jc.Problem:
    """Users who post at rate 1 and start at rest. The target changes around the middle."""
    users = len(base)
    # Every entry is stored, so that all stand-ins share one compiled solver.
    network = jc.Network(np.ones((users, users))).with_weights(influence.ravel())
    model = jc.Opinion(jc.Hawkes(1.0, sp.csr_array((users, users))), base, network, decay, NOISE)
    objective = jc.Track(jc.Schedule(np.array([0.45, 0.55]) * HORIZON, targets), rho)
    return jc.Problem(model, objective, base, HORIZON, controlled, bounds=(-bound, bound))


def tight_bounds(hubs: np.ndarray, base: np.ndarray, targets: tuple[float, float]) -> Setting:
    """Nudges of at most 0.5, where the optimum without bounds starts at about 5."""
    problem = tracking(0.5 * hubs, base, 1.0, targets, 0.01, bound=0.5)
    return Setting(problem, [problem])


def bounded_confidence(hubs: np.ndarray, base: np.ndarray) -> Setting:
    """A post draws its readers toward it, if they are within about 0.5. A quarter are nudged."""
    users, decay = len(base), 0.1
    controlled = np.isin(np.arange(users), np.argsort(-hubs.sum(axis=0))[: users // 4])
    pull = hubs / np.maximum(hubs.sum(axis=1, keepdims=True), 1e-9) * 0.8

    def trust(x: Vector) -> Float[Array, "users users"]:
        return pull * jnp.exp(-2 * (x - x[:, None]) ** 2)

    def linearised(weights: np.ndarray) -> jc.Problem:
        influence = weights - np.diag(weights.sum(axis=1))
        return tracking(influence, base, decay, (1.5, 1.5), 0.1, controlled)

    model = jc.JumpDiffusion(
        users,
        drift=lambda t, x: decay * (base - x),
        diffusion=NOISE,
        jump=lambda t, x: trust(x) * (x - x[:, None]),
        intensity=1.0,
    )
    problem = jc.Problem(model, jc.Track(1.5, rho=0.1), base, HORIZON, controlled)
    return Setting(problem, [linearised(pull), linearised(np.asarray(trust(jnp.asarray(base))))])


def polarisation(hubs: np.ndarray, base: np.ndarray) -> Setting:
    """Two camps, of two thirds and one third. Each user costs the share of others far from it."""
    camps = np.where(np.arange(len(base)) % 3, 1.0, -1.0) + base / 4
    stand_in = tracking(0.5 * hubs, camps, 1.0, (0.0, 0.0), 0.5)

    def estranged(t: Float[Array, ""], x: Vector) -> Vector:
        return jnp.mean(1 - jnp.exp(-((x - x[:, None]) ** 2)), axis=1)

    problem = jc.Problem(stand_in.model, jc.Cost(estranged, rho=0.5), camps, HORIZON)
    return Setting(problem, [stand_in])


SETTINGS: dict[str, Callable[[np.ndarray, np.ndarray], Setting]] = {
    "bounds": lambda hubs, base: tight_bounds(hubs, base, (0.5, 0.5)),
    "bounds-moving": lambda hubs, base: tight_bounds(hubs, base, (-0.5, 0.5)),
    "confidence": bounded_confidence,
    "polarisation": polarisation,
}


def hjb_policy(stand_in: jc.Problem, knobs: np.ndarray) -> Following:
    """The stand-in's policy, after a change of price, target and network."""
    log_price, shift, strength, share = jnp.asarray(knobs, dtype=float)

    def tuned(problem: jc.Problem) -> tuple[Array, Array, Array]:
        objective = problem.objective
        return objective.rho, objective.target.values, problem.model.influence.weights

    rho, targets, weights = tuned(stand_in)
    changed = rho * jnp.exp(log_price), targets + shift, weights * (1 + strength)
    changed = eqx.tree_at(tuned, stand_in, changed)
    free = jc.Problem(changed.model, changed.objective, changed.x0, HORIZON, changed.controlled)
    return Following(hjb_policy_of(free), share)


def best_hjb_policy(setting: Setting, key: PRNGKeyArray) -> Following:
    """A grid over stand-ins, prices and targets, then Nelder-Mead in all four knobs."""

    def cost(knobs: np.ndarray, stand_in: jc.Problem) -> float:
        try:
            policy = hjb_policy(stand_in, knobs)
            return float(jc.estimate_cost(setting.problem, policy, key=key, steps=STEPS))
        except jc.SolveError:
            return np.inf

    grid = itertools.product(setting.stand_ins, (-2, 0, 2, 4), (-1, -0.5, 0, 0.5, 1))
    starts = [(np.array([price, shift, 0, 0]), stand_in) for stand_in, price, shift in grid]
    start, stand_in = min(starts, key=lambda point: cost(*point))
    simplex = start + np.r_[np.zeros((1, 4)), np.diag([1, 0.25, -0.5, 0.5])]
    options = {"initial_simplex": simplex, "maxfev": 150, "xatol": 0.01}
    found = minimize(cost, start, (stand_in,), method="Nelder-Mead", options=options)
    return hjb_policy(stand_in, found.x)


def run(name: str, users: int, iterations: int, seed: int) -> None:
    """Print each policy's cost per user on fresh noise, and its saving on the tuned HJB policy."""
    hubs = hub_network(users, 4, 1.0, seed).toarray().astype(float)
    np.fill_diagonal(hubs, 0)
    setting = SETTINGS[name](hubs, np.random.default_rng(seed).uniform(-1, 1, users))
    problem, key = setting.problem, jax.random.key(seed)
    tuned = best_hjb_policy(setting, key)
    options = {"key": key, "iterations": iterations, "steps": STEPS}
    policies = {
        "HJB as it is": hjb_policy(setting.stand_ins[0], np.zeros(4)),
        "HJB, tuned": tuned,
        "affine": jc.train(problem, jc.AffinePolicy(problem), **options).policy,
        "neural": jc.train(problem, jc.NeuralPolicy(problem, key=key), **options).policy,
    }
    results = jc.compare(problem, policies, key=key, steps=STEPS).simulations
    yardstick = np.asarray(results["HJB, tuned"].cost)
    for label, result in results.items():
        cost = np.asarray(result.cost)
        saving = (yardstick - cost) / yardstick.mean()
        print(
            f"{name:<14}{label:<14}cost {cost.mean() / users:8.4f}   saving {saving.mean():6.1%} "
            f"± {saving.std(ddof=1) / len(saving) ** 0.5:.1%}",
            flush=True,
        )


def training() -> None:
    """24 users on a network with hubs, and 300 iterations of training from zero."""
    for name in SETTINGS:
        run(name, users=24, iterations=300, seed=0)
