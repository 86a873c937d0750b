"""The generalised Itô lemma by automatic differentiation, and the HJB equation's residual."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_per_user, as_scalar
from jsdectrl.model.functions import as_function, traced_result
from jsdectrl.model.policy import PolicyLike, as_policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time

Value = Callable[[Time, Vector], Float[Array, ""]]

_DIRECTIONS_AT_ONCE = 64


def generator(
    problem: Problem, value: Value, t: Time, x: ArrayLike, policy: PolicyLike = None
) -> Float[Array, ""]:
    """`V_t + V_xᵀ(f + u) + ½ tr(gᵀ V_xx g) + Σ_j λ_j (V(x + h_j) − V(x))`: the drift of `V(t, x)`.

    It works under `jit`, `vmap` and `grad`, and evaluates V once for each source of noise and each
    kind of event. An opinion model is taken at its mean intensity, as `solve` takes it.

    Args:
        problem: Its model gives f, g, h and λ, and its mask and bounds limit u.
        value: V: any function `(t, x)` that returns one number and is twice differentiable.
        t: The time.
        x: The state: a number, or one for each user.
        policy: Gives u. By default there is no control.
    """
    t, x = _checked(problem, value, t, x)
    return _generator(problem, value, t, x, _control(problem, policy, t, x))


def hjb_residual(
    problem: Problem, value: Value, t: Time, x: ArrayLike, policy: PolicyLike = None
) -> Float[Array, ""]:
    """`min_u [running cost + generator of V]`, which is 0 everywhere if V is the least cost to go.

    The arguments are those of `generator`. Given a policy, its control replaces the minimum, and
    the residual is 0 for that policy's own cost to go. The condition at the horizon is not checked.
    """
    t, x = _checked(problem, value, t, x)
    objective = problem.objective
    if policy is not None:
        u = _control(problem, policy, t, x)
    elif not objective.quadratic_in_control:
        raise InputError(
            "The best control has a closed form only for a quadratic cost of control. "
            "Pass the policy that minimises yours."
        )
    else:
        u = problem.admissible(-jax.grad(value, 1)(t, x) / objective.price)
    running = objective.running * objective.state_cost(t, x) + objective.control_cost(t, u, x)
    return running.sum() + _generator(problem, value, t, x, u)


def _checked(problem: Problem, value: Value, t: Time, x: ArrayLike) -> tuple[Array, Vector]:
    check_problem(problem)
    result = traced_result("value", as_function("value", value, "(t, x)"), problem.users, "(t, x)")
    if getattr(result, "shape", None) != ():
        raise InputError("value must return one number. Sum it over the users.")
    return as_scalar("t", t), jnp.broadcast_to(as_per_user("x", x, problem.users), problem.users)


def _control(problem: Problem, policy: PolicyLike, t: Array, x: Vector) -> Vector:
    return problem.admissible(jnp.zeros_like(x) + as_policy(policy)(t, x))


def _generator(problem: Problem, value: Value, t: Array, x: Vector, u: Vector) -> Float[Array, ""]:
    drift, diffuse, sources, jump, intensity = problem.model.coefficients(problem.horizon)(t, x)
    here, flowing = jax.jvp(lambda t, x: value(t, x), (t, x), (jnp.ones_like(t), drift + u))

    def diffusion_term(dw: Array) -> Array:
        def slope(x: Vector) -> Array:
            return jax.jvp(lambda x: value(t, x), (x,), (diffuse(dw),))[1]

        return jax.jvp(slope, (x,), (diffuse(dw),))[1] / 2

    def jump_term(counts: Array) -> Array:
        # Where an event cannot happen, V need not be defined after it.
        rate = jnp.sum(intensity * counts)
        return rate * (value(t, x + jnp.where(rate == 0, 0, jump(counts))) - here)

    diffusing = _sum_over_axes(diffusion_term, sources)
    return flowing + diffusing + _sum_over_axes(jump_term, len(intensity))


def _sum_over_axes(term: Callable[[Array], Array], size: int) -> Float[Array, ""]:
    """The sum of a term over all unit vectors, of which only a few exist at once."""
    if not size:
        return jnp.zeros(())
    return jax.lax.map(
        lambda axis: term(jax.nn.one_hot(axis, size)),
        jnp.arange(size),
        batch_size=min(size, _DIRECTIONS_AT_ONCE),
    ).sum()
