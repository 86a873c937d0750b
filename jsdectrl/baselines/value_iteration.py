"""Value iteration: Bellman's (1957) backward recursion on the discrete-time model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jsdectrl.baselines.discrete import (
    Curvatures,
    curvatures,
    first_state,
    forcing,
    make_grid,
    multiply,
    with_newborn,
)
from jsdectrl.control.hjb.centred import centre_problem
from jsdectrl.control.hjb.method import choose_method
from jsdectrl.control.hjb.time_scales import as_one_scale
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.errors import SolveError, Status
from jsdectrl.model.checks import as_count
from jsdectrl.model.objectives import QuadraticObjective
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Vector
from jsdectrl.numerics.fixed_point import fixed_point
from jsdectrl.simulation.resolution import choose_resolution

Table = Float[Array, "steps users"]

_GAIN_IN_A_STEP = 0.2
_MOST_REFINED_ENTRIES = 2**23


def value_iteration(problem: Problem, *, steps: int | None = None) -> LinearPolicy:
    """`V_k(x) = min_u [cost of step k + E V_{k+1}(x')]`, from the horizon back to 0.

    The value function is quadratic, so each minimum is exact. Beyond 300 users, and with births,
    it keeps one curvature a user and takes its slope along the mean path, repeating the recursion
    until the two agree. Like `solve`, it plans at the mean intensity and clips to any bounds.

    Args:
        problem: A linear model with `Track` or `Maximize`.
        steps: The number of time steps. By default a simulation's, and more where the feedback is
            too fast for those.

    Raises:
        SolveError: If the recursion diverges.
    """
    check_problem(problem)
    steps = _default_steps(problem) if steps is None else as_count("steps", steps, 4)
    policy, converged = _iterate(problem, steps, choose_method(problem, "sparse").nodes)
    if not converged:
        raise SolveError(
            "Value iteration diverged: the state grows faster than the controlled users can hold "
            "it. Shorten the horizon, control more users, or take more steps."
        )
    return policy


def _default_steps(problem: Problem) -> int:
    steps, objective = choose_resolution(problem).steps, problem.objective
    if isinstance(objective, QuadraticObjective):
        gain = np.sqrt(np.max(objective.running * objective.curvature / objective.price))
        needed = float(problem.horizon * gain) / _GAIN_IN_A_STEP
        while steps < needed and 2 * steps * max(problem.users, 256) <= _MOST_REFINED_ENTRIES:
            steps *= 2
    return steps


@eqx.filter_jit
def _iterate(given: Problem, steps: int, nodes: int) -> tuple[LinearPolicy, Bool[Array, ""]]:
    """The optimal policy of the discrete-time problem, and whether the recursion converged."""
    problem = as_one_scale(centre_problem(given, 0.0, nodes))
    grid = make_grid(problem, steps)
    middles, (stages, last) = grid.times[:-1] + grid.length / 2, curvatures(problem, grid)

    def drifted(t: Array, state: Vector) -> Vector:
        return grid.keep * state + grid.reach * forcing(problem, t, state)

    def back(later: tuple[Array, Vector], step: tuple) -> tuple[tuple[Array, Vector], Vector]:
        """From `∇V = P ξ + v` at the end of a step to the same at its start, exact at `state`."""
        (curvature, linear), (t, middle, weight, state) = later, step[:4]
        stage: Curvatures = step[4]
        terms, cost = problem.terms(middle), problem.cost(t)
        ahead = multiply(stage.shrink, multiply(curvature, drifted(middle, state)) + linear)
        slope = (
            weight * (cost.curvature * state + cost.slope)
            + grid.keep * ahead
            + grid.reach * terms.slope * problem.through_transposed(middle, ahead)
            + (terms.quadratic * state + terms.linear / 2) * stage.spread
        )
        control = -problem.authority * grid.reach / grid.length * ahead
        offset = -control - multiply(stage.gain, state)
        return (stage.now, slope - multiply(stage.now, state)), offset

    def offsets(path: Table) -> Table:
        final = last, grid.weights[-1] * problem.cost(problem.end).slope
        inputs = grid.times[:-1], middles, grid.weights[:-1], path, stages
        return jax.lax.scan(back, final, inputs, reverse=True)[1]

    def forward(state: Vector, step: tuple[Array, Array, Vector]) -> tuple[Vector, Vector]:
        middle, gain, offset = step
        moved = drifted(middle, state) - grid.reach * (multiply(gain, state) + offset)
        half = grid.length / 2
        return with_newborn(problem, middle - half, middle + half, moved), state

    def next_path(path: Table) -> Table:
        return jax.lax.scan(forward, first_state(problem), (middles, stages.gain, offsets(path)))[1]

    path, converged = jnp.zeros((steps, given.users)), problem.status == Status.SOLVED
    if last.ndim == 1:
        first, change = jax.linearize(next_path, path)
        path, agreed = fixed_point(change, first)
        converged &= agreed
    offset = offsets(path) - jax.vmap(multiply)(stages.gain, jax.vmap(problem.centre)(middles))
    policy = LinearPolicy(middles, stages.gain, offset, given.bounds)
    return policy, converged & jnp.isfinite(offset).all()
