"""Run the rollout over many paths: in batches, over devices, with the right gradient."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from jsdectrl.model.checks import as_floats
from jsdectrl.model.network import Network
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.sparse import MOST_GATHERED
from jsdectrl.simulation.resolution import Resolution
from jsdectrl.simulation.result import Simulation, with_rare_events, with_score, with_step_error
from jsdectrl.simulation.rollout import rollout

# Users × paths in one batch. On a CPU, wider batches fall out of the cache.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**18, 2**24
_LEAST_BATCH = 8
# XLA's CPU loops take this many paths at once, and any left over at under half the speed.
_LANES = 32
_MOST_USERS_IN_FULL_LANES = 2**17


def run_paths(
    problem: Problem,
    policy: Policy,
    key: PRNGKeyArray,
    paths: int,
    resolution: Resolution,
    recorded: Int[Array, " recorded"] | None = None,
    mesh: Mesh | None = None,
    first: int = 0,
) -> Simulation:
    """The pure core of `simulate`, for the paths that are numbered from `first` on.

    Under `vmap` over policies, the noise is drawn once for all.
    """
    widest = widest_batch(problem, jax.default_backend(), _mapped_size((problem, policy, key)))
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(problem.model)):
        problem = eqx.tree_at(lambda given: given.model, problem, problem.model.guarded())
    error, expected = map(as_floats, (resolution.error, resolution.expected))
    resolution = resolution._replace(error=error, expected=expected)
    return _run_batches(
        problem, policy, key, paths, resolution, recorded, mesh, widest, np.int32(first)
    )


def widest_batch(problem: Problem, platform: str, mapped: int = 1) -> int:
    """The most paths at once, under a `vmap` of this size."""
    users = problem.users
    if platform == "cpu":
        least = _LANES if users <= _MOST_USERS_IN_FULL_LANES else _LEAST_BATCH
        return max(_CPU_ENTRIES // mapped // users // _LANES * _LANES, least)
    parts = jax.tree.leaves(problem.model, lambda part: isinstance(part, Network))
    edges = max((part.edges for part in parts if isinstance(part, Network)), default=0)
    widest = min(_ACCELERATOR_ENTRIES // users, MOST_GATHERED // max(edges, 1)) // mapped
    return widest // _LANES * _LANES or max(widest, 1)


def _mapped_size(tree: object) -> int:
    """The size of the caller's `vmap` over these arrays. It is a hint, and changes only the speed.

    It sees through `grad` and `jvp`. A `jit` is traced before any `vmap` around it, and hides that.
    """

    def size(leaf: Any) -> int:
        if not isinstance(leaf, Tracer):
            return 1
        if (inner := getattr(leaf, "primal", None)) is not None:
            return size(inner)
        axis, whole = getattr(leaf, "batch_dim", None), getattr(leaf, "val", None)
        return 1 if axis is None or whole is None else whole.shape[axis] * size(whole)

    return max(map(size, jax.tree.leaves(tree)))


@eqx.filter_jit
def _run_batches(
    problem: Problem,
    policy: Policy,
    key: PRNGKeyArray,
    paths: int,
    resolution: Resolution,
    recorded: Int[Array, " recorded"] | None,
    mesh: Mesh | None,
    widest: int,
    first: Int[ArrayLike, ""],
) -> Simulation:
    devices = 1 if mesh is None else mesh.size
    batches = math.ceil(paths / devices / widest)
    width = math.ceil(paths / devices / batches)
    if width > _LANES // 2:
        width += -width % _LANES
    arrays, static = eqx.partition((problem, policy, key, recorded, resolution), eqx.is_array)

    def on_one_device(arrays: PyTree, numbers: Int[Array, "batches width"]) -> PyTree:
        problem, policy, key, recorded, resolution = eqx.combine(arrays, static)

        def batch(numbers: Int[Array, " width"]) -> PyTree:
            noise, (rows, euler, *_) = Noise.from_key(key, numbers), resolution
            found = rollout(problem, policy, noise, resolution.grid, rows, euler, recorded)
            return jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), found)

        if batches == 1:
            return batch(numbers[0])
        found = jax.lax.map(jax.checkpoint(batch, prevent_cse=False), numbers)
        return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), found)

    numbers = jnp.arange(devices * batches * width).reshape(-1, width) + first
    if mesh is None:
        found = on_one_device(arrays, numbers)
    else:
        whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
        found = jax.shard_map(
            on_one_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )(arrays, numbers)
        found = jax.lax.with_sharding_constraint(found, NamedSharding(mesh, whole))
    records, terminal = jax.tree.map(lambda values: values[:paths], found)

    scores = records.score
    states, controls, intensities = (
        None if values is None else with_score(values, scores[..., None])
        for values in (records.states, records.controls, records.intensities)
    )
    result = Simulation(
        jnp.arange(resolution.steps + 1) / resolution.steps * problem.horizon,
        records.duration[0],
        with_score(records.state_cost, scores),
        with_score(records.control_cost, scores),
        with_score(terminal, scores[:, -1]),
        records.floored.mean(axis=1) / problem.users,
        states,
        controls,
        intensities,
        pathwise_cost=(records.state_cost + records.control_cost).sum(axis=1) + terminal,
        score=scores[:, -1],
    )
    result = with_step_error(result, resolution.error, resolution.given)
    return with_rare_events(result, *resolution.expected)
