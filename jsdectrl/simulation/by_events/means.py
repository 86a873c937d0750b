"""The exact mean cost of maximised activity, under controls that ignore the state.

Such a control only adds immigrants. One backward pass gives what a post is worth with all its
descendants, and serves every policy. It runs in NumPy, for the many models of a posterior.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jsdectrl.model.hawkes.branching import Cascades, Times, even_bins, immigrants
from jsdectrl.model.hawkes.kernel import fade, fade_integral
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.host import to_host
from jsdectrl.simulation.by_events.tables import interval_ends

_EVEN_BINS, _MOST_SHORTER_BINS = 4, 5


def mean_costs(
    problem: Problem, controls: Mapping[str, Float[np.ndarray, "intervals users"]]
) -> dict[str, float]:
    """That of each control, which is held over the intervals of `interval_ends`."""
    hosted: Any = to_host(problem)
    model, objective, horizon = hosted.model, hosted.objective, float(hosted.horizon)
    initial = np.array(model.initial_excitation(0.0))
    initial[0] = hosted.initial_state - model.base_rate(0.0) - initial[1:].sum(axis=0)
    model, scales = model.starting_at(initial), model.kernel.to_numpy().scales
    decays, slope = np.array([s.decay for s in scales]), -objective.weights * np.ones(model.users)
    bins = _bins(horizon, decays.max())

    # The share of a jump in each scale that is left at the horizon, on average in each bin.
    left = (
        -np.diff(fade_integral(decays, (horizon - bins)[:, None]), axis=0) / np.diff(bins)[:, None]
    )
    direct = objective.running * (1 - left) / decays + objective.terminal * left
    direct = direct @ np.array([scale.transposed(slope) for scale in scales])
    worth, final = Cascades(model, bins).worth(direct), objective.terminal * slope
    worth += objective.running * slope
    unexcited = model.base_rate(horizon) + fade(decays, horizon) @ initial
    idle = np.sum(worth * immigrants(model, bins)) + final @ unexcited

    def cost(control: np.ndarray) -> float:
        times = horizon * interval_ends(len(control))
        ages = np.maximum(bins[:, None] - times, 0)
        # By each edge of a bin: how much of each interval has passed, and its weight in the rate.
        passed, weights = -np.diff(ages), -np.diff(fade_integral(decays[0], ages))
        added = np.diff(passed - weights, axis=0) / decays[0] @ control
        effort = np.sum(objective.price / 2 * (np.diff(times) @ control**2))
        return float(idle + np.sum(worth * added) + final @ (weights[-1] @ control) + effort)

    return {name: cost(control) for name, control in controls.items()}


def _bins(horizon: float, fastest: float) -> Times:
    """Even ones, and ever shorter ones before the horizon, at which the last few posts count."""
    even = even_bins(horizon, _EVEN_BINS)
    levels = np.arange(1, np.clip(np.log(even[1] * fastest) / np.log(4), 0, _MOST_SHORTER_BINS) + 1)
    return np.unique(np.r_[even, horizon - even[1] / 4**levels, even[1] / 4])
