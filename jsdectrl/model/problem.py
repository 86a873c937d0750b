"""A model, an objective, and where and for how long to guide."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jsdectrl.errors import InputError
from jsdectrl.model.checks import (
    Numbers,
    as_floats,
    as_mask,
    as_per_user,
    as_scalar,
    check_per_user,
    concrete,
)
from jsdectrl.model.functions import fingerprinted
from jsdectrl.model.objectives import Objective
from jsdectrl.model.process import Model, Vector
from jsdectrl.model.schedule import Varying, change_rate
from jsdectrl.numerics.host import namespace, placed

Bounds = tuple[Float[Array, " #users"], Float[Array, " #users"]]


class Problem(eqx.Module):
    """Add `u dt` to the drift of the model's state, so as to make the objective least.

    Args:
        model: An `Opinion`, a `Hawkes` whose intensity is guided, or any other model.
        objective: `Track`, `Maximize` or `Cost`.
        x0: The state at time 0: a number, or one for each user.
        horizon: T, in the time unit of the model's rates.
        controlled: A boolean mask of the users who can be nudged. By default, all.
        bounds: `(lowest, highest)` control, each None, a number or one for each user.
        measurement_noise: The standard deviation of what a post shows around its author's state.
            Only a `PostsPolicy` and an `Environment` that observes posts meet it.
    """

    model: Model
    objective: Objective
    x0: Float[Array, " #users"]
    horizon: Float[Array, ""]
    controlled: Bool[Array, " users"] | None
    bounds: Bounds | None
    measurement_noise: Float[Array, ""] | None

    def __init__(
        self,
        model: Model,
        objective: Objective,
        x0: Numbers,
        horizon: Numbers,
        controlled: Numbers | None = None,
        *,
        bounds: tuple[Numbers | None, Numbers | None] | None = None,
        measurement_noise: Numbers | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be an Opinion, a Hawkes or the like, not {model!r:.60}.")
        if not isinstance(objective, Objective):
            raise InputError(f"objective must be Track, Maximize or Cost, not {objective!r:.60}.")
        self.model, self.objective = model, fingerprinted(objective, model.users)
        self.x0 = as_per_user("x0", x0, model.users)
        self.horizon = as_scalar("horizon", horizon, "positive")
        self.controlled = (
            None if controlled is None else as_mask("controlled", controlled, model.users)
        )
        self.bounds = None if bounds is None else _as_bounds(bounds, model.users)
        self.measurement_noise = (
            None
            if measurement_noise is None
            else as_scalar("measurement_noise", measurement_noise, "not negative")
        )
        objective.check(model.users, self.visible_horizon)
        model.check(self.visible_horizon or 0.0)
        _check_start(model, self.x0)

    @property
    def users(self) -> int:
        """The number of users."""
        return self.model.users

    @property
    def initial_state(self) -> Vector:
        """x0, with one entry a user."""
        return namespace(self.x0).broadcast_to(self.x0, self.users)

    @property
    def visible_horizon(self) -> float | None:
        """The horizon, unless `jit` or `vmap` hides it."""
        horizon = concrete(self.horizon)
        return None if horizon is None else float(horizon)

    @property
    def is_invalid(self) -> Bool[Array, ""]:
        """Whether it holds a NaN, as it does for a value that only `jit` or `vmap` let pass."""
        arrays = jax.tree.leaves(eqx.filter(self, eqx.is_inexact_array))
        return jnp.any(jnp.array([jnp.isnan(array).any() for array in arrays]))

    @property
    def varying(self) -> tuple[Varying, ...]:
        """The parameters of the model and the objective that may change with time."""
        return *self.model.describe().varying, *self.objective.varying

    @property
    def turns(self) -> float:
        """The horizon times the angular frequency of the fastest time-varying parameter."""
        horizon = self.visible_horizon
        if horizon is None:
            return 0.0
        return horizon * max((change_rate(part, horizon) for part in self.varying), default=0.0)

    def admissible(self, u: Vector) -> Vector:
        """The control that is applied when a policy asks for u."""
        xp = namespace(u, self.bounds, self.controlled)
        if self.bounds is not None:
            # Unlike clip, this keeps the whole gradient on a bound, where training may start.
            lowest, highest = self.bounds
            u = xp.where(u < lowest, lowest, xp.where(u > highest, highest, u))
        return u if self.controlled is None else xp.where(self.controlled, u, 0)


def check_problem(problem: Any) -> None:
    """Refuse anything but a `Problem`."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a Problem, not {type(problem).__name__}. "
            "Build one with Problem(model, objective, x0, horizon)."
        )


def _as_bounds(bounds: Any, users: int) -> Bounds:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("bounds must be a pair (lowest, highest), with None for an open side.")
    lowest, highest = (
        as_floats(open_end if side is None else side)
        for side, open_end in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    for side in lowest, highest:
        check_per_user("A side of bounds", side.shape, users)
    low, high = concrete(lowest), concrete(highest)
    if low is not None and high is not None and not np.all(low <= high):
        raise InputError("bounds must be (lowest, highest), with no NaN and lowest ≤ highest.")
    return lowest, highest


def _check_start(model: Model, x0: Float[Array, " #users"]) -> None:
    given = concrete(x0)
    if given is None:
        return
    given = np.broadcast_to(given, model.users)[:, None]
    with jax.ensure_compile_time_eval():
        allowed = concrete(model.confine(placed(given)))
    if allowed is not None and (outside := given[allowed != given]).size:
        raise InputError(
            f"x0 holds {outside[0]:g}, which the state of a {type(model).__name__} cannot be. "
            "Start within its range: an intensity is zero or more."
        )
