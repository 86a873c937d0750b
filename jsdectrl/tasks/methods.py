"""The built-in methods, as functions from a task's problem to a policy that the task allows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jsdectrl.baselines import registry
from jsdectrl.baselines.searched import Searched, without_curve
from jsdectrl.control.policies.filtering import FilterPolicy
from jsdectrl.control.solve import hjb_policy
from jsdectrl.control.training.descent import train
from jsdectrl.control.training.neural_policy import NeuralPolicy
from jsdectrl.control.training.recurrent_policy import RecurrentPolicy
from jsdectrl.model.network import Network
from jsdectrl.model.policy import PolicyLike
from jsdectrl.model.problem import Problem
from jsdectrl.progress import Progress

NAMES = (*registry.NAMES, "no_network", "trained")
_ITERATIONS, _PATHS = 300, 32


class Found(NamedTuple):
    """A policy, and the number of episodes that were simulated to find it, if that is known."""

    policy: PolicyLike
    episodes: int | None


def run_method(
    name: str, problem: Problem, observe: str, key: PRNGKeyArray, progress: Progress
) -> Found:
    """Where only posts are seen, a policy of the state is put behind a filter."""
    if name == "trained":
        first = (NeuralPolicy if observe == "state" else RecurrentPolicy)(problem, key=key)
        options = {"iterations": _ITERATIONS, "paths": _PATHS}
        found = train(problem, first, key=key, progress=progress, **options)  # pyright: ignore
        checks = 8 * len(found.iterations)
        return Found(found.policy, _PATHS * int(found.iterations[-1] + checks))
    if name == "no_network":
        policy = hjb_policy(without_network(problem))
    else:
        policy = registry.make_policy(name, problem, key, progress)
    episodes = int(policy.rollouts[-1]) if isinstance(policy, Searched) else 0
    policy = without_curve(policy)
    sees_state = observe == "state" or name == "idle"
    return Found(policy if sees_state else FilterPolicy(problem, policy), episodes)


def without_network(problem: Problem) -> Problem:
    """The problem as one who ignores every network takes it."""

    def is_network(part: object) -> bool:
        return isinstance(part, Network)

    def emptied(part: object) -> object:
        return part.with_weights(jnp.zeros(part.edges)) if isinstance(part, Network) else part

    return jax.tree.map(emptied, problem, is_leaf=is_network)
