"""Slant: open loop, with one constant control for each user."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import Bounds, minimize

from jsdectrl.baselines.discrete import curvatures, first_state, forcing, make_grid, with_newborn
from jsdectrl.control.hjb.centred import centre_problem
from jsdectrl.control.hjb.method import choose_method
from jsdectrl.control.hjb.time_scales import as_one_scale
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.errors import SolveError, Status
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Vector
from jsdectrl.numerics.relaxation import phi
from jsdectrl.simulation.resolution import choose_resolution

_RARELY_BORN = 1e-4


def slant(problem: Problem) -> LinearPolicy:
    """The constant control `u_i(t) = c_i` of least expected cost, within any bounds.

    That cost is a convex quadratic in c. It counts the network's mean effect and the variance of
    its jumps, at the mean intensity, and L-BFGS-B (Byrd et al., 1995) finds its minimum.

    Args:
        problem: A linear model with `Track` or `Maximize`.

    Raises:
        SolveError: If the cost diverges.
    """
    check_problem(problem)
    shape = 2 * choose_resolution(problem).steps, choose_method(problem, "sparse").nodes

    def gradient(u: np.ndarray) -> Float[np.ndarray, " users"]:
        found = np.asarray(_derivatives(problem, jnp.asarray(u, float), *shape)[0], np.float64)
        if not np.isfinite(found).all():
            raise SolveError(
                "No constant control has a finite cost: the state is unstable without feedback. "
                "Shorten the horizon, or weaken the network."
            )
        return found

    # In these variables the cost is nearly a unit sphere's, whatever the problem's units.
    nothing = np.zeros(problem.users)
    at_rest = gradient(nothing)
    scale = np.asarray(_derivatives(problem, jnp.asarray(nothing), *shape)[1], np.float64) ** -0.5
    lowest, highest = (
        np.asarray(problem.admissible(jnp.full(problem.users, end)), np.float64)
        for end in (-np.inf, np.inf)
    )
    scale *= np.abs(np.clip(-at_rest * scale**2, lowest, highest) / scale).max() or 1.0
    unit = np.abs(at_rest * scale)[lowest < highest].max(initial=0.0) or 1.0

    def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
        # A quadratic's change follows from its gradients, free of its constant's rounding.
        found = gradient(z * scale)
        return float(z * scale @ (found + at_rest) / (2 * unit)), found * scale / unit

    limits = Bounds(lowest / scale, highest / scale)  # pyright: ignore[reportArgumentType]
    options = {"maxiter": 200, "ftol": 1e-10, "gtol": 1e-5}
    best = minimize(cost, nothing, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
    offset = jnp.tile(-jnp.asarray(best * scale, float), (4, 1))
    times = jnp.linspace(0, problem.horizon, 4)
    return LinearPolicy(times, jnp.zeros_like(offset), offset, problem.bounds)


@eqx.filter_jit
def _derivatives(given: Problem, u: Vector, steps: int, nodes: int) -> tuple[Vector, Vector]:
    """The expected cost's gradient in u, and its curvature as it would be with no network."""
    problem = as_one_scale(centre_problem(given, 0.0, nodes))
    grid = make_grid(problem, steps)
    stages = curvatures(problem._replace(authority=jnp.zeros_like(u)), grid)[0]
    own = stages.now if stages.now.ndim == 2 else jnp.diagonal(stages.now, 0, 1, 2)
    late, price = grid.length * phi(problem.decay * grid.length, 2), given.objective.price

    def expected_cost(u: Vector) -> Array:
        @jax.checkpoint
        def advance(state: Vector, step: tuple[Array, ...]) -> tuple[Vector, Array]:
            end, weight, spread, curvature = step
            start, middle = end - grid.length, end - grid.length / 2
            state = with_newborn(problem, start, middle, state)
            push = forcing(problem, start, state)
            rough = grid.keep * state + grid.reach * (push + u)
            moved = rough + late * (forcing(problem, end, rough) - push)
            mean, moved = (state + moved) / 2, with_newborn(problem, middle, end, moved)
            terms, who, cost = problem.terms(middle), problem.presence(middle), problem.cost(end)
            jumps = (terms.quadratic * mean + terms.linear) * mean * spread
            # Like jumps, births add variance: the newborn start away from the others' mean.
            births = who.arriving(2, mean) * curvature * grid.length
            during = (who.born(jumps + price * grid.length * u**2) + births) / 2
            after = problem.presence(end).born((cost.curvature * moved / 2 + cost.slope) * moved)
            return moved, jnp.sum(during + weight * after)

        inputs = grid.times[1:], grid.weights[1:], stages.spread, own
        return jax.lax.scan(advance, first_state(problem), inputs)[1].sum()

    response = grid.times * phi(problem.decay * grid.times, 1)
    held = problem.cost(problem.end).curvature * jnp.sum(grid.weights * response**2)
    curvature = held + price * given.horizon
    there = problem.presence(problem.end).born(curvature) + _RARELY_BORN * curvature
    return jnp.where(problem.status == Status.SOLVED, jax.grad(expected_cost)(u), jnp.nan), there
