"""The one interface between a controller and the rollout."""

import abc
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time


class Policy(eqx.Module):
    """A feedback rule `u = policy(t, x)`, for one path.

    Any callable `(t, x)` serves as a policy, and one with a parameter named `intensity` is given
    the present intensity too. Subclass this for a policy with a memory: the rollout calls `begin`
    once, then in each step `observe` and `act`.
    """

    sees_future: ClassVar[bool] = False
    """If so, `begin` is given the intensity that the path will have, one row for each time."""

    @abc.abstractmethod
    def __call__(self, t: Time, x: Vector) -> Vector:
        """The control at time t in state x, with nothing remembered."""

    def begin(self, x: Vector, intensity: Vector) -> PyTree:
        """The memory at time 0."""
        return None

    def observe(self, memory: PyTree, t: Time, x: Vector, intensity: Vector) -> PyTree:
        """The memory after seeing the state and the intensity at time t."""
        return memory

    def with_scales(self, memory: PyTree, excitation: tuple[Vector, ...]) -> PyTree:
        """What `act` is given, where x is an intensity that holds these further time scales."""
        return memory

    def act(self, memory: PyTree, t: Time, x: Vector) -> Vector:
        """The control at time t in state x."""
        return self(t, x)

    def without_planning(self) -> "Policy":
        """A like policy that solves nothing as it runs, for estimating the step error."""

        def is_part(part: object) -> bool:
            return isinstance(part, Policy) and part is not self

        return jax.tree.map(
            lambda p: p.without_planning() if is_part(p) else p, self, is_leaf=is_part
        )


class _Idle(Policy):
    def __call__(self, t: Time, x: Vector) -> Vector:
        return jnp.zeros_like(x)


class _Plain(Policy):
    function: Callable[..., Any]

    def __call__(self, t: Time, x: Vector) -> Vector:
        return self.function(t, x)


class _Observing(Policy):
    function: Callable[..., Any]

    def __call__(self, t: Time, x: Vector) -> Vector:
        raise InputError("This policy needs the intensity. Call its function with it.")

    def begin(self, x: Vector, intensity: Vector) -> Vector:
        return intensity

    def observe(self, memory: PyTree, t: Time, x: Vector, intensity: Vector) -> Vector:
        return intensity

    def act(self, memory: PyTree, t: Time, x: Vector) -> Vector:
        return self.function(t, x, intensity=memory)


PolicyLike = Policy | Callable[..., ArrayLike] | None


def as_policy(policy: PolicyLike) -> Policy:
    """Give None (no control) and plain callables the interface of `Policy`."""
    if policy is None:
        return _Idle()
    if isinstance(policy, Policy):
        return policy
    if not callable(policy):
        raise InputError(
            f"A policy is a callable (t, x) or None, not {type(policy).__name__}. "
            "From a solution, pass solution.policy."
        )
    try:
        observes = "intensity" in inspect.signature(policy).parameters
    except (TypeError, ValueError):
        observes = False
    return _Observing(policy) if observes else _Plain(policy)


def is_idle(policy: Policy) -> bool:
    """Whether it is the policy that None stands for."""
    return isinstance(policy, _Idle)
