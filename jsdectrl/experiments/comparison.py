"""Compare policies' costs on common random numbers."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jsdectrl.baselines.registry import BASELINES, NAMES, make_policy
from jsdectrl.baselines.searched import without_curve
from jsdectrl.errors import InputError, naming
from jsdectrl.experiments.cost_table import CostSummary, cost_table, simulation_warnings, summarize
from jsdectrl.model.checks import as_count, as_key, check_choice
from jsdectrl.model.policy import Policy, PolicyLike, as_policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.progress import Progress, silent
from jsdectrl.simulation.batches import run_paths
from jsdectrl.simulation.ensemble import simulate_each
from jsdectrl.simulation.resolution import Steps, choose_resolution
from jsdectrl.simulation.result import Simulation
from jsdectrl.simulation.simulate import Method, first_plan, recorded_users

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

# Splitting a key, or folding a step number into it, gives small labels. This one is out of reach.
_EVALUATION = 0xE7A1_0A7E


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table.

    Attributes:
        users: The number of users, by which every cost in the summary is divided.
        policies: Each policy, by name.
        simulations: Each policy's paths. Path k has the same noise in all of them.
        seconds: The time to compute each policy that the comparison built, compiling included.
        warnings: Reasons to doubt a mean, as sentences.
    """

    users: int
    policies: dict[str, Policy]
    simulations: dict[str, Simulation]
    seconds: dict[str, float]
    warnings: tuple[str, ...]

    @property
    def best(self) -> str:
        """The name of the policy with the least mean cost."""
        return min(
            self.simulations,
            key=lambda name: np.mean(np.asarray(self.simulations[name].cost, float)),
        )

    def summary(self) -> dict[str, CostSummary]:
        """The statistics of each policy's cost, by name."""
        return summarize(self.simulations, self.users, self.policies, self.seconds)

    def to_frame(self) -> "pl.DataFrame":
        """The summary as a polars frame, with one row a policy."""
        import polars as pl

        rows = [{"policy": name, **row} for name, row in self.summary().items()]
        return pl.DataFrame(rows, schema_overrides={"seconds": pl.Float64, "rollouts": pl.Int64})

    def plot(self) -> "Figure":
        """A matplotlib figure of the total costs, and of the instantaneous costs over time."""
        from jsdectrl.report.plots import draw_costs, draw_costs_over_time
        from jsdectrl.report.style import new_figure

        figure, (totals, over_time) = new_figure(1, 2, size=(5.0, 3.4))
        draw_costs(totals, self.summary())
        draw_costs_over_time(over_time, self.simulations, self.users)
        over_time.legend(frameon=False, fontsize=9)
        return figure

    def __repr__(self) -> str:
        return "\n".join([cost_table(self.summary()), *(f"Warning: {w}" for w in self.warnings)])


def compare(
    problem: Problem,
    policies: Mapping[str, PolicyLike | str],
    *,
    key: PRNGKeyArray,
    paths: int = 256,
    steps: Steps = None,
    record: bool | Sequence[int] = False,
    method: Method = "grid",
    progress: Progress = silent,
) -> Comparison:
    """Simulate policies on common random numbers, and compare their costs path by path.

    Args:
        problem: What to simulate.
        policies: From a name of your choice to a policy, to None for no control, or to the name of
            a method, which is then built and timed: "hjb", "idle", "value_iteration",
            "cross_entropy", "finite_difference", "greedy" or "slant".
        key: The noise comes from a branch of it that nothing else uses, so it is fresh even for a
            policy that was trained with this very key.
        paths: The number of paths, two or more.
        steps: The number of time steps, as in `simulate`.
        record: The users whose trajectories to keep, or True for all.
        method: "grid" or "events", as in `simulate`.
        progress: Called as `progress(stage, done, total)`.
    """
    check_problem(problem)
    key, paths = as_key(key), as_count("paths", paths, 2)
    plan = first_plan(problem, method, steps)
    recorded = recorded_users(record, problem.users, paths * (plan.steps + 1))
    built, seconds = build_policies(problem, policies, key, progress)
    bare, fresh = {name: without_curve(own) for name, own in built.items()}, evaluation_key(key)
    simulations = simulate_each(problem, bare, fresh, paths, plan, recorded, progress)
    return Comparison(problem.users, built, simulations, seconds, simulation_warnings(simulations))


def build_policies(
    problem: Problem,
    policies: Mapping[str, PolicyLike | str],
    key: PRNGKeyArray,
    progress: Progress,
) -> tuple[dict[str, Policy], dict[str, float]]:
    """Each policy, and the seconds for each one that had to be computed."""
    given, built, seconds = _checked(policies, problem.users), {}, {}
    # The caller's own policies come first, so that a fault in one shows before any long search.
    for name in sorted(given, key=lambda name: isinstance(given[name], str)):
        with naming(name):
            policy, start = given[name], time.perf_counter()
            if isinstance(policy, str):
                policy = make_policy(policy, problem, key, progress)
                jax.block_until_ready(policy)
                seconds[name] = time.perf_counter() - start
            elif any(isinstance(other, str) and other in BASELINES for other in given.values()):
                eqx.filter_eval_shape(
                    run_paths, problem, without_curve(policy), key, 1, choose_resolution(problem)
                )
            built[name] = policy
    return {name: built[name] for name in given}, seconds


def evaluation_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """The branch of a key on whose noise policies are compared, and none is trained."""
    return jax.random.fold_in(key, _EVALUATION)


def _checked(policies: Mapping[str, PolicyLike | str], users: int) -> dict[str, Policy | str]:
    if not isinstance(policies, Mapping) or not policies:
        raise InputError(
            "policies must map one name or more to policies, as in "
            '{"mine": policy, "optimal": "hjb", "no control": None}.'
        )
    for name, policy in policies.items():
        if not isinstance(name, str):
            raise InputError(f"A policy's name must be text, not {name!r:.60}. Use str(name).")
        if isinstance(policy, str):
            check_choice("A method", policy, NAMES)
    return {
        name: policy if isinstance(policy, str) else as_policy(policy, users)
        for name, policy in policies.items()
    }
