"""The one interface between a controller and the rollout."""

import abc
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_key, untraceable
from jsdectrl.model.functions import fingerprint
from jsdectrl.model.process import Posts, Vector
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.compiling import structure
from jsdectrl.numerics.host import placed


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

    def __check_init__(self) -> None:
        if type(self).__call__ is Policy.__call__ and type(self).act is Policy.act:
            raise TypeError(f"{type(self).__name__} must define __call__ or act.")

    @property
    def stochastic(self) -> bool:
        """Whether it takes a key in each step: by default, if it defines `draw`."""
        return type(self).draw is not Policy.draw

    @property
    def memoryless(self) -> bool:
        """Whether the control is a function of the time and the state alone."""
        own = type(self)
        return own.begin is Policy.begin and own.observe is Policy.observe and not self.stochastic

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
    def __call__(self, t: Time, x: Vector) -> Vector:
        return jnp.zeros_like(x)


class _Plain(Policy):
    function: Callable[..., Any]
    fingerprint: str = eqx.field(static=True, default="")

    def __call__(self, t: Time, x: Vector) -> Vector:
        return self.function(t, x)


class _Observing(Policy):
    """A function that takes the intensity, a key or both, which its memory holds by name."""

    function: Callable[..., Any]
    takes: tuple[str, ...] = eqx.field(static=True)
    fingerprint: str = eqx.field(static=True, default="")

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


class _OneOf(Policy):
    """Whichever of some memoryless policies an array picks, so that one program serves them all."""

    policies: tuple[Policy, ...]
    index: Int[Array, ""]

    def with_scales(self, memory: PyTree, excitation: tuple[Vector, ...]) -> PyTree:
        return excitation

    def act(self, memory: PyTree, t: Time, x: Vector) -> Vector:
        def control(policy: Policy) -> Vector:
            seen = None if memory is None else policy.with_scales(None, memory)
            return checked_control(policy, seen, t, x)

        return jax.lax.switch(self.index, [partial(control, policy) for policy in self.policies])


def sharing_a_program(policies: Mapping[str, Policy]) -> dict[str, Policy]:
    """Equal policies, of which all the memoryless ones have one structure and so compile once."""
    forms = {name: structure(policy) for name, policy in policies.items() if policy.memoryless}
    branches = {form: policies[name] for name, form in forms.items()}
    if len(branches) < 2:
        return dict(policies)

    def picked(name: str) -> Policy:
        own = branches | {forms[name]: policies[name]}
        return _OneOf(tuple(own.values()), placed(np.int32(list(own).index(forms[name]))))

    return {name: picked(name) if name in forms else policy for name, policy in policies.items()}


PolicyLike = Policy | Callable[..., ArrayLike] | None


def as_policy(policy: PolicyLike, users: int | None = None) -> Policy:
    """Give None (no control) and plain callables the interface of `Policy`.

    Given the users, a function is compiled again if what it reads has changed.
    """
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
    found = _Observing(policy, takes) if takes else _Plain(policy)
    if users is None or not jax.tree_util.all_leaves([policy]):
        return found
    return replace(found, fingerprint=fingerprint(partial(Policy.__call__, found), 1, users))


def is_idle(policy: Policy) -> bool:
    """Whether it is the policy that None stands for."""
    return isinstance(policy, _Idle)


def checked_control(policy: Policy, memory: PyTree, t: Time, x: Vector) -> Vector:
    """What the policy asks for, with one entry a user."""
    try:
        u: Any = policy.act(memory, t, x)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise untraceable("The policy") from error
    if u is None or jnp.shape(u) not in ((), x.shape):
        raise InputError(
            f"The policy returned {'None' if u is None else f'shape {jnp.shape(u)}'}. It must "
            f"return one number, or one for each of the {len(x)} users."
        )
    return jnp.broadcast_to(u, x.shape).astype(x.dtype)
