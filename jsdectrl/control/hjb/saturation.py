"""A policy that plans for its bounds, by statistical linearisation (Ching and others, 2011).

The best control is `clip(−g y)`, where y is the costate. Over the distribution of y, the closest
linear function is `push − g α y`. That gives a linear-quadratic problem again, whose solution gives
a new distribution. With no noise, the iteration is a damped semismooth Newton method.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jsdectrl.control.hjb.centred import Centred
from jsdectrl.control.hjb.fluctuations import Distribution, fluctuations
from jsdectrl.control.hjb.sparse import Table, decentralised, feedback_gains
from jsdectrl.control.scales import or_one
from jsdectrl.model.problem import Bounds
from jsdectrl.numerics.curves import Curve
from jsdectrl.numerics.loops import batch_max
from jsdectrl.numerics.repeat import repeat

_ROUNDS, _TOLERANCE, _NEWTON_STEPS = 24, 2e-3, 6
# A slope may fall by this factor in a round. Newton's own steps can jump between the bounds.
_DAMPING = 3
_LEAST_SLOPE = 1e-3
_SHARPENING, _LEAST_BLUR = 0.7, 0.04
# In standard deviations, a bound that is as good as none.
_FAR = 1e4


class _Line(NamedTuple):
    """The clipped control, summarised over a distribution of the costate."""

    mean: Table
    costate: Table
    """The mean costate."""
    shift: Table
    """The derivative of the mean control in the mean costate, over −g."""
    slope: Table
    """α: that of its regression on the costate."""
    cost: Float[Array, " nodes"]
    """The mean rate of cost that the line leaves out."""


class _Round(NamedTuple):
    line: _Line
    number: Int[Array, ""]
    moved: Float[Array, ""]
    """How far the last round changed the line, or NaN if it failed."""


def linearised(problem: Centred, bounds: Bounds, nodes: int) -> Centred:
    """The problem without bounds whose costate is, in the mean square, that of the one with."""
    times, g = problem.grid(nodes), problem.authority

    def posed(line: _Line, slope: Table) -> Centred:
        push = Curve(times, line.mean + g * slope * line.costate)

        def cost(t: Array) -> object:
            plain = problem.cost(t)
            return plain._replace(saturation=Curve(times, line.cost)(t))

        return problem._replace(
            unsaturated=lambda t: jnp.clip(Curve(times, slope)(t), _LEAST_SLOPE, 1),
            pull=lambda t: problem.pull(t) + push(t),
            cost=cost,
        )

    def improve(old: _Round) -> _Round:
        regressed = posed(old.line, old.line.slope)
        gains = feedback_gains(regressed, times)
        path = decentralised(posed(old.line, old.line.shift), times, gains)
        weights = gains.blocks[:, 0].swapaxes(0, 1)
        spread = fluctuations(regressed, path).of(path.costate, weights)
        applied = old.line.mean + g * old.line.shift * (old.line.costate - path.costate)
        stiffness = g * weights[0] / (problem.decay + 1 / (problem.end - problem.start))
        # Without noise of its own the clip has corners, so it is smoothed, and ever less.
        beyond = -g * path.costate - jnp.clip(-g * path.costate, *bounds)
        blur = jnp.abs(beyond).mean(axis=0) * jnp.maximum(_SHARPENING**old.number, _LEAST_BLUR)
        size = jnp.maximum(g * spread.deviation, blur)
        clipped = partial(_clipped, spread._replace(deviation=size), g, bounds)
        wanted = _balanced(clipped, -g * path.costate, jnp.clip(applied, *bounds), stiffness)
        control = clipped(wanted)
        line = _Line(
            control.mean,
            jnp.where(g > 0, -wanted / jnp.where(g > 0, g, 1), path.costate),
            jnp.maximum(control.share, old.line.shift / _DAMPING),
            control.slope,
            jax.vmap(problem.presence)(times).born(control.left_out).sum(axis=1),
        )
        moved = jnp.abs(line.mean - old.line.mean).mean() / or_one(jnp.abs(line.mean).mean())
        moved = moved + jnp.abs(line.slope - old.line.slope).mean()
        good = path.converged & jnp.isfinite(moved)
        line = jax.tree.map(lambda new, last: jnp.where(good, new, last), line, old.line)
        moved = jax.lax.stop_gradient(moved)
        return _Round(line, old.number + 1, jnp.where(good, moved, jnp.nan))

    def unfinished(state: _Round) -> Bool[Array, ""]:
        return batch_max(state.moved > _TOLERANCE) & (state.number < _ROUNDS)

    zeros = jnp.zeros((nodes, len(g)))
    free = _Line(zeros, zeros, zeros + 1, zeros + 1, zeros[:, 0])
    start = _Round(free, jnp.array(0), jnp.array(jnp.inf))
    last = repeat(unfinished, improve, start)
    return posed(last.line, last.line.slope)._replace(settled=last.moved < 5 * _TOLERANCE)


class _Clipped(NamedTuple):
    mean: Table
    share: Table
    """The chance that no bound binds."""
    slope: Table
    left_out: Table


def _clipped(spread: Distribution, g: Array, bounds: Bounds, wanted: Table) -> _Clipped:
    """The control `clip(wanted − deviation Z)`. A high Z meets the lower bound."""
    size = jnp.maximum(spread.deviation, 1e-3 * jnp.abs(wanted) + 1e-18)
    sides = jnp.stack([jnp.broadcast_to(side, g.shape) for side in bounds])[:, None]
    limited = jnp.isfinite(sides) & (g > 0)
    lowest, highest = sides = jnp.where(limited, sides, 0)
    z = jnp.clip(wanted - sides, -_FAR * size, _FAR * size) / size
    z = jnp.where(limited, z, jnp.array([_FAR, -_FAR])[:, None, None])
    (above, not_below), firsts, seconds = spread.tail(z)
    share, first, second = not_below - above, firsts[1] - firsts[0], seconds[1] - seconds[0]
    mean = lowest * above + highest * (1 - not_below) + wanted * share - size * first
    square = lowest**2 * above + highest**2 * (1 - not_below)
    square += wanted * (wanted * share - 2 * size * first) + size**2 * second
    slope = jnp.clip(second + z[0] * firsts[0] - z[1] * firsts[1], _LEAST_SLOPE, 1)
    left_out = (square - slope * (wanted**2 + size**2)) / (2 * jnp.where(g > 0, g, jnp.inf))
    return _Clipped(mean, jnp.clip(share, _LEAST_SLOPE, 1), slope, left_out)


def _balanced(
    clipped: Callable[[Table], _Clipped], wanted: Table, applied: Table, stiffness: Table
) -> Table:
    """Where to linearise next: at the w with `w = wanted − stiffness (mean(w) − applied)`.

    Where control is cheap, the mean control is better known than the costate, and this keeps it.
    """

    def narrow(state: tuple[Table, Table, Table], _: None) -> tuple[tuple, None]:
        w, low, high = state
        control = clipped(w)
        excess = w - wanted + stiffness * (control.mean - applied)
        # The left side rises at least as fast as w, which brackets the root.
        low = jnp.maximum(low, w - jnp.maximum(excess, 0))
        high = jnp.minimum(high, w - jnp.minimum(excess, 0))
        newton = w - excess / (1 + stiffness * control.share)
        w = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        return (w, low, high), None

    start = wanted, jnp.full_like(wanted, -jnp.inf), jnp.full_like(wanted, jnp.inf)
    return jax.lax.scan(narrow, start, length=_NEWTON_STEPS)[0][0]
