"""Paths post by post, in O(posts × followers).

By Dynkin's formula a path costs what it would without posts, plus the change that each post makes
in its followers' costs to go. So an opinion is needed only when a post touches its user, and the
diffusion only where a post shows it. An intensity's cost is linear, and needs no state at all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jsdectrl.model.problem import Problem
from jsdectrl.numerics.loops import scan_first
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.relaxation import phi
from jsdectrl.numerics.sparse import IN_BOUNDS, taken
from jsdectrl.simulation.branching import Cascade, draw_cascade
from jsdectrl.simulation.by_events.tables import Tables, interval_ends
from jsdectrl.simulation.step import Record, Recorded

Costs = Float[Array, "intervals 3"]
Trajectory = Float[Array, "times recorded"]

_MOST_PACKED_BITS = 16
_DISTINCT = {"unique_indices": True, **IN_BOUNDS}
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


class EventPaths(NamedTuple):
    """What one path gives, or several along the last axis."""

    records: Record
    terminal_cost: Float[Array, ""]
    score: Float[Array, ""]
    crowding: Float[Array, ""]
    """The share of its `Room` that it needs at least. Over 1, its costs are NaN."""


class _Passes(NamedTuple):
    """A path's posts in order of time, each as one pass or more over some of its followers.

    A pass's entries are its author, the variance that the author has shown, and those followers.
    """

    intervals: Int[Array, " passes"]
    ages: Float[Array, " passes"]
    """The time since the start of the interval."""
    first: Bool[Array, " passes"]
    """Whether it is its post's first."""
    authors: Int[Array, " passes"]
    edges: Int[Array, " passes"]
    """The first that it takes, in order of source."""
    left: Int[Array, " passes"]
    """The post's edges from there on, or −2 for a pass that is not used."""
    means: Float[Array, " passes"]
    variances: Float[Array, " passes"]
    """Those of the author's opinion, were there no post."""
    normals: Float[Array, " passes"]


class _Touched(NamedTuple):
    """What the passes find."""

    bent: Float[Array, "passes 3"]
    """The costs that come from the curvatures."""
    shown: Float[Array, " passes"]
    unseen: Float[Array, " passes"]
    """The variance of the author's opinion that no earlier post has shown."""
    kept: Float[Array, " passes"]
    """The share of a variance that is left since the author's last post."""
    changes: tuple[Int[Array, "passes entries"], Float[Array, "passes entries"]] | None
    """Each entry's user, and its change as it is at the end of the interval."""


def simulate_paths(
    problem: Problem, tables: Tables, noise: Noise, room: Room, recorded: Recorded, scored: bool
) -> EventPaths:
    """The paths that `noise` names, along the last axis. Only `scored` ones have a gradient."""
    steps, opinion = len(tables.costs), problem.model.describe().opinion

    def each(function: Callable[..., Any], *arguments: Any) -> Any:
        def one(streams: Any, *own: Any) -> Any:
            return function(noise._replace(streams=streams), *own)

        return jax.vmap(one, -1, -1)(tuple(part[None] for part in noise.streams), *arguments)

    def begin(noise: Noise) -> tuple[Cascade, _Passes | None, Array]:
        cascade = draw_cascade(tables.offspring, noise.fork(0), steps + room.posts)
        if opinion is None:
            return cascade, None, jnp.zeros((), int)
        return cascade, *_passes(problem, tables, cascade, room, noise.fork(1))

    def finish(
        noise: Noise, cascade: Cascade, passes: Any, needed: Array, touched: Any
    ) -> EventPaths:
        states = controls = intensities = None
        if opinion is None:
            added = _activity_costs(problem, cascade, steps)
        else:
            added = _opinion_costs(tables, passes, touched, noise.fork(2))
        if recorded is not None:
            states = intensities = _intensities(problem, tables, cascade)[:, recorded]
            if opinion is not None:
                states = _opinions(tables, passes, touched.changes, noise.fork(3), recorded)
            held = (_around_times(part[:, recorded], "edge") for part in tables[:2])  # pyright: ignore
            controls = -(next(held) * states + next(held))
        crowding = jnp.maximum((cascade.needed - steps) / room.posts, needed / room.passes)
        costs = (tables.costs + added) * jnp.where((crowding <= 1) & tables.valid, 1, jnp.nan)
        lengths = problem.horizon * jnp.asarray(np.diff(interval_ends(steps)), float)
        durations, state, control = map(_around_times, (lengths, costs[:, 0], costs[:, 1]))
        records = Record(durations, state, control, 0 * durations, states, controls, intensities)
        score = cascade.log_density(tables.offspring) if scored else jnp.zeros(())
        return EventPaths(
            records, costs[:, 2].sum(), score - jax.lax.stop_gradient(score), crowding
        )

    cascades, passes, needed = each(begin)
    count = None if scored else jnp.minimum(needed.max(), room.passes)
    touched = passes and _touch_in_turn(problem, tables, passes, room, count, recorded is not None)
    return each(finish, cascades, passes, needed, touched)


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
    objective, horizon = problem.objective, problem.horizon
    kernel: Any = problem.model.describe().activity.kernel  # pyright: ignore
    slope = jax.grad(lambda x: objective.state_cost(0.0, x).sum())(problem.initial_state)
    worth = jnp.stack([scale.transposed(slope) for scale in kernel.scales], axis=1)
    worth = jnp.where(cascade.born[:, None], worth[cascade.authors], 0)
    left, decays = horizon * (1 - cascade.times[:, None]), kernel.decays
    spent = -jnp.expm1(-decays * left)
    parts = objective.running * spent / decays, 0 * spent, objective.terminal * (1 - spent)
    intervals = _placed(cascade.times, steps, horizon)[0]
    costs = jax.ops.segment_sum(jnp.stack([worth * part for part in parts], 2), intervals, steps)
    exponents = jnp.outer(horizon * jnp.asarray(interval_ends(steps), float), decays)
    return jax.vmap(_booked, 1)(costs, exponents).sum(axis=0)


def _passes(
    problem: Problem, tables: Tables, cascade: Cascade, room: Room, noise: Noise
) -> tuple[_Passes, Int[Array, ""]]:
    """The passes, and how many there should be."""
    opinion: Any = problem.model.describe().opinion
    order = _in_order(jnp.where(cascade.born, cascade.times, 1))
    born, times = taken(cascade.born, order), taken(cascade.times, order)
    authors = jnp.where(born, taken(cascade.authors, order), 0)
    starts, stops = (taken(opinion.influence.pattern.column_starts, authors + k) for k in (0, 1))
    counts = born * jnp.maximum(-(-(stops - starts) // room.followers), 1)
    ends, number = jnp.cumsum(counts), jnp.arange(room.passes)
    post = jnp.cumsum(jnp.zeros(room.passes, jnp.int32).at[ends].add(1, mode="drop"))
    post, live = jnp.minimum(post, len(order) - 1), number < ends[-1]
    author, turn = taken(authors, post), number - taken(ends - counts, post)
    edge = taken(starts, post) + turn * room.followers
    left = jnp.where(live, taken(stops, post) - edge, -2)
    intervals, ages = _placed(taken(times, post), len(tables.costs), problem.horizon)
    rate, velocity, start, variance = (
        taken(table.ravel(), intervals * problem.users + author) for table in tables.course[:4]
    )
    z, diffusion = rate * ages, jnp.broadcast_to(opinion.noise**2, problem.users)[author]
    means = start + velocity * ages * phi(z, 1)
    variances = variance * jnp.exp(-2 * z) + diffusion * ages * phi(2 * z, 1)
    first = live & (turn == 0)
    normals = first * noise.normal(room.passes)[:, 0]
    return _Passes(intervals, ages, first, author, edge, left, means, variances, normals), ends[-1]


def _in_order(shares: Float[Array, " slots"]) -> Int[Array, " slots"]:
    """`argsort`. XLA sorts whole numbers alone four times as fast, so a few are packed in those."""
    if (bits := (len(shares) - 1).bit_length()) > _MOST_PACKED_BITS:
        return jnp.argsort(shares)
    ranks = (shares * (2 ** (32 - bits) - 1)).astype(jnp.uint32)
    keys = jax.lax.sort(ranks << bits | jnp.arange(len(shares), dtype=jnp.uint32), is_stable=False)
    return (keys & (2**bits - 1)).astype(jnp.int32)


def _touch_in_turn(
    problem: Problem,
    tables: Tables,
    passes: _Passes,
    room: Room,
    count: Array | None,
    recording: bool,
) -> _Touched:
    """Take the passes of all paths side by side. Each array has the paths as its last axis."""
    shows_opinion = problem.model.describe().opinion.content == "opinion"  # pyright: ignore
    entries, paths, users = 2 + room.followers, passes.ages.shape[1], problem.users
    entry, size = np.arange(entries)[:, None], 2 * users + entries
    is_author, is_variance = entry == 0, entry == 1
    edges: Any = tables.edges

    authors, left = passes.authors[:, None], passes.left[:, None]
    followers, weights = (taken(part, passes.edges[:, None] + entry) for part in edges[:2])
    used = (entry < 2 + left) & ((entry < 2) | (followers != authors))
    # A post moves its own author in its last pass, so that all its passes show one opinion.
    own = (left <= room.followers) * taken(edges.diagonal, authors)
    weights = used * jnp.where(entry < 2, is_author * own, weights)
    reached = jnp.where(used, jnp.where(entry < 2, authors, followers), -1)

    def touch(state: Array, row: tuple) -> tuple[Array, _Touched]:
        """The state is pairs: a deviation from the course at its last touch, and the exponent."""
        now, reached, weights = row
        cells = now.intervals * users + jnp.maximum(reached, 0)
        # An entry that is not used has a place of its own.
        places = jnp.where(reached < 0, 2 * users + entry, reached + users * is_variance)
        places, found = 2 * (places + size * np.arange(paths)), taken(tables.lookups, cells)  # pyright: ignore
        exponents = (1 + is_variance) * (found[..., 0] + found[..., 1] * now.ages)
        kept = jnp.exp(jnp.minimum(state.at[places + 1].get(**_DISTINCT) - exponents, 1))
        before = state.at[places].get(**_DISTINCT) * kept
        unseen = now.first * (now.variances - before[1])
        revealed = _root(unseen) * now.normals
        shown = now.means + before[0] + revealed if shows_opinion else jnp.ones(paths)
        news, jumps = is_author * revealed + is_variance * unseen, weights * shown
        bent = jnp.sum((jumps * (before + news + jumps / 2))[..., None] * found[..., 2:], axis=0).T
        changes = None
        if recording:
            ends = (1 + is_variance) * taken(tables.course.exponents.ravel(), cells + users)
            changes = reached, (jumps + news) * jnp.exp(exponents - ends)
        state = state.at[places].set(before + news + jumps, **_DISTINCT)
        state = state.at[places + 1].set(exponents, **_DISTINCT)
        return state, _Touched(bent, shown, unseen, kept[1], changes)

    return scan_first(touch, jnp.zeros(2 * size * paths), (passes, reached, weights), count)


def _opinion_costs(tables: Tables, passes: _Passes, touched: _Touched, noise: Noise) -> Costs:
    (steps, users), scatter = tables.gains.shape, jnp.asarray(tables.scatter)
    slopes = taken(tables.slopes, passes.intervals * users + passes.authors)  # pyright: ignore
    costs = touched.bent + (passes.first * touched.shown)[:, None] * slopes[:, :3]
    # The regression of the cost on the diffusion that the posts show. The rest is taken as normal.
    loadings = 2 * slopes[:, 3] * _root(touched.unseen) / (1 + _root(touched.kept))
    chance = jnp.sum(loadings * passes.normals)
    chance += _root(scatter.sum() - jnp.sum(loadings**2)) * noise.normal(1)[0, 0]
    scatter *= chance / jnp.where(scatter.sum() > 0, scatter.sum(), 1)
    return _booked(
        jax.ops.segment_sum(costs, passes.intervals, steps) + scatter, tables.mean_exponents
    )


def _root(variance: Array) -> Array:
    """The square root, which is 0 and has a derivative of 0 where rounding leaves nothing."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def _opinions(
    tables: Tables, passes: _Passes, changes: tuple, noise: Noise, recorded: Array
) -> Trajectory:
    """The course, what the posts have changed, and the diffusion that they have not shown."""
    course, (steps, users) = tables.course, tables.gains.shape
    reached, amounts = changes
    is_variance = 1 * (np.arange(amounts.shape[1]) == 1)
    added = jnp.zeros((steps, 2, users)).at[passes.intervals[:, None], is_variance, reached]
    moved, shown = added.add(amounts)[..., recorded].swapaxes(0, 1)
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
    scales, decays = activity.kernel.scales, activity.kernel.decays
    slower = jnp.minimum(decays, 1 / (_SHORTEST_SPIKE * horizon))
    heights = cascade.born[:, None] * slower / decays * jnp.exp(-slower * left[:, None])
    posts = jnp.zeros((steps, len(scales), users)).at[intervals, :, cascade.authors]
    kept = jnp.exp(-jnp.outer(jnp.diff(times), slower))[..., None]
    traces = _recurrence(kept, posts.add(heights, mode="drop")).transpose(1, 2, 0)
    found += jnp.matmul(jnp.exp(-jnp.outer(times, decays)), initial, precision="highest")
    return sum(((scale @ trace).T for scale, trace in zip(scales, traces, strict=True)), found)


def _recurrence(kept: Array, added: Array) -> Array:
    """`y' = kept y + added` across each interval, from 0 at the first time."""
    zero = jnp.zeros_like(added[0])
    rows = jax.lax.scan(lambda y, row: ((new := row[0] * y + row[1]), new), zero, (kept, added))[1]
    return jnp.concatenate([zero[None], rows])
