"""A few simulated paths with and without control, reduced to what the report plots."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.model.objectives import Track
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.schedule import at
from jsdectrl.numerics.host import to_host
from jsdectrl.report.subgraph import close_group, spring_layout, tie_strengths
from jsdectrl.simulation.result import Simulation

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
RECORDED_PATHS = 8
_MOST_VALUES = 2**20  # On one path.
_MOST_TIMES = 150
_GROUP, _SHORTLIST = 50, 100


@dataclass(frozen=True)
class StateDistribution:
    """The mean and the `QUANTILES` of the state across users and paths, at each time."""

    mean: Float[np.ndarray, " times"]
    quantiles: Float[np.ndarray, "quantiles times"]


@dataclass(frozen=True)
class NudgedUser:
    """One user's part in the plan. Controls and final states are means over paths."""

    user: str
    effort: float
    """The expected `∫ u² dt`."""
    control: float
    """The mean control over the horizon."""
    start: float
    idle: float
    guided: float


@dataclass(frozen=True)
class Snapshots:
    """A closely tied group of users, on one path: at the start, and at the horizon."""

    ids: tuple[str, ...]
    positions: Float[np.ndarray, "group 2"]
    ties: sp.coo_array
    start: Float[np.ndarray, " group"]
    idle: Float[np.ndarray, " group"]
    guided: Float[np.ndarray, " group"]


@dataclass(frozen=True)
class Trajectories:
    """The state over time without control and with it, and the users who are nudged most."""

    times: Float[np.ndarray, " times"]
    idle: StateDistribution
    guided: StateDistribution
    target: Float[np.ndarray, " times"] | None
    sampled: int
    """The number of users, drawn at random, whom the distributions describe."""
    nudged: tuple[NudgedUser, ...]
    """The users who take the most effort, from the first down."""
    snapshots: Snapshots | None


class Watched(NamedTuple):
    """The users whose trajectories are recorded, in bounded memory.

    Attributes:
        users: All of them, in order.
        sample: Those, drawn at random, whom the distributions describe.
        group: Those of the snapshots.
    """

    users: Int[np.ndarray, " watched"]
    sample: Int[np.ndarray, " sample"]
    group: Int[np.ndarray, " group"]
    strengths: sp.csr_array | None

    @classmethod
    def of(cls, problem: Problem, policy: Policy, steps: int) -> "Watched":
        """A sample, a closely tied group, and those whom the policy pushes hardest."""
        strengths = tie_strengths(problem.model)
        group = np.zeros(0, int) if strengths is None else close_group(strengths, _GROUP)
        room = max(_MOST_VALUES // (steps + 1), _SHORTLIST)
        sample = np.random.default_rng(0).permutation(problem.users)[:room]
        shortlist = sample if len(sample) == problem.users else _shortlist(problem, policy)
        return cls(np.unique(np.r_[sample, shortlist, group]), sample, group, strengths)

    def trajectories(
        self, problem: Problem, idle: Simulation, guided: Simulation, ids: tuple[str, ...] | None
    ) -> Trajectories:
        """From the recordings without and with control, on the same noise."""
        ids = ids or tuple(map(str, range(problem.users)))
        times, durations = np.asarray(guided.times), np.asarray(guided.durations)
        tables = guided.states, guided.controls, idle.states
        states, controls, without = (np.asarray(table)[:RECORDED_PATHS] for table in tables)
        rows = np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))
        times, with_control, without = times[rows], states[:, rows], without[:, rows]
        effort = durations @ np.mean(controls**2, axis=0)
        mean_control = durations @ controls.mean(axis=0) / durations.sum()
        ends = with_control[0, 0], without[:, -1].mean(axis=0), with_control[:, -1].mean(axis=0)
        nudged = tuple(
            NudgedUser(ids[self.users[i]], *(float(v[i]) for v in (effort, mean_control, *ends)))
            for i in np.argsort(-effort, kind="stable")[:10]
            if effort[i] > 0
        )

        snapshots, group = None, self.group
        if self.strengths is not None and (ties := self.strengths[group][:, group]).nnz:
            members = np.searchsorted(self.users, group)
            moments = (
                x[members] for x in (with_control[0, 0], without[0, -1], with_control[0, -1])
            )
            names = tuple(ids[user] for user in group)
            snapshots = Snapshots(names, spring_layout(ties), ties.tocoo(), *moments)
        shown = np.searchsorted(self.users, self.sample)
        over_time = _distribution(without[..., shown]), _distribution(with_control[..., shown])
        return Trajectories(
            times, *over_time, _target(problem, times), len(shown), nudged, snapshots
        )


def _shortlist(problem: Problem, policy: Policy) -> Int[np.ndarray, " shortlist"]:
    """Where not all users can be recorded: those whom the policy would push hardest from x0."""
    if isinstance(policy, LinearPolicy):
        problem, policy = to_host((problem, policy), widen=False)
    x0 = problem.initial_state
    asked = (problem.admissible(policy(problem.horizon * share, x0)) for share in (0.0, 0.3, 0.6))
    return np.argsort(-sum(np.square(u) for u in asked), kind="stable")[:_SHORTLIST]


def _distribution(states: Float[np.ndarray, "paths times users"]) -> StateDistribution:
    return StateDistribution(states.mean(axis=(0, 2)), np.quantile(states, QUANTILES, axis=(0, 2)))


def _target(problem: Problem, times: np.ndarray) -> Float[np.ndarray, " times"] | None:
    objective = problem.objective
    if not isinstance(objective, Track):
        return None
    if not callable(objective.target):
        return np.full(len(times), np.mean(np.asarray(objective.target)))
    return np.asarray(jax.vmap(lambda t: jnp.mean(at(objective.target, t)))(jnp.asarray(times)))
