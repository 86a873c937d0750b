"""Slant: open loop, with one constant control for each user."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import Bounds, minimize

from jsdectrl.baselines.discrete import curvatures, forcing, make_grid
from jsdectrl.control.centred import centre_problem
from jsdectrl.control.linear_policy import LinearPolicy
from jsdectrl.control.solve import choose_method
from jsdectrl.errors import SolveError
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Vector
from jsdectrl.numerics.relaxation import phi
from jsdectrl.simulation.resolution import choose_resolution


def slant(problem: Problem) -> LinearPolicy:
    """The constant control `u_i(t) = c_i` of least expected cost, within any bounds.

    That cost is a convex quadratic in c. It counts the network's mean effect and the variance of
    its jumps, at the mean intensity, and L-BFGS-B finds its minimum in O(edges) an iteration.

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
        return z * scale @ (found + at_rest) / (2 * unit), found * scale / unit

    limits = Bounds(lowest / scale, highest / scale)  # pyright: ignore[reportArgumentType]
    options = {"maxiter": 200, "ftol": 1e-10, "gtol": 1e-5}
    best = minimize(cost, nothing, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
    offset = jnp.tile(-jnp.asarray(best * scale, float), (4, 1))
    times = jnp.linspace(0, problem.horizon, 4)
    return LinearPolicy(times, jnp.zeros_like(offset), offset, problem.bounds)


@eqx.filter_jit
def _derivatives(given: Problem, u: Vector, steps: int, nodes: int) -> tuple[Vector, Vector]:
    """The expected cost's gradient in u, and its curvature as it would be with no network."""
    problem = centre_problem(given, 0.0, nodes)
    grid = make_grid(problem, steps)
    spreads = curvatures(problem._replace(authority=jnp.zeros_like(u)), grid)[0].spread
    late = grid.length * phi(problem.decay * grid.length, 2)

    def expected_cost(u: Vector) -> Array:
        @jax.checkpoint
        def advance(state: Vector, step: tuple[Array, Array, Vector]) -> tuple[Vector, Array]:
            end, weight, spread = step
            push = forcing(problem, end - grid.length, state)
            rough = grid.keep * state + grid.reach * (push + u)
            moved = rough + late * (forcing(problem, end, rough) - push)
            terms, cost = problem.terms(end - grid.length / 2), problem.cost(end)
            middle = (state + moved) / 2
            jumps = (terms.quadratic * middle + terms.linear) * middle * spread / 2
            return moved, jnp.sum(
                weight * (cost.curvature * moved / 2 + cost.slope) * moved + jumps
            )

        inputs = grid.times[1:], grid.weights[1:], spreads
        return jax.lax.scan(advance, problem.initial, inputs)[1].sum()

    price = given.objective.price * given.horizon
    response = grid.times * phi(problem.decay * grid.times, 1)
    curvature = price + problem.cost(problem.end).curvature * jnp.sum(grid.weights * response**2)
    gradient = jax.grad(expected_cost)(u) + price * u
    return jnp.where(problem.converged, gradient, jnp.nan), curvature
