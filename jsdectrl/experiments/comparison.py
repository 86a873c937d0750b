"""Compare policies' costs on common random numbers."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import stdtrit

from jsdectrl.baselines.registry import NAMES, make_policy
from jsdectrl.baselines.searched import Searched, without_curve
from jsdectrl.errors import InputError, SolveError
from jsdectrl.experiments.cost_table import cost_table, simulation_warnings
from jsdectrl.model.checks import as_count, as_key, check_choice
from jsdectrl.model.policy import Policy, PolicyLike, as_policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.progress import Progress, silent
from jsdectrl.simulation.resolution import Steps, choose_resolution, refined
from jsdectrl.simulation.result import Simulation
from jsdectrl.simulation.simulate import simulate

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

# Splitting a key, or folding a step number into it, gives small labels. This one is out of reach.
_EVALUATION = 0xE7A1_0A7E


class CostSummary(TypedDict):
    """One policy's row of `Comparison.summary`: plain values fit for JSON. Costs are per user.

    Attributes:
        cost: The mean cost, with its standard error `stderr`.
        step_error: An estimate of the bias that the time steps leave in that mean.
        state_cost: The state's part of the mean. The rest is `control_cost`.
        median: Of the paths' costs, whose 5% and 95% quantiles are `q05` and `q95`.
        gap: The paired difference from the best, with the 95% interval `gap_low` to `gap_high`.
        floored: The share of users and times at which the state met a floor.
        seconds: What computing the policy took, as are `rollouts`. None where it is not known.
    """

    cost: float
    stderr: float
    step_error: float
    state_cost: float
    control_cost: float
    q05: float
    median: float
    q95: float
    gap: float
    gap_low: float
    gap_high: float
    floored: float
    seconds: float | None
    rollouts: int | None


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
        return min(self.simulations, key=lambda name: self._costs(name).mean())

    def summary(self) -> dict[str, CostSummary]:
        """The statistics of each policy's cost, by name."""
        best = self._costs(self.best)
        return {name: self._row(name, best) for name in self.simulations}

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

    def _costs(self, name: str) -> Float[np.ndarray, " paths"]:
        return np.asarray(self.simulations[name].cost, np.float64) / self.users

    def _row(self, name: str, best: Float[np.ndarray, " paths"]) -> CostSummary:
        costs, simulation, policy = self._costs(name), self.simulations[name], self.policies[name]
        gaps, paths, seconds = costs - best, len(costs), self.seconds.get(name)
        margin = stdtrit(paths - 1, 0.975) * gaps.std(ddof=1) / np.sqrt(paths)
        q05, median, q95 = np.quantile(costs, [0.05, 0.5, 0.95]).tolist()
        rollouts = None if seconds is None else 0
        return CostSummary(
            cost=float(costs.mean()),
            stderr=float(costs.std(ddof=1) / np.sqrt(paths)),
            step_error=float(simulation.step_error) / self.users,
            state_cost=float(np.asarray(simulation.state_cost, float).mean() / self.users),
            control_cost=float(np.asarray(simulation.control_cost, float).mean() / self.users),
            q05=q05,
            median=median,
            q95=q95,
            gap=float(gaps.mean()),
            gap_low=float(gaps.mean() - margin),
            gap_high=float(gaps.mean() + margin),
            floored=float(np.asarray(simulation.floored).mean()),
            seconds=seconds,
            rollouts=int(policy.rollouts[-1]) if isinstance(policy, Searched) else rollouts,
        )


def compare(
    problem: Problem,
    policies: Mapping[str, PolicyLike | str],
    *,
    key: PRNGKeyArray,
    paths: int = 256,
    steps: Steps = None,
    record: bool | Sequence[int] = False,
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
        progress: Called as `progress(stage, done, total)`.
    """
    check_problem(problem)
    key, paths, given = as_key(key), as_count("paths", paths, 2), _checked(policies)
    resolution, fresh = choose_resolution(problem, steps), evaluation_key(key)
    built, bare, simulations, seconds = {}, {}, {}, {}
    # The caller's own policies come first, so that a fault in one shows before any long search.
    for name in sorted(given, key=lambda name: isinstance(given[name], str)):
        with _naming(name):
            policy, start = given[name], time.perf_counter()
            if isinstance(policy, str):
                policy = jax.block_until_ready(make_policy(policy, problem, key, progress))
                seconds[name] = time.perf_counter() - start
            built[name], bare[name] = policy, without_curve(policy)
            # All take the steps that the hardest needs, and so share their noise.
            resolution = refined(problem, bare[name], resolution)
    for done, name in enumerate(given):
        progress("Comparing policies", done, len(given))
        with _naming(name):
            simulations[name] = simulate(
                problem, bare[name], key=fresh, paths=paths, steps=resolution, record=record
            )
    progress("Comparing policies", len(given), len(given))
    built = {name: built[name] for name in given}
    return Comparison(problem.users, built, simulations, seconds, simulation_warnings(simulations))


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, SolveError) as error:
        raise type(error)(f"Policy {name!r}: {error}") from error


def evaluation_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """The branch of a key on whose noise policies are compared, and none is trained."""
    return jax.random.fold_in(key, _EVALUATION)


def _checked(policies: Mapping[str, PolicyLike | str]) -> dict[str, Policy | str]:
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
        name: policy if isinstance(policy, str) else as_policy(policy)
        for name, policy in policies.items()
    }
