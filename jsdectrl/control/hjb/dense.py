"""The exact HJB solution `V = v₀ + vᵀξ + ½ ξᵀPξ`, from the Riccati equation of P."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsdectrl.control.hjb.centred import Centred, Plan
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.scales import closed_loop_rate, or_one
from jsdectrl.errors import Status
from jsdectrl.model.process import column
from jsdectrl.numerics.curves import graded
from jsdectrl.numerics.ode import integrate, materialised

Coefficients = tuple[Float[Array, "users users"], Float[Array, " users"], Float[Array, ""]]


def default_tolerance() -> float:
    """The relative error allowed in a step, for JAX's present precision."""
    return 1e-8 if jnp.result_type(float) == jnp.float64 else 1e-5


def solve_dense(problem: Centred, nodes: int, tolerance: Float[Array, ""]) -> Plan:
    """Integrate backward from the horizon with Dopri5, in O(users³) a step."""
    length, g = problem.end - problem.start, problem.authority

    # The solver's clock runs from 0 at the horizon to 1 at the start, slowly through transients.
    def remaining(clock: Array) -> Array:
        return graded(clock, length, problem.end_rate, problem.start_rate)

    def field(clock: Array, y: Coefficients) -> Coefficients:
        left, speed = jax.jvp(remaining, (clock,), (jnp.ones_like(clock),))
        half, dv, dv0 = _backward_rates(problem, problem.end - left, _scaled(y, units, 1))
        rates = _scaled((speed * half, speed * dv, speed * dv0), units, -1)
        # Adding the transpose keeps P symmetric whatever the rounding.
        half = materialised(lambda: rates[0], clock)
        return half + materialised(lambda: half.T, clock), rates[1], rates[2]

    final, units = problem.cost(problem.end), _units(problem)
    at_horizon = jnp.diag(final.curvature), final.slope, final.level
    first = _scaled(tuple(problem.terminal * part for part in at_horizon), units, -1)
    solved, finished = integrate(field, first, nodes, tolerance)
    P, v, v0 = _scaled(solved, units, 1)
    xi = problem.initial
    value = v0[-1] + jnp.sum(xi * (v[-1] + jnp.sum(P[-1] * xi, axis=1) / 2))
    times = _distinct(problem.end - remaining(jnp.linspace(0, 1, nodes))[::-1], problem)
    P, v = P[::-1], v[::-1]
    # A policy cannot see who is born, so it discounts what the others show while they wait.
    waiting = jax.vmap(problem.presence)(times).waiting()
    origin = jax.vmap(problem.centre)(times) + waiting
    offset = g * (v - jnp.sum(P * origin[:, None], axis=2) + jnp.diagonal(P, 0, 1, 2) * waiting)
    status = jnp.where(finished, Status.SOLVED, Status.OUT_OF_STEPS)
    return Plan(value, LinearPolicy(times, g[:, None] * P, offset), status)


def _backward_rates(problem: Centred, t: Array, y: tuple[Array, ...]) -> Coefficients:
    """H, `−v'` and `−v₀'`, where `−P' = H + Hᵀ`."""
    (P, v, _), g = y, problem.authority
    network, terms, cost = problem.network(t), problem.terms(t), problem.cost(t)
    who, own, p = problem.presence(t), network.diagonal(), jnp.diag(P)
    by_row, slope = jax.tree.map(column, who), jnp.asarray(terms.slope)
    weighed = by_row.born(P) + jnp.diag(who.unborn(p))
    pulled = network.transposed(weighed)
    spread = network.dense_spread(who.born(weighed), who.born(pulled)) + who.unborn(own**2 * p)
    forcing = problem.pull + problem.through(t, jnp.asarray(terms.level))
    alone = column(slope * own - g * p) * (P - jnp.diag(p)) - jnp.diag(g * p**2 / 2)
    half = column(slope) * pulled - problem.decay * P + by_row.unborn(alone)
    half = half - jnp.matmul(P * who.born(g / 2), P, precision="highest")
    return (
        half + jnp.diag(problem.running * cost.curvature + terms.quadratic * spread) / 2,
        problem.running * cost.slope
        + slope * problem.through_transposed(t, v)
        - problem.decay * v
        + jnp.matmul(P, who.born(forcing - g * v) + who.arriving(1), precision="highest")
        + p * (who.unborn(forcing - g * v) - who.arriving(1))
        + terms.linear * spread / 2,
        problem.running * cost.level
        + jnp.sum(v * (who.born(forcing - g * v / 2) + who.arriving(1)))
        + jnp.sum(who.born(terms.diffusion * p + terms.constant * spread) + who.arriving(2) * p)
        / 2,
    )


def _units(problem: Centred) -> tuple[Array, Array, Array]:
    """Typical sizes of P, v and v₀, so that the tolerance means the same in any units."""
    length, cost = problem.end - problem.start, problem.cost(problem.start)
    memory = 1 / closed_loop_rate(length, problem.decay, problem.running * problem.authority.max())
    ending = problem.terminal / (1 + problem.terminal * problem.authority.max() * memory)
    weight = problem.running * memory + ending
    away = problem.initial + problem.presence(problem.start).waiting()
    reach = jnp.abs(away).mean() + jnp.abs(problem.pull).mean() * memory
    gain = weight * cost.curvature.mean()
    costate = gain * reach + weight * jnp.abs(cost.slope).mean()
    units = jax.lax.stop_gradient((gain, costate, costate * reach * len(problem.initial)))
    return tuple(map(or_one, units))  # pyright: ignore


def _scaled(y: tuple[Array, ...], units: tuple[Array, ...], power: int) -> Coefficients:
    return tuple(part * unit**power for part, unit in zip(y, units, strict=True))  # pyright: ignore


def _distinct(times: Float[Array, " nodes"], problem: Centred) -> Float[Array, " nodes"]:
    """Part the times that rounding merged in a very sharp transient at the horizon."""
    grain = 2 * jnp.finfo(times.dtype).eps * problem.end
    return jnp.minimum(times, problem.end - grain * np.arange(len(times))[::-1])
