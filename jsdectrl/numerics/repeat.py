"""A loop of unknown length that can be differentiated in forward and in reverse mode.

`jax.lax.while_loop` has no reverse mode, as it cannot store an unknown number of states. Here the
backward pass keeps a few and recomputes the rest, on a binomial schedule (Griewank, 1992). A
`custom_vjp` would lose forward mode, so the loop's derivative is a linear primitive instead.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray, eval_jaxpr
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

State = TypeVar("State")
Leaves = list[Array]
Linear = Callable[[Sequence[Array], Sequence[Array]], Leaves]


def repeat(
    unfinished: Callable[[State], Bool[Array, ""]],
    advance: Callable[[State], State],
    state: State,
    checkpoints: int = 6,
) -> State:
    """`lax.while_loop`, whose gradient stores so many states."""

    def body(*leaves: Array) -> tuple[State, Bool[Array, ""]]:
        return (new := advance(tree.unflatten(leaves)[0])), unfinished(new)

    leaves, tree = jax.tree.flatten((state, unfinished(state)))
    traced = jax.make_jaxpr(body)(*leaves)
    return tree.unflatten(_loop(traced.jaxpr, checkpoints, *traced.consts, *leaves))[0]


def _advance(body: Jaxpr, constants: Sequence[Array], state: Leaves) -> Leaves:
    return eval_jaxpr(body, list(constants), *state)


def _run(body: Jaxpr, inputs: Sequence[Array]) -> tuple[Leaves, Array]:
    """The last state and the number of passes. The inputs are the constants, then the state."""
    constants, state = inputs[: len(body.constvars)], list(inputs[len(body.constvars) :])
    return jax.lax.while_loop(
        lambda now: now[0][-1],
        lambda now: (_advance(body, constants, now[0]), now[1] + 1),
        (state, jnp.zeros((), jnp.int32)),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _loop(body: Jaxpr, checkpoints: int, *inputs: Array) -> Leaves:
    return _run(body, inputs)[0]


@partial(_loop.defjvp, symbolic_zeros=True)
def _loop_jvp(body: Jaxpr, checkpoints: int, inputs: tuple, tangents: tuple) -> tuple[Leaves, list]:
    varied = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def of_varied(inputs: Sequence[Array], values: Leaves) -> Leaves:
        return _run(body, _replaced(inputs, varied, values))[0]

    def forward(fixed: Sequence[Array], tangents: Sequence[Array]) -> Leaves:
        found = jax.jvp(partial(of_varied, fixed[:-1]), (_at(fixed, varied),), (list(tangents),))
        return _at(found[1], moved)

    moved = _dependent(partial(of_varied, inputs), _at(inputs, varied))
    outputs, passes = _run(body, inputs)
    backward = partial(_pull_back, body, checkpoints, varied, moved)
    fixed = (*inputs, passes)
    maps = {
        "forward": forward,
        "backward": backward,
        "like": tuple(map(jax.typeof, _at(outputs, moved))),
    }
    found = _linear_p.bind(*fixed, *_at(tangents, varied), fixed=len(fixed), **maps)
    zeros = [zero_from_primal(output, symbolic_zeros=True) for output in outputs]
    return outputs, _replaced(zeros, moved, found)


def _dependent(function: Callable[[Leaves], Leaves], arguments: Leaves) -> list[int]:
    """Which outputs have a derivative. Leaving out the others spares their backward pass."""
    found: list[int] = []

    def note(outputs: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        found.extend(k for k, part in enumerate(tangents) if not isinstance(part, SymbolicZero))
        return outputs, tangents

    probe = jax.custom_jvp(lambda *outputs: outputs)
    probe.defjvp(note, symbolic_zeros=True)
    jax.eval_shape(lambda at: jax.jvp(lambda at: probe(*function(at)), (at,), (at,))[0], arguments)
    return found


def _pull_back(
    body: Jaxpr,
    checkpoints: int,
    varied: list[int],
    moved: list[int],
    fixed: Sequence[Array],
    last: Sequence[Array],
) -> Leaves:
    """The cotangents of the varied inputs, from those of the outputs that they move."""
    count, passes = len(body.constvars), fixed[-1]
    constants, first = fixed[:count], list(fixed[count:-1])
    parameters = [k for k in varied if k < count]
    # The passes that so many free checkpoints can undo in so many sweeps.
    reach = [
        [math.comb(free + sweeps, free) for sweeps in range(12)] for free in range(checkpoints)
    ]

    def one_pass(state: Leaves, totals: Leaves, cotangents: Leaves) -> tuple[Leaves, Leaves]:
        def advance(some: Leaves, parts: Leaves) -> Leaves:
            arguments = _replaced(constants, parameters, some), _replaced(state, moved, parts)
            return _at(_advance(body, *arguments), moved)

        pull = jax.vjp(advance, _at(constants, parameters), _at(state, moved))[1]
        gained, earlier = pull(cotangents)
        return list(map(jnp.add, totals, gained)), earlier

    def retreat(now: tuple) -> tuple:
        """Undo the pass before `end`, or else store a state on the way to it."""
        end, top, places, stack, found = now
        span, free = end - places[top], checkpoints - 1 - top
        sweeps = jnp.sum(jnp.asarray(reach)[free] < span, dtype=span.dtype)
        ahead = jnp.maximum(span * sweeps // jnp.maximum(free + sweeps, 1), 1)
        goal = jnp.minimum(places[top] + ahead, end - 1)
        state = [stored[top] for stored in stack]
        state = jax.lax.fori_loop(
            places[top], goal, lambda _, s: _advance(body, constants, s), state
        )
        reached = goal == end - 1
        found = jax.lax.cond(reached, partial(one_pass, state), lambda *same: same, *found)
        stack = [
            old.at[top + 1].set(new, mode="drop") for old, new in zip(stack, state, strict=True)
        ]
        next_top = jnp.where(reached, top - (places[top] == goal), top + 1)
        return end - reached, next_top, places.at[top + 1].set(goal, mode="drop"), stack, found

    def all_passes(*found: Leaves) -> tuple[Leaves, ...]:
        stack = [jnp.broadcast_to(part, (checkpoints, *jnp.shape(part))) for part in first]
        start = passes, 0 * passes, jnp.zeros(checkpoints, passes.dtype), stack, found
        return jax.lax.while_loop(lambda now: now[0] > 0, retreat, start)[-1]

    nothing = list(map(jnp.zeros_like, _at(constants, parameters)))
    totals, initial = jax.lax.cond(passes > 0, all_passes, lambda *same: same, nothing, list(last))
    return totals + [initial[moved.index(k - count)] for k in varied if k >= count]


def _at(values: Sequence[Any], places: Sequence[int]) -> list:
    return [values[place] for place in places]


def _replaced(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(place, value) for place, value in enumerate(values)]


# A linear map and its transpose, as two functions of fixed arrays and of the arrays to be mapped.


def _apply(*arguments: Array, fixed: int, forward: Linear, **_: Any) -> Leaves:
    return forward(arguments[:fixed], arguments[fixed:])


def _shapes(*arguments: ShapedArray, like: tuple | None, **maps: Any) -> list[ShapedArray]:
    if like is not None:  # Known, which spares tracing the forward map.
        return list(like)
    return jax.make_jaxpr(partial(_apply, **maps))(*arguments).out_avals  # pyright: ignore


def _transpose(cotangents: list, *arguments: Any, fixed: int, backward: Linear, **_: Any) -> list:
    found = backward(arguments[:fixed], list(map(ad.instantiate_zeros, cotangents)))
    pairs = zip(arguments[fixed:], found, strict=True)
    return [None] * fixed + [part if ad.is_undefined_primal(old) else None for old, part in pairs]


def _differentiate(arguments: tuple, tangents: tuple, **maps: Any) -> tuple[Leaves, Leaves]:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(partial(_apply, **maps), tuple(arguments), tangents)


def _batch(mapped_axis: Any, arguments: Leaves, axes: list, *, fixed: int, **maps: Any) -> tuple:
    if all(axis is None for axis in axes):
        found = _linear_p.bind(*arguments, fixed=fixed, **maps)
        return found, [None] * len(found)
    size = mapped_axis.size
    mapped = map(partial(batching.bdim_at_front, size=size), arguments[fixed:], axes[fixed:])

    def batched(linear: Linear) -> Linear:
        each = jax.vmap(linear, (list(axes[:fixed]), 0))
        return lambda constants, values: each(list(constants), values)

    maps = {name: batched(maps[name]) for name in ("forward", "backward")}
    found = _linear_p.bind(*arguments[:fixed], *mapped, fixed=fixed, like=None, **maps)
    return found, [0] * len(found)


_linear_p = Primitive("jsdectrl_loop_derivative")
_linear_p.multiple_results = True
_linear_p.def_impl(_apply)
_linear_p.def_abstract_eval(_shapes)
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_linear_p] = _differentiate
ad.primitive_transposes[_linear_p] = _transpose
batching.fancy_primitive_batchers[_linear_p] = _batch
