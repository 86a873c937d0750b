"""Plots of what an automatic fit found: its kernel, its rhythm and its drift."""

import numpy as np
from matplotlib.figure import Figure

from jsdectrl.model.log import Clock
from jsdectrl.report.plots import GUIDED, IDLE
from jsdectrl.report.structure import EXCITED, WEEKDAYS, Structure, cycle, scales
from jsdectrl.report.style import new_figure, plain
from jsdectrl.report.text import lasting

# What a control cannot move is grey, and excitation has the colours of Okabe and Ito.
COLOURS = {
    "base": "#c3c9d3",
    "drift": "#8791a1",
    "newcomers": "#566173",
    "own": "#0072B2",
    "replies": "#E69F00",
    "network": "#009E73",
    "community": "#CC79A7",
}


def plot_kernel(structure: Structure, unit: str) -> Figure:
    """The posts that one post causes at each time scale, by cause. Drift is grey."""
    kernel = scales(structure)
    causal = np.array([scale["causal"] for scale in kernel])
    weights = {key: np.array([scale[key] for scale in kernel]) for key in EXCITED}
    parts = {key: values * causal for key, values in weights.items()}
    parts["drift"] = sum(weights.values()) * ~causal
    figure, panel = new_figure()
    places, left = np.arange(len(kernel)), np.zeros(len(kernel))
    for key, values in parts.items():
        if values.max() > 0.005 * sum(weights.values(), 0 * left).max():
            name = EXCITED.get(key, "Counted as drift")
            panel.barh(places, values, 0.7, left, color=COLOURS[key], label=name)
            left = left + values
    panel.set_yticks(places, [plain(lasting(1 / scale["decay"], unit, 2)) for scale in kernel])
    panel.set(xlabel="posts that one post causes", ylabel="mean delay")
    panel.set(ylim=(max(len(kernel), 3) - 0.4, -0.6), xlim=(0, 1.05 * left.max()))
    panel.grid(False, axis="y")
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    return figure


def plot_rhythm(structure: Structure, clock: Clock, unit: str) -> Figure:
    """The factor on the base rates over one period."""
    factors, days = cycle(structure["rhythm"], clock)
    period = {None: structure["rhythm"]["period"], 1: 24, 7: 7}[days]
    times = period * (np.arange(-1, len(factors) + 1) + 0.5) / len(factors)
    wrapped = np.r_[factors[-1], factors, factors[0]]
    figure, panel = new_figure()
    panel.fill_between(times, wrapped, color=GUIDED, alpha=0.15, linewidth=0)
    panel.plot(times, wrapped, color=GUIDED, linewidth=1.5)
    panel.axhline(1, color=IDLE, linestyle="--", linewidth=1)
    label = f"{ {None: unit, 1: 'hour', 7: 'day'}[days] }s into the cycle"
    if clock.dated and days == 7:
        label = "day of the week, UTC"
        panel.set_xticks(range(8), [])
        panel.set_xticks(np.arange(7) + 0.5, [day[:3] for day in WEEKDAYS], minor=True, size=9)
        panel.tick_params("x", which="minor", length=0, pad=5)
    elif days == 1:
        label = "hour of the day, UTC" if clock.dated else label
        panel.set_xticks(range(0, 25, 6))
    panel.set(xlim=(0, period), ylim=(0, None), xlabel=plain(label), ylabel="factor on base rates")
    return figure


def plot_drift(structure: Structure, unit: str) -> Figure:
    """All users' base rate over the log, under the rate of all posts."""
    drift = structure["drift"]
    figure, panel = new_figure()
    shade = {"color": COLOURS["base"], "alpha": 0.6, "linewidth": 0}
    panel.fill_between(drift["times"], drift["posts"], step="mid", label="all posts", **shade)
    panel.plot(drift["times"], drift["base"], color=GUIDED, linewidth=2, label="base rate")
    for place, outage in enumerate(structure["outages"]):
        panel.axvspan(*outage, color="#d98e04", alpha=0.15, lw=0, label=None if place else "outage")
    panel.set(xlabel=plain(f"{unit}s into the log"), ylabel=plain(f"posts per {unit}"))
    panel.set_ylim(0, None)
    panel.margins(x=0)
    figure.legend(loc="outside upper right", ncols=3, frameon=False, fontsize=9)
    return figure
