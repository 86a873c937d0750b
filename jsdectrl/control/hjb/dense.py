"""The exact HJB solution `V = v₀ + vᵀξ + ½ ξᵀPξ`, from the Riccati equation of P."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jsdectrl.control.hjb.bursts import burst_rates
from jsdectrl.control.hjb.centred import Centred, Plan
from jsdectrl.control.hjb.time_scales import joint_rates
from jsdectrl.control.policies.linear import LinearPolicy, ScaleFeedback
from jsdectrl.control.scales import closed_loop_rate, or_one
from jsdectrl.errors import Status
from jsdectrl.model.process import column
from jsdectrl.numerics.curves import Curve, graded
from jsdectrl.numerics.loops import batch_max, materialised
from jsdectrl.numerics.ode import Integrated, integrate, integrate_through
from jsdectrl.numerics.stiff import Coefficients

STIFF = 3000
"""The horizon times the fastest rate, from which on the stiff solver is the faster."""


def default_tolerance() -> float:
    """The relative error allowed in a step, for JAX's present precision."""
    return 1e-8 if jnp.result_type(float) == jnp.float64 else 1e-5


def solve_dense(
    problem: Centred,
    nodes: int,
    tolerance: Float[Array, ""],
    stiff: bool | None = False,
    excitation: Sequence[Curve] = (),
) -> Plan:
    """Integrate backward from the horizon, in O(users³) a step.

    With `stiff=None` both solvers are compiled, and the rates choose between them as it runs.
    `excitation` is the mean of each further time scale, for a policy that is not shown them.
    """
    solved = partial(_coefficients, problem, nodes, tolerance)
    if stiff is None:
        fast = batch_max(_fastest_rate(problem) * (problem.end - problem.start) > STIFF)
        found = jax.lax.cond(fast, lambda: solved(True), lambda: solved(False))
    else:
        found = solved(stiff)
    (times, rows, v, value, finished), g = found, problem.authority
    P, *further = jnp.split(rows, rows.shape[2] // len(g), axis=2)
    # A policy cannot see who is born, so it discounts what the others show while they wait.
    waiting = jax.vmap(problem.presence)(times).waiting()
    origin = jax.vmap(problem.centre)(times) + waiting
    offset = g * (v - jnp.sum(P * origin[:, None], axis=2) + jnp.diagonal(P, 0, 1, 2) * waiting)
    scales = tuple(
        ScaleFeedback(g[:, None] * (block - P), jax.vmap(mean)(times))
        for block, mean in zip(further, excitation, strict=True)
    )
    offset += sum(jnp.sum(scale.gain * scale.mean[:, None], axis=2) for scale in scales)
    status = jnp.where(finished, Status.SOLVED, Status.OUT_OF_STEPS)
    return Plan(value, LinearPolicy(times, g[:, None] * P, offset, scales=scales or None), status)


def _coefficients(
    problem: Centred, nodes: int, tolerance: Array, stiff: bool
) -> tuple[Array, Array, Array, Array, Bool[Array, ""]]:
    """A grid, the controlled rows of P and v on it, the value, and whether it was reached."""
    users, units, final = len(problem.initial), _units(problem), problem.cost(problem.end)
    bursts = problem.bursts if problem.bursts is not None and problem.bursts.closed else None
    widened = partial(jnp.pad, pad_width=(0, 0 if bursts is None else users * len(bursts.decays)))

    further = () if problem.scales is None else problem.scales.initial
    start = jnp.concatenate([problem.initial - sum(further), *further])

    def of_state(y: Coefficients) -> tuple[Array, Array]:
        return y[0][:users, : len(start)], y[1][:users]

    def field(t: Array, y: Coefficients, speed: Array | float = 1.0) -> Coefficients:
        y = _scaled(y, units, 1)
        if problem.scales is None:
            half, dv, dv0 = _backward_rates(problem, t, *of_state(y))
        else:
            half, dv, dv0 = joint_rates(problem, t, y[0], y[1])
        dv0 = dv0 + problem.cost(t).saturation
        if bursts is not None:
            more = burst_rates(problem, bursts, t, y[0], y[1])
            half, dv, dv0 = widened(half) + more[0], widened(dv) + more[1], dv0 + more[2]
        rates = _scaled((speed * half, speed * dv, speed * dv0), units, -1)
        # Adding the transpose keeps P symmetric whatever the rounding.
        half = materialised(lambda: rates[0], t)
        return half + materialised(lambda: half.T, t), rates[1], rates[2]

    def on_graded_clock() -> tuple[Array, Integrated]:
        # The clock runs from 0 at the horizon to 1 at the start, slowly through transients.
        def time_and_speed(clock: Array) -> tuple[Array, Array]:
            length, rates = problem.end - problem.start, (problem.end_rate, problem.start_rate)
            remaining = partial(graded, length=length, start_rate=rates[0], end_rate=rates[1])
            left, speed = jax.jvp(remaining, (clock,), (jnp.ones_like(clock),))
            return problem.end - left, speed

        def clocked(clock: Array, y: Coefficients) -> Coefficients:
            t, speed = time_and_speed(clock)
            return field(t, y, speed)

        times = time_and_speed(jnp.linspace(0, 1, nodes))[0]
        return times, integrate(clocked, first, nodes, of_state, tolerance)

    def rate(y: Coefficients) -> Array:
        return fastest + units[0] * jnp.max(problem.authority * jnp.diag(y[0])[:users])

    curvature = jnp.tile(widened(_hessian(problem, final.curvature)), (1 + len(further),) * 2)
    at_horizon = curvature, jnp.tile(widened(final.slope), 1 + len(further)), final.level
    first = _scaled(tuple(problem.terminal * part for part in at_horizon), units, -1)
    if stiff or problem.corners is not None:
        times, fastest = problem.grid(nodes)[::-1], _fastest_rate(problem)
        # The stiff solver's estimate of its error is of lower order, and its errors fade.
        method = (tolerance**0.75, None) if stiff else (tolerance, rate)
        (P, v), last, finished = integrate_through(field, first, times, of_state, *method)
    else:
        times, ((P, v), last, finished) = on_graded_clock()
    (whole, slope, v0), start = _scaled(last, units, 1), widened(start)
    value = v0 + jnp.sum(start * (slope + jnp.sum(whole * start, axis=1) / 2))
    return times[::-1], P[::-1] * units[0], v[::-1] * units[1], value, finished


def _backward_rates(problem: Centred, t: Array, P: Array, v: Array) -> Coefficients:
    """H, `−v'` and `−v₀'`, where `−P' = H + Hᵀ`."""
    g = problem.responsive(t)
    network, terms, cost = problem.network(t), problem.terms(t), problem.cost(t)
    who, own, p = problem.presence(t), network.diagonal(), jnp.diag(P)
    by_row, slope = jax.tree.map(column, who), jnp.asarray(terms.slope)
    weighed = by_row.born(P) + jnp.diag(who.unborn(p))
    pulled = network.transposed(weighed)
    spread = network.dense_spread(who.born(weighed), who.born(pulled)) + who.unborn(own**2 * p)
    forcing = problem.pull(t) + problem.through(t, jnp.asarray(terms.level))
    alone = column(slope * own - g * p) * (P - jnp.diag(p)) - jnp.diag(g * p**2 / 2)
    half = column(slope) * pulled - column(problem.decay) * P + by_row.unborn(alone)
    half = half - jnp.matmul(P * who.born(g / 2), P, precision="highest")
    half += problem.running * _hessian(problem, cost.curvature) / 2
    return (
        half + problem.coupled_back(P) + jnp.diag(terms.quadratic * spread) / 2,
        problem.running * cost.slope
        + problem.coupled_back(v)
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


def _hessian(problem: Centred, curvature: Array) -> Float[Array, "users users"]:
    own = jnp.diag(curvature)
    return own if problem.cross is None else own + jax.vmap(problem.cross)(jnp.eye(len(own)))


def _units(problem: Centred) -> tuple[Array, Array, Array]:
    """Typical sizes of P, v and v₀, so that the tolerance means the same in any units."""
    length, cost = problem.end - problem.start, problem.cost(problem.start)
    memory = 1 / closed_loop_rate(
        length, jnp.mean(problem.decay), problem.running * problem.authority.max()
    )
    ending = problem.terminal / (1 + problem.terminal * problem.authority.max() * memory)
    weight = problem.running * memory + ending
    away = problem.initial + problem.presence(problem.start).waiting()
    reach = jnp.abs(away).mean() + jnp.abs(problem.pull(problem.start)).mean() * memory
    gain = weight * cost.curvature.mean()
    terms, spread = problem.terms(problem.start), problem.spread(problem.start, jnp.ones_like(away))
    variance = jnp.mean(terms.diffusion + jnp.abs(terms.constant) * spread) * memory
    reach += jnp.sqrt(variance)
    costate = gain * reach + weight * jnp.abs(cost.slope).mean()
    units = jax.lax.stop_gradient((gain, costate, costate * reach * len(problem.initial)))
    return tuple(map(or_one, units))  # pyright: ignore


def _scaled(y: tuple[Array, ...], units: tuple[Array, ...], power: int) -> Coefficients:
    return tuple(part * unit**power for part, unit in zip(y, units, strict=True))  # pyright: ignore


def _fastest_rate(problem: Centred) -> Float[Array, ""]:
    """Roughly, the largest rate of the closed loop, the network's part included."""
    network, slope = problem.network(problem.end), problem.terms(problem.end).slope
    coupling = jnp.abs(slope) * jnp.sqrt(network.spread(jnp.ones_like(problem.initial)))
    decays = () if problem.bursts is None or not problem.bursts.closed else problem.bursts.decays
    decays = decays if problem.scales is None else problem.decays[1:]
    return jax.lax.stop_gradient(problem.closed_loop + coupling.max() + sum(decays))
