"""The statistics of policies' costs, their table, and the reasons to doubt them."""

import math
from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
from rich.cells import cell_len
from scipy.special import stdtrit

from jsdectrl.baselines.searched import Searched
from jsdectrl.errors import Status
from jsdectrl.model.policy import Policy
from jsdectrl.simulation.result import Simulation

_FEW_PATHS = 0.02
_CARRIED_SHARE = 0.25
_NOTABLE_FLOORING = 0.01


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


def summarize(
    simulations: Mapping[str, Simulation],
    users: int,
    policies: Mapping[str, Policy],
    seconds: Mapping[str, float],
) -> dict[str, CostSummary]:
    """Each policy's row."""
    totals = {name: np.asarray(one.cost, np.float64) / users for name, one in simulations.items()}
    best = min(totals.values(), key=np.mean)

    def row(name: str, simulation: Simulation) -> CostSummary:
        costs, policy = totals[name], policies[name]
        gaps, paths = costs - best, len(costs)
        margin = stdtrit(paths - 1, 0.975) * _deviation(gaps) / np.sqrt(paths)
        q05, median, q95 = np.quantile(costs, [0.05, 0.5, 0.95]).tolist()
        rollouts = 0 if name in seconds else None
        return CostSummary(
            cost=float(costs.mean()),
            stderr=float(_deviation(costs) / np.sqrt(paths)),
            step_error=float(simulation.step_error) / users,
            state_cost=float(np.asarray(simulation.state_cost, float).mean() / users),
            control_cost=float(np.asarray(simulation.control_cost, float).mean() / users),
            q05=q05,
            median=median,
            q95=q95,
            gap=float(gaps.mean()),
            gap_low=float(gaps.mean() - margin),
            gap_high=float(gaps.mean() + margin),
            floored=float(np.asarray(simulation.floored).mean()),
            seconds=seconds.get(name),
            rollouts=int(policy.rollouts[-1]) if isinstance(policy, Searched) else rollouts,
        )

    return {name: row(name, simulation) for name, simulation in simulations.items()}


def _deviation(values: np.ndarray) -> float:
    """Exactly 0 for equal values, whose mean may be rounded."""
    return float(np.std(values - values[0], ddof=1))


def cost_table(summary: Mapping[str, Mapping[str, Any]]) -> str:
    """Aligned plain text, with one line a policy. Columns that say nothing are left out."""
    rows = summary.values()
    columns = {
        "policy": [name if name.isprintable() else repr(name) for name in summary],
        "cost per user": [f"{row['cost']:.5g} ± {row['stderr']:.2g}" for row in rows],
        "step error": [f"{row['step_error']:.1g}" if row["step_error"] else "" for row in rows],
        "5%": [f"{row['q05']:.4g}" for row in rows],
        "median": [f"{row['median']:.4g}" for row in rows],
        "95%": [f"{row['q95']:.4g}" for row in rows],
        "over the best (95%)": [
            "{gap:.3g} ({gap_low:.3g}, {gap_high:.3g})".format(**row) if row["gap"] else "best"
            for row in rows
        ],
        "floored": [f"{row['floored']:.2%}" if row["floored"] else "" for row in rows],
        "seconds": ["" if row["seconds"] is None else f"{row['seconds']:.1f}" for row in rows],
        "rollouts": [f"{row['rollouts']:,}" if row["rollouts"] else "" for row in rows],
    }
    shown = [[head, *cells] for head, cells in columns.items() if head == "policy" or any(cells)]
    padded = [_padded(cells, left=place == 0) for place, cells in enumerate(shown)]
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def _padded(cells: list[str], left: bool) -> list[str]:
    width = max(map(cell_len, cells))
    gaps = (" " * (width - cell_len(cell)) for cell in cells)
    return [cell + gap if left else gap + cell for cell, gap in zip(cells, gaps, strict=True)]


def simulation_warnings(simulations: Mapping[str, Simulation]) -> tuple[str, ...]:
    """A sentence for each mean that few paths carry or steps bias, and for floors often met."""
    found = []
    for name, simulation in simulations.items():
        costs = np.asarray(simulation.cost, np.float64)
        few = math.ceil(_FEW_PATHS * len(costs))
        # Measured from the median, so that it holds for negative costs too.
        surplus = np.sort(np.abs(costs - np.median(costs)))
        carried, size = surplus[-few:].sum(), np.abs(costs).sum()
        if carried > _CARRIED_SHARE * size and carried > surplus[:-few].sum() and len(costs) > 4:
            found.append(
                f"Under {name!r}, {few} of {len(costs)} paths carry {min(carried / size, 1):.0%} "
                "of the mean cost, so the mean and its standard error are unreliable. Read the "
                "quantiles, or simulate more paths."
            )
        elif int(simulation.status) == Status.RARE_EVENTS:
            found.append(
                f"Under {name!r}, rare events carry much of the mean cost, and these paths hold "
                "too few of them. Simulate more paths."
            )
        if int(simulation.status) == Status.STEPS_TOO_LONG:
            found.append(
                f"Under {name!r}, the time steps may bias the mean cost by "
                f"{float(simulation.step_error) / np.abs(costs.mean()):.0%}. Take more steps, or "
                "shorten the horizon."
            )
        if (floored := float(np.asarray(simulation.floored).mean())) >= _NOTABLE_FLOORING:
            found.append(
                f"Under {name!r}, the state met a floor or a ceiling at {floored:.0%} of users and "
                "times. The simulated cost counts that, but a solver's value does not."
            )
    return tuple(found)
