"""Exact expected costs under `u = gain (target − x)`, from the equations of the first two moments.

State, intensity and their products obey one linear system, which a matrix exponential solves
however stiff it is. Nothing here calls the package.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

_PIECES = 48


@dataclass(frozen=True)
class Case:
    """Guided "activity", or opinions whose posts carry a "count" or, if Poisson, an "opinion"."""

    kind: str
    excitation: np.ndarray
    influence: np.ndarray
    rate: float = 1.0
    burst_decay: float = 1.0
    decay: float = 1.0
    noise: float = 0.2
    x0: float = 0.0
    target: float = 0.0
    gain: float = 0.0
    rho: float = 0.5
    running: float = 1.0
    terminal: float = 1.0
    horizon: float = 1.0
    pulse: tuple[float, float, float] | None = None
    """The start, the half width and the peak of a triangle on the base rate."""


def exact_cost(case):
    users = len(case.excitation)
    # y = (x − target, λ − η, 1). A guided intensity is held in the first part alone.
    size, x, z = 2 * users + 1, slice(users), slice(users, 2 * users)
    start = np.r_[np.full(users, case.x0 - case.target), np.zeros(users), 1]
    moments = np.append(np.outer(start, start).ravel(), 0)
    squares = np.diag(np.r_[np.ones(users), np.zeros(users + 1)]).ravel() / 2
    eye, one = np.eye(users), np.eye(size)[-1]

    def system(rate, slope):
        drift, jumps, rates = (
            np.zeros((size, size)),
            np.zeros((size, users)),
            np.zeros((users, size)),
        )
        added = np.zeros((size, size, size, size))
        if case.kind == "activity":
            drift[x, x] = -(case.burst_decay + case.gain) * eye
            drift[x, -1] = case.burst_decay * (rate - case.target) + slope
            jumps[x], rates[:, x], rates[:, -1] = case.excitation, eye, case.target
        else:
            drift[x, x], drift[x, -1] = -(case.decay + case.gain) * eye, -case.decay * case.target
            drift[z, z] = -case.burst_decay * eye
            added[x, x, -1, -1] = case.noise**2 * eye
            jumps[x], jumps[z], rates[:, z], rates[:, -1] = (
                case.influence,
                case.excitation,
                eye,
                rate,
            )
        if case.kind == "opinion":
            shown = np.c_[eye, 0 * eye, np.full(users, case.target)]
            drift += rate * jumps @ shown
            added += rate * np.einsum("aj,bj,jc,jd->abcd", jumps, jumps, shown, shown)
        else:
            drift += jumps @ rates
            added += np.einsum("aj,bj,jc,d->abcd", jumps, jumps, rates, one)
        matrix = np.zeros((size**2 + 1, size**2 + 1))
        matrix[:-1, :-1] = np.kron(drift, np.eye(size)) + np.kron(np.eye(size), drift)
        matrix[:-1, :-1] += added.reshape(size**2, -1)
        matrix[-1, :-1] = (case.running + case.rho * case.gain**2) * squares
        return matrix

    for length, rate, slope in _stretches(case):
        moments = expm(system(rate, slope) * length) @ moments
    return moments[-1] + case.terminal * squares @ moments[:-1]


def _stretches(case):
    """Lengths of time, each with its mean base rate and that rate's slope."""
    if case.pulse is None:
        return [(case.horizon, case.rate, 0.0)]
    start, width, peak = case.pulse
    rise = case.rate + (peak - case.rate) * (np.arange(_PIECES) + 0.5) / _PIECES
    slope = (peak - case.rate) / width
    return [
        (start, case.rate, 0.0),
        *((width / _PIECES, rate, slope) for rate in rise),
        *((width / _PIECES, rate, -slope) for rate in rise[::-1]),
        (case.horizon - start - 2 * width, case.rate, 0.0),
    ]
