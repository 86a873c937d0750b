"""Solve and simulate many problems of one shape with one compiled program, on every device.

A device takes its problems in turn. Each then runs the same instructions whatever its neighbours
are, so no result depends on the size of a batch or on the number of devices.
"""

import math
from collections.abc import Callable, Container, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jsdectrl.control.hjb.method import Method
from jsdectrl.control.solution import Solution
from jsdectrl.control.solve import plan
from jsdectrl.errors import InputError
from jsdectrl.experiments.comparison import evaluation_key
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time
from jsdectrl.simulation.batches import run_paths
from jsdectrl.simulation.grid import Resolution
from jsdectrl.simulation.resolution import refined
from jsdectrl.simulation.result import Simulation

# A batch is what a kill loses, so it stays short: in cases, and in users × steps × paths.
_MOST_CASES_A_DEVICE = 16
_MOST_WORK_A_DEVICE = 2**29


class Shape(NamedTuple):
    """The static part of a case's solve and rollout."""

    method: Method
    resolution: Resolution
    paths: int


class Outcome(NamedTuple):
    """What a case gave."""

    solution: Solution
    """Without its policy."""
    simulations: dict[str, Simulation]


class _Scaled(Policy):
    """A factor of 1 or 0 makes the policy and no control one batch, which draws its noise once."""

    policy: Policy
    factor: Float[Array, ""]

    def __call__(self, t: Time, x: Vector) -> Vector:
        return self.factor * self.policy(t, x)


def run_batches(
    numbers: Sequence[int],
    finished: Container[int],
    build: Callable[[int], tuple[Problem, int]],
    shape: Shape,
    mesh: Mesh,
    memory: float,
) -> Iterator[dict[int, Outcome]]:
    """The outcomes of the cases with these numbers, a batch at a time.

    Args:
        numbers: Cases of one `structure`.
        finished: Those to leave out. They still count for the size of a batch, so that a sweep that
            goes on finds its program in the compilation cache.
        build: Gives a case's problem and seed. A process builds those of its own devices.
        shape: What all of them are solved and simulated with.
        mesh: The devices, along one axis.
        memory: The bytes that a batch may take on each device.
    """
    first = build(numbers[0])[0]
    arrays, rest = eqx.partition(first, eqx.is_array)
    filler, tree = jax.tree.flatten((arrays, np.uint32(0)))
    others, other_tree = jax.tree.flatten(rest)
    static = tree, tuple(others), other_tree
    split = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    work = first.users * shape.resolution.steps * shape.paths
    most = min(_MOST_CASES_A_DEVICE, max(_MOST_WORK_A_DEVICE // work, 1))

    def compiled_for(width: int) -> jax.stages.Compiled:
        blank = partial(jax.ShapeDtypeStruct, sharding=split)
        stacks = [blank((mesh.size, width, *leaf.shape), leaf.dtype) for leaf in filler]
        return _run.lower(stacks, blank((mesh.size,), np.int32), static, shape, mesh).compile()

    program, width = _largest_batch(
        compiled_for, min(most, math.ceil(len(numbers) / mesh.size)), memory
    )

    def leaves_of(number: int) -> list[Any]:
        problem, seed = build(number)
        return jax.tree.leaves((eqx.filter(problem, eqx.is_array), np.uint32(seed)))

    def run(shares: list[Sequence[int]]) -> dict[int, Outcome]:
        @cache
        def stacked(device: int) -> list[np.ndarray]:
            cases = [*map(leaves_of, shares[device]), *[filler] * (width - len(shares[device]))]
            counts = np.array([len(shares[device])], np.int32)
            return [*(np.stack(leaves)[None] for leaves in zip(*cases, strict=True)), counts]

        def spread(place: int, like: tuple[int, ...]) -> Array:
            def shard(index: Any) -> np.ndarray:
                return stacked(index[0].start or 0)[place]

            return jax.make_array_from_callback((mesh.size, *like), split, shard)

        stacks = [spread(place, (width, *leaf.shape)) for place, leaf in enumerate(filler)]
        found = jax.tree.map(np.asarray, program(stacks, spread(-1, ())))
        return {
            number: _outcome(found, (device, turn), shape)
            for device, share in enumerate(shares)
            for turn, number in enumerate(share)
        }

    left = [number for number in numbers if number not in finished]
    for start in range(0, len(left), width * mesh.size):
        batch = left[start : start + width * mesh.size]
        yield run([batch[device :: mesh.size] for device in range(mesh.size)])


def _largest_batch(
    compiled_for: Callable[[int], jax.stages.Compiled], width: int, memory: float
) -> tuple[jax.stages.Compiled, int]:
    """The program for as many cases a device as fit, up to `width`, by the compiler's own count."""
    program = compiled_for(width)
    needs: Any = program.memory_analysis()
    # The cases are held twice, on the host and on the device.
    each = (2 * needs.argument_size_in_bytes + needs.output_size_in_bytes) / width
    fits = int((memory - needs.temp_size_in_bytes) // each)
    if fits >= width:
        return program, width
    if width > 1:
        return _largest_batch(compiled_for, max(fits, 1), memory)
    raise InputError(
        f"One case takes {(needs.temp_size_in_bytes + each) / 1e9:.3g} GB, and the memory budget "
        f"is {memory / 1e9:.3g} GB. Raise it with --memory, or take fewer users."
    )


def _outcome(found: PyTree, place: tuple[int, int], shape: Shape) -> Outcome:
    value, status, both = jax.tree.map(lambda stack: stack[place], found)
    simulations = {
        name: jax.tree.map(lambda pair, side=side: pair[side], both)
        for side, name in enumerate(("hjb", "idle"))
    }
    return Outcome(Solution(value, None, status, shape.method.name), simulations)  # pyright: ignore


@partial(jax.jit, static_argnums=(2, 3, 4))
def _run(
    stacks: list[Array], counts: Int[Array, " devices"], static: Any, shape: Shape, mesh: Mesh
) -> PyTree:
    tree, others, other_tree = static

    @jax.jit
    def one_case(leaves: list[Array]) -> PyTree:
        arrays, seed = jax.tree.unflatten(tree, leaves)
        return _solve_and_simulate(eqx.combine(arrays, other_tree.unflatten(others)), seed, shape)

    def on_one_device(stacks: list[Array], count: Int[Array, "1"]) -> PyTree:
        def take_turn(turn: Array, found: PyTree) -> PyTree:
            new = one_case([stack[0, turn] for stack in stacks])
            return jax.tree.map(lambda into, value: into.at[0, turn].set(value), found, new)

        like = one_case.eval_shape([stack[0, 0] for stack in stacks])
        empty = jax.tree.map(lambda x: jnp.zeros(stacks[0].shape[:2] + x.shape, x.dtype), like)
        return jax.lax.fori_loop(0, count[0], take_turn, empty)

    split = PartitionSpec(mesh.axis_names)
    found = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )(stacks, counts)
    return jax.lax.with_sharding_constraint(found, NamedSharding(mesh, PartitionSpec()))


def _solve_and_simulate(problem: Problem, seed: UInt32[Array, ""], shape: Shape) -> PyTree:
    value, policy, status = plan(problem, shape.method, jnp.zeros(()))
    key = evaluation_key(jax.random.key(seed))

    def under(factor: Float[Array, ""]) -> Simulation:
        scaled = _Scaled(policy, factor)
        resolution = refined(problem, scaled, shape.resolution)
        return run_paths(problem, scaled, key, shape.paths, resolution)

    return value, status, jax.vmap(under)(jnp.array([1.0, 0.0]))
