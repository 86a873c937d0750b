"""Prediction accuracy: does nearness to a controlled trajectory tell cheap real ones from dear?"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jsdectrl.model.problem import Problem

Trajectories = Float[np.ndarray, "*trajectories times watched"]


def true_costs(
    problem: Problem, real: Trajectories, watched: Int[np.ndarray, " watched"]
) -> Float[np.ndarray, " trajectories"]:
    """The state cost of the watched users, on evenly spaced times from 0 to the horizon."""
    objective, times = problem.objective, np.linspace(0, float(problem.horizon), real.shape[1])

    def state_cost(t: jax.Array, x: jax.Array) -> jax.Array:
        return objective.state_cost(t, problem.initial_state.at[watched].set(x))[watched].sum()

    along = jax.vmap(state_cost)
    costs = np.array([along(jnp.asarray(times), jnp.asarray(one)) for one in real], np.float64)
    running = np.trapezoid(costs, times, axis=1)
    return float(objective.running) * running + float(objective.terminal) * costs[:, -1]


def prediction_accuracy(
    costs: Float[np.ndarray, " trajectories"], real: Trajectories, controlled: Trajectories
) -> float:
    """The share of pairs of real trajectories in which the cheaper is nearer the controlled one.

    A pair that either order leaves tied counts as half, which is what guessing would score.
    """
    distances = np.trapezoid(np.sum((real - controlled) ** 2, axis=2), axis=1)
    first, second = np.triu_indices(len(costs), 1)
    agreement = np.sign(costs[first] - costs[second]) * np.sign(
        distances[first] - distances[second]
    )
    return float((1 + agreement.mean()) / 2)
