"""Every method at the paper's synthetic settings: its cost, and its time with nothing compiled."""

import jax

import jsdectrl as jc
from jsdectrl.baselines.registry import NAMES
from jsdectrl.experiments.figures.settings import CHEAP_RHO, paper_model


def baselines() -> None:
    """1,000 users track 1 at ρ = 0.1."""
    objective = jc.Track(1.0, CHEAP_RHO)
    problem = jc.Problem(paper_model(1000, seed=0), objective, x0=-10.0, horizon=10.0)
    comparison = jc.compare(problem, {name: name for name in NAMES}, key=jax.random.key(0))
    print(comparison, end="\n\n")
    costs = {name: row["cost"] for name, row in comparison.summary().items()}
    for name, cost in costs.items():
        share = (costs["idle"] - cost) / (costs["idle"] - costs["hjb"])
        print(f"  {name:18} gains {share:7.2%} of what HJB saves")
