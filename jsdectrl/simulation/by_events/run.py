"""Check that the posts alone can give a problem's costs, choose the sizes, and run the paths."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jsdectrl.errors import InputError, SolveError, Status
from jsdectrl.model.checks import concrete
from jsdectrl.model.hawkes.branching import Cascades, even_bins, immigrants
from jsdectrl.model.objectives import Maximize, Track
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.compiling import XlaOptions, compiled, is_transformed, platform
from jsdectrl.numerics.host import is_traced, namespace
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.threads import in_threads
from jsdectrl.simulation.batches import in_batches
from jsdectrl.simulation.by_events.paths import EventPaths, Room, simulate_paths
from jsdectrl.simulation.by_events.tables import MOST_FOLLOWERS, Tables, interval_ends, tabulate
from jsdectrl.simulation.grid import Resolution
from jsdectrl.simulation.result import FEW_EVENTS, NEEDS_GRID, Simulation, as_simulation
from jsdectrl.simulation.step import Recorded

STEPS = 48
# The error that the intervals may leave, as a share of the cost, and how often they may be halved.
_TOLERANCE, _MOST_HALVINGS = 0.003, 3
MOST_POSTS = 2**24
"""On one path."""
# The room above the mean, in standard deviations; and the sizes in each doubling.
_DEVIATIONS, _SIZES_A_DOUBLING = 6, 8
# Where the rates are hidden: the posts of a user, the most of those in all, and the least room.
_HIDDEN_POSTS, _MOST_HIDDEN_POSTS, _LEAST_HIDDEN_POSTS = 32, 2**16, 2**11
_FOLLOWERS, _OVERHEAD_OF_A_PASS = (1, 2, 6, 14, 30, MOST_FOLLOWERS), 6
# Entries × paths in one batch.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES, _MOST_WIDTH = 2**18, 2**26, 16
_MOST_QUICK_ENTRIES = 2**14


class Sizes(NamedTuple):
    """What several simulations by events can share, and so compile once."""

    steps: int = STEPS
    given: bool = False
    """Whether the caller chose the steps, which are then not doubled."""
    room: Room | None = None
    max_posts: int | None = None


def obstacle(problem: Problem, policy: Policy) -> str | None:
    """What keeps the form of a problem or a policy from being simulated by events, if anything."""
    parts, objective = problem.model.describe(), problem.objective
    if parts.guided is not problem.model or parts.activity is None:
        return "an Opinion or a Hawkes, with no growth"
    if type(objective) not in ((Maximize,) if parts.opinion is None else (Track, Maximize)):
        return "Track or Maximize for opinions, and Maximize for activity"
    if parts.opinion is not None and parts.opinion.averaging is not None:
        return "opinions that only posts tie together, with no averaging"
    if any(map(callable, (*objective.varying, parts.opinion and parts.opinion.base))):
        return "a target and a base opinion that do not change with time"
    return None if policy.memoryless else "a policy that sees only the time and the state"


def by_events(
    problem: Problem,
    policy: Policy,
    key: PRNGKeyArray,
    paths: int,
    sizes: Sizes,
    recorded: Recorded = None,
    mesh: Mesh | None = None,
) -> Simulation:
    """The paths. Where a lack of room can be seen, they are run again with more.

    Called directly on a CPU, it gives NumPy's arrays.
    """
    if is_traced(problem.model):
        problem = eqx.tree_at(lambda given: given.model, problem, problem.model.guarded())
    tables, sizes = prepared(problem, policy, sizes)
    run = _on_cores if mesh is None and not is_transformed() and platform() == "cpu" else _at_once
    while True:
        result, crowding = run(problem, tables, key, paths, sizes, recorded, mesh)
        if (seen := concrete(crowding)) is None or seen <= 1 or sizes.max_posts:
            return result
        assert sizes.room is not None
        posts, passes, followers = sizes.room
        sizes = sizes._replace(
            room=_room(1.5 * float(seen) * posts, 1.5 * float(seen) * passes, followers)
        )


def prepared(problem: Problem, policy: Policy, sizes: Sizes) -> tuple[Tables, Sizes]:
    """The tables, on enough intervals, and the sizes with any that were left open.

    Raises:
        InputError: If the problem or the policy needs the grid.
    """
    if needed := obstacle(problem, policy):
        raise InputError(f'method="events" needs {needed}. Use method="grid".')
    steps = sizes.steps + sizes.steps % 2
    while True:
        small = problem.users * steps <= _MOST_QUICK_ENTRIES
        program = compiled(tabulate, XlaOptions.QUICK if small else XlaOptions.WHOLE_MACHINE)
        tables = program(problem, policy, steps)
        # Found while the tables are, unless it needs them.
        room = sizes.room or _room_for(problem, tables.immigrants, sizes.max_posts)
        valid, error = concrete(tables.valid), concrete(tables.error)
        if valid is not None and not valid:
            raise InputError(NEEDS_GRID)
        if sizes.given or error is None or error <= _TOLERANCE or steps >= STEPS << _MOST_HALVINGS:
            break
        steps *= 2
    return tables, sizes._replace(steps=steps, room=room)


def _room_for(problem: Problem, tabulated: Array, max_posts: int | None) -> Room:
    """From the mean and the variance of the posts, as far as `jit` and `vmap` do not hide them."""
    parts: Any = problem.model.describe()
    users, horizon = problem.users, problem.visible_horizon
    activity = jax.tree.map(concrete, parts.activity)
    visible = horizon and jax.tree.structure(activity) == jax.tree.structure(parts.activity)
    if visible and parts.opinion is not None and activity.base_rate.runs_on_host:
        first = immigrants(activity, even_bins(horizon, 1))[0]  # pyright: ignore
    else:
        first = concrete(tabulated)
    if visible and first is not None:
        cascades = Cascades(activity, even_bins(horizon, 1))  # pyright: ignore
        posts = cascades.posts(np.maximum(first[None], 0).astype(np.float64))
        posts, dispersion = posts[0], cascades.dispersion(posts)
    else:
        total = min(_HIDDEN_POSTS * users, max(2 * users, _MOST_HIDDEN_POSTS)) + _LEAST_HIDDEN_POSTS
        posts, dispersion = np.full(users, total / users), 1.0
    if max_posts:
        posts = (posts + 1e-30) / np.sum(posts + 1e-30) * max_posts
    starts = concrete(parts.network.pattern.column_starts)
    degrees = np.full(users, parts.network.edges / users) if starts is None else np.diff(starts)

    def passes(followers: int) -> Float[np.ndarray, " users"]:
        return np.maximum(np.ceil(degrees / followers), 1)

    def most(each: np.ndarray) -> float:
        largest = 2 * dispersion * np.max(each, where=posts > 0, initial=1)
        return posts @ each + _DEVIATIONS * (np.sqrt(dispersion * (posts @ each**2)) + largest)

    followers = min(_FOLLOWERS, key=lambda n: most(passes(n)) * (n + _OVERHEAD_OF_A_PASS))
    needed = 1 if parts.opinion is None else most(passes(followers))
    return _room(max_posts or most(np.ones(users)), needed, followers)


def _room(posts: float, passes: float, followers: int) -> Room:
    if not posts <= MOST_POSTS:
        raise SolveError(
            f'A path would hold over {MOST_POSTS:,} posts. Use method="grid", a shorter horizon or '
            "a higher price of control."
        )

    def rounded(size: float) -> int:
        return math.ceil(2 ** (math.ceil(math.log2(size) * _SIZES_A_DOUBLING) / _SIZES_A_DOUBLING))

    return Room(rounded(posts), rounded(passes), followers)


def _entries(problem: Problem, sizes: Sizes, recorded: Recorded) -> int:
    """Roughly, the memory and the work of one path."""
    room: Any = sizes.room
    return room.posts + room.passes + problem.users * (1 if recorded is None else sizes.steps) // 4


def _widest(entries: int, most: int) -> int:
    return 2 ** int(math.log2(max(most / entries, 1)))


def _batch(shared: tuple, numbers: Int[Array, " width"]) -> EventPaths:
    problem, tables, words, *options = shared
    return simulate_paths(problem, tables, Noise.from_words(words, numbers), *options)


def _on_cores(
    problem: Problem,
    tables: Tables,
    key: PRNGKeyArray,
    paths: int,
    sizes: Sizes,
    recorded: Recorded,
    _: object,
) -> tuple[Simulation, Array]:
    entries = _entries(problem, sizes, recorded)
    width = min(_widest(entries, _CPU_ENTRIES), _MOST_WIDTH, paths)
    shared = problem, tables, jax.random.key_data(key), sizes.room, recorded, False
    numbers = np.arange(paths + -paths % width).reshape(-1, width)
    program: Any = compiled(_batch, XlaOptions.ONE_CORE)
    program = program.lower(shared, numbers[0]).compile()
    parts = in_threads(lambda numbers: jax.device_get(program(shared, numbers)), numbers)
    whole = jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1), *parts)
    facts = jax.device_get((problem.horizon, tables.error, tables.valid, tables.immigrants))
    with np.errstate(all="ignore"):
        return _result(whole, paths, sizes, *facts)


@eqx.filter_jit
def _at_once(
    problem: Problem,
    tables: Tables,
    key: PRNGKeyArray,
    paths: int,
    sizes: Sizes,
    recorded: Recorded,
    mesh: Mesh | None,
) -> tuple[Simulation, Array]:
    entries = _CPU_ENTRIES if platform() == "cpu" else _ACCELERATOR_ENTRIES
    shared = problem, tables, jax.random.key_data(key), sizes.room, recorded, True
    whole = in_batches(
        _batch, shared, paths, _widest(_entries(problem, sizes, recorded), entries), mesh
    )
    facts = problem.horizon, tables.error, tables.valid, tables.immigrants
    return _result(whole, paths, sizes, *facts)


def _result(
    whole: EventPaths,
    paths: int,
    sizes: Sizes,
    horizon: Array,
    error: Array,
    valid: Array,
    first: Array,
) -> tuple[Simulation, Array]:
    xp = namespace(whole)
    records, terminal, score, crowding = jax.tree.map(
        lambda x: xp.moveaxis(x, -1, 0)[:paths], whole
    )
    times = horizon * xp.asarray(interval_ends(sizes.steps), terminal.dtype)
    # No mean field tells what the posts that were not drawn would cost.
    expected = xp.where(first.sum() * paths < FEW_EVENTS, np.inf, np.nan), first.sum()
    judged = Resolution(sizes.steps, given=sizes.given, error=error, expected=expected)  # pyright: ignore
    result = as_simulation(times, records, terminal, score[:, None] + xp.zeros_like(times), judged)
    status = xp.where(crowding.max() > 1, Status.TOO_MANY_POSTS, result.status)
    return replace(result, status=xp.where(valid, status, Status.NEEDS_GRID)), crowding.max()
