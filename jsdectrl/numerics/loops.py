"""Small aids to loops that `vmap` and `grad` pass through."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Shaped

State = TypeVar("State")


def scan_first(
    advance: Callable[[State, Any], tuple[State, Any]], state: State, rows: Any, count: Array | None
) -> Any:
    """The outputs of `lax.scan`. Given a count, the later ones are 0, and there is no gradient."""
    if count is None:
        return jax.lax.scan(advance, state, rows)[1]
    ahead = {"allow_negative_indices": False}

    def row(k: Any) -> Any:
        return jax.tree.map(
            lambda part: jax.lax.dynamic_index_in_dim(part, k, 0, False, **ahead), rows
        )

    def step(k: Array, loop: tuple[State, Any]) -> tuple[State, Any]:
        state, new = advance(loop[0], row(k))
        write = partial(jax.lax.dynamic_update_index_in_dim, index=k, axis=0, **ahead)
        return state, jax.tree.map(write, loop[1], new)

    like, length = jax.eval_shape(advance, state, row(0))[1], len(jax.tree.leaves(rows)[0])
    outputs = jax.tree.map(lambda part: jnp.zeros((length, *part.shape), part.dtype), like)
    return jax.lax.fori_loop(0, count, step, (state, outputs))[1]


COUNTS = "counts"
keep_counts = jax.checkpoint_policies.save_only_these_names(COUNTS)
"""The checkpoint policy that stores Poisson counts, which are slow to draw again."""


@custom_vmap
def batch_max(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The value, or under `vmap` the largest of the batch. It must carry no derivative.

    On a batched condition `lax.cond` runs both branches, and `lax.while_loop` masks its state.
    """
    return value


@batch_max.def_vmap
def _batch_max_batched(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(value)), False


def materialised(compute: Callable[[], Array], witness: Float[Array, ""]) -> Array:
    """`compute()`, written to memory before anything reads it. The witness is any number at hand.

    XLA's CPU compiler would compute it again inside each loop that reads it. It fuses through
    `optimization_barrier`, but not through a conditional.
    """
    return jax.lax.cond(jnp.isnan(witness), lambda: compute() * jnp.nan, compute)


def without_derivative(compute: Callable[[], State]) -> State:
    """`compute()`, with even the values that it closes over held constant."""
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()
    results = eval_jaxpr(closed.jaxpr, jax.lax.stop_gradient(closed.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
