"""Figure 2: every method's cost on both tasks, and what the searches spend to reach theirs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jsdectrl.baselines.searched import Searched
from jsdectrl.control.solve import hjb_policy
from jsdectrl.experiments.comparison import Comparison, compare
from jsdectrl.experiments.figures.settings import (
    CHEAP_RHO,
    COUPLED_RHO,
    SEARCHES,
    STATED_RHO,
    Experiment,
    FigureOutput,
    Row,
    as_csv,
    coupled_model,
    long_rows,
    paper_model,
    paper_problem,
)
from jsdectrl.model.problem import Problem
from jsdectrl.report.plots import draw_costs, draw_costs_over_time, instantaneous_costs
from jsdectrl.report.style import colours, label, new_figure, render

_SHOWN_USERS = 5
_OPEN_LOOP = "_open_loop"


class _Case(NamedTuple):
    setting: str
    heading: str
    task: str
    comparison: Comparison

    @property
    def cells(self) -> Row:
        return {"setting": self.setting, "task": self.task}


def figure2(run: Experiment) -> FigureOutput:
    """At the paper's ρ, at a ρ that makes control worth while, and on a strong network."""
    weak, strong = paper_model(run.users, run.seed), coupled_model(run.users, run.seed)
    settings = [
        (f"rho{STATED_RHO:g}", "The paper's network", weak, STATED_RHO),
        (f"rho{CHEAP_RHO:g}", "The paper's network", weak, CHEAP_RHO),
        ("coupled", "Strongly coupled network", strong, COUPLED_RHO),
    ]
    cases, files, total = [], {}, len(settings) * len(run.tasks)
    for setting, network, model, rho in settings:
        for task in run.tasks:
            run.progress("Figure 2", len(cases), total)
            comparison = _compare_methods(paper_problem(model, task, rho), run)
            cases.append(_Case(setting, f"{network}, ρ = {rho:g}", task, comparison))
        files[f"figure2_{setting}.png"] = render(_draw_setting(cases[-len(run.tasks) :]), "png")
    costs = [
        case.cells | {"method": name} | row
        for case in cases
        for name, row in case.comparison.summary().items()
    ]
    files["figure2_rollouts.png"] = render(_draw_cost_by_rollouts(cases, len(run.tasks)), "png")
    files["figure2_costs.csv"] = as_csv(costs)
    for name, rows in ("over_time", _time_rows), ("paths", _path_rows), ("rollouts", _curve_rows):
        files[f"figure2_{name}.csv"] = as_csv([row for case in cases for row in rows(case)])
    run.progress("Figure 2", total, total)
    warnings = [f"{c.heading}, {c.task}: {text}" for c in cases for text in c.comparison.warnings]
    return FigureOutput(files, costs, warnings)


def _compare_methods(problem: Problem, run: Experiment) -> Comparison:
    alone = eqx.tree_at(lambda p: p.model.influence.weights, problem, replace_fn=lambda w: 0 * w)
    policies: dict[str, Any] = {"hjb": "hjb", "no_network": hjb_policy(alone)}
    for name, policy in run.policies(problem).items():
        policies[name] = policy
        if name in SEARCHES:
            policies[name + _OPEN_LOOP] = run.search(name, problem, feedback=False)
    shown = range(_SHOWN_USERS)
    return compare(
        problem, policies, key=run.key, paths=run.paths, record=shown, progress=run.progress
    )


def _learning_curve(comparison: Comparison, name: str) -> tuple[np.ndarray, Float[np.ndarray, "n"]]:
    """Rollouts and cost per user, ending at the cost on fresh noise."""
    policy, final = comparison.policies[name], comparison.summary()[name]["cost"]
    if not isinstance(policy, Searched):
        return np.zeros(1, int), np.array([final])
    costs = np.asarray(policy.costs, np.float64) / comparison.users
    return np.asarray(policy.rollouts), final + costs - costs[-1]


def _time_rows(case: _Case) -> Iterator[Row]:
    """Each method's instantaneous cost at each time: its mean, and its 5% and 95% quantiles."""
    for name, simulation in case.comparison.simulations.items():
        costs = instantaneous_costs(simulation, case.comparison.users)
        low, high = np.quantile(costs, [0.05, 0.95], axis=0)
        columns = {"time": simulation.times, "cost": costs.mean(axis=0), "q05": low, "q95": high}
        yield from long_rows(case.cells | {"method": name}, **columns)


def _path_rows(case: _Case) -> Iterator[Row]:
    """The recorded users' opinions on one path under HJB."""
    optimal = case.comparison.simulations["hjb"]
    opinions, users = np.asarray(optimal.states)[0].T, np.arange(_SHOWN_USERS)[:, None]
    return long_rows(case.cells, user=users, time=optimal.times, opinion=opinions)


def _curve_rows(case: _Case) -> Iterator[Row]:
    """Each method's cost against the rollouts that it has spent."""
    for name in case.comparison.simulations:
        rollouts, costs = _learning_curve(case.comparison, name)
        yield from long_rows(case.cells | {"method": name}, rollouts=rollouts, cost=costs)


def _draw_setting(cases: list[_Case]) -> Figure:
    figure, panels = new_figure(len(cases), 3, size=(4.3, 3.2), squeeze=False)
    for case, (totals, over_time, paths) in zip(cases, panels, strict=True):
        comparison, optimal = case.comparison, case.comparison.simulations["hjb"]
        shown = {n: row for n, row in comparison.summary().items() if not n.endswith(_OPEN_LOOP)}
        draw_costs(totals, shown)
        simulations = {name: comparison.simulations[name] for name in shown}
        draw_costs_over_time(over_time, simulations, comparison.users)
        opinions = np.asarray(optimal.states)[0]
        paths.plot(np.asarray(optimal.times), opinions, color=colours(["hjb"])["hjb"], linewidth=1)
        if case.task == "LSOG":
            paths.axhline(1, color="black", linestyle=":", linewidth=1, label="Target")
            paths.legend(frameon=False, loc="lower right")
        paths.set(xlabel="Time", ylabel="Opinion", title=f"{case.task}: five users under HJB")
        totals.set_title(f"{case.task}: total cost")
        over_time.set_title(f"{case.task}: cost over time, 90% of paths")
    panels[0, 1].legend(frameon=False, fontsize=8)
    figure.suptitle(f"{cases[0].heading}, {cases[0].comparison.users:,} users")
    return figure


def _draw_cost_by_rollouts(cases: list[_Case], tasks: int) -> Figure:
    shape = {"size": (4.3, 3.4), "squeeze": False, "sharey": True}
    figure, panels = new_figure(tasks, len(cases) // tasks, **shape)
    for case, panel in zip(cases, panels.T.ravel(), strict=True):
        _draw_learning_curves(panel, case.comparison)
        panel.set_title(f"{case.task}: {case.heading}", size=10)
    for panel in panels[:, 0]:
        panel.set_ylabel("Share of HJB's saving missed (%)")
    entries = panels[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    return figure


def _draw_learning_curves(panel: Axes, comparison: Comparison) -> None:
    summary = comparison.summary()
    best, idle = summary["hjb"]["cost"], summary["idle"]["cost"]
    for name in (name for name in summary if name not in ("idle", "no_network")):
        method = name.removesuffix(_OPEN_LOOP)
        rollouts, costs = _learning_curve(comparison, name)
        panel.plot(
            rollouts,
            100 * (costs - best) / (idle - best),
            "o" if len(costs) == 1 else "-" if method == name else "--",
            color=colours([method])[method],
            drawstyle="steps-post",
            label=label(method) + ("" if method == name else ", open loop"),
        )
    panel.set_xscale("symlog", linthresh=100, linscale=0.5)
    panel.set_yscale("symlog", linthresh=0.01, linscale=0.5)
    panel.yaxis.set_major_formatter("{x:g}")
    panel.set(xlabel="Rollouts spent", xlim=(-15, None), ylim=(-0.01, 200))
