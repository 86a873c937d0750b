"""Adaptive integration, by default by Dormand and Prince (1980), with no call to the host.

Diffrax's solver and controller are stepped from here. `diffeqsolve` checks its arguments with
callbacks, which would stop the compilation cache and export to GPUs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jsdectrl.numerics.repeat import repeat
from jsdectrl.numerics.stiff import ExponentialExtrapolation

MOST_STEPS = 2**15
_MOST_STIFF_STEPS = 2**10

Scalar = Float[Array, ""]
Field = Callable[[Scalar, PyTree], PyTree]
Integrated = tuple[PyTree, PyTree, Bool[Array, ""]]
"""What was kept at each node, the whole state at the last, and whether the solver reached it."""


class _Progress(NamedTuple):
    """A solve from time 0 to 1, after some steps."""

    t: Scalar
    y: PyTree
    proposed: Scalar
    """The end of the next step."""
    steps: Int[Array, ""]
    control: PyTree
    last: PyTree
    """The start of the last accepted step and its dense output, if those are kept."""


# Diffrax combines its stages by products, which a GPU would round to three digits.
@jax.default_matmul_precision("highest")
def integrate(
    field: Field, start: PyTree, nodes: int, keep: Callable[[PyTree], PyTree], tolerance: Array
) -> Integrated:
    """Solve a smooth equation from time 0 to 1, and interpolate `keep(y)` at `nodes` even times."""
    solver, kept = _dopri5(), keep(start)
    stages = jax.tree.map(lambda part: jnp.zeros((len(solver.tableau.b_sol), *part.shape)), kept)

    def dense_output(found: dict) -> dict:
        return {"y0": keep(found["y0"]), "y1": keep(found["y1"]), "k": jax.vmap(keep)(found["k"])}

    first, advance = _stepper(field, start, 0.01, tolerance, solver, MOST_STEPS, dense_output)

    @jax.checkpoint
    def to_node(now: _Progress, node: Scalar) -> tuple[_Progress, PyTree]:
        now = advance(now, node)
        return now, solver.interpolation_cls(t0=now.last[0], t1=now.t, **now.last[1]).evaluate(node)

    first = first._replace(last=(first.t - 1, {"y0": kept, "y1": kept, "k": stages}))
    end, kept = jax.lax.scan(to_node, first, np.linspace(0, 1, nodes, dtype=first.t.dtype))
    return kept, end.y, end.t >= 1


@jax.default_matmul_precision("highest")
def integrate_through(
    field: Field,
    start: PyTree,
    times: Float[Array, " nodes"],
    keep: Callable[[PyTree], PyTree],
    tolerance: Array,
    rate: Callable[[PyTree], Array] | None,
) -> Integrated:
    """Solve with a step ending at each of the times, so that none crosses a corner.

    Args:
        field: The derivative in the distance travelled, so the times may rise or fall.
        start: The state at the first time.
        times: The grid.
        keep: Gives what to return of the state at each time.
        tolerance: The relative error of a step.
        rate: The equation's fastest rate in a state, for the first step. None for a Riccati
            equation that is too stiff for that, which `ExponentialExtrapolation` then solves.
    """
    method = (_dopri5(), MOST_STEPS) if rate else (ExponentialExtrapolation(), _MOST_STIFF_STEPS)

    @jax.checkpoint
    def to_node(state: tuple[PyTree, Array], interval: Array) -> tuple[tuple, PyTree]:
        # After a failure the intervals are empty, and take one step each.
        y, finished = state
        span = jnp.where(finished, interval[1] - interval[0], 0)

        def local(share: Array, y: PyTree) -> PyTree:
            rates = field(interval[0] + share * span, y)
            return jax.tree.map(lambda part: jnp.abs(span) * part, rates)

        length = 1.0 if rate is None else 1 / jnp.maximum(jnp.abs(span) * rate(y), 1)
        first, advance = _stepper(local, y, length, tolerance, *method)
        end = advance(first, 1.0)
        y = jax.tree.map(lambda part: jnp.where(end.t >= 1, part, 0), end.y)
        return (y, finished & (end.t >= 1)), keep(y)

    intervals = jnp.stack([jnp.append(times[0], times[:-1]), times], axis=1)
    (last, finished), kept = jax.lax.scan(to_node, (start, jnp.array(True)), intervals)
    return kept, last, finished


def _dopri5() -> diffrax.Dopri5:
    return diffrax.Dopri5(scan_kind="bounded")


def _stepper(
    field: Field,
    start: PyTree,
    length: Scalar | float,
    tolerance: Array,
    solver: Any,
    most_steps: int,
    dense_output: Callable[[dict], PyTree] | None = None,
) -> tuple[_Progress, Callable[[_Progress, Any], _Progress]]:
    """The start of a solve, and the function that takes steps until it has passed some time."""
    term = diffrax.ODETerm(lambda t, y, _: field(jnp.asarray(t), y))
    controller: Any = diffrax.PIDController(tolerance, tolerance / 100, norm=_worst_part)
    zero, order = jnp.zeros(()), solver.error_order(term)
    length = jax.lax.stop_gradient(zero + length)
    proposed, control = controller.init(term, zero, 1.0, start, length, None, solver.func, order)
    memory = solver.init(term, zero, proposed, start, None)

    def attempt(now: _Progress) -> _Progress:
        # A sliver before the end would only add rounding.
        end, (memory, control) = jnp.where(now.proposed > 1 - 1e-6, 1, now.proposed), now.control
        y, error, dense, later, _ = solver.step(term, now.t, end, now.y, None, memory, False)
        error = jax.tree.map(lambda part: jnp.where(jnp.isnan(part), jnp.inf, part), error)
        judged = jax.lax.stop_gradient((now.t, end, now.y, y, None, error))
        accepted, t, proposed, _, control, _ = controller.adapt_step_size(*judged, order, control)
        new = y, later, dense_output and (now.t, dense_output(dense))
        y, memory, last = jax.tree.map(partial(jnp.where, accepted), new, (now.y, memory, now.last))
        return _Progress(t, y, proposed, now.steps + 1, (memory, control), last)

    def advance(now: _Progress, until: Any) -> _Progress:
        def is_short(now: _Progress) -> Bool[Array, ""]:
            return (now.t < until) & (now.steps < most_steps) & (now.proposed > now.t)

        return repeat(is_short, attempt, now)

    return _Progress(zero, start, proposed, jnp.array(0), (memory, control), None), advance


def _worst_part(errors: PyTree) -> Float[Array, ""]:
    """Not one mean over all entries, in which a matrix would drown a scalar."""
    parts = jax.tree.leaves(jax.lax.stop_gradient(errors))
    return jnp.sqrt(jnp.max(jnp.stack([jnp.mean(part**2) for part in parts])))
