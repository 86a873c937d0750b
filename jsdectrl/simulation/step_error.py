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
from jsdectrl.model.process import Columns, Step
from jsdectrl.numerics.host import namespace
from jsdectrl.simulation.step import PerPath, Record, Scalar, State, kicked

MEAN_FIELD_PATHS = 3
"""Any further paths of a batch repeat the last of these."""
# A cost that cancels to 0 is judged against this share of the cost one deviation away.
_LEAST_SIZE = 0.01


class Costs(NamedTuple):
    """What a run on the mean field finds."""

    parts: Float[Array, "3 3"]
    """For the state, the control and the horizon: the cost of the mean, of variance, and a size."""
    spike_error: Scalar
    """The error in the cost of `Spikes`, which no two grids of about this size would differ by."""
    events: Scalar
    """The expected number on a path."""

    @classmethod
    def of(
        cls, records: Record, terminal: PerPath, tallies: Float[Array, "times paths"]
    ) -> "Costs":
        """From the mean field's `Rollout`."""
        xp, parts = namespace(terminal), (records.state_cost, records.control_cost, terminal[None])
        mean, one, two = xp.stack(
            [part[:, :MEAN_FIELD_PATHS].sum(axis=0) for part in parts], axis=1
        )
        parts = xp.stack([mean, (mean - 2 * one + two) / 2, xp.abs(one)], axis=1)
        return cls(parts, *tallies[:, :2].sum(axis=0))

    @property
    def expected(self) -> Float[Array, "2"]:
        """Roughly, the mean cost; and the events."""
        return namespace(self).stack([self.parts[:, :2].sum(), self.events])


def difference(one: Costs, other: Costs, factor: Scalar | float) -> Scalar:
    """The first's error as a share of its cost, if that is `factor` times their difference."""
    xp, both = namespace(one, other), (one.parts, other.parts)
    sizes = (xp.abs(part[:, :2]).sum() + _LEAST_SIZE * part[:, 2].sum() for part in both)
    error = factor * xp.abs((both[0] - both[1])[:, :2].sum(axis=0)).sum() + one.spike_error
    return xp.where(error == 0, 0, error / xp.minimum(*sizes))


def mean_field_kick(
    problem: Problem, policy: Policy, state: State, x: Columns, interval: Step
) -> tuple[State, PerPath]:
    """`kicked` on the mean field. In place of scores it gives the spikes' error and the events."""
    model, paths = problem.model, jnp.arange(x.shape[1])
    interval = interval._replace(noise=interval.noise._replace(mean_field=True))

    def change(deviations: Scalar) -> Float[Array, "users 2"]:
        # The same directions in every step, or two grids would differ by them.
        noise = interval.noise.unforked()._replace(deviations=deviations)
        return model.kick(state.hidden, x, interval._replace(noise=noise, euler=True)).change[:, :2]

    at_mean, beside = jax.jvp(change, (jnp.zeros(()),), (jnp.ones(()),))[1].T
    moved, _ = kicked(problem, policy, state, x, interval)
    mean, apart = moved.x[:, 0], moved.x[:, 1] - moved.x[:, 0]
    deviation = jnp.sqrt(apart**2 + at_mean**2 + (beside - at_mean) ** 2)
    widened = mean[:, None] + deviation[:, None] * jnp.minimum(paths, MEAN_FIELD_PATHS - 1)
    rate = model.intensity(moved.hidden, interval.time, moved.x)[:, 0].sum()
    tallies = jnp.where(paths == 0, _error_of_spikes(problem, policy, moved, interval), rate)
    return moved._replace(x=model.confine(widened)), interval.length * tallies


def _error_of_spikes(problem: Problem, policy: Policy, state: State, interval: Step) -> Scalar:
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
