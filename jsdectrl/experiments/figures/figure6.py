"""Figure 6: two halves of the users, guided from different starts to different targets."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection

from jsdectrl.control.solve import hjb_policy
from jsdectrl.experiments.figures.settings import (
    CHEAP_RHO,
    Experiment,
    FigureOutput,
    as_csv,
    long_rows,
    paper_model,
    paper_problem,
)
from jsdectrl.report.style import new_figure, render
from jsdectrl.report.subgraph import close_group, spring_layout
from jsdectrl.simulation.simulate import simulate

_HORIZON = 5.0
_SNAPSHOTS = 0.0, 0.5, _HORIZON
_GROUP = 50
_HALVES = {"I": ("#882255", "o"), "II": ("#44AA99", "s")}


def figure6(run: Experiment) -> FigureOutput:
    """All opinions on one path under HJB, and the polarity of a connected group at three times."""
    model, users = paper_model(run.users, run.seed), np.arange(run.users)
    first, halves = users < run.users // 2, np.where(users < run.users // 2, *_HALVES)
    spread = np.sort(np.random.default_rng(run.seed).uniform(-10, 10, run.users))
    cases = {
        "From −10 to 10": (-10.0, 10.0),
        "From −10 to −5 (I) and 10 (II)": (-10.0, np.where(first, -5.0, 10.0)),
        "From U[−10, 10] to −10 (I) and 5 (II)": (spread, np.where(first, -10.0, 5.0)),
        "From U[−10, 10] to 10": (spread, 10.0),
    }
    ties = sp.csr_array(model.influence.to_scipy() + model.influence.to_scipy().T)
    group = close_group(ties, _GROUP)
    ties = ties[group][:, group]
    positions = spring_layout(ties)
    figure, panels = new_figure(len(cases), 4, size=(3.2, 2.7), width_ratios=[1.5, 1, 1, 1])
    finals, over_time, snapshots, dots = [], [], [], []
    for done, (heading, (x0, target)) in enumerate(cases.items()):
        run.progress("Figure 6", done, len(cases))
        problem = paper_problem(model, "LSOG", CHEAP_RHO, x0=x0, target=target, horizon=_HORIZON)
        path = simulate(problem, hjb_policy(problem), key=run.key, paths=1, record=True)
        times, opinions = np.asarray(path.times), np.asarray(path.states)[0]
        for half, (colour, _) in _HALVES.items():
            cells, theirs = {"case": done + 1, "half": half}, opinions[:, halves == half]
            low, mean, high = theirs.min(axis=1), theirs.mean(axis=1), theirs.max(axis=1)
            over_time += long_rows(cells, time=times, lowest=low, mean=mean, highest=high)
            goal = float(np.broadcast_to(target, run.users)[halves == half][0])
            finals.append(cells | {"target": goal, "final_mean": float(mean[-1])})
            panels[done, 0].plot(times, theirs, color=colour, linewidth=0.4, alpha=0.15)
            panels[done, 0].axhline(goal, color="black", linestyle=":", linewidth=1)
        panels[done, 0].set(xlabel="Time", ylabel="Opinion", title=heading, ylim=(-11, 11))
        for panel, t in zip(panels[done, 1:], _SNAPSHOTS, strict=True):
            shown = opinions[np.abs(times - t).argmin(), group]
            snapshots += long_rows({"case": done + 1, "time": t}, user=group, opinion=shown)
            dots = _draw_group(panel, ties, positions, shown, halves[group])
            panel.set_title(f"t = {t:g}")
    figure.colorbar(dots[0], ax=panels[:, -1], label="Opinion", shrink=0.4)
    for half, (colour, marker) in _HALVES.items():
        panels[0, 0].plot([], [], color=colour, marker=marker, label=f"Half {half}")
    panels[0, 0].plot([], [], ":", color="black", label="Target")
    panels[0, 0].legend(frameon=False, loc="lower right")
    figure.suptitle(f"{run.users:,} users under HJB at ρ = {CHEAP_RHO:g}, and {len(group)} of them")
    run.progress("Figure 6", len(cases), len(cases))
    tables = {"figure6_opinions.csv": as_csv(over_time), "figure6_snapshots.csv": as_csv(snapshots)}
    return FigureOutput({"figure6.png": render(figure, "png"), **tables}, finals)


def _draw_group(
    panel: Axes,
    ties: sp.csr_array,
    positions: Float[np.ndarray, "group 2"],
    opinions: Float[np.ndarray, " group"],
    halves: np.ndarray,
) -> list[PathCollection]:
    segments = positions[np.transpose(ties.nonzero())]
    panel.add_collection(LineCollection(list(segments), color="#BBBBBB", linewidth=0.6, zorder=1))
    panel.set_axis_off()
    look = {"cmap": "RdBu", "vmin": -10, "vmax": 10, "edgecolors": "#444444", "linewidths": 0.4}
    return [
        panel.scatter(*positions[halves == half].T, c=opinions[halves == half], marker=mark, **look)
        for half, (_, mark) in _HALVES.items()
    ]
