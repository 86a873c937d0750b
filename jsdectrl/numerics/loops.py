"""Loops whose length is found as they run, and that `grad`, `jvp` and `vmap` can pass through.

JAX cannot run `lax.while_loop` backward. So the derivative of `bounded_while` is that of nested
scans, which skip what is not needed and recompute the rest (Griewank and Walther, 2008, ch. 12).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Shaped

State = TypeVar("State")


def bounded_while(
    unfinished: Callable[[State], Bool[Array, ""]],
    advance: Callable[[State], State],
    state: State,
    levels: Sequence[int],
) -> State:
    """`lax.while_loop`, with a derivative for up to `prod(levels)` iterations.

    A gradient stores `sum(levels)` states. `unfinished` must turn false within that many
    iterations, and be one value for a whole `vmap`: see `batch_max`.
    """
    (test, test_values), (body, body_values) = _hoisted(unfinished, state), _hoisted(advance, state)

    def scanned(levels: Sequence[int], values: list, state: State) -> State:
        # The inner checkpoint keeps a skipped branch from storing zeros for all that it skips.
        checkpoint = partial(
            jax.checkpoint, prevent_cse=False, policy=None if levels[1:] else keep_counts
        )

        @checkpoint
        def inner(state: State) -> State:
            return scanned(levels[1:], values, state) if levels[1:] else body(values[1], state)

        @checkpoint
        def if_unfinished(state: State, _: None) -> tuple[State, None]:
            return jax.lax.cond(test(values[0], state), inner, lambda same: same, state), None

        return jax.lax.scan(if_unfinished, state, length=levels[0])[0]

    @jax.custom_jvp
    def loop(values: list, state: State) -> State:
        return jax.lax.while_loop(partial(test, values[0]), partial(body, values[1]), state)

    @partial(loop.defjvp, symbolic_zeros=True)
    def loop_jvp(primals: tuple, tangents: tuple) -> tuple[State, State]:
        # Only what is perturbed is differentiated: tangents of 0 would cost as much as real ones.
        leaves, tree = jax.tree.flatten(primals)
        moved = {
            place: tangent
            for place, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero)
        }

        def run(chosen: dict[int, Array]) -> State:
            given = (chosen.get(place, leaf) for place, leaf in enumerate(leaves))
            return scanned(levels, *jax.tree.unflatten(tree, given))

        return jax.jvp(run, ({place: leaves[place] for place in moved},), (moved,))

    return loop([test_values, body_values], state)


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
    function, values = _hoisted(lambda _: compute(), None)
    return function(jax.lax.stop_gradient(values), None)


def _hoisted(function: Callable[[Any], Any], state: Any) -> tuple[Callable[..., Any], list]:
    """The function with what it closes over as a first argument, and those values."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(state)
    program, tree = closed.jaxpr, jax.tree.structure(shapes)

    def explicit(values: list, state: Any) -> Any:
        results = eval_jaxpr(program, values, *jax.tree.leaves(state))
        return jax.tree.unflatten(tree, results)

    return explicit, list(closed.consts)
