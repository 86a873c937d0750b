"""The adaptive method of Dormand and Prince (1980) on the unit interval, with no host callback."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

MOST_STEPS = 2**15
_CHECKPOINTS = 32


class _EvenSaves(diffrax.RecursiveCheckpointAdjoint):
    """Diffrax checks its save times with a callback, which stops caching and export.

    Handing the loop the same times afresh leaves that check unused, and JAX drops it.
    """

    def loop(self, *, saveat: Any, **others: Any) -> Any:  # pyright: ignore
        fresh = diffrax.SaveAt(ts=jnp.linspace(0, 1, len(saveat.subs.ts)))
        return super().loop(saveat=fresh, **others)


def integrate(
    field: Callable[[Float[Array, ""], PyTree], PyTree],
    start: PyTree,
    nodes: int,
    tolerance: Float[Array, ""],
) -> tuple[PyTree, Bool[Array, ""]]:
    """The solution at `nodes` even times from 0 to 1, and whether the solver reached 1."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: field(jnp.asarray(t), y)),
        diffrax.Dopri5(),
        t0=0.0,
        t1=1.0,
        dt0=0.01,
        y0=start,
        saveat=diffrax.SaveAt(ts=jnp.linspace(0, 1, nodes)),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance / 100, norm=_worst_part),
        adjoint=_EvenSaves(_CHECKPOINTS),
        max_steps=MOST_STEPS,
        throw=False,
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
