"""The time grid of a rollout, and the loop over its steps.

Results are reported at evenly spaced times, and most problems take just those steps. Otherwise the
steps are found one after another, as shares of the horizon, so that their number may be traced.
They then stop at every corner of a schedule. A refined grid also divides each even step, and
shrinks geometrically toward both ends, where a far start and a terminal cost leave boundary layers.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Step
from jsdectrl.model.schedule import corner_count, next_corner
from jsdectrl.numerics.loops import batch_max, bounded_while, keep_counts
from jsdectrl.numerics.noise import Noise
from jsdectrl.simulation.step import Record, Scalar

Carry = TypeVar("Carry")
Advance = Callable[[Carry, Scalar, Step], tuple[Carry, Record]]
"""One step, from the time of the last kick."""

# These scale with the number of even steps, so that refining shrinks every step alike.
_GRADED_SHARE = 0.04
_SHORTEST_FIRST_STEP, _SHORTEST_LAST_STEP = 1e-2, 1e-4
_STEPS_FOR_A_PIECE = 50


class Grid(NamedTuple):
    """Where the steps fall.

    Attributes:
        steps: The number of even steps.
        graded: Whether steps shrink toward both ends.
        limit: The most steps in all. With 0, only the even ones are taken, in a static scan.
    """

    steps: Int[Array, ""] | int
    graded: Bool[ArrayLike, ""] = False
    limit: int = 0


class _Position(NamedTuple):
    number: Int[Array, ""]
    even: Int[Array, ""]
    """The number of the next even point."""
    share: Scalar
    corner: Scalar
    """The share at the last corner."""


def steps_needed(count: int, corners: int) -> int:
    """At least the steps of a graded grid, rounded up so that sizes recur."""
    return 2 ** math.ceil(math.log2(3 * count + 64 + corners * (2 + count / _STEPS_FOR_A_PIECE)))


def over_grid(
    advance: Advance,
    carry: Carry,
    problem: Problem,
    grid: Grid,
    rows: int,
    noise: Noise,
    euler: bool,
) -> tuple[Carry, Scalar, Record]:
    """Take every step. Returns the carry, the time of the last kick, and sums at `rows + 1` times.

    A record joins the row nearest to its flow, and its score the row after its kick. The time is
    NaN if the limit came before the horizon.
    """
    horizon = problem.horizon

    def interval(number: Array, start: Scalar, length: Scalar) -> Step:
        return Step(start, length, noise.fork(number + 1), 1, euler)

    if not grid.limit:
        length = horizon / rows

        def even_step(carry: Carry, k: Array) -> tuple[Carry, Record]:
            start = k * length if euler else jnp.maximum(k * length - length / 2, 0)
            return advance(carry, start, interval(k, k * length, length))

        carry, records = _scan_in_blocks(even_step, carry, rows)
        records = jax.tree.map(
            lambda part: jnp.concatenate([part, jnp.zeros_like(part[:1])]), records
        )
        kicked = horizon if euler else horizon - length / 2
        return carry, kicked, records._replace(score=jnp.roll(records.score, 1, axis=0))

    def uneven_step(loop: tuple) -> tuple:
        carry, kicked, sums, here = loop
        there = _following(problem, grid, here)
        step = interval(here.number, here.share * horizon, (there.share - here.share) * horizon)
        carry, record = advance(carry, kicked, step)
        row, later = (jnp.round(place.share * rows).astype(int) for place in (here, there))
        scores = sums.score.at[later].add(record.score)
        sums = jax.tree.map(lambda total, part: total.at[row].add(part), sums, record)
        return carry, step.time, sums._replace(score=scores), there

    def unfinished(loop: tuple) -> Bool[Array, ""]:
        here = loop[-1]
        return batch_max(jax.lax.stop_gradient(here.share) < 1) & (here.number < grid.limit)

    zero = jnp.zeros_like(horizon)
    first = _Position(jnp.array(0), jnp.array(1), zero, zero)
    shapes = jax.eval_shape(lambda: advance(carry, zero, interval(first.number, zero, zero))[1])
    sums = jax.tree.map(lambda like: jnp.zeros((rows + 1, *like.shape), like.dtype), shapes)
    levels = (math.ceil(grid.limit ** (1 / 3)),) * 3
    carry, kicked, sums, last = bounded_while(
        unfinished, uneven_step, (carry, zero, sums, first), levels
    )
    return carry, jnp.where(last.share < 1, jnp.nan, kicked), sums


def _following(problem: Problem, grid: Grid, here: _Position) -> _Position:
    """The end of the step that starts here."""
    share, count = here.share, jnp.asarray(grid.steps, here.share.dtype)
    even = jnp.where(here.even < grid.steps, here.even / count, 1)
    grain = 4 * jnp.finfo(share.dtype).eps
    shortest = jnp.where(share < 0.5, _SHORTEST_FIRST_STEP, _SHORTEST_LAST_STEP) / count
    growth = jnp.minimum(1 / (_GRADED_SHARE * count), 0.5)
    length = jnp.maximum(growth * jnp.minimum(share, 1 - share), shortest)
    length = jnp.where(grid.graded, length, 1)
    corner = jnp.ones_like(share)
    if corner_count(problem.varying, None) != 0:
        knot = next_corner(problem.varying, share * problem.horizon)
        corner = jnp.where(
            knot < problem.horizon, jnp.minimum(knot, problem.horizon) / problem.horizon, 1
        )
        piece = (corner - here.corner) / jnp.maximum(count / _STEPS_FOR_A_PIECE, 1)
        length = jnp.minimum(length, piece)
    length = jnp.maximum(length, grain * share)
    # A point that must be met is also taken from a little farther, which leaves no sliver.
    required = jnp.where(corner < even, corner, even)
    end = jnp.where(share + 1.25 * length < required, share + length, required)
    passed = end * (1 + 2 * grain) >= corner
    return _Position(
        here.number + 1, here.even + (end >= even), end, jnp.where(passed, end, here.corner)
    )


def _scan_in_blocks(
    advance: Callable[[Carry, Array], tuple[Carry, Record]], carry: Carry, steps: int
) -> tuple[Carry, Record]:
    """A scan whose gradient stores about 2 √steps states, and recomputes the rest."""
    blocks = max(n for n in range(1, math.isqrt(steps) + 1) if steps % n == 0)

    def block(carry: Carry, numbers: Array) -> tuple[Carry, Record]:
        return jax.lax.scan(
            jax.checkpoint(advance, prevent_cse=False, policy=keep_counts), carry, numbers
        )

    numbers = jnp.arange(steps).reshape(blocks, -1)
    carry, records = jax.lax.scan(jax.checkpoint(block, prevent_cse=False), carry, numbers)
    return carry, jax.tree.map(lambda rows: rows.reshape(steps, *rows.shape[2:]), records)
