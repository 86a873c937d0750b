"""The one interface between a controller and the rollout."""

import abc
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_key
from jsdectrl.model.process import Posts, Vector
from jsdectrl.model.schedule import Time


class Policy(eqx.Module):
    """A feedback rule `u = policy(t, x)`, for one path.

    Any callable `(t, x)` serves as a policy. One with a parameter named `intensity` is given the
    present intensity too, and one with a parameter named `key` a new random key in each step.
    Subclass this for a policy with a memory: the rollout calls `begin` once, then in each step
    `observe` and `act`. A subclass gives `__call__` or `act`.
    """

    sees_future: ClassVar[bool] = False
    """If so, `begin` is given the intensity that the path will have, one row for each time."""

    sees_posts: ClassVar[bool] = False
    """If so, it is a `PostsPolicy`."""

    linear: ClassVar[bool] = False
    """If so, it is a table of gains and offsets, and has no memory."""

    def __check_init__(self) -> None:
        if type(self).__call__ is Policy.__call__ and type(self).act is Policy.act:
            raise TypeError(f"{type(self).__name__} must define __call__ or act.")

    @property
    def stochastic(self) -> bool:
        """Whether it takes a key in each step: by default, if it defines `draw`."""
        return type(self).draw is not Policy.draw

    def __call__(self, t: Time, x: Vector) -> Vector:
        """The control at time t in state x, with nothing remembered."""
        return self.act(self.begin(x, jnp.zeros_like(x)), t, x)

    def begin(self, x: Vector, intensity: Vector) -> PyTree:
        """The memory at time 0."""
        return None

    def observe(self, memory: PyTree, t: Time, x: Vector, intensity: Vector) -> PyTree:
        """The memory after seeing the state and the intensity at time t."""
        return memory

    def draw(self, memory: PyTree, key: PRNGKeyArray) -> PyTree:
        """The memory with the random choices for the next step."""
        return memory

    def with_scales(self, memory: PyTree, excitation: tuple[Vector, ...]) -> PyTree:
        """What `act` is given, where x is an intensity that holds these further time scales."""
        return memory

    def act(self, memory: PyTree, t: Time, x: Vector) -> Vector:
        """The control at time t in state x."""
        return self(t, x)

    def own_feedback(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """If `u_i = −(gain_i x_i + offset_i)`, both at these times, for a policy in NumPy."""
        return None

    def without_planning(self) -> "Policy":
        """A like policy that solves nothing as it runs, for estimating the step error."""
        # What it draws or sees belongs to its steps, so only the model's own error is judged.
        if self.stochastic or self.sees_posts:
            return _Idle()

        def is_part(part: object) -> bool:
            return isinstance(part, Policy) and part is not self

        return jax.tree.map(
            lambda p: p.without_planning() if is_part(p) else p, self, is_leaf=is_part
        )


class PostsPolicy(Policy):
    """A policy that sees only who posted and what they showed, and never the state.

    A subclass gives `start`, `update` and `control`, each for one path.
    """

    sees_posts: ClassVar[bool] = True

    @abc.abstractmethod
    def start(self) -> PyTree:
        """The memory at time 0."""

    @abc.abstractmethod
    def update(self, memory: PyTree, t: Time, posts: Posts) -> PyTree:
        """The memory at time t, given the posts of the step around it."""

    @abc.abstractmethod
    def control(self, memory: PyTree, t: Time) -> Vector:
        """The control at time t."""

    def begin(self, x: Vector, intensity: Vector) -> PyTree:
        return self.start()

    def act(self, memory: PyTree, t: Time, x: Vector) -> Vector:
        return self.control(memory, t)


class _Idle(Policy):
    linear: ClassVar[bool] = True

    def own_feedback(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((len(times), 1)), np.zeros((len(times), 1))

    def __call__(self, t: Time, x: Vector) -> Vector:
        return jnp.zeros_like(x)


class _Plain(Policy):
    function: Callable[..., Any]

    def __call__(self, t: Time, x: Vector) -> Vector:
        return self.function(t, x)


class _Observing(Policy):
    """A function that takes the intensity, a key or both, which its memory holds by name."""

    function: Callable[..., Any]
    takes: tuple[str, ...] = eqx.field(static=True)

    @property
    def stochastic(self) -> bool:
        return "key" in self.takes

    def __call__(self, t: Time, x: Vector) -> Vector:
        raise InputError(f"This policy needs the {self.takes[0]}. Call its function with it.")

    def begin(self, x: Vector, intensity: Vector) -> PyTree:
        return self._with({}, intensity=intensity, key=jnp.zeros(2, jnp.uint32))

    def observe(self, memory: PyTree, t: Time, x: Vector, intensity: Vector) -> PyTree:
        return self._with(memory, intensity=intensity)

    def draw(self, memory: PyTree, key: PRNGKeyArray) -> PyTree:
        return self._with(memory, key=jax.random.key_data(key))

    def act(self, memory: PyTree, t: Time, x: Vector) -> Vector:
        keys = {"key": as_key(memory["key"])} if self.stochastic else {}
        return self.function(t, x, **memory | keys)

    def _with(self, memory: PyTree, **seen: ArrayLike) -> PyTree:
        return memory | {name: value for name, value in seen.items() if name in self.takes}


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
            "From a solution, pass solution.policy. In place of a live Controller, pass "
            "FilterPolicy(problem), which also sees only the posts."
        )
    try:
        named = inspect.signature(policy).parameters
    except (TypeError, ValueError):
        named = {}
    # Equinox's modules take an optional key that most of them ignore.
    keyed = "key" in named and named["key"].default is inspect.Parameter.empty
    takes = ("intensity",) * ("intensity" in named) + ("key",) * keyed
    return _Observing(policy, takes) if takes else _Plain(policy)


def is_idle(policy: Policy) -> bool:
    """Whether it is the policy that None stands for."""
    return isinstance(policy, _Idle)
