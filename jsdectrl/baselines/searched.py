"""Policy search by simulation: the costs of candidates on common random numbers, and its result."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jsdectrl.errors import SolveError
from jsdectrl.model.checks import as_count, as_key
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time
from jsdectrl.simulation.batches import run_paths
from jsdectrl.simulation.grid import Resolution
from jsdectrl.simulation.resolution import choose_resolution

Candidates = Float[np.ndarray, "candidates parameters"]
Builder = Callable[[Float[Array, " parameters"]], Policy]

# A cost is a sum over users, so many users need few paths.
_USER_PATHS = 2000
_MOST_PATHS = 64
_MOST_TOGETHER = 32
_MOST_BATCH_ENTRIES = 2**20
_FINAL_ROUNDS = 4
# Users × paths × steps of one candidate, up to which a search runs in full.
_AFFORDABLE_WORK = 250_000
_LEAST_SHARE = 0.25


class Searched(Policy):
    """A policy that was found by trial, and its learning curve.

    Attributes:
        policy: The policy itself.
        rollouts: At each point of the curve, the rollouts spent so far. A rollout is one path of
            one candidate. The last entry is the whole search's.
        costs: At each point, the mean total cost of the policy then held, all on the same paths.
            The first entry is that of no control.
    """

    policy: Policy
    rollouts: Int[Array, " points"]
    costs: Float[Array, " points"]

    def __call__(self, t: Time, x: Vector) -> Vector:
        return self.policy(t, x)

    def begin(self, x: Vector, intensity: Vector) -> PyTree:
        return self.policy.begin(x, intensity)

    def observe(self, memory: PyTree, t: Time, x: Vector, intensity: Vector) -> PyTree:
        return self.policy.observe(memory, t, x, intensity)

    def act(self, memory: PyTree, t: Time, x: Vector) -> Vector:
        return self.policy.act(memory, t, x)


def without_curve(policy: Policy) -> Policy:
    """The policy itself, so that the length of a search's curve does not compile a rollout anew."""
    return policy.policy if isinstance(policy, Searched) else policy


class Evaluator:
    """Simulates candidate policies: those of one call share their noise, which is new each call.

    Attributes:
        random: For the search's own draws, seeded from the key.
        paths: For each candidate in one call.
        spent: The rollouts so far.
    """

    def __init__(
        self, problem: Problem, key: PRNGKeyArray, paths: int | None, steps: int | None
    ) -> None:
        default = min(-(-_USER_PATHS // problem.users), _MOST_PATHS)
        self.paths, self.spent = as_count("paths", default if paths is None else paths), 0
        self.resolution = choose_resolution(problem, steps)
        self.problem = problem
        self._key, seed = jax.random.split(as_key(key))
        self.random = np.random.default_rng(np.asarray(jax.random.bits(seed, (4,), jnp.uint32)))

    def iterations(self, given: int | None, usual: int) -> int:
        """The caller's number, or by default the usual one, and fewer where rollouts are long."""
        if given is not None:
            return as_count("iterations", given)
        work = self.problem.users * self.paths * self.resolution.steps
        return round(usual * float(np.clip(_AFFORDABLE_WORK / work, _LEAST_SHARE, 1)))

    def next_key(self) -> PRNGKeyArray:
        """A key that no call has used."""
        self._key, key = jax.random.split(self._key)
        return key

    def costs(
        self, build: Builder, candidates: Candidates, key: PRNGKeyArray | None = None
    ) -> Float[np.ndarray, " candidates"]:
        """The mean cost of each, infinite where it diverged. A key repeats an earlier noise."""
        key, count = self.next_key() if key is None else key, len(candidates)
        room = _MOST_BATCH_ENTRIES // (self.problem.users * self.paths)
        together = min(2 ** max(room.bit_length() - 1, 0), _MOST_TOGETHER)
        # Padded, so that every call shares one compiled shape.
        padded = np.pad(candidates, ((0, -count % together), (0, 0)))
        found = [
            _mean_costs(self.problem, build, jnp.asarray(batch), key, self.paths, self.resolution)
            for batch in padded.reshape(-1, together, padded.shape[1])
        ]
        costs = np.concatenate(found).astype(np.float64)[:count]
        self.spent += count * self.paths
        return np.where(np.isfinite(costs), costs, np.inf)

    def cheapest(self, build: Builder, held: Candidates, spent: Sequence[int]) -> Searched:
        """Try the policies that a search held in turn on more paths, and keep the cheapest."""
        costs = np.mean([self.costs(build, held) for _ in range(_FINAL_ROUNDS)], axis=0)
        if not np.isfinite(costs).any():
            raise SolveError(
                "Every policy that the search tried diverged. Shorten the horizon, control more "
                "users, or take more steps."
            )
        best = int(costs.argmin())
        rollouts, curve = np.r_[spent, self.spent], np.r_[costs[: len(spent)], costs[best]]
        return Searched(build(jnp.asarray(held[best])), jnp.asarray(rollouts), jnp.asarray(curve))


def with_tail_average(held: Sequence[Float[np.ndarray, " parameters"]]) -> Candidates:
    """A search's iterates, then the mean of their last third, which has less of their noise."""
    return np.array([*held, np.mean(held[2 * len(held) // 3 :], axis=0)])


@eqx.filter_jit
def _mean_costs(
    problem: Problem,
    build: Builder,
    candidates: Float[Array, "candidates parameters"],
    key: PRNGKeyArray,
    paths: int,
    resolution: Resolution,
) -> Float[Array, " candidates"]:
    def cost(parameters: Array) -> Array:
        return run_paths(problem, build(parameters), key, paths, resolution).cost.mean()

    return jax.vmap(cost)(candidates)
