"""Figure 3: what it costs to plan with parameters that were fitted to few events."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jsdectrl.control.solve import hjb_policy
from jsdectrl.experiments.comparison import Comparison, compare
from jsdectrl.experiments.figures.settings import (
    CHEAP_RHO,
    COUPLED_RHO,
    Experiment,
    FigureOutput,
    as_csv,
    coupled_model,
    long_rows,
    paper_model,
    paper_problem,
)
from jsdectrl.learning.fitting import fit
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.report.style import colours, label, new_figure, render
from jsdectrl.simulation.posts import sample_posts

_METHODS = "hjb", "cross_entropy"
_SOURCES = {"10 events a user": 10, "100 events a user": 100, "true": None}
_LINES = ":", "--", "-"


def figure3(run: Experiment) -> FigureOutput:
    """Each policy is made for a fitted model, and then runs on the true one."""
    settings = {
        "paper": ("The paper's network", paper_model, CHEAP_RHO),
        "coupled": ("Strongly coupled network", coupled_model, COUPLED_RHO),
    }
    figure, panels = new_figure(len(settings), 2, size=(5.6, 3.4))
    costs, paths, warnings = [], [], []
    for done, (setting, (network, make, rho)) in enumerate(settings.items()):
        run.progress("Figure 3", done, len(settings))
        comparison = _compare_fits(make(run.users, run.seed), rho, run)
        for name, row in comparison.summary().items():
            method, _, source = name.partition(", ")
            cells = {"setting": setting, "method": method, "parameters": source}
            simulation = comparison.simulations[name]
            opinion = np.asarray(simulation.states)[0, :, 0]
            costs.append(cells | row)
            paths += long_rows(cells, time=simulation.times, opinion=opinion)
        warnings += [f"{network}: {text}" for text in comparison.warnings]
        _draw_costs(panels[done, 0], comparison)
        _draw_paths(panels[done, 1], comparison)
        panels[done, 0].set_title(f"{network}, ρ = {rho:g}")
    panels[0, 1].legend(frameon=False, fontsize=8, title="Method, parameters", title_fontsize=8)
    run.progress("Figure 3", len(settings), len(settings))
    tables = {"figure3_costs.csv": as_csv(costs), "figure3_paths.csv": as_csv(paths)}
    return FigureOutput({"figure3.png": render(figure, "png"), **tables}, costs, warnings)


def _compare_fits(truth: Opinion, rho: float, run: Experiment) -> Comparison:
    policies: dict[str, Any] = {}
    for source, events in _SOURCES.items():
        model = truth if events is None else _fitted(truth, events, run)
        planned = paper_problem(model, "LSOG", rho)
        policies[f"hjb, {source}"] = hjb_policy(planned)
        policies[f"cross_entropy, {source}"] = run.search("cross_entropy", planned)
    problem = paper_problem(truth, "LSOG", rho)
    # Five users, as in Figure 2, whose compiled code then serves here too.
    return compare(
        problem, policies | {"idle": None}, key=run.key, paths=run.paths, record=range(5)
    )


def _fitted(truth: Opinion, events: int, run: Experiment) -> Any:
    """The fit to about this many posts a user. It is told the edges, and nothing else."""
    rate = np.asarray(truth.activity.posting_pace(events)[1], float).mean()
    posts = sample_posts(truth, events / rate, key=jax.random.fold_in(run.key, events))
    return fit(posts, truth.influence, progress=run.progress).stabilized().opinion


def _draw_costs(panel: Axes, comparison: Comparison) -> None:
    summary, places = comparison.summary(), np.arange(len(_SOURCES))
    for shift, (method, colour) in zip((-0.2, 0.2), colours(_METHODS).items(), strict=True):
        rows = [summary[f"{method}, {source}"] for source in _SOURCES]
        costs, errors = [row["cost"] for row in rows], [2 * row["stderr"] for row in rows]
        bars = panel.bar(
            places + shift, costs, 0.38, yerr=errors, color=colour, label=label(method)
        )
        panel.bar_label(bars, fmt="%.4g", size=9)
    panel.margins(y=0.25)
    panel.set_xticks(places, list(_SOURCES))
    panel.set(xlabel="Parameters", ylabel="Total cost per user")
    panel.grid(False, axis="x")
    panel.legend(frameon=False, ncols=2, loc="upper center", fontsize=9)


def _draw_paths(panel: Axes, comparison: Comparison) -> None:
    for method, colour in colours(_METHODS).items():
        for source, line in zip(_SOURCES, _LINES, strict=True):
            simulation = comparison.simulations[f"{method}, {source}"]
            path = np.asarray(simulation.times), np.asarray(simulation.states)[0, :, 0]
            panel.plot(*path, line, color=colour, lw=1.2, label=f"{label(method)}, {source}")
    panel.set(xlabel="Time", ylabel="Opinion", title="One user's path, on the same noise")
