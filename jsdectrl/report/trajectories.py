"""A few simulated paths with and without control, reduced to what the report plots."""

from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int, PRNGKeyArray

from jsdectrl.model.objectives import Track
from jsdectrl.model.policy import PolicyLike, as_policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.schedule import at
from jsdectrl.report.subgraph import close_group, spring_layout, tie_strengths
from jsdectrl.simulation.resolution import Resolution
from jsdectrl.simulation.simulate import simulate

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_VALUES = 2**23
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


def record_trajectories(
    problem: Problem,
    policy: PolicyLike,
    *,
    key: PRNGKeyArray,
    paths: int,
    resolution: Resolution,
    ids: tuple[str, ...] | None = None,
) -> Trajectories:
    """Record a few paths with and without control, on the same noise, in bounded memory."""
    ids = ids or tuple(map(str, range(problem.users)))
    strengths = tie_strengths(problem.model)
    group = np.zeros(0, int) if strengths is None else close_group(strengths, _GROUP)
    room = max(_MOST_VALUES // (paths * (resolution.steps + 1)), _SHORTLIST)
    sample = np.random.default_rng(0).permutation(problem.users)[:room]
    shortlist = sample if len(sample) == problem.users else _shortlist(problem, policy)
    watched = np.unique(np.r_[sample, shortlist, group])

    # With nobody controlled, the policy's compiled rollout serves for the idle paths too.
    everyone = np.ones(problem.users, bool) if problem.controlled is None else problem.controlled
    guided, idle = (
        simulate(
            _with_controlled(problem, mask),
            policy,
            key=key,
            paths=paths,
            steps=resolution,
            record=watched,
        )
        for mask in (everyone, np.zeros(problem.users, bool))
    )
    rows = np.unique(np.linspace(0, resolution.steps, _MOST_TIMES).round().astype(int))
    times, durations = np.asarray(guided.times)[rows], np.asarray(guided.durations)
    with_control, without = np.asarray(guided.states)[:, rows], np.asarray(idle.states)[:, rows]
    controls = np.asarray(guided.controls)
    effort = durations @ np.mean(controls**2, axis=0)
    mean_control = durations @ controls.mean(axis=0) / durations.sum()
    ends = with_control[0, 0], without[:, -1].mean(axis=0), with_control[:, -1].mean(axis=0)
    nudged = tuple(
        NudgedUser(ids[watched[i]], *(float(values[i]) for values in (effort, mean_control, *ends)))
        for i in np.argsort(-effort, kind="stable")[:10]
        if effort[i] > 0
    )

    snapshots = None
    if strengths is not None and (ties := strengths[group][:, group]).nnz:
        members = np.searchsorted(watched, group)
        moments = (x[members] for x in (with_control[0, 0], without[0, -1], with_control[0, -1]))
        names = tuple(ids[user] for user in group)
        snapshots = Snapshots(names, spring_layout(ties), ties.tocoo(), *moments)
    shown = np.searchsorted(watched, sample)
    over_time = _distribution(without[..., shown]), _distribution(with_control[..., shown])
    return Trajectories(times, *over_time, _target(problem, times), len(sample), nudged, snapshots)


def _with_controlled(problem: Problem, mask: jax.typing.ArrayLike) -> Problem:
    return eqx.tree_at(
        lambda p: p.controlled, problem, jnp.asarray(mask), is_leaf=lambda x: x is None
    )


def _shortlist(problem: Problem, policy: PolicyLike) -> Int[np.ndarray, " shortlist"]:
    """Where not all users can be recorded: those whom the policy would push hardest from x0."""
    rule, x0 = as_policy(policy), problem.initial_state
    asked = (problem.admissible(rule(problem.horizon * share, x0)) for share in (0.0, 0.3, 0.6))
    return np.argsort(-sum(np.square(u) for u in asked), kind="stable")[:_SHORTLIST]


def _distribution(states: Float[np.ndarray, "paths times users"]) -> StateDistribution:
    return StateDistribution(states.mean(axis=(0, 2)), np.quantile(states, QUANTILES, axis=(0, 2)))


def _target(problem: Problem, times: np.ndarray) -> Float[np.ndarray, " times"] | None:
    objective = problem.objective
    if not isinstance(objective, Track):
        return None
    return np.asarray(jax.vmap(lambda t: jnp.mean(at(objective.target, t)))(jnp.asarray(times)))
