"""Find maxima: of many parameters with gradients, and of one without."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

Point = Float[np.ndarray, " parameters"]

_MEMORY, _MOST_STEPS, _LONGEST_STEP = 8, 1000, 3.0
_MOST_BOUNDED_STEPS, _LONGEST_BOUNDED_STEP = 100, 1.5


class Evaluation(NamedTuple):
    """A function at one point. `precondition` multiplies by a rough inverse of its curvature."""

    value: float
    gradient: Point
    precondition: Callable[[Point], Point]


def lbfgs_maximum(
    function: Callable[[Point], Evaluation], point: Point, tolerance: float
) -> tuple[Point, float, bool]:
    """The maximum, its value and whether the predicted gain fell below the tolerance.

    This is L-BFGS (Liu and Nocedal, 1989). SciPy's takes no preconditioner, which users of very
    unequal activity need.
    """
    here = function(point)
    memory: deque[tuple[Point, Point, float]] = deque(maxlen=_MEMORY)
    for _ in range(_MOST_STEPS):
        direction = np.clip(_direction(here, memory), -_LONGEST_STEP, _LONGEST_STEP)
        gain = here.gradient @ direction
        if gain <= tolerance:
            if here.gradient @ here.precondition(here.gradient) <= tolerance:
                return point, here.value, True
            memory.clear()
            direction = here.precondition(here.gradient)
            gain = here.gradient @ direction
        rounding = 1e-14 * abs(here.value)
        for length in 0.25 ** np.arange(12):
            step = length * direction
            there = function(point + step)
            if there.value - here.value >= 1e-4 * length * gain - rounding:
                break
        else:
            break
        change = here.gradient - there.gradient
        if (curvature := step @ change) > 0:
            memory.append((step, change, float(curvature)))
        point, here = point + step, there
    return point, here.value, False


def _direction(here: Evaluation, memory: deque[tuple[Point, Point, float]]) -> Point:
    """The L-BFGS direction of ascent, by the two-loop recursion (Nocedal, 1980)."""
    direction, shares = here.gradient.copy(), []
    for step, change, curvature in reversed(memory):
        shares.append(step @ direction / curvature)
        direction -= shares[-1] * change
    direction = here.precondition(direction)
    if memory:
        _, change, curvature = memory[-1]
        direction *= curvature / (change @ here.precondition(change))
    for (step, change, curvature), share in zip(memory, reversed(shares), strict=True):
        direction += (share - change @ direction / curvature) * step
    return direction


def bounded_minimum(
    function: Callable[[Point], tuple[float, Callable[[], tuple[Point, np.ndarray]]]],
    point: Point,
    limits: tuple[Point, Point],
    tolerance: float,
) -> tuple[Point, float, Point]:
    """The minimum of a few parameters within limits, with the value and the gradient there.

    `function` gives a value, and what finds its gradient and a rough curvature. Each step rescales
    that curvature (Oren and Luenberger, 1974), and corrects it by BFGS along the last few steps.
    """
    free, (value, derivatives) = limits[0] < limits[1], function(point)
    (gradient, rough), memory = derivatives(), deque(maxlen=_MEMORY)
    for _ in range(_MOST_BOUNDED_STEPS):
        curvature = rough.copy()
        if memory:
            step, change = memory[-1]
            curvature *= np.clip(step @ change / (step @ rough @ step), 0.01, 10)
        for step, change in memory:
            pulled = curvature @ step
            curvature += np.outer(change, change) / (step @ change)
            curvature -= np.outer(pulled, pulled) / (step @ pulled)
        values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)])
        roots, step = np.sqrt(np.maximum(values, 1e-10 * values[-1])), np.zeros(len(point))
        room = [
            np.clip(side - point, -_LONGEST_BOUNDED_STEP, _LONGEST_BOUNDED_STEP)[free]
            for side in limits
        ]
        aim = -gradient[free] @ vectors / roots
        step[free] = scipy.optimize.lsq_linear((vectors * roots).T, aim, room, "bvls").x
        if (gain := -gradient @ step) <= tolerance * (1 if memory else 0.1):
            break
        for _ in range(6):
            there, derivatives = function(moved := np.clip(point + step, *limits))
            if there <= value - 1e-4 * gain:
                break
            shorter = (
                np.clip(gain / (2 * (there - value + gain)), 0.1, 0.5) if there < np.inf else 0.1
            )
            step, gain = shorter * step, shorter * gain
        else:
            break
        (slope, rough), point, value = derivatives(), moved, there
        change = slope - gradient
        # Powell's (1978) damping, where the function bends less than expected or the wrong way.
        bend, expected = step @ change, step @ curvature @ step
        if bend < 0.1 * expected:
            share = 0.9 * expected / (expected - bend)
            change = share * change + (1 - share) * curvature @ step
        memory.append((step, change))
        gradient = slope
    return point, value, gradient


def parabola_top(points: dict[float, float]) -> tuple[float, float]:
    """The top of the parabola through the best point and the two nearest, and the gain there."""
    best = max(points, key=points.__getitem__)
    below, above = [x for x in points if x < best], [x for x in points if x > best]
    if not below or not above:
        return best, 0.0
    nearest = np.array(sorted(points, key=lambda x: abs(x - best))[:3])
    bend, slope, _ = np.polyfit(nearest - best, [points[x] - points[best] for x in nearest], 2)
    if bend >= 0 or not max(below) < (top := best - slope / bend / 2) < min(above):
        return best, 0.0
    return float(top), float(-(slope**2) / bend / 4)


def scalar_maximum(
    function: Callable[[float], float], start: float, bounds: tuple[float, float], tolerance: float
) -> float:
    """The nearest maximum within the bounds: bracket it, then interpolate parabolas."""
    points, best = {start: function(start)}, start
    for stride, bound in zip((-0.4, 0.4), bounds, strict=True):
        while best != bound and best == (max(points) if stride > 0 else min(points)):
            x = float(np.clip(best + stride, *bounds))
            points[x] = function(x)
            best = max(points, key=points.__getitem__)
            stride *= 1.5
    for _ in range(8):
        best, gain = parabola_top(points)
        if gain <= tolerance:
            break
        points[best] = function(best)
    return best
