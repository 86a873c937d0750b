"""When the posts alone give the costs, and on which times."""

from collections.abc import Iterable, Mapping
from copy import copy
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jsdectrl.errors import SolveError
from jsdectrl.model.hawkes.branching import Cascades, Times, even_bins, immigrants
from jsdectrl.model.objectives import Maximize, Track
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.host import to_host
from jsdectrl.simulation.event_driven.activity import Activity, starting_excitation
from jsdectrl.simulation.event_driven.opinions import Opinions
from jsdectrl.simulation.event_driven.quiet import Feedback, Quiet
from jsdectrl.simulation.outcome import Outcome, Recording

_FIRST_INTERVALS, _EVEN_INTERVALS = 40, 16
_RECORDED_TIMES, _RECORDED_VALUES = 50, 2**17
# The error that the times may leave, as a share of the cost, and how often they may be halved.
_TOLERANCE, _MOST_HALVINGS = 0.003, 3
_ROUNDING = 1e-3


class EventDriven:
    """Simulates some policies in any problem of one form. Build it with `of`.

    Attributes:
        steps: The number of intervals over which each policy is held.
        posts: The expected number that is drawn for a path.
        work: For a path, the expected number of times that a post touches a user.
        exact: Whether the mean costs have no Monte Carlo error.
        watched: The users whom a detailed run records.
    """

    def __init__(self, problem: Problem, policies: Mapping[str, Policy], times: Times) -> None:
        self._problem, self._policies, self._times = problem, dict(policies), times
        self._feedback = self._held(times)
        self.exact, self.steps = problem.model.describe().opinion is None, len(times) - 1
        self._bins, self._errors = times, dict.fromkeys(policies, 0.0)
        self.posts = self.work = 0.0
        self.watched: Int[np.ndarray, " watched"] = np.zeros(0, int)

    @classmethod
    def of(cls, problem: Problem, policies: Mapping[str, Policy]) -> Self | None:
        """None unless the opinions or the activity close, to within the tolerance."""
        if not all(policy.linear for policy in policies.values()) or not _is_plain(problem):
            return None
        problem, hosted = to_host(problem), to_host(dict(policies), widen=False)
        horizon = float(problem.horizon)
        nodes = next((p.times for p in hosted.values() if hasattr(p, "times")), ())  # pyright: ignore
        nodes = nodes[:: max(len(nodes) // _FIRST_INTERVALS, 1)]
        times = np.unique(np.clip(np.r_[nodes, 0, horizon], 0, horizon))
        while (long := np.diff(times) > 1.01 * horizon / _EVEN_INTERVALS).any():
            times = np.sort(np.r_[times, _middles(times)[long]])
        if any(policy.own_feedback(times[:1]) is None for policy in hosted.values()):
            return None
        for _ in range(_MOST_HALVINGS + 1):
            found = cls(problem, hosted, times)
            if not found._closes():
                return None
            if found._is_accurate():
                found._count_work()
                return found
            times = _halved(times)
        return None

    @property
    def shares_noise(self) -> bool:
        """Whether two problems' Monte Carlo errors cancel."""
        return self.exact

    def beside(self, policies: Mapping[str, Policy]) -> Self:
        """The same for like policies, which then meet the same posts."""
        found = type(self)(self._problem, to_host(dict(policies), widen=False), self._times)
        found._bins = self._bins
        return found

    def rough(self) -> Self:
        """The same on fewer bins, for differences between like problems."""
        found = copy(self)
        found._bins = np.r_[self._bins[:-1:2], self._bins[-1]]
        return found

    def run(
        self, problem: Problem, key: PRNGKeyArray, paths: int, *, detailed: bool = False
    ) -> dict[str, Outcome]:
        """Each policy's outcome. A detailed one has its scatter and a recording."""
        problem, seed = to_host(problem), np.asarray(jax.random.key_data(key))
        rng, other = np.random.default_rng(seed).spawn(2)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.exact:
                model = Activity(problem, self._feedback, self._times)
                found = model.outcomes(self._bins, paths, rng, detailed)
            else:
                model = Opinions(problem, self._feedback, self._times)
                found = model.outcomes(paths, rng, detailed)
        if not all(np.isfinite(outcome.cost).all() for outcome in found.values()):
            raise SolveError("The state diverged. Shorten the horizon, or weaken the network.")
        recordings = self._recordings(model, other) if detailed else {}
        return {
            name: outcome._replace(step_error=self._errors[name], recording=recordings.get(name))
            for name, outcome in found.items()
        }

    def _recordings(
        self, model: Activity | Opinions, rng: np.random.Generator
    ) -> dict[str, Recording]:
        nodes = np.unique(np.linspace(0, self.steps, _RECORDED_TIMES).round().astype(int))
        times, watched, users = self._times[nodes], self.watched, self._problem.users
        paths = int(np.clip(_RECORDED_VALUES / (len(nodes) * users), 2, 8))
        if isinstance(model, Activity):
            states = model.states(self._bins, paths, rng, times, watched)
        else:
            states = model.states(paths, rng, nodes, watched)
        durations, found = np.diff(np.r_[0, _middles(times), times[-1]]), {}
        for name, x in states.items():
            tables = self._tabulated(self._policies[name], times)
            gain, offset = (np.broadcast_to(t, (len(times), users))[:, watched] for t in tables)
            found[name] = Recording(times, durations, x, -(gain * x + offset))
        return found

    def _held(self, times: Times) -> dict[str, Feedback]:
        middles = _middles(times)
        return {name: self._tabulated(policy, middles) for name, policy in self._policies.items()}

    def _tabulated(self, policy: Policy, times: Times) -> Feedback:
        tables: Any = policy.own_feedback(times)
        (gain, offset), problem = tables, self._problem
        if not gain.any():
            return Feedback(gain[:, :1], -problem.admissible(-offset))  # pyright: ignore
        reach = True if problem.controlled is None else problem.controlled
        return Feedback(gain * reach, offset * reach)

    def _closes(self) -> bool:
        """Whether no bound, floor or feedback on the posts makes the dynamics nonlinear."""
        problem, feedback = self._problem, self._feedback.values()
        open_loop = not any(rule.gain.any() for rule in feedback)
        if self.exact:
            raises = all(r.offset.max() <= _ROUNDING * np.abs(r.offset).mean() for r in feedback)
            return open_loop and raises and not np.any(problem.objective.curvature)  # pyright: ignore
        return open_loop or (problem.bounds is None and all(r.gain.min() >= 0 for r in feedback))

    def _is_accurate(self) -> bool:
        """Estimate each cost's error by Richardson's rule, from half as many intervals."""
        problem, times = self._problem, self._times
        if self.exact:
            coarse, model = (
                _graded_bins(problem, self.steps),
                Activity(problem, self._feedback, times),
            )
            self._bins = _halved(coarse)
            pair = model.means(self._bins), model.means(coarse)
        else:
            coarse = np.r_[times[:-1:2], times[-1]]
            pair = [
                dict(self._quiet_costs(feedback, grid))
                for feedback, grid in ((self._feedback, times), (self._held(coarse), coarse))
            ]
        errors = {name: np.abs(np.subtract(pair[0][name], pair[1][name])).sum() for name in pair[0]}
        self._errors = {name: float(error / 3) for name, error in errors.items()}
        sizes = {name: np.abs(parts).sum() for name, parts in pair[0].items()}
        return all(self._errors[name] <= _TOLERANCE * size for name, size in sizes.items())

    def _quiet_costs(self, feedback: Mapping[str, Feedback], times: Times) -> Iterable[tuple]:
        for name, rule in feedback.items():
            quiet = Quiet(self._problem, rule, times)
            yield name, (quiet.state.total, quiet.control.total)

    def _count_work(self) -> None:
        parts: Any = self._problem.model.describe()
        bins = even_bins(self._times[-1], 2)
        first = immigrants(parts.activity, bins)
        if self.exact:
            model = Activity(self._problem, self._feedback, self._times)
            first = first + sum(model.added(name, bins) for name in self._feedback)
        posts = Cascades(parts.activity, bins).posts(first).sum(axis=0)
        followers = np.bincount(parts.network.pattern.columns, minlength=len(posts))
        self.posts = float(posts.sum())
        self.work = self.posts if self.exact else float(posts @ (1 + followers))


def _is_plain(problem: Problem) -> bool:
    """Whether only posts tie the users together, and nothing but the base rate moves with time."""
    parts, objective = problem.model.describe(), problem.objective
    if parts.guided is not problem.model or parts.activity is None:
        return False
    if type(objective) not in (Track, Maximize) or any(map(callable, objective.varying)):
        return False
    if not parts.activity.base_rate.runs_on_host:
        return False
    hosted: Any = to_host(problem)
    if parts.opinion is None:
        activity, excitation = hosted.model, starting_excitation(hosted)
    elif parts.opinion.averaging is not None or callable(parts.opinion.base):
        return False
    else:
        activity, excitation = hosted.model.activity, hosted.model.activity.initial_excitation(0.0)
    # A rate below its base is no sum of cascades.
    scale = np.abs(excitation).sum(axis=0) + activity.base_rate(0.0)
    return bool(np.all(excitation >= -_ROUNDING * scale))


def _graded_bins(problem: Problem, steps: int) -> Times:
    """Even bins, and ever shorter ones before the horizon, at which the last few posts count."""
    scales, horizon = problem.model.kernel.scales, float(problem.horizon)  # pyright: ignore
    even, fastest = even_bins(horizon, max(steps // 12, 4)), max(float(s.decay) for s in scales)
    levels = np.arange(1, np.clip(np.log(even[1] * fastest) / np.log(4), 0, 5) + 1)
    return np.unique(np.r_[even, horizon - even[1] / 4**levels, even[1] / 4])


def _middles(times: Times) -> Times:
    return (times[1:] + times[:-1]) / 2


def _halved(times: Times) -> Times:
    return np.sort(np.r_[times, _middles(times)])
