"""The three choices of λ to plan with, on the same sampled events: mean, replanned and foreseen."""

import jax
import numpy as np
import scipy.sparse as sp

import jsdectrl as jc
from benchmarks.workloads import sparse_network
from jsdectrl.numerics.radius import spectral_radius

_QUANTILES = 0.05, 0.5, 0.95, 0.99


def with_radius(matrix: sp.csr_array, radius: float) -> sp.csr_array:
    return matrix * (radius / spectral_radius(matrix))


def make_problem(users: int, branching: float, influence: float, rho: float) -> jc.Problem:
    """Track 1 from −10 on two random networks of degree 3, with these spectral radii."""
    activity = jc.Hawkes(1.0, with_radius(sparse_network(users, 3, 1, 2), branching))
    base = np.random.default_rng(0).uniform(-1, 1, users)
    model = jc.Opinion(activity, base, with_radius(sparse_network(users, 3, 1, 1), influence))
    return jc.Problem(model, jc.Track(1.0, rho), x0=-10.0, horizon=10.0)


def rows(problem: jc.Problem, paths: int = 512) -> list[str]:
    policies = {
        "mean": jc.solve(problem).policy,
        "replanned": jc.replan(problem, plans=10),
        "Algorithm 1 (sees the future)": jc.foresee(problem),
    }
    found = jc.compare(problem, policies, key=jax.random.key(0), paths=paths, steps=200)
    costs = {
        name: np.asarray(simulation.cost, np.float64) / problem.users
        for name, simulation in found.simulations.items()
    }
    lines = []
    for name, cost in costs.items():
        saved = (costs["mean"] - cost) / costs["mean"].mean()
        cells = [
            name,
            f"{cost.mean():.4g} ± {cost.std(ddof=1) / paths**0.5:.2g}",
            *(f"{value:.4g}" for value in np.quantile(cost, _QUANTILES)),
            f"{saved.mean():.2%} ± {saved.std(ddof=1) / paths**0.5:.2%}" if saved.any() else "",
        ]
        lines.append(" | ".join(cells))
    return lines


def intensity() -> None:
    """12 users at ρ = 10, on 512 paths of 200 steps, with 10 plans a path."""
    header = ["influence", "branching", "λ", "cost per user", *(f"{q:.0%}" for q in _QUANTILES)]
    print("| " + " | ".join([*header, "saved on mean"]) + " |\n" + "|---" * (len(header) + 1) + "|")
    for influence in 0.1, 0.25:
        for branching in 0.5, 0.8, 0.9:
            for row in rows(make_problem(12, branching, influence, rho=10.0)):
                print(f"| {influence} | {branching} | {row} |", flush=True)
