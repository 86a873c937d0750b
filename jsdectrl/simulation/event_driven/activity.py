"""Activity under an open-loop control that only raises it, at a cost that is linear in it.

The control then adds immigrants, and no floor is met. So the mean cost is exact: one backward pass
gives what a post is worth with all its descendants, and serves every policy.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jsdectrl.model.hawkes.branching import ByBin, Cascades, Times, immigrants
from jsdectrl.model.hawkes.kernel import fade, fade_integral
from jsdectrl.model.problem import Problem
from jsdectrl.simulation.event_driven.posts import Branching, DrawnPosts
from jsdectrl.simulation.event_driven.quiet import Feedback, Quadratic
from jsdectrl.simulation.outcome import Outcome, PerPath

Rows = Float[np.ndarray, "times users"]

# A recorded spike lasts this share of the horizon or more, as it would on the rollout's grid.
_SHORTEST_SPIKE = 0.01


def starting_excitation(problem: Problem) -> Float[np.ndarray, "scales users"]:
    """Each time scale's part of x0, of which the first takes what the others leave."""
    model: Any = problem.model
    rows = np.array(model.initial_excitation(0.0))
    rows[0] = problem.initial_state - model.base_rate(0.0) - rows[1:].sum(axis=0)
    return rows


class Activity:
    """The paths of one problem, which is in NumPy, under several policies."""

    def __init__(self, problem: Problem, feedback: Mapping[str, Feedback], times: Times) -> None:
        model: Any = problem.model
        self._model: Any = model.starting_at(starting_excitation(problem))
        self._scales: Any = self._model.kernel.to_numpy().scales
        self._objective, self._times, self._feedback = problem.objective, times, feedback
        self._slope = np.broadcast_to(Quadratic.of_state(problem).slope, problem.users)
        self._followers = np.array([scale.transposed(self._slope) for scale in self._scales])
        self._decays = np.array([scale.decay for scale in self._scales])

    def means(self, bins: Times) -> dict[str, tuple[float, float]]:
        """Each policy's mean state cost and cost of control, with posts spread evenly in bins."""
        objective, end = self._objective, self._times[-1:]
        left = fade_integral(self._decays, (end - bins)[:, None])
        direct = self._direct(-np.diff(left, axis=0) / np.diff(bins)[:, None]) @ self._followers
        worth = Cascades(self._model, bins).worth(direct) + objective.running * self._slope
        final = objective.terminal * self._slope
        idle = np.sum(worth * immigrants(self._model, bins)) + final @ self._unexcited(end)[0]
        found = {}
        for name, (_, offset) in self._feedback.items():
            added = np.sum(worth * self.added(name, bins)) + np.sum(final * self._level(name, end))
            squares = np.broadcast_to(np.diff(self._times) @ offset**2, len(final))
            found[name] = float(idle + added), float(np.sum(objective.price / 2 * squares))
        return found

    def outcomes(
        self, bins: Times, paths: int, rng: np.random.Generator, scatter: bool
    ) -> dict[str, Outcome]:
        """Each policy's costs. With `scatter`, also what chance adds to each path's."""
        found = {
            name: Outcome(np.full(paths, state), np.full(paths, control))
            for name, (state, control) in self.means(bins).items()
        }
        if scatter:
            idle, added = self._posts(bins, paths, rng)
            shared = self._costs(idle, paths)
            for name, posts in added.items():
                costs = shared + self._costs(posts, paths)
                found[name] = found[name]._replace(scatter=costs - costs.mean())
        return found

    def states(
        self,
        bins: Times,
        paths: int,
        rng: np.random.Generator,
        times: Times,
        watched: Int[np.ndarray, " watched"],
    ) -> dict[str, Float[np.ndarray, "paths times watched"]]:
        """Some users' intensities at these times."""
        idle, added = self._posts(bins, paths, rng)
        shared = self._unexcited(times) + self._excitation(idle, paths, times)
        return {
            name: (shared + self._level(name, times) + self._excitation(posts, paths, times))[
                ..., watched
            ]
            for name, posts in added.items()
        }

    def added(self, name: str, bins: Times) -> ByBin:
        """The immigrants that a control adds in each bin."""
        passed, weights = self._spans(bins)
        return np.diff(weights - passed, axis=0) / self._decays[0] @ self._feedback[name].offset

    @cached_property
    def _branching(self) -> Branching:
        return Branching(self._model.kernel.to_numpy())

    def _posts(
        self, bins: Times, paths: int, rng: np.random.Generator
    ) -> tuple[DrawnPosts, dict[str, DrawnPosts]]:
        """Those without control, which all policies share, and those that each one adds."""
        idle = self._branching.draw(immigrants(self._model, bins), bins, paths, rng)
        everyone = np.ones(self._model.users)
        return idle, {
            name: self._branching.draw(self.added(name, bins) * everyone, bins, paths, rng)
            for name in self._feedback
        }

    def _direct(self, left: Float[np.ndarray, "posts scales"]) -> Any:
        """The cost of a jump of 1 in each scale, of which these shares reach the horizon."""
        return self._objective.running * (1 - left) / self._decays + self._objective.terminal * left

    def _costs(self, posts: DrawnPosts, paths: int) -> PerPath:
        left = fade(self._decays, (self._times[-1] - posts.times)[:, None])
        each = np.einsum("pk,kp->p", self._direct(left), self._followers[:, posts.authors])
        return np.bincount(posts.paths, each, paths)

    def _unexcited(self, times: Times) -> Rows:
        """The base rate, and what is left of the excitation at the start."""
        base = np.array([self._model.base_rate(t) for t in times.tolist()]).reshape(len(times), -1)
        return base + fade(self._decays, times[:, None]) @ self._model.initial

    def _spans(self, times: Times) -> tuple[np.ndarray, np.ndarray]:
        """How much of each interval of the control has passed, and its weight in the level."""
        ages = np.maximum(times[:, None] - self._times, 0)
        return -np.diff(ages), -np.diff(fade_integral(self._decays[0], ages))

    def _level(self, name: str, times: Times) -> Rows:
        """What the control has added to the intensity."""
        return self._spans(times)[1] @ -self._feedback[name].offset

    def _excitation(self, posts: DrawnPosts, paths: int, times: Times) -> np.ndarray:
        found, users = np.zeros((paths, len(times), self._model.users)), self._model.users
        if not len(posts.times):
            return found
        after = np.searchsorted(times, posts.times)
        cells = (after * users + posts.authors) * paths + posts.paths
        for scale in self._scales:
            decay = min(scale.decay, 1 / (_SHORTEST_SPIKE * times[-1]))
            heights = decay / scale.decay * fade(decay, times[after] - posts.times)
            traces = np.bincount(cells, heights, found.size).reshape(len(times), users, paths)
            for row, gap in enumerate(np.diff(times), 1):
                traces[row] += fade(decay, gap) * traces[row - 1]
                found[:, row] += (scale @ traces[row]).T
        return found
