"""The same policies in many problems of one form, on common random numbers."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jsdectrl.model.policy import Policy, is_idle
from jsdectrl.model.problem import Problem
from jsdectrl.simulation.batches import run_paths
from jsdectrl.simulation.resolution import Resolution


def mean_costs(
    problems: Sequence[Problem],
    policies: Mapping[str, Policy],
    key: PRNGKeyArray,
    paths: int,
    resolution: Resolution,
) -> dict[str, Float[Array, " problems"]]:
    """Each policy's mean cost in each problem. Arrays that the problems share are held once."""
    varies = jax.tree.map(lambda *all: any(leaf is not all[0] for leaf in all), *problems)
    varies = jax.tree.map(lambda on, leaf: on and eqx.is_array(leaf), varies, problems[0])
    shared = eqx.filter(problems[0], varies, inverse=True)
    stacked = jax.tree.map(
        lambda *all: jnp.asarray(np.stack(all)), *(eqx.filter(one, varies) for one in problems)
    )
    # No control is another policy with no user in reach, which spares compiling it.
    active = next((policy for policy in policies.values() if not is_idle(policy)), None)
    return {
        name: _mapped(
            shared,
            stacked,
            active if is_idle(policy) and active is not None else policy,
            jnp.asarray(not is_idle(policy)),
            key,
            paths,
            resolution,
        )
        for name, policy in policies.items()
    }


@eqx.filter_jit
def _mapped(
    shared: PyTree,
    stacked: PyTree,
    policy: Policy,
    in_reach: Array,
    key: PRNGKeyArray,
    paths: int,
    resolution: Resolution,
) -> Float[Array, " problems"]:
    def cost(own: PyTree) -> Float[Array, ""]:
        problem = eqx.combine(own, shared)
        mask = jnp.ones(problem.users, bool) if problem.controlled is None else problem.controlled
        problem = eqx.tree_at(
            lambda old: old.controlled, problem, mask & in_reach, is_leaf=lambda leaf: leaf is None
        )
        return run_paths(problem, policy, key, paths, resolution).cost.mean()

    return jax.lax.map(cost, stacked)
