"""Plots of logs, states and costs. Each is one small panel, so that they stack on a phone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jsdectrl.model.events import Events
from jsdectrl.report.style import colours, label, new_figure, plain
from jsdectrl.report.text import number
from jsdectrl.report.trajectories import Snapshots, Trajectories
from jsdectrl.simulation.result import Simulation

GUIDED, IDLE = colours(["hjb", "idle"]).values()
_INK = "#1c2430"
_LABELLED_USERS = 4


def plot_posts(events: Events, unit: str) -> Figure:
    """How many posts the log holds, over its window."""
    counts, edges = np.histogram(events.times, 60, (events.start, events.horizon))
    figure, panel = new_figure()
    panel.stairs(counts / np.diff(edges), edges, fill=True, color=GUIDED, alpha=0.7)
    panel.set(xlabel=plain(f"{unit}s into the log"), ylabel=plain(f"posts per {unit}"))
    panel.margins(x=0)
    return figure


def plot_residuals(residuals: Float[np.ndarray, " events"]) -> Figure:
    """A Q-Q plot of the time-rescaling residuals against Exp(1), their law under a right model."""
    expected = np.linspace(0, min(np.log(len(residuals) + 1), 6), 60)
    found = np.quantile(residuals, -np.expm1(-expected))
    figure, panel = new_figure()
    panel.plot(expected, expected, "--", color=IDLE, linewidth=1, label="a perfect fit")
    panel.plot(expected, found, "o", color=GUIDED, markersize=3, label="this fit")
    panel.set(xlabel="quantile of Exp(1)", ylabel="rescaled gap")
    panel.legend(frameon=False, fontsize=9)
    return figure


def plot_states(trajectories: Trajectories, state: str, time: str) -> tuple[Figure, Figure]:
    """The spread of the state over time, without and with control, on the same axes."""
    figures, panels = [], []
    for states, colour in (trajectories.idle, IDLE), (trajectories.guided, GUIDED):
        figure, panel = new_figure()
        for band in states.quantiles[[0, -1]], states.quantiles[[1, -2]]:
            panel.fill_between(trajectories.times, *band, color=colour, alpha=0.2, linewidth=0)
        panel.plot(trajectories.times, states.mean, color=colour, linewidth=2, label="mean")
        if trajectories.target is not None:
            panel.plot(
                trajectories.times, trajectories.target, "--", color=_INK, lw=1, label="target"
            )
        panel.set(xlabel=plain(time), ylabel=plain(state))
        panel.margins(x=0)
        panel.legend(
            frameon=False, fontsize=9, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.96)
        )
        figures.append(figure)
        panels.append(panel)
    limits = np.array([panel.get_ylim() for panel in panels])
    for panel in panels:
        panel.set_ylim(limits.min(), limits.max())
    return figures[0], figures[1]


def plot_effort(curve: Sequence[Mapping[str, Any]], rho: float) -> Figure:
    """The state cost that is left at each effort, with the policy's own price marked."""
    figure, panel = new_figure()
    points = [(point["effort"], point["state_cost"]) for point in curve]
    panel.plot(*np.transpose(points), "o-", color=GUIDED, markersize=4)
    for place, point in zip(points, curve, strict=True):
        text = "no control" if point["rho"] is None else f"ρ = {number(point['rho'], 2)}"
        chosen = point["rho"] is not None and np.isclose(point["rho"] / rho, 1)
        if chosen:
            panel.plot(*place, "o", color=_INK, markersize=10, fillstyle="none")
        weight = "bold" if chosen else "normal"
        panel.annotate(text, place, (7, 4), textcoords="offset points", size=9, weight=weight)
    panel.set(xlabel="effort, all users together", ylabel="state cost per user")
    panel.xaxis.set_major_formatter(lambda effort, _: number(effort))
    panel.locator_params("x", nbins=3)
    widest = max(effort for effort, _ in points) or 1.0
    panel.set_xlim(-0.04 * widest, 1.25 * widest)
    panel.margins(y=0.12)
    return figure


def plot_snapshots(group: Snapshots, state: str) -> list[Figure]:
    """The group at the start, and at the horizon without and with control, on one colour scale."""
    moments = group.start, group.idle, group.guided
    scale = Normalize(*np.quantile(moments, [0.02, 0.98]))
    degrees = np.bincount(group.ties.row, minlength=len(group.ids))
    segments = group.positions[np.c_[group.ties.row, group.ties.col]]
    figures = []
    for values in moments:
        figure, panel = new_figure(size=(3.3, 3.5))
        panel.add_collection(LineCollection(list(segments), colors="#c3c9d3", linewidths=0.4))
        sizes = 25 + 110 * degrees / degrees.max()
        dots = panel.scatter(
            *group.positions.T, sizes, values, norm=scale, edgecolors="white", lw=0.6, zorder=2
        )
        for user in _labelled(group.positions, degrees):
            name = group.ids[user]
            panel.annotate(
                plain(name if len(name) <= 14 else name[:13] + "…"),
                group.positions[user],
                (0, 7),
                textcoords="offset points",
                ha="center",
                size=8,
                bbox={"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.8},
            )
        panel.set_axis_off()
        figure.colorbar(dots, location="bottom", shrink=0.8, aspect=30, pad=0, label=plain(state))
        figures.append(figure)
    return figures


def _labelled(positions: Float[np.ndarray, "group 2"], degrees: np.ndarray) -> list[int]:
    """The best-connected users, as far as their names do not run into each other."""
    room, chosen = np.ptp(positions, axis=0) * (0.3, 0.1), []
    for user in np.argsort(-degrees, kind="stable"):
        if all((abs(positions[user] - positions[other]) > room).any() for other in chosen):
            chosen.append(int(user))
    return chosen[:_LABELLED_USERS]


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
