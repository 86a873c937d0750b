"""Compile a function with the XLA options that suit the size of its work.

Options reach only an outermost `jit`. Under a caller's own `jit` or `grad`, JAX's defaults hold.
"""

from collections.abc import Callable, Hashable
from enum import Enum
from functools import cache
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

Function = TypeVar("Function", bound=Callable[..., Any])


class XlaOptions(Enum):
    """Options for a CPU. Other devices take none."""

    QUICK = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
    """For loops over small arrays: it compiles in a fifth of the time."""
    WHOLE_MACHINE = (("xla_cpu_prefer_vector_width", 512),)
    ONE_CORE = (
        *WHOLE_MACHINE,
        ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
        ("xla_cpu_enable_concurrency_optimized_scheduler", False),
    )
    """For a program of which each core runs its own call."""


def platform() -> str:
    """That of the device on which JAX computes now."""
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def is_transformed() -> bool:
    """Whether the caller is within any `jit`, `vmap` or `grad`, whatever its arguments are."""
    now = get_opaque_trace_state()
    with eval_context():
        return now != get_opaque_trace_state()


def structure(tree: object) -> Hashable:
    """All that a compiled program depends on: equal for trees that differ only in their numbers."""
    leaves, nodes = jax.tree.flatten(tree)
    return nodes, *((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)


def compiled(function: Function, options: XlaOptions) -> Function:
    """`equinox.filter_jit(function)`, with the options wherever JAX takes them."""
    return _jitted(function, None if is_transformed() or platform() != "cpu" else options)


def with_compiled_gradient(
    function: Callable[..., Any], lighter: Callable[..., Any], options: XlaOptions, *arguments: Any
) -> Any:
    """`compiled(function, options)(*arguments)`, which keeps its options under a bare `grad` too.

    The value then comes from the program of a direct call, and the gradient from one more. That
    is of `lighter`, which leaves out the work that has no derivative.
    """
    traced = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, Tracer)]
    if not traced or any(leaf.to_concrete_value() is None for leaf in traced):
        return compiled(function, options)(*arguments)
    call = eqx.filter_custom_vjp(lambda arguments: compiled(function, options)(*arguments))
    call.def_fwd(lambda _, arguments: (compiled(function, options)(*arguments), None))

    @call.def_bwd
    def _(_: None, cotangents: Any, perturbed: Any, arguments: tuple) -> tuple:
        varied, fixed = eqx.partition(arguments, perturbed)
        return compiled(_pulled_back, options)(lighter, varied, fixed, cotangents)

    return call(arguments)


def _pulled_back(function: Callable[..., Any], varied: Any, fixed: Any, cotangents: Any) -> Any:
    """The cotangents of the varied arguments. An output without one is not computed."""

    def product(varied: Any) -> Any:
        pairs = cotangents, function(*eqx.combine(varied, fixed))
        terms = jax.tree.map(
            lambda one, other: 0.0 if one is None else jnp.sum(one * other),
            *pairs,
            is_leaf=lambda leaf: leaf is None,
        )
        return sum(jax.tree.leaves(terms))

    return jax.grad(product)(varied)


@cache
def _jitted(function: Callable[..., Any], options: XlaOptions | None) -> Any:
    known = dict(filter(_is_known, options.value)) if options else None
    return eqx.filter_jit(function, compiler_options=known)  # pyright: ignore


def _is_known(option: tuple[str, object]) -> bool:
    """The older code generator went with JAX 0.10, and XLA refuses an option that it lacks."""
    return option[0] != "xla_cpu_use_fusion_emitters" or jax.__version_info__ < (0, 11)
