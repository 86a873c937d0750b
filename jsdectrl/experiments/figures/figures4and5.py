"""Figures 4 and 5: fit a real log's past, guide from there, and score on its future."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes

from jsdectrl.errors import InputError
from jsdectrl.experiments.comparison import compare
from jsdectrl.experiments.figures.settings import CHEAP_RHO, Experiment, FigureOutput, Row, as_csv
from jsdectrl.learning.activity.candidates import find_candidates
from jsdectrl.learning.fitting import fit
from jsdectrl.learning.growth import grow
from jsdectrl.learning.history import cut_before_last, events_until
from jsdectrl.model.log import Log
from jsdectrl.model.network import Network
from jsdectrl.model.objectives import Maximize, Track
from jsdectrl.model.problem import Problem
from jsdectrl.report.plots import draw_costs
from jsdectrl.report.style import colours, label, new_figure, plain, render

_HELD_OUT = 0.2
_TRAJECTORIES = 20
_TIMES = 11
_MOST_DECAYS = 10
_MOST_WATCHED = 500
_USER_PATHS = 32_000
_LEAST_PATHS = 16
_RHOS = 0.01, CHEAP_RHO, 1.0, 10.0
_ACCURACY = "Prediction accuracy (0.5 is chance)"

States = Float[np.ndarray, "*trajectories times watched"]


class Scores(NamedTuple):
    """A row for each method, and the comparison's warnings."""

    rows: list[Row]
    warnings: tuple[str, ...]


def holdout_start(name: str, log: Log) -> float:
    """The time after which the log is held out."""
    cut = cut_before_last(log.events, _HELD_OUT)
    if cut is None or np.sum(log.events.times > cut) < _TRAJECTORIES:
        raise InputError(
            f"The log {name!r} is too short for Figures 4 and 5: its last fifth must hold "
            f"{_TRAJECTORIES} events or more. Give a longer one."
        )
    return cut


class RealLog:
    """A log's fit, and its held-out part cut into real trajectories.

    The paper's horizon is 10 decay times. A tenth of the horizon here is the unit in which ρ and
    the terminal weight are stated, so that they mean the same for any log.
    """

    def __init__(self, name: str, log: Log, run: Experiment) -> None:
        self.name, self.run, self.scores = name, run, cache(self._scores)
        cut, events = holdout_start(name, log), log.events
        self.fitted = fit(_until(log, cut), progress=run.progress).stabilized()
        model, past = self.fitted.opinion or self.fitted.activity, self.fitted.events
        self.guided = "activity" if self.fitted.opinion is None else "opinion"
        span = (events.horizon - cut) / _TRAJECTORIES
        self.horizon = min(span, _MOST_DECAYS / float(model.decay))
        counts = np.bincount(past.users, minlength=past.population)
        self.unborn = int(np.sum(counts == 0))
        self.watched = np.argsort(-counts, kind="stable")[: min(_MOST_WATCHED, np.sum(counts > 0))]
        if self.fitted.opinion is None or past.marks is None:
            rates = np.maximum(counts, 1) / (past.horizon - past.start)
            self.target, self.scale = 2 * rates, rates.mean()
        else:
            self.target, self.scale = np.nanmax(past.marks), np.nanstd(past.marks) or 1.0
        informed = replace(self.fitted, events=events)
        state_at = informed.intensity_at if self.fitted.opinion is None else informed.opinion_at
        starts, within = cut + span * np.arange(_TRAJECTORIES), np.linspace(0, self.horizon, _TIMES)
        self.real = np.array([state_at(start + within)[:, self.watched] for start in starts])

    def facts(self) -> Row:
        """What was guided, and for how long."""
        return {
            "log": self.name,
            "users": self.fitted.activity.users,
            "unborn": self.unborn,
            "guided": self.guided,
            "horizon": self.horizon,
            "time_unit": self.fitted.clock.unit,
        }

    def _scores(self, task: str, rho: float) -> Scores:
        """Every method's cost and prediction accuracy. `scores` computes them once."""
        problem, run = self._problem(task, rho), self.run
        paths = min(run.paths, max(_USER_PATHS // problem.users, _LEAST_PATHS))
        options = {"paths": paths, "record": self.watched, "progress": run.progress}
        comparison = compare(problem, run.policies(problem), key=run.key, **options)
        costs, rows = true_costs(problem, self.real, self.watched), []
        for method, row in comparison.summary().items():
            mean = np.asarray(comparison.simulations[method].states).mean(axis=0)
            controlled = mean[np.linspace(0, len(mean) - 1, _TIMES).round().astype(int)]
            accuracy = prediction_accuracy(costs, self.real, controlled)
            cells = {"task": task, "rho": rho, "method": method, "accuracy": accuracy}
            rows.append(self.facts() | cells | row)
        warnings = (f"{self.name}, {task}, ρ = {rho:g}: {text}" for text in comparison.warnings)
        return Scores(rows, tuple(warnings))

    def _problem(self, task: str, rho: float) -> Problem:
        unit = self.horizon / _MOST_DECAYS
        if task == "LSOG":
            objective = Track(self.target, rho * unit**2, terminal=unit)
        else:
            objective = Maximize(rho * unit**2, terminal=unit, weights=self.scale)
        problem = self.fitted.problem(objective, self.horizon)
        return grow(problem, self.fitted, "births") if self.unborn else problem


def _until(log: Log, cut: float) -> Log:
    """The log up to the cut, without the edges that only later posts reveal."""
    past, network = events_until(log.events, cut), log.network
    if network is not None:
        candidates = find_candidates(log.events, network.to_scipy(), log.addressees)
        network = Network(candidates.within(past))
    addressees = None if log.addressees is None else log.addressees[: len(past)]
    return replace(log, events=past, network=network, addressees=addressees, cascades=None)


def true_costs(
    problem: Problem, real: States, watched: Int[np.ndarray, " watched"]
) -> Float[np.ndarray, " trajectories"]:
    """The state cost of the watched users, on evenly spaced times from 0 to the horizon."""
    objective, times = problem.objective, np.linspace(0, float(problem.horizon), real.shape[1])

    def state_cost(t: jax.Array, x: jax.Array) -> jax.Array:
        return objective.state_cost(t, problem.initial_state.at[watched].set(x))[watched].sum()

    along = jax.vmap(state_cost)
    costs = np.array([along(jnp.asarray(times), jnp.asarray(one)) for one in real], np.float64)
    running = np.trapezoid(costs, times, axis=1)
    return float(objective.running) * running + float(objective.terminal) * costs[:, -1]


def prediction_accuracy(
    costs: Float[np.ndarray, " trajectories"], real: States, controlled: States
) -> float:
    """The share of pairs of real trajectories in which the cheaper is nearer the controlled one.

    A pair that either order leaves tied counts as half, which is what guessing would score.
    """
    distances = np.trapezoid(np.sum((real - controlled) ** 2, axis=2), axis=1)
    first, second = np.triu_indices(len(costs), 1)
    agreement = np.sign(costs[first] - costs[second]) * np.sign(
        distances[first] - distances[second]
    )
    return float((1 + agreement.mean()) / 2)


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
