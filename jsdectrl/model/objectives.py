"""What a controller wants: `J = E[w_T φ(x_T) + ∫ (w_R φ(x) + ρ/2 |u|²) dt]`."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jsdectrl.errors import InputError
from jsdectrl.model.checks import (
    Numbers,
    as_per_user,
    as_scalar,
    check_per_user,
)
from jsdectrl.model.functions import as_function, traced_result
from jsdectrl.model.process import PerUser, Vector
from jsdectrl.model.schedule import Time, Varying, VaryingLike, as_varying, at, check_course

_ARGUMENTS = {"state": "(t, x)", "control": "(t, x, u)", "final": "(t, x)"}


class Objective(eqx.Module):
    """A state cost φ and a price of control, with their weights."""

    rho: Float[Array, ""]
    running: Float[Array, ""]
    terminal: Float[Array, ""]
    weights: Float[Array, " #users"]
    control_weights: Float[Array, " #users"]

    def __init__(
        self,
        rho: Numbers,
        running: Numbers = 1.0,
        terminal: Numbers = 1.0,
        *,
        weights: Numbers = 1.0,
        control_weights: Numbers = 1.0,
    ) -> None:
        self.rho = as_scalar("rho", rho, "positive")
        self.running = as_scalar("running", running, "not negative")
        self.terminal = as_scalar("terminal", terminal, "not negative")
        self.weights = as_per_user("weights", weights, None, "not negative")
        self.control_weights = as_per_user("control_weights", control_weights, None, "positive")

    @abc.abstractmethod
    def state_cost(self, t: Time, x: Vector) -> Vector:
        """Each user's part of φ, its weight included."""

    def final_cost(self, t: Time, x: Vector) -> Vector:
        """Each user's part of φ at the horizon."""
        return self.state_cost(t, x)

    def control_cost(self, t: Time, u: Vector, x: Vector | None = None) -> Vector:
        """Each user's part of the cost of control in a unit of time, which may depend on x."""
        return self.price / 2 * u**2

    def goal(self, t: Time) -> PerUser | None:
        """The state of least cost, if the objective names one."""
        return None

    def bending(self, t: Time, x: Vector, final: bool = False) -> Vector:
        """The second derivative of φ for each user, as all states move together."""
        cost = self.final_cost if final else self.state_cost
        return jax.jvp(jax.grad(lambda x: cost(t, x).sum()), (x,), (jnp.ones_like(x),))[1]

    @property
    def quadratic_in_control(self) -> bool:
        """Whether control costs `price u² / 2`, so that the best one has a closed form."""
        return True

    @property
    def price(self) -> Float[Array, " #users"]:
        """ρ for each user."""
        return self.rho * self.control_weights

    def check(self, users: int, horizon: float | None) -> None:
        """Raise `InputError` if the objective does not fit this many users or this horizon."""
        check_per_user("weights", self.weights.shape, users)
        check_per_user("control_weights", self.control_weights.shape, users)

    @property
    def varying(self) -> tuple[Varying, ...]:
        """The parameters that may change with time."""
        return ()


class QuadraticObjective(Objective):
    """An objective whose φ is quadratic, which the HJB solvers can take."""

    @property
    @abc.abstractmethod
    def curvature(self) -> PerUser:
        """The second derivative of φ for each user."""

    @property
    def cross(self) -> Callable[[Vector], Vector] | None:
        """The product with the second derivatives of φ between different users, if it has any."""
        return None

    def centre(self, t: Time) -> PerUser:
        """A state near which guided paths run. The solvers measure from it, to keep digits."""
        return 0.0 if (goal := self.goal(t)) is None else goal


class Track(QuadraticObjective):
    """Hold the state at a target: `φ = ½ Σ w_i (x_i − a_i)²`. The paper's LSOG.

    Args:
        target: a: a number, one for each user, a `Schedule` or a function of time.
        rho: ρ, the price of control. It has the unit of a time squared.
        running: w_R, the weight of φ along the way.
        terminal: w_T, the weight of φ at the horizon.
        weights: w, each user's weight in φ.
        control_weights: Each user's factor on ρ.
    """

    target: Varying

    def __init__(
        self,
        target: VaryingLike,
        rho: Numbers,
        running: Numbers = 1.0,
        terminal: Numbers = 1.0,
        *,
        weights: Numbers = 1.0,
        control_weights: Numbers = 1.0,
    ) -> None:
        super().__init__(rho, running, terminal, weights=weights, control_weights=control_weights)  # pyright: ignore
        self.target = as_varying("target", target, None)

    def state_cost(self, t: Time, x: Vector) -> Vector:
        return self.weights / 2 * (x - at(self.target, t)) ** 2

    @property
    def curvature(self) -> PerUser:
        return self.weights

    def goal(self, t: Time) -> PerUser:
        return at(self.target, t)

    def check(self, users: int, horizon: float | None) -> None:
        super().check(users, horizon)
        as_varying("target", self.target, users)
        if horizon is not None:
            check_course("target", self.target, horizon)

    @property
    def varying(self) -> tuple[Varying, ...]:
        return (self.target,)


class Maximize(QuadraticObjective):
    """Raise the state: `φ = −Σ w_i x_i`. The paper's OIM. The arguments are those of `Track`."""

    # Written out, or type checkers would make one up from the fields.
    def __init__(
        self,
        rho: Numbers,
        running: Numbers = 1.0,
        terminal: Numbers = 1.0,
        *,
        weights: Numbers = 1.0,
        control_weights: Numbers = 1.0,
    ) -> None:
        super().__init__(rho, running, terminal, weights=weights, control_weights=control_weights)  # pyright: ignore

    def state_cost(self, t: Time, x: Vector) -> Vector:
        return -self.weights * x

    @property
    def curvature(self) -> PerUser:
        return 0.0


class Cost(Objective):
    """`J = E[w_T ψ(T, x_T) + ∫ (w_R φ(t, x) + ρ c(t, x, u)) dt]`, for any φ, ψ and c.

    Each function takes one path and returns a total, or one part for each user. The arrays of one
    that is an Equinox module can be differentiated. `solve` cannot take this cost; `train` can.

    Args:
        state: φ.
        rho: ρ, the price of control.
        running: w_R.
        terminal: w_T.
        control: c. By default `½ |u|²`.
        final: ψ. By default φ.
    """

    state: Callable[..., ArrayLike]
    control: Callable[..., ArrayLike] | None
    final: Callable[..., ArrayLike] | None

    def __init__(
        self,
        state: Callable[..., ArrayLike],
        rho: Numbers = 1.0,
        running: Numbers = 1.0,
        terminal: Numbers = 1.0,
        *,
        control: Callable[..., ArrayLike] | None = None,
        final: Callable[..., ArrayLike] | None = None,
    ) -> None:
        super().__init__(rho, running, terminal)
        self.state = as_function("state", state, _ARGUMENTS["state"])
        self.control, self.final = (
            None if function is None else as_function(name, function, _ARGUMENTS[name])
            for name, function in (("control", control), ("final", final))
        )

    def state_cost(self, t: Time, x: Vector) -> Vector:
        return _shared(self.state(t, x), x)

    def final_cost(self, t: Time, x: Vector) -> Vector:
        return self.state_cost(t, x) if self.final is None else _shared(self.final(t, x), x)

    def control_cost(self, t: Time, u: Vector, x: Vector | None = None) -> Vector:
        if self.control is None:
            return super().control_cost(t, u)
        return self.rho * _shared(self.control(t, x, u), u)

    @property
    def quadratic_in_control(self) -> bool:
        return self.control is None

    def check(self, users: int, horizon: float | None) -> None:
        for name, arguments in _ARGUMENTS.items():
            if (function := getattr(self, name)) is not None:
                result = traced_result(name, function, users, arguments)
                if not hasattr(result, "shape"):
                    raise InputError(f"{name} must return one number, or an array of one a user.")
                check_per_user(f"What {name} returns", result.shape, users)


def _shared(cost: ArrayLike, like: Vector) -> Vector:
    """One part for each user: a total is shared equally."""
    cost = jnp.asarray(cost, like.dtype)
    return cost if cost.ndim else jnp.full_like(like, cost / len(like))
