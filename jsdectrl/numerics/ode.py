"""Adaptive integration, by default by Dormand and Prince (1980), with no call to the host."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jsdectrl.numerics.stiff import ExponentialExtrapolation

MOST_STEPS = 2**15
_MOST_STIFF_STEPS = 2**10
_CHECKPOINTS = 32

Field = Callable[[Float[Array, ""], PyTree], PyTree]
Integrated = tuple[PyTree, PyTree, Bool[Array, ""]]
"""What was kept at each node, the whole state at the last, and whether the solver reached it."""


class _EvenSaves(diffrax.RecursiveCheckpointAdjoint):
    """Diffrax checks its save times with a callback, which stops caching and export.

    Handing the loop the same times afresh leaves that check unused, and JAX drops it.
    """

    def loop(self, *, saveat: Any, **others: Any) -> Any:  # pyright: ignore
        kept, last = saveat.subs
        fresh = diffrax.SubSaveAt(ts=jnp.linspace(0, 1, len(kept.ts)), fn=kept.fn)
        return super().loop(saveat=diffrax.SaveAt(subs=[fresh, last]), **others)


class _FirstStepInArguments(diffrax.PIDController):
    """Diffrax checks a traced `dt0` with a callback too."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, _: Any, args: Any, *rest: Any) -> Any:  # pyright: ignore
        return super().init(terms, t0, t1, y0, args, args, *rest)


def integrate(
    field: Field, start: PyTree, nodes: int, keep: Callable[[PyTree], PyTree], tolerance: Array
) -> Integrated:
    """Solve a smooth equation from time 0 to 1, and interpolate `keep(y)` at `nodes` even times."""
    kept = diffrax.SubSaveAt(ts=jnp.linspace(0, 1, nodes), fn=lambda t, y, _: keep(y))
    saves = diffrax.SaveAt(subs=[kept, diffrax.SubSaveAt(t1=True)])
    adjoint = _EvenSaves(_CHECKPOINTS)
    (kept, last), finished = _solve(field, start, 0.01, tolerance, saveat=saves, adjoint=adjoint)
    return kept, jax.tree.map(lambda part: part[0], last), finished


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
    options: dict[str, Any] = {"adjoint": diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS // 4)}
    if rate is None:
        options |= {"solver": ExponentialExtrapolation(), "max_steps": _MOST_STIFF_STEPS}

    @jax.checkpoint
    def advance(state: tuple[PyTree, Array], interval: Array) -> tuple[tuple, PyTree]:
        # After a failure the intervals are empty, and take one step each.
        y, finished = state
        span = jnp.where(finished, interval[1] - interval[0], 0)

        def local(share: Array, y: PyTree) -> PyTree:
            rates = field(interval[0] + share * span, y)
            return jax.tree.map(lambda part: jnp.abs(span) * part, rates)

        first = 1.0 if rate is None else 1 / jnp.maximum(jnp.abs(span) * rate(y), 1)
        ends, reached = _solve(local, y, jax.lax.stop_gradient(first), tolerance, **options)
        y = jax.tree.map(lambda part: jnp.where(reached, part[0], 0), ends)
        return (y, finished & reached), keep(y)

    intervals = jnp.stack([jnp.append(times[0], times[:-1]), times], axis=1)
    (last, finished), kept = jax.lax.scan(advance, (start, jnp.array(True)), intervals)
    return kept, last, finished


# Diffrax interpolates between its steps by products, which a GPU would round to three digits.
@jax.default_matmul_precision("highest")
def _solve(
    field: Field, start: PyTree, first_step: Array | float, tolerance: Array, **options: Any
) -> tuple[Any, Bool[Array, ""]]:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: field(jnp.asarray(t), y)),
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=start,
        args=jnp.asarray(first_step, float),
        stepsize_controller=_FirstStepInArguments(tolerance, tolerance / 100, norm=_worst_part),
        throw=False,
        **{"solver": diffrax.Dopri5(), "max_steps": MOST_STEPS} | options,
    )
    return solution.ys, jnp.asarray(solution.result == diffrax.RESULTS.successful)


def materialised(compute: Callable[[], Array], witness: Float[Array, ""]) -> Array:
    """`compute()`, written to memory before anything reads it. It is NaN if the witness is.

    XLA's CPU compiler would compute it again inside each loop that reads it. It fuses through
    `optimization_barrier`, but not through a conditional.
    """
    like = jax.eval_shape(compute)
    return jax.lax.cond(jnp.isnan(witness), lambda: jnp.full_like(like, jnp.nan), compute)


def _worst_part(errors: PyTree) -> Float[Array, ""]:
    """Not one mean over all entries, in which a matrix would drown a scalar."""
    parts = jax.tree.leaves(jax.lax.stop_gradient(errors))
    return jnp.sqrt(jnp.max(jnp.stack([jnp.mean(part**2) for part in parts])))
