"""Panels that set the costs of policies side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jsdectrl.report.style import colours, label
from jsdectrl.simulation.result import Simulation


def draw_costs(panel: Axes, summary: Mapping[str, Mapping[str, Any]]) -> None:
    """A bar for each policy's `cost`, with two `stderr` either side."""
    costs, errors = (np.array([row[key] for row in summary.values()]) for key in ("cost", "stderr"))
    places, shades = np.arange(len(summary)), list(colours(summary).values())
    bars = panel.barh(places, costs, xerr=2 * errors, color=shades, error_kw={"linewidth": 1})
    panel.bar_label(bars, [f"{cost:.4g}".replace("-", "−") for cost in costs], padding=3, size=9)
    panel.set_yticks(places, [label(name) for name in summary])
    panel.yaxis.set_inverted(True)
    panel.grid(False, axis="y")
    panel.margins(x=0.28)
    panel.set_xlabel("Total cost per user (± 2 standard errors)")


def instantaneous_costs(simulation: Simulation, users: int) -> Float[np.ndarray, "paths times"]:
    """The cost of state and control, per user and unit of time. NaN at a time of no duration."""
    spent = np.asarray(simulation.running_state_cost) + np.asarray(simulation.running_control_cost)
    durations = np.asarray(simulation.durations, np.float64)
    return spent / np.where(durations > 0, durations, np.nan) / users


def draw_costs_over_time(panel: Axes, simulations: Mapping[str, Simulation], users: int) -> None:
    """Each policy's mean instantaneous cost, in a band that holds 90% of the paths."""
    shades = colours(simulations)
    for place, (name, simulation) in enumerate(simulations.items()):
        times, costs = np.asarray(simulation.times), instantaneous_costs(simulation, users)
        low, high = np.quantile(costs, [0.05, 0.95], axis=0)
        panel.fill_between(times, low, high, color=shades[name], alpha=0.15, linewidth=0)
        # Good policies nearly coincide, so the first is drawn wide and the rest on top of it.
        width = 1.2 if place else 3.0
        panel.plot(times, costs.mean(axis=0), color=shades[name], lw=width, label=label(name))
    panel.set(xlabel="Time", ylabel="Instantaneous cost per user")
