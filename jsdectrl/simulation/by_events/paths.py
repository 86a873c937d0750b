"""Paths post by post, in O(posts × followers).

By Dynkin's formula a path costs what it would without posts, plus the change that each post makes
in its followers' costs to go. So an opinion is needed only when a post touches its user, and the
diffusion only where a post shows it. An intensity's cost is linear, and needs no state at all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jsdectrl.model.problem import Problem
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.relaxation import phi
from jsdectrl.numerics.sparse import IN_BOUNDS, taken
from jsdectrl.simulation.branching import Cascade, draw_cascade
from jsdectrl.simulation.by_events.tables import Tables, interval_ends
from jsdectrl.simulation.step import Record, Recorded

Costs = Float[Array, "intervals 3"]
Trajectory = Float[Array, "times recorded"]

_MOST_PACKED_BITS = 16
# A recorded spike lasts this share of the horizon or more, as it would on the grid.
_SHORTEST_SPIKE = 0.01


class Room(NamedTuple):
    """The sizes for which paths are compiled.

    Attributes:
        posts: The most on one path.
        passes: The same for passes, in each of which a post reaches some of its followers.
        followers: The most in one pass.
    """

    posts: int
    passes: int
    followers: int


class Path(NamedTuple):
    """What one path gives."""

    records: Record
    terminal_cost: Float[Array, ""]
    score: Float[Array, ""]
    crowding: Float[Array, ""]
    """The share of its `Room` that it needs at least. Over 1, its costs are NaN."""


class _Pass(NamedTuple):
    """A post as it reaches some of its followers; or, with a leading axis, all in order of time."""

    interval: Int[Array, " *passes"]
    age: Float[Array, " *passes"]
    """The time since the start of the interval."""
    author: Int[Array, " *passes"]
    edge: Int[Array, " *passes"]
    """The first that it takes, in order of source."""
    left: Int[Array, " *passes"]
    """The post's edges from there on, or −1 for a pass that is not used."""
    first: Bool[Array, " *passes"]


def simulate_path(
    problem: Problem, tables: Tables, noise: Noise, room: Room, recorded: Recorded, scored: bool
) -> Path:
    """The one path that `noise` names."""
    steps, opinion = len(tables.costs), problem.model.describe().opinion
    cascade = draw_cascade(tables.offspring, noise.fork(0), steps + room.posts)
    crowding = (cascade.needed - steps) / room.posts
    intensities = None if recorded is None else _intensities(problem, tables, cascade)[:, recorded]
    if opinion is None:
        added, states = _activity_costs(problem, cascade, steps), intensities
    else:
        passes, needed = _passes(problem, cascade, steps, room)
        added, states = _opinion_costs(problem, tables, passes, room, noise.fork(1), recorded)
        crowding = jnp.maximum(crowding, needed / room.passes)
    costs = (tables.costs + added) * jnp.where((crowding <= 1) & tables.valid, 1, jnp.nan)
    lengths = problem.horizon * jnp.asarray(np.diff(interval_ends(steps)), float)
    durations, state, control = map(_around_times, (lengths, costs[:, 0], costs[:, 1]))
    controls = None
    if states is not None:
        held = (_around_times(part[:, recorded], "edge") for part in (tables.gains, tables.offsets))
        controls = -(next(held) * states + next(held))
    records = Record(durations, state, control, 0 * durations, states, controls, intensities)
    score = cascade.log_density(tables.offspring) if scored else jnp.zeros(())
    return Path(records, costs[:, 2].sum(), score - jax.lax.stop_gradient(score), crowding)


def _around_times(values: Array, beyond: Any = "constant") -> Array:
    """For each end of an interval, the mean of the two that meet there."""
    padded = jnp.pad(values, [(1, 1)] + [(0, 0)] * (values.ndim - 1), beyond)
    return (padded[1:] + padded[:-1]) / 2


def _placed(shares: Array, steps: int, horizon: Array) -> tuple[Array, Array]:
    """Each time's interval, and its age in it."""
    # The inverse of `interval_ends`. Where rounding picks a neighbour, the age makes up for it.
    angles = jnp.arctan2(jnp.sqrt(shares), jnp.sqrt(1 - shares))
    intervals = jnp.clip((angles * (2 * steps / np.pi)).astype(jnp.int32), 0, steps - 1)
    return intervals, horizon * (
        shares - taken(jnp.asarray(interval_ends(steps), float), intervals)
    )


def _booked(costs: Costs, exponents: Float[Array, " intervals+1"]) -> Costs:
    """Spread what each interval's posts will cost over the time in which their effect fades."""
    exponents, steps = jax.lax.stop_gradient(exponents), len(costs)
    lengths, z = jnp.asarray(np.diff(interval_ends(steps)), float), jnp.diff(exponents)
    gaps = jnp.clip(exponents[:-1, None] - exponents[1:], -50, 50)
    later = jnp.tril(jnp.exp(-gaps) * jnp.outer(lengths * phi(z, 1), phi(z, 1)), -1)
    shares = later + jnp.diag(lengths * phi(z, 2))
    return jnp.matmul(shares / shares.sum(axis=0), costs, precision="highest")


def _activity_costs(problem: Problem, cascade: Cascade, steps: int) -> Costs:
    objective, horizon, total = problem.objective, problem.horizon, jnp.zeros((steps, 3))
    slope = jax.grad(lambda x: objective.state_cost(0.0, x).sum())(problem.initial_state)
    intervals, left = _placed(cascade.times, steps, horizon)[0], horizon * (1 - cascade.times)
    for scale in problem.model.describe().activity.kernel.scales:  # pyright: ignore
        worth = jnp.where(cascade.born, scale.transposed(slope)[cascade.authors], 0)
        running = objective.running * left * phi(scale.decay * left, 1)
        parts = running, 0 * left, objective.terminal * jnp.exp(-scale.decay * left)
        costs = jax.ops.segment_sum(worth[:, None] * jnp.stack(parts, axis=1), intervals, steps)
        total += _booked(costs, scale.decay * horizon * jnp.asarray(interval_ends(steps), float))
    return total


def _passes(problem: Problem, cascade: Cascade, steps: int, room: Room) -> tuple[_Pass, Array]:
    """The passes, and how many there should be."""
    network: Any = problem.model.describe().network
    pattern, order = network.pattern, _in_order(jnp.where(cascade.born, cascade.times, 1))
    born, times = taken(cascade.born, order), taken(cascade.times, order)
    authors = jnp.where(born, taken(cascade.authors, order), 0)
    starts, stops = (taken(pattern.column_starts, authors + side) for side in (0, 1))
    counts = born * jnp.maximum(-(-(stops - starts) // room.followers), 1)
    ends, number = jnp.cumsum(counts), jnp.arange(room.passes)
    post = jnp.cumsum(jnp.zeros(room.passes, jnp.int32).at[ends].add(1, mode="drop"))
    post, live = jnp.minimum(post, len(order) - 1), number < ends[-1]
    turn = number - taken(ends - counts, post)
    edge = taken(starts, post) + turn * room.followers
    left = jnp.where(live, taken(stops, post) - edge, -1)
    placed = _placed(taken(times, post), steps, problem.horizon)
    return _Pass(*placed, taken(authors, post), edge, left, live & (turn == 0)), ends[-1]


def _in_order(shares: Float[Array, " slots"]) -> Int[Array, " slots"]:
    """`argsort`. XLA sorts whole numbers alone four times as fast, so a few are packed in those."""
    if (bits := (len(shares) - 1).bit_length()) > _MOST_PACKED_BITS:
        return jnp.argsort(shares)
    ranks = (shares * (2 ** (32 - bits) - 1)).astype(jnp.uint32)
    keys = jax.lax.sort(ranks << bits | jnp.arange(len(shares), dtype=jnp.uint32), is_stable=False)
    return (keys & (2**bits - 1)).astype(jnp.int32)


def _opinion_costs(
    problem: Problem, tables: Tables, passes: _Pass, room: Room, noise: Noise, recorded: Recorded
) -> tuple[Costs, Trajectory | None]:
    opinion: Any = problem.model.describe().opinion
    course, users, lookups, edges = tables.course, problem.users, tables.lookups, tables.edges
    assert lookups is not None and edges is not None
    # A pass reads and writes its author, the variance that the author has shown, and followers.
    entry = np.arange(2 + room.followers)
    is_author, is_variance, own = entry == 0, entry == 1, passes.interval * users + passes.author

    start, velocity, variance, rate = (
        taken(table.ravel(), own)
        for table in (course.states, course.velocities, course.variances, course.rates)
    )
    z, diffusion = rate * passes.age, jnp.broadcast_to(opinion.noise**2, users)[passes.author]
    means = start + velocity * passes.age * phi(z, 1)
    variances = variance * jnp.exp(-2 * z) + diffusion * passes.age * phi(2 * z, 1)
    normals = passes.first * noise.normal(room.passes)[:, 0]
    # A post moves its own author in its last pass, so that all its passes show one opinion.
    is_last = (passes.left >= 0) & (passes.left <= room.followers)
    own_weights = is_last * taken(edges.diagonal, passes.author)

    def touch(state: tuple[Array, Array], row: tuple) -> tuple[tuple, tuple]:
        """The state is each deviation from the course at its last touch, and its exponent then."""
        now, mean, variance, normal, own_weight = row
        edge = jnp.clip(now.edge + entry - 2, 0, len(edges.weights) - 1)
        follower = taken(edges.followers, edge)
        used = jnp.where(
            entry < 2, now.left >= 0, (entry - 2 < now.left) & (follower != now.author)
        )
        user = jnp.where(used & (entry >= 2), follower, now.author)
        weights = jnp.where(entry < 2, is_author * own_weight, used * taken(edges.weights, edge))
        # An entry that is not used has a place of its own.
        place = jnp.where(used, user + users * is_variance, 2 * users + entry)
        found = taken(lookups, now.interval * users + user)
        exponent = (1 + is_variance) * (found[:, 0] + found[:, 1] * now.age)
        values, last = (part.at[place].get(unique_indices=True, **IN_BOUNDS) for part in state)
        kept = jnp.exp(jnp.minimum(last - exponent, 1))
        before = values * kept
        unseen = now.first * (variance - before[1])
        news = jnp.where(is_author, _root(unseen) * normal, is_variance * unseen)
        jumps = weights * (mean + before[0] + news[0] if opinion.content == "opinion" else 1)
        halfway = (before + news + jumps / 2)[:, None]
        costs = jnp.sum(jumps[:, None] * (found[:, 2:5] + found[:, 5:] * halfway), axis=0)
        # The regression of the cost on the diffusion that a post shows.
        loading = 2 * found[0, 2:5].sum() * _root(unseen) / (1 + _root(kept[1]))
        # The exponent is made to depend on what was read, or XLA would copy the whole state.
        new = before + news + jumps, jnp.where(jnp.isnan(last), last, exponent)
        state = tuple(
            part.at[place].set(value, unique_indices=True, **IN_BOUNDS)
            for part, value in zip(state, new, strict=True)
        )
        changes = None if recorded is None else (user, jumps + news, exponent)
        return state, (jnp.append(costs, loading), changes)

    none, rows = jnp.zeros(2 * users + len(entry)), (passes, means, variances, normals, own_weights)
    added, changes = jax.lax.scan(touch, (none, none), rows)[1]
    costs = jax.ops.segment_sum(added[:, :3], passes.interval, len(tables.costs))
    # What the rest of the diffusion adds is taken as normal.
    scatter, loadings = jnp.asarray(tables.scatter), added[:, 3]
    rest = _root(scatter.sum() - jnp.sum(loadings**2)) * noise.fork(0).normal(1)[0, 0]
    chance = (jnp.sum(loadings * normals) + rest) / jnp.where(scatter.sum() > 0, scatter.sum(), 1)
    costs = _booked(costs + scatter * chance, tables.mean_exponents)
    if recorded is None:
        return costs, None
    return costs, _opinions(tables, passes.interval[:, None], changes, noise.fork(1), recorded)


def _root(variance: Array) -> Array:
    """The square root, which is 0 and has a derivative of 0 where rounding leaves nothing."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def _opinions(
    tables: Tables, intervals: Array, changes: Any, noise: Noise, recorded: Array
) -> Trajectory:
    """The course, what the posts have changed, and the diffusion that they have not shown."""
    course, (touched, amounts, exponents), (steps, users) = (
        tables.course,
        changes,
        tables.gains.shape,
    )
    is_variance = 1 * (np.arange(amounts.shape[1]) == 1)
    faded = (1 + is_variance) * course.exponents[intervals + 1, touched] - exponents
    added = jnp.zeros((steps, 2, users)).at[intervals, is_variance, touched]
    moved, shown = added.add(amounts * jnp.exp(-faded))[..., recorded].swapaxes(0, 1)
    kept = jnp.exp(-jnp.diff(course.exponents[:, recorded], axis=0))
    variances = course.variances[:, recorded]
    normals = jax.vmap(lambda k: noise.fork(k).normal(recorded)[:, 0])(jnp.arange(steps))
    fresh = _root(variances[1:] - kept**2 * variances[:-1]) * normals
    rows = jnp.stack([kept, kept**2, kept], axis=1), jnp.stack([moved, shown, fresh], axis=1)
    moved, shown, diffused = _recurrence(*rows).swapaxes(0, 1)
    unseen = _root(1 - shown / jnp.where(variances > 0, variances, 1))
    return course.states[:, recorded] + moved + unseen * diffused


def _intensities(problem: Problem, tables: Tables, cascade: Cascade) -> Float[Array, "times users"]:
    parts: Any = problem.model.describe()
    activity, horizon, (steps, users) = parts.activity, problem.horizon, tables.gains.shape
    times = horizon * jnp.asarray(interval_ends(steps), float)
    intervals, ages = _placed(cascade.times, steps, horizon)
    found = jax.vmap(lambda t: jnp.broadcast_to(activity.base_rate(t), users))(times)
    initial, left = activity.initial_excitation(0.0), jnp.diff(times)[intervals] - ages
    if parts.opinion is None:
        initial, found = initial.at[0].set(0), found + tables.course.states
    for scale, first in zip(activity.kernel.scales, initial, strict=True):
        decay = jnp.minimum(scale.decay, 1 / (_SHORTEST_SPIKE * horizon))
        heights = cascade.born * decay / scale.decay * jnp.exp(-decay * left)
        posts = jnp.zeros((steps, users)).at[intervals, cascade.authors].add(heights, mode="drop")
        traces = _recurrence(jnp.exp(-decay * jnp.diff(times)), posts)
        found += (scale @ traces.T).T + jnp.outer(jnp.exp(-scale.decay * times), first)
    return found


def _recurrence(kept: Array, added: Array) -> Array:
    """`y' = kept y + added` across each interval, from 0 at the first time."""
    zero = jnp.zeros_like(added[0])
    rows = jax.lax.scan(lambda y, row: (row[0] * y + row[1],) * 2, zero, (kept, added))[1]
    return jnp.concatenate([zero[None], rows])
