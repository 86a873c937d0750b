"""Any cost, given as functions."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jsdectrl.errors import InputError
from jsdectrl.model.checks import check_per_user
from jsdectrl.model.functions import as_function, traced_result
from jsdectrl.model.objectives import Objective
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time

_ARGUMENTS = {"state": "(t, x)", "control": "(t, x, u)", "final": "(t, x)"}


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
        rho: Any = 1.0,
        running: Any = 1.0,
        terminal: Any = 1.0,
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
