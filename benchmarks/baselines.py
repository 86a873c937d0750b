"""Every method at the paper's synthetic settings: its cost, and its time with nothing compiled."""

import argparse

import jax

import jsdectrl as jc
from jsdectrl.baselines.registry import NAMES
from jsdectrl.experiments.figures.settings import CHEAP_RHO, paper_model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=1000)
    parser.add_argument("--rho", type=float, default=CHEAP_RHO)
    parser.add_argument("--maximize", action="store_true", help="in place of tracking 1")
    given = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    objective = jc.Maximize(given.rho) if given.maximize else jc.Track(1.0, given.rho)
    problem = jc.Problem(paper_model(given.users, seed=0), objective, x0=-10.0, horizon=10.0)
    comparison = jc.compare(problem, {name: name for name in NAMES}, key=jax.random.key(0))
    print(comparison, end="\n\n")
    costs = {name: row["cost"] for name, row in comparison.summary().items()}
    for name, cost in costs.items():
        share = (costs["idle"] - cost) / (costs["idle"] - costs["hjb"])
        print(f"{name:18} gains {share:7.2%} of what HJB saves")


if __name__ == "__main__":
    main()
