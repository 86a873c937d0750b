"""A policy that plans for its bounds, by statistical linearisation (Ching and others, 2011).

The best control is `clip(−g y)`, where y is the costate. Over the distribution of y, the closest
linear function is `push − g α y`. That gives a linear-quadratic problem again, whose solution gives
a new distribution. With no noise, the iteration is a damped semismooth Newton method.
"""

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
from jsdectrl.numerics.loops import batch_max, bounded_while

_ROUNDS, _TOLERANCE = 24, 2e-3
# A slope may fall by this factor in a round. Newton's own steps can jump between the bounds.
_DAMPING = 3
_LEAST_SLOPE = 1e-3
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
    unfinished: Bool[Array, ""]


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
        line = _summary(spread, g, bounds, problem, times, old.line.shift)
        moved = jnp.abs(line.mean - old.line.mean).mean() / or_one(jnp.abs(line.mean).mean())
        moved = moved + jnp.abs(line.slope - old.line.slope).mean()
        good = path.converged & jnp.isfinite(moved)
        line = jax.tree.map(lambda new, last: jnp.where(good, new, last), line, old.line)
        return _Round(line, old.number + 1, good & (jax.lax.stop_gradient(moved) > _TOLERANCE))

    def unfinished(state: _Round) -> Bool[Array, ""]:
        return batch_max(state.unfinished) & (state.number < _ROUNDS)

    zeros = jnp.zeros((nodes, len(g)))
    free = _Line(zeros, zeros, zeros + 1, zeros + 1, zeros[:, 0])
    line = bounded_while(
        unfinished, improve, _Round(free, jnp.array(0), jnp.array(True)), (_ROUNDS,)
    ).line
    return posed(line, line.slope)


def _summary(
    costate: Distribution, g: Array, bounds: Bounds, problem: Centred, times: Array, shift: Table
) -> _Line:
    wanted = -g * costate.mean
    size = jnp.maximum(g * costate.deviation, 1e-3 * jnp.abs(wanted) + 1e-18)
    # The control is `wanted − size Z`, so a high Z meets the lower bound.
    low, high = (
        jnp.clip((wanted - jnp.where(finite, side, 0)) / size, -_FAR, _FAR)
        for side, finite in ((side, jnp.isfinite(side)) for side in bounds)
    )
    limited = [jnp.isfinite(side) & (g > 0) for side in bounds]
    low, high = jnp.where(limited[0], low, _FAR), jnp.where(limited[1], high, -_FAR)
    lowest, highest = (jnp.where(on, side, 0) for on, side in zip(limited, bounds, strict=True))
    above, not_below = costate.tail(low), costate.tail(high)
    share, first, second = (outer - inner for outer, inner in zip(not_below, above, strict=True))
    mean = lowest * above[0] + highest * (1 - not_below[0]) + wanted * share - size * first
    square = lowest**2 * above[0] + highest**2 * (1 - not_below[0])
    square += wanted * (wanted * share - 2 * size * first) + size**2 * second
    slope = jnp.clip(second + low * above[1] - high * not_below[1], _LEAST_SLOPE, 1)
    left_out = (square - slope * (wanted**2 + size**2)) / (2 * jnp.where(g > 0, g, jnp.inf))
    cost = jax.vmap(problem.presence)(times).born(left_out).sum(axis=1)
    shift = jnp.clip(jnp.maximum(share, shift / _DAMPING), _LEAST_SLOPE, 1)
    return _Line(mean, costate.mean, shift, slope, cost)
