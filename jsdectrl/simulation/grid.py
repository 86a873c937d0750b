"""The time grid of a rollout, and the loop over its steps.

Results are reported at evenly spaced times, and most problems take just those steps. Otherwise the
steps are found one after another, as shares of the horizon, so that their number may be traced.
They then stop at every corner of a schedule. A refined grid also divides each even step, and
shrinks geometrically toward both ends, where a far start and a terminal cost leave boundary layers.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Step
from jsdectrl.model.schedule import corner_count, next_corner
from jsdectrl.numerics.host import namespace
from jsdectrl.numerics.loops import batch_max, keep_counts
from jsdectrl.numerics.repeat import repeat
from jsdectrl.simulation.step import Scalar, kick_time

Carry = TypeVar("Carry")

# These scale with the number of even steps, so that refining shrinks every step alike.
_GRADED_SHARE = 0.04
_SHORTEST_FIRST_STEP, _SHORTEST_LAST_STEP = 1e-2, 1e-4
_STEPS_FOR_A_PIECE = 50
# The last flow is cut ever finer, as a terminal cost makes the gain soar just before the horizon.
_LAST_FLOWS = 5
# Up to so many numbers in all, a gradient stores the state at every step.
_MOST_STORED = 2**22
_MOST_STEPS, _CHECKPOINTS = 2**22, 16


class Grid(NamedTuple):
    """Where the steps fall.

    Attributes:
        steps: The number of even steps.
        graded: Whether steps shrink toward both ends.
        even: Whether only the even ones are taken, in a static scan.
    """

    steps: Int[ArrayLike, ""]
    graded: Bool[ArrayLike, ""] = False
    even: bool = False


class Resolution(NamedTuple):
    """The steps of a rollout.

    Attributes:
        steps: The number of even intervals at which results are reported.
        euler: Whether the scheme is Euler's.
        given: Whether the caller chose the steps, which are then not refined.
        even: As in `Grid`. Not so if a schedule's corners end steps too, or if they are refined.
        bursts: As in `Step`.
        refinement: Into how many steps a graded grid divides each interval, or 0 for no grading.
        error: The estimated step error as a share of the cost, or NaN if it is not known.
        expected: The mean field's cost and its number of events, or NaN.
    """

    steps: int
    euler: bool = False
    given: bool = False
    even: bool = True
    bursts: bool = True
    refinement: Int[Array, ""] | int = 0
    error: Float[Array, ""] | float = math.nan
    expected: Float[Array, "2"] | tuple[float, float] = (math.nan, math.nan)

    @property
    def grid(self) -> Grid:
        """Where the steps fall."""
        parts = namespace(self.refinement).maximum(self.refinement, 1)
        return Grid(self.steps * parts, self.refinement > 0, self.even)


class Stage(NamedTuple):
    """One pass of the loop: a flow from start to end and then, if `kicks`, the interval's kick."""

    start: Scalar
    end: Scalar
    interval: Step
    kicks: Bool[Array, ""]


Advance = Callable[[Carry, Stage], tuple[Carry, tuple[PyTree, PyTree]]]
"""It gives the new carry, and what the flow and the kick each add to their rows."""


class _Position(NamedTuple):
    number: Int[Array, ""]
    even: Int[Array, ""]
    """The number of the next even point."""
    share: Scalar
    corner: Scalar
    """The share at the last corner."""


def over_grid(
    advance: Advance,
    carry: Carry,
    like: tuple[PyTree, PyTree],
    problem: Problem,
    grid: Grid,
    rows: int,
    first: Step,
) -> tuple[Carry, tuple[PyTree, PyTree], Bool[ArrayLike, ""]]:
    """Take every step. Returns the carry, sums at `rows + 1` times, and whether it reached the end.

    A flow adds to the row nearest to it, and a kick to the row after it. `like` has the shapes of
    what they add, and `first` what all intervals share.
    """
    horizon = problem.horizon

    def stage(start: Scalar, number: Array, shares: tuple[Scalar, Scalar], spare: Array) -> Stage:
        """`spare` counts the passes since the last kick."""
        interval = first._replace(
            start=shares[0] * horizon,
            length=(shares[1] - shares[0]) * horizon,
            noise=first.noise.fork(number + 1),
        )
        cut = jnp.where(spare < _LAST_FLOWS, horizon - (horizon - start) / 3, horizon)
        return Stage(start, jnp.where(spare == 0, kick_time(interval), cut), interval, spare == 0)

    zero = jnp.zeros_like(horizon)
    if grid.even:

        def even_step(loop: tuple, k: Array) -> tuple[tuple, PyTree]:
            shares = _even_share(k, rows, zero), _even_share(k + 1, rows, zero)
            now = stage(loop[1], k, shares, jnp.maximum(k + 1 - rows, 0))
            carry, added = advance(loop[0], now)
            return (carry, now.end), added

        (carry, _), (flows, kicks) = _scan_in_blocks(even_step, (carry, zero), rows + _LAST_FLOWS)
        flows = jax.tree.map(lambda x: jnp.concatenate([x[:rows], x[None, rows:].sum(1)]), flows)
        kicks = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x[:1]), x[:rows]]), kicks)
        return carry, (flows, kicks), True

    def uneven_step(loop: tuple) -> tuple:
        carry, start, sums, here, spare = loop
        there = _following(problem, grid, here)
        spare += ~batch_max(jax.lax.stop_gradient(here.share) < 1)
        now = stage(start, here.number, (here.share, there.share), spare)
        carry, added = advance(carry, now)
        sums = tuple(map(_added_at, sums, added, (here.share * rows, there.share * rows)))
        return carry, now.end, sums, there, spare

    def unfinished(loop: tuple) -> Bool[Array, ""]:
        *_, here, spare = loop
        return (spare < _LAST_FLOWS) & (here.number < _MOST_STEPS)

    sums = jax.tree.map(lambda part: jnp.zeros((rows + 1, *part.shape), part.dtype), like)
    loop = carry, zero, sums, _Position(jnp.array(0), jnp.array(1), zero, zero), jnp.array(0)
    loop = repeat(unfinished, uneven_step, loop, _CHECKPOINTS)
    return loop[0], loop[2], loop[-1] == _LAST_FLOWS


def _even_share(number: Array, count: Any, like: Scalar) -> Scalar:
    """A product, which rounds alike whether or not the count is traced."""
    return jnp.where(number < count, number * (1 / jnp.asarray(count, like.dtype)), 1)


def _added_at(sums: PyTree, parts: PyTree, place: Scalar) -> PyTree:
    row, options = jnp.round(place).astype(int), {"allow_negative_indices": False}

    def add(total: Array, part: Array) -> Array:
        old = jax.lax.dynamic_slice_in_dim(total, row, 1, **options)
        return jax.lax.dynamic_update_slice_in_dim(total, old + part, row, 0, **options)

    return jax.tree.map(add, sums, parts)


def _following(problem: Problem, grid: Grid, here: _Position) -> _Position:
    """The end of the step that starts here."""
    share, count = here.share, jnp.asarray(grid.steps, here.share.dtype)
    even = _even_share(here.even, grid.steps, share)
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
    advance: Callable[[Carry, Array], tuple[Carry, PyTree]], carry: Carry, steps: int
) -> tuple[Carry, PyTree]:
    """A scan of so many steps or a few more, whose gradient stores 2 √steps states if large."""
    step = jax.checkpoint(advance, prevent_cse=False, policy=keep_counts)
    if steps * sum(part.size for part in jax.tree.leaves(carry)) <= _MOST_STORED:
        return jax.lax.scan(step, carry, jnp.arange(steps))
    blocks = min(range(math.isqrt(steps), math.isqrt(steps) // 2, -1), key=lambda n: -steps % n)
    block = jax.checkpoint(lambda carry, ks: jax.lax.scan(step, carry, ks), prevent_cse=False)
    numbers = jnp.arange(steps + -steps % blocks).reshape(blocks, -1)
    carry, found = jax.lax.scan(block, carry, numbers)
    return carry, jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), found)
