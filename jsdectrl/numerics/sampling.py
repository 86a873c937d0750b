"""Draws from a density of a few parameters, of which the mode and the curvature are known."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Point = Float[np.ndarray, " parameters"]
Points = Float[np.ndarray, "draws parameters"]

_NEARLY_NORMAL, _LEAST_GENERATIONS = 0.1, 5


def sample_density(
    loss: Callable[[Point], float],
    mode: Point,
    covariance: Float[np.ndarray, "parameters parameters"],
    limits: tuple[Point, Point],
    count: int,
    evaluations: int,
    rng: np.random.Generator,
) -> Points:
    """Draws from `exp(−loss)` within the limits.

    They start as a split normal (Geweke, 1989), and then move by differential evolution Markov
    chains (ter Braak, 2006), for as many generations as the evaluations allow.
    """
    points = _split_normal(loss, mode, covariance, limits, count, rng)
    if (generations := evaluations // count) < _LEAST_GENERATIONS:
        return points
    losses, free = np.array(list(map(loss, points))), limits[0] < limits[1]
    jitter = 0.2 * np.sqrt(covariance.diagonal())
    for turn in np.tile(np.arange(count), generations):
        one, other = points[(turn + 1 + rng.choice(count - 1, 2, replace=False)) % count]
        # Steps in a few parameters at a time, of mixed lengths, follow a curved ridge.
        moving = free & (rng.random(len(mode)) < rng.choice([0.3, 1.0]))
        step = rng.uniform(0.5, 2.4) / np.sqrt(2 * max(moving.sum(), 1)) * (one - other)
        moved = points[turn] + moving * (step + jitter * rng.standard_normal(len(mode)))
        if not moving.any() or (moved != np.clip(moved, *limits)).any():
            continue
        if (there := loss(moved)) - losses[turn] < rng.exponential():
            points[turn], losses[turn] = moved, there
    return points


def _split_normal(
    loss: Callable[[Point], float],
    mode: Point,
    covariance: np.ndarray,
    limits: tuple[Point, Point],
    count: int,
    rng: np.random.Generator,
) -> Points:
    """Each principal axis has a scale on each side, from where the loss has risen by 2."""
    variances, directions = np.linalg.eigh(covariance)
    axes = (directions * np.sqrt(np.maximum(variances, 0))).T[variances > 1e-12]
    least = loss(mode)

    def scaled(axis: Point) -> Point:
        near, far = 0.0, 2.0
        for _ in range(4 if np.abs(axis).max() > _NEARLY_NORMAL else 0):
            rise = loss(np.clip(mode + (near + far) * axis, *limits)) - least
            near, far = ((near + far) / 2, far) if rise < 2 else (near, (near + far) / 2)
        return axis * (near + far) / 2

    ups, downs = (np.reshape([scaled(side * a) for a in axes], axes.shape) for side in (1, -1))
    lengths = np.linalg.norm([ups, downs], axis=2)
    up = rng.random((count, len(axes))) * lengths.sum(axis=0) < lengths[0]
    sizes = np.abs(rng.standard_normal(up.shape))
    return np.clip(mode + (sizes * up) @ ups + (sizes * ~up) @ downs, *limits)
