"""Run the rollout over many paths: in batches, over cores and over devices.

Called directly on a CPU, one program serves every grid, the paths and the mean field, and each core
runs it on its own batches. Elsewhere all batches are one program, which can be differentiated.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jsdectrl.model.checks import as_floats
from jsdectrl.model.network import Network
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.compiling import XlaOptions, compiled, is_transformed, platform
from jsdectrl.numerics.host import is_traced, namespace
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.sparse import MOST_GATHERED
from jsdectrl.numerics.threads import in_threads
from jsdectrl.simulation.grid import Grid, Resolution
from jsdectrl.simulation.result import Simulation, as_simulation
from jsdectrl.simulation.rollout import Rollout, Scheme, rollout
from jsdectrl.simulation.step import Recorded
from jsdectrl.simulation.step_error import MEAN_FIELD_PATHS

# Users × paths in one batch. On a CPU, wider batches fall out of the cache: of one core, or of all.
_CORE_ENTRIES, _CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**16, 2**18, 2**24
_LEAST_BATCH, _USUAL_BATCH, _MOST_CALLS = 8, 128, 32
# XLA's CPU loops take this many paths at once, and any left over at under half the speed.
_LANES = 32
_MOST_USERS_IN_FULL_LANES = 2**17

Batch = Callable[[Grid, int | None], Rollout]
"""The rollout on a grid of the paths from some number on, or with None of the mean field."""


def run_paths(
    problem: Problem,
    policy: Policy,
    key: PRNGKeyArray,
    paths: int,
    resolution: Resolution,
    recorded: Recorded = None,
    mesh: Mesh | None = None,
) -> Simulation:
    """The core of `simulate`, which checks nothing. Under `vmap`, the noise is drawn once.

    Called directly on a CPU, it gives NumPy's arrays.
    """
    if not mesh and (batch := direct_batch(problem, policy, key, paths, resolution, recorded)):
        firsts = range(0, paths, _direct_width(problem, paths, recorded))
        parts = in_threads(partial(batch, resolution.grid), firsts)
        whole = jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1), *parts)
        with np.errstate(all="ignore"):
            return _result(problem, whole, paths, jax.device_get(resolution))
    widest = widest_batch(problem, platform(), _mapped_size((problem, policy, key)))
    if is_traced(problem.model):
        problem = eqx.tree_at(lambda given: given.model, problem, problem.model.guarded())
    error, expected = map(as_floats, (resolution.error, resolution.expected))
    refinement = 0 if resolution.even else resolution.refinement
    resolution = resolution._replace(refinement=refinement, error=error, expected=expected)
    return _in_one_program(problem, policy, key, paths, resolution, recorded, mesh, widest)


def direct_batch(
    problem: Problem,
    policy: Policy,
    key: PRNGKeyArray,
    paths: int,
    resolution: Resolution,
    recorded: Recorded = None,
) -> Batch | None:
    """The one program of a direct call on a CPU, whose results are NumPy's. Else None."""
    if is_transformed() or platform() != "cpu":
        return None
    words, numbers = (
        np.asarray(jax.random.key_data(key)),
        np.arange(_direct_width(problem, paths, recorded)),
    )
    scheme = Scheme(resolution.steps, resolution.euler, resolution.bursts)

    def arguments(grid: Grid, first: int | None) -> tuple:
        grid = Grid(np.int32(grid.steps), np.bool_(grid.graded))  # pyright: ignore
        # The mean field's paths have one number, so that what a model draws at first is the same.
        noise = (0 * words, 0 * numbers) if first is None else (words, first + numbers)
        return problem, policy, noise, grid, scheme, recorded, np.bool_(first is None)

    program: Any = compiled(_one_batch, XlaOptions.ONE_CORE)
    # Compiled here, under all of the caller's settings, and only run by the threads.
    program = program.lower(*arguments(resolution.grid, 0)).compile()
    return lambda *which: jax.tree.map(np.asarray, program(*arguments(*which)))


def _one_batch(problem: Problem, policy: Policy, noise: tuple[Array, Array], *rest: Any) -> Rollout:
    return rollout(problem, policy, Noise.from_words(*noise), *rest)


def _direct_width(problem: Problem, paths: int, recorded: Recorded) -> int:
    """Few sizes, so that most numbers of paths share a program."""
    usual = max(
        2 ** math.ceil(math.log2(paths / _MOST_CALLS)), _USUAL_BATCH if recorded is None else _LANES
    )
    widest = min(_widest_on_cpu(problem.users, _CORE_ENTRIES), usual)
    return max(_even_width(paths, widest), MEAN_FIELD_PATHS)


def widest_batch(problem: Problem, platform: str, mapped: int = 1) -> int:
    """The most paths at once in one program, under a `vmap` of this size."""
    users = problem.users
    if platform == "cpu":
        return _widest_on_cpu(users, _CPU_ENTRIES // mapped)
    parts = jax.tree.leaves(problem.model, lambda part: isinstance(part, Network))
    edges = max((part.edges for part in parts if isinstance(part, Network)), default=0)
    widest = min(_ACCELERATOR_ENTRIES // users, MOST_GATHERED // max(edges, 1)) // mapped
    return widest // _LANES * _LANES or max(widest, 1)


def _widest_on_cpu(users: int, entries: int) -> int:
    least = _LANES if users <= _MOST_USERS_IN_FULL_LANES else _LEAST_BATCH
    return max(entries // users // _LANES * _LANES, least)


def _even_width(paths: float, widest: int) -> int:
    width = math.ceil(paths / math.ceil(paths / widest))
    return width + -width % _LANES if width > _LANES // 2 else width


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
def _in_one_program(
    problem: Problem,
    policy: Policy,
    key: PRNGKeyArray,
    paths: int,
    resolution: Resolution,
    recorded: Recorded,
    mesh: Mesh | None,
    widest: int,
) -> Simulation:
    scheme = Scheme(resolution.steps, resolution.euler, resolution.bursts)

    def batch(shared: tuple, numbers: Int[Array, " width"]) -> Rollout:
        problem, policy, key, recorded, resolution = shared
        noise = Noise.from_key(key, numbers)
        return rollout(problem, policy, noise, resolution.grid, scheme, recorded)

    whole = in_batches(batch, (problem, policy, key, recorded, resolution), paths, widest, mesh)
    return _result(problem, whole, paths, resolution)


def in_batches(
    batch: Callable[[Any, Int[Array, " width"]], PyTree],
    shared: PyTree,
    paths: int,
    widest: int,
    mesh: Mesh | None,
) -> PyTree:
    """`batch(shared, numbers)` for so many paths or a few more, joined along the last axis."""
    devices = 1 if mesh is None else mesh.size
    width = _even_width(paths / devices, widest)
    batches = math.ceil(paths / devices / width)
    arrays, static = eqx.partition(shared, eqx.is_array)

    def on_one_device(arrays: PyTree, numbers: Int[Array, "batches width"]) -> PyTree:
        def paths_first(numbers: Int[Array, " width"]) -> PyTree:
            found = batch(eqx.combine(arrays, static), numbers)
            return jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), found)

        if batches == 1:
            return paths_first(numbers[0])
        found = jax.lax.map(jax.checkpoint(paths_first, prevent_cse=False), numbers)
        return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), found)

    numbers = jnp.arange(devices * batches * width).reshape(-1, width)
    if mesh is None:
        found = on_one_device(arrays, numbers)
    else:

        def gathered(arrays: PyTree, numbers: Int[Array, "batches width"]) -> PyTree:
            own = jax.lax.axis_index(mesh.axis_names) * batches
            found = on_one_device(arrays, jax.lax.dynamic_slice_in_dim(numbers, own, batches))
            return jax.lax.all_gather(found, mesh.axis_names, tiled=True)

        specs: Any = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec(), "check_vma": False}
        found = jax.shard_map(gathered, mesh=mesh, **specs)(arrays, numbers)
    return jax.tree.map(lambda values: jnp.moveaxis(values, 0, -1), found)


def _result(problem: Problem, whole: Rollout, paths: int, resolution: Resolution) -> Simulation:
    xp = namespace(whole)
    records, terminal, scores = jax.tree.map(lambda x: xp.moveaxis(x, -1, 0)[:paths], whole)
    shares = xp.arange(resolution.steps + 1, dtype=terminal.dtype) / resolution.steps
    records = records._replace(floored=records.floored / problem.users)
    times, scores = shares * xp.asarray(problem.horizon), xp.cumsum(scores, axis=1)
    return as_simulation(times, records, terminal, scores, resolution)
