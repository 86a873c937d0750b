"""Any jump-diffusion, given as functions."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.checks import (
    as_array,
    as_count,
    as_scalar,
    check_per_user,
)
from jsdectrl.model.functions import as_function, fingerprinted, traced_result
from jsdectrl.model.network import Network, NetworkLike
from jsdectrl.model.process import Coefficients, Columns, Kick, Model, Pace, Posts, Step, Vector
from jsdectrl.model.schedule import Time
from jsdectrl.model.zero_rates import guard
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.poisson import poisson, score
from jsdectrl.numerics.repeat import repeat

Part = NetworkLike | Callable[[Time, Vector], ArrayLike | Network] | None

_MOST_IN_TURN = 2**20


class Parts(NamedTuple):
    """The arguments of a `JumpDiffusion`: each a function of `(t, x)`, a constant or None."""

    drift: Any
    diffusion: Any
    jump: Any
    intensity: Any


class JumpDiffusion(Model):
    """`dx = (f(t, x) + u) dt + g(t, x) dw + h(t, x) dN`, where N has intensity `λ(t, x)`.

    Each part is a constant, or a function `(t, x)` of one path. Constants, and the arrays of a
    function that is an Equinox module, can be differentiated. `solve` cannot take this model;
    `train` can.

    Args:
        users: The length of x.
        drift: f: a number, or one for each user.
        diffusion: g: a number or one for each user, who then have independent noise; or a matrix or
            `Network` with one column for each Wiener process.
        jump: h: a number or one for each user, who then jump at their own events; or a matrix or
            `Network` whose column j is the jump at an event of kind j.
        intensity: λ: a number, or one for each kind of event. It is floored at 0.
        rate: The fastest rate at which the state changes, from which the default number of steps
            follows. Without it, 100 are taken.

    Attributes:
        parts: The four arguments, by name: `model.parts.drift`.
    """

    parts: Parts
    size: int = eqx.field(static=True)
    sources: int = eqx.field(static=True)
    """The number of Wiener processes."""
    kinds: int = eqx.field(static=True)
    """The number of counting processes."""
    rate: float = eqx.field(static=True)

    def __init__(
        self,
        users: int,
        drift: Part = 0.0,
        diffusion: Part = None,
        jump: Part = None,
        intensity: Part = None,
        *,
        rate: float = 0.0,
    ) -> None:
        if (jump is None) != (intensity is None):
            raise InputError("Events need both a jump and an intensity. Give both, or neither.")
        self.size = users = as_count("users", users)
        self.rate = float(as_scalar("rate", rate, "not negative"))
        given = Parts(0.0 if drift is None else drift, diffusion, jump, intensity)
        self.parts = fingerprinted(Parts(*map(_as_part, Parts._fields, given)), users)
        shapes = Parts(*map(partial(_part_shape, users), Parts._fields, self.parts))
        check_per_user("drift", shapes.drift, users)
        self.sources = _column_count("diffusion", shapes.diffusion, users)
        self.kinds = _column_count("jump", shapes.jump, users)
        if shapes.intensity not in (None, (), (self.kinds,)):
            raise InputError(
                f"intensity has shape {shapes.intensity}, and jump describes {self.kinds} kinds of "
                "event. Give one intensity for each, or give jump one column for each intensity."
            )

    @property
    def users(self) -> int:
        """The length of the state."""
        return self.size

    def drift(self, t: Time, x: Vector) -> Vector:
        return jnp.broadcast_to(_value_at(self.parts.drift, t, x), self.users)

    def intensity(self, hidden: PyTree, t: Time, x: Columns) -> Columns:
        rates = jax.vmap(partial(self._intensities, t), 1, 1)(x)
        return jnp.pad(rates, ((0, max(self.users - self.kinds, 0)), (0, 0)))

    def kick(self, hidden: PyTree, x: Columns, step: Step) -> Kick:
        halves = 1 if step.euler else 2

        def half(now: Columns, number: Array) -> tuple[Columns, tuple]:
            noise, length = step.noise.fork(number), step.length / halves
            jumps, *drawn = self._jump_increment(step.time, x, now, noise, length)
            diffusion = self._wiener_increment(step.time, x, now, noise, length)
            return now + jumps + diffusion, tuple(drawn)

        end, (scores, counts) = jax.lax.scan(half, x, jnp.arange(halves))
        # Events are posts only if each kind is one user's.
        counts = counts.sum(axis=0)
        posts = Posts(counts, counts * x) if self.kinds == self.users else None
        return Kick(end - x, hidden, scores.sum(axis=0), posts)

    def guarded(self) -> "JumpDiffusion":
        """The same model, refusing the derivative in a constant intensity of 0."""
        rate = self.parts.intensity
        if not eqx.is_array(rate):
            return self
        return eqx.tree_at(lambda m: m.parts.intensity, self, guard("intensity", rate, rate == 0))

    def pace(self, horizon: float) -> Pace:
        return Pace(self.rate)

    def coefficients(self, horizon: Time) -> Callable[[Time, Vector], Coefficients]:
        return lambda t, x: Coefficients(
            self.drift(t, x),
            partial(_along, _value_at(self.parts.diffusion, t, x)),
            self.sources,
            partial(_along, _value_at(self.parts.jump, t, x)),
            self._intensities(t, x),
        )

    def _intensities(self, t: Time, x: Vector) -> Float[Array, " kinds"]:
        return _floored_at_zero(jnp.broadcast_to(_value_at(self.parts.intensity, t, x), self.kinds))

    # A kick's second half runs at twice the present rates and variances less those at its start.
    # That makes it of second order: the weak trapezoidal rule of Anderson and Mattingly (2011).

    def _jump_increment(
        self, t: Time, first: Columns, now: Columns, noise: Noise, length: Array
    ) -> tuple[Columns, Float[Array, " paths"], Float[Array, "kinds paths"]]:
        if not self.kinds:
            return jnp.zeros_like(now), jnp.zeros(now.shape[1]), now[:0]
        rates = jax.vmap(partial(self._intensities, t), 1, 1)
        mean = _floored_at_zero(2 * rates(now) - rates(first)) * length
        counts = poisson(noise, mean)
        jump = jax.vmap(lambda x, counts: _along(_value_at(self.parts.jump, t, x), counts), 1, 1)
        if noise.mean_field or not callable(self.parts.jump):
            return jump(now, counts), score(counts, mean), counts
        is_matrix = len(_part_shape(self.users, "jump", self.parts.jump) or ()) == 2

        def take_turn(state: tuple[Columns, Array]) -> tuple[Columns, Array]:
            """Each jump meets the state that the last one left. Users' own ones cannot clash."""
            moved, left = state
            taken = left > 0
            taken &= jnp.cumsum(taken, axis=0) == 1 if is_matrix else True
            found = jump(now + moved, taken.astype(now.dtype))
            return moved + jnp.where(taken.any(axis=0), found, 0), left - taken

        def unfinished(state: tuple[Columns, Array]) -> Array:
            return jnp.any((state[1] > 0) & jnp.isfinite(now + state[0]).all(axis=0))

        # A path with more has exploded, and would keep all the others waiting.
        first = jnp.where(counts.max(axis=0) <= _MOST_IN_TURN, jnp.zeros_like(now), jnp.nan)
        moved = repeat(unfinished, take_turn, (first, counts))[0]
        return moved, score(counts, mean), counts

    def _wiener_increment(
        self, t: Time, first: Columns, now: Columns, noise: Noise, length: Array
    ) -> Columns:
        if not self.sources:
            return jnp.zeros_like(now)

        def increment(first: Vector, now: Vector, normal: Array) -> Vector:
            g = _value_at(self.parts.diffusion, t, now)
            if _is_matrix(g):
                return _along(g, normal)
            earlier = _value_at(self.parts.diffusion, t, first)
            growth = 2 - (earlier / jnp.where(g == 0, 1, g)) ** 2
            return jnp.where(growth > 0, g * jnp.sqrt(jnp.where(growth > 0, growth, 1)), 0) * normal

        return jnp.sqrt(length) * jax.vmap(increment, 1, 1)(first, now, noise.normal(self.sources))


def _as_part(name: str, part: Any) -> Any:
    if part is None or isinstance(part, Network):
        return part
    if sp.issparse(part):
        return Network(part)
    if callable(part):
        return as_function(name, part, "(t, x)")
    return as_array(name, part, "not negative" if name == "intensity" else "any")


def _value_at(part: Any, t: Time, x: Vector) -> Any:
    value = 0.0 if part is None else part(t, x) if callable(part) else part
    return value if isinstance(value, Network) else jnp.asarray(value, dtype=float)


def _part_shape(users: int, name: str, part: Any) -> tuple[int, ...] | None:
    if part is None:
        return None
    result = traced_result(name, partial(_value_at, part), users, "(t, x)")
    return (result.users,) * 2 if isinstance(result, Network) else result.shape


def _column_count(name: str, shape: tuple[int, ...] | None, users: int) -> int:
    if shape is None:
        return 0
    if len(shape) > 2 or shape[:1] not in ((), (users,)):
        raise InputError(
            f"{name} has shape {shape}. Give one number, one for each of the {users} users, or a "
            "matrix with one row for each."
        )
    return shape[1] if len(shape) == 2 else users


def _is_matrix(value: Array | Network) -> bool:
    return isinstance(value, Network) or value.ndim == 2


def _along(directions: Any, amounts: Array) -> Vector:
    """`directions @ amounts`, where a number or a vector stands for a diagonal matrix."""
    if isinstance(directions, Network):
        return directions @ amounts
    if _is_matrix(directions):
        return jnp.matmul(directions, amounts, precision="highest")
    return directions * amounts


def _floored_at_zero(rates: Array) -> Array:
    return jnp.where(rates < 0, 0, rates)
