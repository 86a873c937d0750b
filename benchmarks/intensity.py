"""The three choices of λ to plan with, on the same sampled events: mean, replanned and foreseen.

python -m benchmarks.intensity
"""

import argparse

import jax
import numpy as np
import scipy.sparse as sp

import jsdectrl as jc
from benchmarks.workloads import sparse_network
from jsdectrl.control.foresight import foresee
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


def rows(problem: jc.Problem, plans: int, paths: int, steps: int, seed: int) -> list[str]:
    policies = {
        "mean": jc.solve(problem).policy,
        "replanned": jc.replan(problem, plans),
        "Algorithm 1 (sees the future)": foresee(problem),
    }
    found = jc.compare(problem, policies, key=jax.random.key(seed), paths=paths, steps=steps)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=12)
    parser.add_argument("--branching", type=float, nargs="+", default=[0.5, 0.8, 0.9])
    parser.add_argument("--influence", type=float, nargs="+", default=[0.1, 0.25])
    parser.add_argument("--rho", type=float, default=10.0)
    parser.add_argument("--plans", type=int, default=10)
    parser.add_argument("--paths", type=int, default=512)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    header = ["influence", "branching", "λ", "cost per user", *(f"{q:.0%}" for q in _QUANTILES)]
    print("| " + " | ".join([*header, "saved on mean"]) + " |\n" + "|---" * (len(header) + 1) + "|")
    for influence in options.influence:
        for branching in options.branching:
            problem = make_problem(options.users, branching, influence, options.rho)
            for row in rows(problem, options.plans, options.paths, options.steps, options.seed):
                print(f"| {influence} | {branching} | {row} |", flush=True)


if __name__ == "__main__":
    main()
