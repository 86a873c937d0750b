"""Which solver to compile, and on how many times, from the rates that `jit` does not hide."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jsdectrl.control.hjb.centred import has_linear_cost
from jsdectrl.control.hjb.dense import STIFF
from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_count, check_choice, concrete
from jsdectrl.model.hawkes.drift import has_rhythm, without_rhythm
from jsdectrl.model.objectives import QuadraticObjective
from jsdectrl.model.problem import Problem
from jsdectrl.model.schedule import corner_count
from jsdectrl.numerics.curves import LEAST_NODES

_MOST_DENSE_USERS = 2000
_MOST_AUTO_DENSE_USERS = 300
# The side of the largest Riccati matrix that "auto" solves however fast its rates are.
_MOST_STIFF_STATES = 160
_MOST_AUTO_DENSE_DECAYS = 1000
_MOST_NODES = 4096
_MOST_RHYTHM_ENTRIES = 2**19
# Where `jit` hides how many cycles of a schedule the horizon holds.
_HIDDEN_CORNERS = 255


class Method(NamedTuple):
    """The static shape of a solve."""

    name: str
    nodes: int
    stiff: bool | None = False
    """Whether the dense solver takes exponential steps; None if the traced rates decide that."""
    averaged: bool = False
    """Whether a rhythm is replaced by its mean, as the nodes that it needs would not fit."""


def choose_method(problem: Problem, method: str = "auto", nodes: int | None = None) -> Method:
    """Fill in what the caller left open."""
    check_choice("method", method, ("auto", "dense", "sparse"))
    users = problem.users
    if method == "dense" and users > _MOST_DENSE_USERS:
        raise InputError(
            f"{users:,} users are too many for the dense solver, which holds a {users:,} × "
            f'{users:,} matrix at every time and takes {_MOST_DENSE_USERS:,}. Use method="sparse".'
        )
    stiff, parts = False, problem.model.describe()
    several = parts.opinion is None and parts.activity is not None and parts.activity.further
    if several and method == "auto" and has_linear_cost(problem):
        method = "sparse"
    if method == "dense" or (method == "auto" and users <= _MOST_AUTO_DENSE_USERS):
        decays, states = _decays_and_states(problem)
        gentle = decays <= _MOST_AUTO_DENSE_DECAYS and not (
            several and states > _MOST_AUTO_DENSE_USERS
        )
        if method == "dense" or states <= _MOST_STIFF_STATES or gentle:
            method, gain = "dense", _gain_times_horizon(problem)
            stiff = decays + (gain or 0.0) > STIFF
            stiff = None if gain is None and not stiff and states <= _MOST_STIFF_STATES else stiff
    method = "sparse" if method == "auto" else method
    entries = users**2 // 16 + 1 if method == "dense" else users
    if nodes is not None:
        nodes = max(as_count("nodes", nodes, 4), corner_nodes(problem, entries, 1))
        return Method(method, nodes, stiff)
    affordable = 2**23 // users**2 if method == "dense" else 2**19 // users
    nodes = min(max(affordable, 96 if several else 48), 256 if method == "dense" else 512)
    turning, plain = _turning_nodes(problem), without_rhythm(problem)
    averaged = turning > max(nodes, _MOST_RHYTHM_ENTRIES // entries) and has_rhythm(problem)
    nodes = max(nodes, _turning_nodes(plain) if averaged else turning)
    return Method(
        method, min(nodes + corner_nodes(problem, entries, 64), _MOST_NODES), stiff, averaged
    )


def _turning_nodes(problem: Problem) -> int:
    return 64 * math.ceil(min(problem.turns, 1024) / 16)


def corner_nodes(problem: Problem, entries: int, wanted: int) -> int:
    """The nodes for the corners of the schedules: `wanted` for each, fewer as `entries` grow."""
    count = corner_count(problem.varying, problem.visible_horizon)
    pieces = 1 + (_HIDDEN_CORNERS if count is None else count)
    least = LEAST_NODES * pieces
    if count == 0 or least > min(_MOST_NODES, max(2**26 // entries, 64)):
        return 0
    nodes = max(min(wanted * pieces, 2048, 2**20 // entries), min(wanted, 2) * least)
    # Few sizes, so that problems that differ a little share their compiled code.
    return min(16 * math.ceil(nodes / 16), _MOST_NODES)


def _decays_and_states(problem: Problem) -> tuple[float, int]:
    """The horizon times the model's fastest visible rate, and the side of the Riccati matrix."""
    horizon, parts = problem.visible_horizon or 0.0, problem.model.describe()
    scales = () if parts.activity is None else parts.activity.kernel.scales
    if parts.opinion is not None:
        closed = parts.opinion.content == "count" and parts.growth is None
        scales = scales if closed and any(scale.network.edges for scale in scales) else ()
    decays = [float(seen) for scale in scales if (seen := concrete(scale.decay)) is not None]
    rate = max([problem.model.pace(horizon).rate if horizon else 0.0, *decays])
    return horizon * rate, problem.users * max(len(scales) + (parts.opinion is not None), 1)


def _gain_times_horizon(problem: Problem) -> float | None:
    """The horizon times the rate of the optimal feedback; None if any rate at all is hidden."""
    objective = problem.objective
    curvature = objective.curvature if isinstance(objective, QuadraticObjective) else 0.0
    parts = problem.horizon, objective.running, curvature, objective.rho, objective.control_weights
    model = jax.tree.leaves(eqx.filter(problem.model, eqx.is_inexact_array))
    seen = [concrete(part) for part in (*parts, *model)]
    if any(part is None for part in seen):
        return None
    horizon, running, curvature, rho, factors = (np.asarray(part, float) for part in seen[:5])
    return float(horizon * np.sqrt(np.max(running * curvature / (rho * factors))))
