"""Figures 4 and 5: cost and prediction accuracy on real logs, by method and against ρ."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from jsdectrl.experiments.figures.real_log import RealLog, Scores
from jsdectrl.experiments.figures.settings import CHEAP_RHO, Experiment, FigureOutput, Row, as_csv
from jsdectrl.report.plots import draw_costs
from jsdectrl.report.style import colours, label, new_figure, plain, render

_RHOS = 0.01, CHEAP_RHO, 1.0, 10.0
_ACCURACY = "Prediction accuracy (0.5 is chance)"


def figure4(run: Experiment, logs: Sequence[RealLog]) -> FigureOutput:
    """A row for each log and task: the cost of each method, and its prediction accuracy."""
    cases = [(log, task, CHEAP_RHO) for log in logs for task in run.tasks]
    scores = _score_all("Figure 4", run, cases)
    figure, panels = new_figure(len(cases), 2, size=(5.6, 2.7), squeeze=False)
    for (log, task, _), (rows, _), (costs, accuracies) in zip(cases, scores, panels, strict=True):
        draw_costs(costs, {row["method"]: row for row in rows})
        _draw_accuracies(accuracies, rows)
        costs.set_title(f"{plain(log.name)}: {task}, guiding {log.guided}", size=11)
    return _output("figure4", render(figure, "png"), scores)


def figure5(run: Experiment, logs: Sequence[RealLog]) -> FigureOutput:
    """A panel for each log: the prediction accuracy of tracking, against ρ."""
    scores = _score_all("Figure 5", run, [(log, "LSOG", rho) for log in logs for rho in _RHOS])
    figure, panels = new_figure(1, len(logs), size=(4.6 + 1.6 / len(logs), 3.6), squeeze=False)
    for log, panel in zip(logs, panels[0], strict=True):
        rows = [row for rho in _RHOS for row in log.scores("LSOG", rho).rows]
        for place, (method, colour) in enumerate(colours(run.methods).items()):
            found = [row["accuracy"] for row in rows if row["method"] == method]
            widths = {"linewidth": 1.2, "markersize": 4} if place else {"linewidth": 4}
            panel.plot(_RHOS, found, "o-", color=colour, label=label(method), **widths)
        panel.set(xscale="log", xlabel="ρ, with a tenth of the horizon as the unit of time")
        panel.set(ylabel=_ACCURACY, ylim=(-0.03, 1.03), title=f"{plain(log.name)}: LSOG")
    entries = panels[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside right center", frameon=False, fontsize=9)
    return _output("figure5", render(figure, "png"), scores)


def _score_all(
    stage: str, run: Experiment, cases: list[tuple[RealLog, str, float]]
) -> list[Scores]:
    scores = []
    for log, task, rho in cases:
        run.progress(stage, len(scores), len(cases))
        scores.append(log.scores(task, rho))
    run.progress(stage, len(cases), len(cases))
    return scores


def _output(name: str, image: bytes, scores: list[Scores]) -> FigureOutput:
    rows = [row for score in scores for row in score.rows]
    warnings = [text for score in scores for text in score.warnings]
    return FigureOutput({f"{name}.png": image, f"{name}.csv": as_csv(rows)}, rows, warnings)


def _draw_accuracies(panel: Axes, rows: list[Row]) -> None:
    shades = colours(row["method"] for row in rows)
    names, found = [label(name) for name in shades], [row["accuracy"] for row in rows]
    panel.bar_label(panel.barh(names, found, color=list(shades.values())), fmt="%.2f", padding=3)
    panel.axvline(0.5, color="black", linestyle=":", linewidth=1)
    panel.yaxis.set_inverted(True)
    panel.grid(False, axis="y")
    panel.set(xlabel=_ACCURACY, xlim=(0, 1.1))
