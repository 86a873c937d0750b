"""The scores of methods on tasks."""

import numpy as np
from matplotlib.figure import Figure

from jsdectrl.report.findings import Results
from jsdectrl.report.style import colours, label, new_figure

_LOWEST_SHOWN = -0.5


def plot_scores(results: Results) -> Figure:
    """One row a task, with each method's 90% interval. Far lower scores stand at the left edge."""
    tasks, rows = list(results["exact"]), [row for row in results["scores"] if "mean" in row]
    methods = list(dict.fromkeys(row["method"] for row in rows))
    figure, panel = new_figure(size=(7.0, 1.5 + 0.4 * len(tasks)))
    for number, (method, colour) in enumerate(colours(methods).items()):
        own = [row for row in rows if row["method"] == method]
        places = [
            tasks.index(row["task"]) + 0.6 * ((number + 0.5) / len(methods) - 0.5) for row in own
        ]
        ends = [[row[end] for row in own] for end in ("mean", "low", "high")]
        mean, low, high = np.maximum(ends, _LOWEST_SHOWN)
        panel.hlines(places, low, high, colour)
        panel.plot(mean, places, "o", color=colour, markersize=5, label=label(method))
    for place in 0, 1:
        panel.axvline(place, color="#6E6E6E", linewidth=1)
    panel.set_yticks(
        range(len(tasks)), [name + " *" * (not results["exact"][name]) for name in tasks]
    )
    panel.set(ylim=(len(tasks) - 0.5, -0.5))
    panel.set_xlabel("score: 0 is no control, and 1 the optimum or (*) the best known")
    if methods:
        figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure
