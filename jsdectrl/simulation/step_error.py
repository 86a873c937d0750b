"""Estimate the bias that the time steps leave in a mean cost, with no Monte Carlo noise.

The rollout itself runs on the mean field, where every draw is its expectation. Two more paths are
held one and two standard deviations above that one, so the second difference of their costs is the
cost of the variance: exactly so for linear dynamics and a quadratic cost, were the users perfectly
correlated. Both costs on two grids then give Richardson's estimate of the error.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Step
from jsdectrl.numerics.loops import batch_max
from jsdectrl.numerics.noise import Noise
from jsdectrl.simulation.grid import Grid
from jsdectrl.simulation.rollout import rollout
from jsdectrl.simulation.step import Record, Recorded, Scalar, State, step

# Not a half, so that no cycle is sampled at the same phase by both grids.
_COARSER = 0.53
_FEW_STEPS = 100
_MANY_USERS = 200
_ROWS = 64
# A cost that cancels to 0 is judged against this share of the cost one deviation away.
_LEAST_SIZE = 0.01

Costs = Float[Array, "3 3"]
"""For the state, the control and the horizon: the cost of the mean, of the variance, and a size."""


def step_error(
    problem: Problem, policy: Policy, grid: Grid, euler: bool, tolerance: float
) -> Scalar:
    """The error of the mean cost on this grid, as a share of the cost. It tends to err high.

    With many users it is first tried at a quarter of the steps. A quarter of that error stands if
    it is within the tolerance.
    """
    policy = policy.without_planning()

    def costs(pair: tuple[Array, Array]) -> Costs:
        return _costs(problem, policy, Grid(*pair, grid.limit), False)

    # The other grid is graded, or a boundary layer that both miss would not show.
    few = grid.count < _FEW_STEPS
    if euler:
        finer = costs((jnp.asarray(2 * grid.count + 3), jnp.array(True)))
        return 2 * _difference(_costs(problem, policy, grid._replace(limit=0), euler), finer)

    first = jnp.where(few | (problem.users < _MANY_USERS), 1, 4)

    def estimate(loop: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        divisor = loop[0]
        count = grid.count // divisor
        other = jnp.where(few, 2 * count + 3, _COARSER * count).astype(int)
        both = jax.lax.map(costs, (jnp.stack([count, other]), jnp.array([grid.graded, True])))
        error = _difference(*both) * jnp.where(few, 2, 1) / divisor
        enough = (divisor == 1) | ~batch_max(~(error <= tolerance))
        return jnp.where(enough, 0, 1), error

    return jax.lax.while_loop(lambda loop: loop[0] > 0, estimate, (first, jnp.zeros(())))[1]


def _difference(one: Costs, other: Costs) -> Scalar:
    sizes = (jnp.abs(part[:, :2]).sum() + _LEAST_SIZE * part[:, 2].sum() for part in (one, other))
    difference = jnp.abs((one - other)[:, :2].sum(axis=0)).sum()
    return jnp.where(difference == 0, 0, difference / jnp.minimum(*sizes))


def _costs(problem: Problem, policy: Policy, grid: Grid, euler: bool) -> Costs:
    # All three paths have one number, so that what a model draws at the start is the same on each.
    noise = Noise(jnp.zeros(2, jnp.uint32), jnp.zeros(3, jnp.uint32), mean_field=True)

    def widening_step(
        problem: Problem, policy: Policy, state: State, start: Scalar, interval: Step, _: Recorded
    ) -> tuple[State, Record]:
        def kick(deviations: Scalar) -> Float[Array, " users"]:
            probe = interval._replace(noise=noise._replace(deviations=deviations), euler=True)
            return problem.model.kick(state.hidden, state.x, probe).change[:, 1]

        added = jax.jvp(kick, (jnp.zeros(()),), (jnp.ones(()),))[1]
        moved, record = step(problem, policy, state, start, interval._replace(noise=noise))
        mean = moved.x[:, :1]
        deviation = jnp.hypot(moved.x[:, 1:2] - mean, added[:, None])
        return moved._replace(x=problem.model.confine(mean + deviation * jnp.arange(3))), record

    rows = _ROWS if grid.limit else int(grid.count)
    records, terminal = rollout(problem, policy, noise, grid, rows, euler, stepper=widening_step)
    parts = records.state_cost, records.control_cost, terminal[None]
    mean, one, two = jnp.stack([part.sum(axis=0) for part in parts], axis=1)
    return jnp.stack([mean, (mean - 2 * one + two) / 2, jnp.abs(one)], axis=1)
