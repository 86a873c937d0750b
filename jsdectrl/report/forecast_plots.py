"""Plots of a forecast and of the earlier ones, over what happened."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jsdectrl.model.events import Events
from jsdectrl.report.findings import Results, time_unit
from jsdectrl.report.plots import GUIDED
from jsdectrl.report.style import new_figure, plain
from jsdectrl.report.text import lasting

_PAST, _NAIVE, _HAPPENED, _PERIODS_SHOWN = "#8791a1", "#D55E00", "#1c2430", 12


def plot_forecast(forecast: Results, events: Events) -> Figure:
    """One panel for the posts and, if there are any, one for the opinions."""
    names = ["posts", "opinion"] if forecast["opinion"] else ["posts"]
    figure, panels = new_figure(1, len(names), squeeze=False)
    for name, panel in zip(names, panels[0], strict=True):
        _draw(panel, forecast, events, name)
    handles = panels[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=2 * len(names), frameon=False)
    return figure


def plot_one(forecast: Results, events: Events, name: str) -> Figure:
    """The panel of "posts" or of "opinion" alone."""
    figure, panel = new_figure(size=(4.4, 3.3))
    _draw(panel, forecast, events, name)
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    return figure


def _draw(panel: Axes, forecast: Results, events: Events, name: str) -> None:
    """Each point stands at the end of the period that it is of."""
    horizon, unit = forecast["horizon"], time_unit(forecast)
    cuts = [cut for cut in forecast["backtest"]["cuts"] if cut[name]]
    ends = np.array([cut["time"] for cut in cuts]) + horizon - events.horizon
    first = min(ends.min(initial=0) - 2 * horizon, -_PERIODS_SHOWN * horizon)
    first = max(first, events.start + horizon - events.horizon)
    if first < 0:
        times = np.linspace(first, 0, 200)
        values = _in_periods(events, times + events.horizon, horizon, name)
        panel.plot(times, values, color=_PAST, linewidth=1)

    def bands(places: np.ndarray | list[float], estimates: list[Results], **look: object) -> None:
        mean, low, high = ([e[end] for e in estimates] for end in ("mean", "low", "high"))
        panel.vlines(places, low, high, GUIDED, linewidth=7, **look)  # pyright: ignore
        panel.plot(places, mean, "_", color=GUIDED, markersize=11, markeredgewidth=2)

    if cuts:
        outcomes = [cut[name] for cut in cuts]
        bands(ends, outcomes, alpha=0.22, label="earlier forecasts")
        naive, actual = ([outcome[key] for outcome in outcomes] for key in ("naive", "actual"))
        panel.plot(ends, naive, "x", color=_NAIVE, markersize=5, label="the period before")
        panel.plot(ends, actual, "o", color=_HAPPENED, markersize=4, label="what happened")
    bands([horizon], [forecast[name]], alpha=0.55, label="this forecast")
    measure = "posts" if name == "posts" else "mean opinion"
    panel.set_xlabel(plain(f"{unit}s from the log's end"))
    panel.set_ylabel(plain(f"{measure} in {lasting(horizon, unit)}"))
    if name == "posts":
        panel.set_ylim(0, None)


def _in_periods(
    events: Events, ends: Float[np.ndarray, " times"], length: float, name: str
) -> Float[np.ndarray, " times"]:
    last, first = (np.searchsorted(events.times, t, side="right") for t in (ends, ends - length))
    if name == "posts" or events.marks is None:
        return last - first
    sums, counts = (np.r_[0, np.nancumsum(v)] for v in (events.marks, ~np.isnan(events.marks)))
    shown = counts[last] - counts[first]
    return (sums[last] - sums[first]) / np.where(shown > 0, shown, np.nan)
