"""Opinions under each user's own feedback, in O(posts × degree) for a path.

By Dynkin's formula a path costs what it would without posts, plus the change that each post makes
in its followers' costs to go. So an opinion is needed only when a post touches its user. Those
touches are laid out user by user, and one recurrence runs along them all. The posts do not depend
on the control, so all policies share them.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jsdectrl.model.hawkes.branching import Times, immigrants
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.chains import Recurrence, Series, shifted
from jsdectrl.numerics.threads import in_threads
from jsdectrl.simulation.event_driven.posts import Branching, DrawnPosts
from jsdectrl.simulation.event_driven.quiet import Feedback, Quiet, Table
from jsdectrl.simulation.outcome import Outcome, PerPath

Places = Int[np.ndarray, " touches"]
States = Float[np.ndarray, "paths times watched"]

_TOUCHES_AT_ONCE, _COLUMNS_AT_ONCE, _SETTLED = 2**17, 2**21, 1e-6


class Touches(NamedTuple):
    """Each time that a post meets its author or a follower, in order of path, user and time.

    Attributes:
        posts: Each touch's post, as a place in `ages`, `intervals` and `paths`.
        first: Whether it is the user's first on that path.
        reads: For each real post in turn, its place and the touch of its author.
        heard: The touches that some later post of the same user shows.
    """

    posts: Places
    users: Places
    weights: Series
    first: Bool[np.ndarray, " touches"]
    normals: Series
    ages: Series
    intervals: Places
    paths: Places
    reads: tuple[Places, Places]
    heard: Places


class Opinions:
    """The paths of one problem, which is in NumPy, under several policies."""

    def __init__(self, problem: Problem, feedback: Mapping[str, Feedback], times: Times) -> None:
        self._model: Any = problem.model
        self._times, activity = times, self._model.activity
        self.quiet = {name: Quiet(problem, rule, times) for name, rule in feedback.items()}
        self._branching = Branching(activity.kernel.to_numpy())
        self._immigrants = immigrants(activity, times)
        # An author's own entry, which may be 0, is where its post reads its opinion.
        edges, own = self._model.influence.to_scipy(np.float64).tocoo(), np.arange(problem.users)
        places = np.r_[edges.col, own], np.r_[edges.row, own]
        self._reach = sp.csr_array((np.r_[edges.data, 0.0 * own], places), shape=edges.shape)

    def outcomes(self, paths: int, rng: np.random.Generator, scatter: bool) -> dict[str, Outcome]:
        """Each policy's costs. With `scatter`, also what the diffusion adds to each path's."""
        posts = self._sorted(self._branching.draw(self._immigrants, self._times, paths, rng))
        each = np.diff(self._reach.indptr)[posts.authors].sum() / paths + 1
        width = max(int(min(_TOUCHES_AT_ONCE / each, _COLUMNS_AT_ONCE / self._model.users)), 1)
        starts = range(0, paths, width)

        def batch(job: tuple[int, np.random.Generator]) -> np.ndarray:
            span = slice(*np.searchsorted(posts.paths, [job[0], job[0] + width]))
            own = DrawnPosts(posts.paths[span] - job[0], posts.times[span], posts.authors[span])
            touches = self._touches(own, self._reach, count := min(width, paths - job[0]), job[1])
            return np.array([self._costs(quiet, touches, count) for quiet in self.quiet.values()])

        parts = in_threads(batch, zip(starts, rng.spawn(len(starts)), strict=True))
        found = dict(zip(self.quiet, np.concatenate(parts, axis=2), strict=True))
        normals, outcomes = rng.standard_normal(paths), {}
        for name, quiet in self.quiet.items():
            state, control, shown, explained = found[name]
            outcomes[name] = Outcome(quiet.state.total + state, quiet.control.total + control)
            if scatter:
                rest = np.sqrt(np.maximum(quiet.variance_of_cost() - explained, 0)) * normals
                outcomes[name] = outcomes[name]._replace(scatter=shown + rest)
        return outcomes

    def states(
        self, paths: int, rng: np.random.Generator, nodes: Places, watched: Places
    ) -> dict[str, States]:
        """Some users' opinions at some of the times. Each time is a post that moves nobody."""
        users, posts = (
            self._model.users,
            self._branching.draw(self._immigrants, self._times, paths, rng),
        )
        looks = np.repeat(np.arange(paths), len(nodes)), np.tile(self._times[nodes], paths)
        looks = *looks, np.full(paths * len(nodes), users)
        posts = self._sorted(DrawnPosts(*map(np.concatenate, zip(posts, looks, strict=True))))
        row = sp.csr_array((0.0 * watched, watched, [0, len(watched)]), shape=(1, users))
        touches = self._touches(posts, sp.csr_array(sp.vstack([self._reach, row])), paths, rng)
        seen = np.flatnonzero(posts.authors[touches.posts] == users)
        seen = seen.reshape(paths, len(watched), len(nodes)).swapaxes(1, 2)
        return {
            name: quiet.states[nodes][:, watched] + self._deviations(quiet, touches).before[seen]
            for name, quiet in self.quiet.items()
        }

    def _sorted(self, posts: DrawnPosts) -> DrawnPosts:
        order = np.argsort(posts.paths + posts.times / (2 * self._times[-1]))
        return DrawnPosts(*(part[order] for part in posts))

    def _touches(
        self, posts: DrawnPosts, reach: sp.csr_array, paths: int, rng: np.random.Generator
    ) -> Touches:
        users, rows = self._model.users, sp.csr_array(reach[posts.authors])
        columns = rows.indices + np.repeat(posts.paths * users, np.diff(rows.indptr))
        # Changing the format sorts by path and user in linear time, and keeps the order of time.
        shape = len(posts.times), paths * users
        found = sp.csr_array((rows.data, columns, rows.indptr), shape=shape).tocsc()
        post, sizes = found.indices.astype(np.intp), np.diff(found.indptr)
        columns = np.repeat(np.arange(paths * users), sizes)
        user = columns - (posts.paths * users)[post]
        reads = np.flatnonzero(user == posts.authors[post])
        last_read = np.full(paths * users, -1)
        np.maximum.at(last_read, columns[reads], reads)
        intervals = np.searchsorted(self._times[1:-1], posts.times, side="right")
        return Touches(
            post,
            user,
            found.data,
            np.diff(columns, prepend=-1) != 0,
            rng.standard_normal(len(post)),
            posts.times - self._times[intervals],
            intervals,
            posts.paths,
            (post[reads], reads),
            np.flatnonzero(np.arange(len(post)) <= last_read[columns]),
        )

    def _deviations(self, quiet: Quiet, touches: Touches) -> "_Deviations":
        at, later = _Lookup(touches, self._model.users), ~touches.first
        faded = at(quiet.rates) * touches.ages[touches.posts]
        stationary = at(quiet.stationary)
        variance = stationary + (at(quiet.variances) - stationary) * np.exp(-2 * faded)
        faded += at(quiet.faded)
        kept = np.exp(np.maximum(shifted(faded) * later - faded, -200))
        carried = kept * later
        spread = np.sqrt(np.maximum(variance - carried**2 * shifted(variance), 0))
        noise, shown = spread * touches.normals, np.ones(len(touches.ages))
        if self._model.content == "opinion":
            shown = _shown(touches, carried, noise, at(quiet.means, touches.reads[1]))
        jumps = touches.weights * shown[touches.posts]
        before = Recurrence(carried)(noise + carried * shifted(jumps))
        return _Deviations(before, jumps, spread, kept, at)

    def _costs(self, quiet: Quiet, touches: Touches, paths: int) -> list[PerPath]:
        """What the posts add to both costs; and the diffusion that they show, with its variance."""
        before, jumps, spread, kept, at = self._deviations(quiet, touches)
        path, heard, halfway = touches.paths[touches.posts], touches.heard, before + jumps / 2
        parts = quiet.state, quiet.control
        slopes = [at(part.slope) for part in parts]
        added = [
            jumps * (s + at(p.curvature) * halfway) for s, p in zip(slopes, parts, strict=True)
        ]
        # The regression of the cost on one step of the diffusion, were the slope constant in it.
        loading = 2 * (slopes[0][heard] + slopes[1][heard]) * spread[heard] / (1 + kept[heard])
        shown = loading * touches.normals[heard], loading**2
        return [np.bincount(path, part, paths) for part in added] + [
            np.bincount(path[heard], part, paths) for part in shown
        ]


class _Lookup:
    """Reads a table at each touch's interval and user."""

    def __init__(self, touches: Touches, users: int) -> None:
        self._intervals = touches.intervals[touches.posts]
        self._cells = self._intervals * users + touches.users

    def __call__(self, table: Table, chosen: Places | slice = slice(None)) -> Series:
        return table.take((self._cells if table.shape[1] > 1 else self._intervals)[chosen])


class _Deviations(NamedTuple):
    """At each touch: that from the quiet mean before the jump, and the step since the last."""

    before: Series
    jumps: Series
    spread: Series
    kept: Series
    at: _Lookup


def _shown(touches: Touches, carried: Series, noise: Series, means: Series) -> Series:
    """Each post's opinion. A round settles one more link of every chain of posts."""
    heard, (posts, reads) = touches.heard, touches.reads
    carry, reads = Recurrence(carried[heard]), np.searchsorted(heard, reads)
    sources, weights = (
        np.roll(touches.posts[heard], 1),
        carried[heard] * shifted(touches.weights[heard]),
    )
    shown = np.zeros(len(touches.ages))
    shown[posts] = news = means + carry(noise[heard])[reads]
    least, latest = _SETTLED * np.abs(news).max(initial=0), np.zeros(len(shown))
    while np.abs(news).max(initial=0) > least and np.isfinite(news).all():
        latest[posts] = news
        news = carry(weights * latest[sources])[reads]
        shown[posts] += news
    return shown
