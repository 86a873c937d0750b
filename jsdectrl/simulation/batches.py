"""Run the rollout over many paths: in batches, over devices, with the right gradient."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from jsdectrl.model.checks import as_floats
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.noise import Noise
from jsdectrl.simulation.resolution import Resolution
from jsdectrl.simulation.result import Simulation, with_rare_events, with_score, with_step_error
from jsdectrl.simulation.rollout import rollout

# Users × paths in one batch. On a CPU, wider batches fall out of the cache.
_BATCH_ENTRIES = {"cpu": 2**18}
_ACCELERATOR_BATCH_ENTRIES = 2**24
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
    entries = _BATCH_ENTRIES.get(jax.default_backend(), _ACCELERATOR_BATCH_ENTRIES)
    entries //= max(map(_mapped_size, jax.tree.leaves((problem, policy, key))))
    least = _LANES if problem.users <= _MOST_USERS_IN_FULL_LANES else _LEAST_BATCH
    widest = max(entries // problem.users // _LANES * _LANES, least)
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(problem.model)):
        problem = eqx.tree_at(lambda given: given.model, problem, problem.model.guarded())
    error, expected = map(as_floats, (resolution.error, resolution.expected))
    resolution = resolution._replace(error=error, expected=expected)
    return _run_batches(
        problem, policy, key, paths, resolution, recorded, mesh, widest, np.int32(first)
    )


def _mapped_size(leaf: object) -> int:
    """The size of the caller's `vmap` over this array. It is a hint, and changes only the speed."""
    axis, whole = getattr(leaf, "batch_dim", None), getattr(leaf, "val", None)
    return 1 if axis is None or whole is None else whole.shape[axis] * _mapped_size(whole)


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

    numbers = first + jnp.arange(devices * batches * width).reshape(-1, width)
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
