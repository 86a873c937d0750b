"""Estimate the bias that the time steps leave in a mean cost, with no Monte Carlo noise.

The rollout itself runs on the mean field, where every draw is its expectation. Two more paths are
held one and two standard deviations above that one, so the second difference of their costs is the
cost of the variance: exactly so for linear dynamics and a quadratic cost, were the users perfectly
correlated. Both costs on two grids then give Richardson's estimate of the error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Step
from jsdectrl.numerics.noise import Noise
from jsdectrl.simulation.grid import Grid
from jsdectrl.simulation.rollout import rollout
from jsdectrl.simulation.step import Record, Recorded, Scalar, State, step

_ROWS = 64
# A cost that cancels to 0 is judged against this share of the cost one deviation away.
_LEAST_SIZE = 0.01


class Costs(NamedTuple):
    """What a run on the mean field finds."""

    parts: Float[Array, "3 3"]
    """For the state, the control and the horizon: the cost of the mean, of variance, and a size."""
    doubt: Scalar
    """What no grid of about this size would show."""
    events: Scalar
    """The expected number on a path."""

    @property
    def expected(self) -> Float[Array, "2"]:
        """Roughly, the mean cost; and the events."""
        return jnp.stack([self.parts[:, :2].sum(), self.events])


def difference(one: Costs, other: Costs, factor: Scalar | float) -> Scalar:
    """The first's error as a share of its cost, if that is `factor` times their difference."""
    both = one.parts, other.parts
    sizes = (jnp.abs(part[:, :2]).sum() + _LEAST_SIZE * part[:, 2].sum() for part in both)
    error = factor * jnp.abs((both[0] - both[1])[:, :2].sum(axis=0)).sum() + one.doubt
    return jnp.where(error == 0, 0, error / jnp.minimum(*sizes))


def mean_field_costs(problem: Problem, policy: Policy, grid: Grid, euler: bool) -> Costs:
    """The costs on one grid."""
    # All three paths have one number, so that what a model draws at the start is the same on each.
    noise = Noise(jnp.zeros(2, jnp.uint32), jnp.zeros(3, jnp.uint32), mean_field=True)

    def widening_step(
        problem: Problem, policy: Policy, state: State, start: Scalar, interval: Step, _: Recorded
    ) -> tuple[State, Record]:
        def kick(deviations: Scalar) -> Float[Array, "users 2"]:
            probe = interval._replace(noise=noise._replace(deviations=deviations), euler=True)
            return problem.model.kick(state.hidden, state.x, probe).change[:, :2]

        at_mean, beside = jax.jvp(kick, (jnp.zeros(()),), (jnp.ones(()),))[1].T
        added = jnp.hypot(at_mean, beside - at_mean)
        moved, record = step(problem, policy, state, start, interval._replace(noise=noise))
        mean = moved.x[:, :1]
        deviation = jnp.hypot(moved.x[:, 1:2] - mean, added[:, None])
        x = problem.model.confine(mean + deviation * jnp.arange(3))
        rate = problem.model.intensity(moved.hidden, interval.time, moved.x)[:, 0].sum()
        # The places of the score and of the floor's count are free here.
        doubt = record.duration * _doubt_of_spikes(problem, policy, moved, interval)
        return moved._replace(x=x), record._replace(score=doubt, floored=rate + 0 * doubt)

    rows = _ROWS if grid.limit else int(grid.steps)
    records, terminal = rollout(problem, policy, noise, grid, rows, euler, stepper=widening_step)
    parts = records.state_cost, records.control_cost, terminal[None]
    mean, one, two = jnp.stack([part.sum(axis=0) for part in parts], axis=1)
    parts = jnp.stack([mean, (mean - 2 * one + two) / 2, jnp.abs(one)], axis=1)
    return Costs(parts, records.score[-1, 0], jnp.sum(records.floored * records.duration, 0)[0])


def _doubt_of_spikes(problem: Problem, policy: Policy, state: State, interval: Step) -> Scalar:
    """The error in the rate of cost of `Spikes`: its own, and what the policy would do to them."""
    t, objective, x = interval.time, problem.objective, state.x[:, 0]
    level = problem.model.level(state.hidden, t, t, interval.euler)
    if level is None or (spikes := level.spikes) is None:
        return jnp.zeros(())
    memory = jax.tree.map(lambda part: part[0], state.memory)

    def control(height: Scalar) -> Float[Array, " users"]:
        raised = (z[:, 0] + height * spikes.shares[k] for k, z in enumerate(level.scales, 1))
        seen = policy.with_scales(memory, tuple(raised)) if level.scales else memory
        return problem.admissible(policy.act(seen, t, x + height) + jnp.zeros_like(x))

    height = 1 / spikes.duration
    gain = jnp.abs(control(height) - control(0 * height)) / height
    weight = objective.running * objective.bending(t, x)
    weight += objective.terminal * objective.bending(t, x, True) / problem.horizon
    reaction = objective.price * gain**2 + jnp.abs(weight) * gain / (gain + height)
    return (
        jnp.sum(x * (spikes.spread(reaction) + spikes.error * spikes.spread(jnp.abs(weight)))) / 2
    )
