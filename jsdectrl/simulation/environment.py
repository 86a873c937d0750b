"""A problem as an environment for reinforcement learning: pure `reset` and `step`."""

import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_count, as_key, check_choice, concrete
from jsdectrl.model.policy import Policy, PostsPolicy, as_policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Posts, Step, Vector, column
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.loops import batch_max
from jsdectrl.numerics.noise import Noise
from jsdectrl.simulation.resolution import choose_resolution, refined
from jsdectrl.simulation.step import State, flow_between, kicked, terminal_cost

Observation = Float[Array, " features"]


class EnvironmentState(NamedTuple):
    """One episode between two actions.

    Attributes:
        time: The number of actions so far.
        x: The true state, which a controller that observes posts must not read.
        hidden: The rest of the model's state.
    """

    time: Int[Array, ""]
    x: Vector
    hidden: PyTree


class _Held(Policy):
    def act(self, memory: PyTree, t: Time, x: Vector) -> Vector:
        return memory[0]


class _HeldAndCounting(PostsPolicy):
    def start(self) -> PyTree:
        return None

    def update(self, memory: PyTree, t: Time, posts: Posts) -> PyTree:
        return memory[0], jax.tree.map(jnp.add, memory[1], posts)

    def control(self, memory: PyTree, t: Time) -> Vector:
        return memory[0]


class Environment(eqx.Module):
    """Episodes of a problem, in which each action is held for an interval.

    An action is the control u: a number, or one for each user. The rewards of an episode add up
    to minus its cost. Both methods work under `jit`, `vmap` and `scan`. Their derivatives hold the
    events fixed: where control changes the rate of posts, use `estimate_cost`.

    Args:
        problem: Of any model and cost. Its mask and bounds limit the actions.
        observe: With "state", an observation is x and then the share of the horizon that has
            passed. With "posts", it is each user's number of posts in the last interval, then the
            mean state that they showed or 0, and then that share.
        steps: The number of actions in an episode.
        substeps: The time steps within each interval. By default, as many as `simulate` takes with
            no control.
    """

    problem: Problem
    observe: Literal["state", "posts"] = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    bursts: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        problem: Problem,
        observe: Literal["state", "posts"] = "state",
        *,
        steps: int = 100,
        substeps: int | None = None,
    ) -> None:
        check_problem(problem)
        check_choice("observe", observe, ("state", "posts"))
        self.problem, self.observe, self.steps = problem, observe, as_count("steps", steps)
        if substeps is None:
            found = refined(problem, as_policy(None), choose_resolution(problem))
            if (refinement := concrete(found.refinement)) is None:
                raise InputError(
                    "Under jit or vmap, an Environment cannot choose its substeps. Give them, or "
                    "build it outside."
                )
            substeps = math.ceil(found.steps * max(int(refinement), 1) / self.steps)
        self.substeps = as_count("substeps", substeps)
        self.bursts = choose_resolution(problem, self.steps * self.substeps).bursts

    @property
    def observation_size(self) -> int:
        """The length of an observation."""
        return self.problem.users * (1 if self.observe == "state" else 2) + 1

    def reset(self, key: PRNGKeyArray) -> tuple[Observation, EnvironmentState]:
        """The first observation and state."""
        problem, x0 = self.problem, self.problem.initial_state
        hidden = problem.model.begin(column(x0), problem.horizon, _noise(key).fork(0))
        state = EnvironmentState(jnp.zeros((), int), x0, hidden)
        return self._observation(state, Posts(0 * x0, 0 * x0)), state

    def step(
        self, key: PRNGKeyArray, state: EnvironmentState, action: ArrayLike
    ) -> tuple[Observation, EnvironmentState, Float[Array, ""], Bool[Array, ""]]:
        """The next observation and state, the reward, and whether the episode has ended.

        Give a new key each time. After the end, rewards are 0.
        """
        problem, users, noise = self.problem, self.problem.users, _noise(key)
        if jnp.shape(action) not in ((), (users,)):
            raise InputError(
                f"The action has shape {jnp.shape(action)}. Give one number, or one for each of "
                f"the {users} users, and use jax.vmap for many episodes."
            )
        policy = _Held() if self.observe == "state" else _HeldAndCounting()
        length, none = problem.horizon / (self.steps * self.substeps), jnp.zeros((1, users))
        start = jnp.minimum(state.time, self.steps - 1) * self.substeps * length

        def flow(paths: State, first: Array, last: Array) -> tuple[State, Array]:
            paths, record = flow_between(problem, policy, paths, first, last, False, None)
            return paths, (record.state_cost + record.control_cost)[0]

        def advance(paths: State, k: Array) -> tuple[State, Array]:
            interval = Step(start + k * length, length, noise.fork(k + 1), 1, False, bursts=bursts)
            paths, cost = flow(paths, start + jnp.maximum(k - 0.5, 0) * length, interval.time)
            return kicked(problem, policy, paths, paths.x, interval)[0], cost

        memory, bursts = (none + jnp.asarray(action, none.dtype), Posts(none, none)), self.bursts
        paths = State(column(state.x), state.hidden, memory)
        paths, costs = jax.lax.scan(advance, paths, jnp.arange(self.substeps))
        end = start + self.substeps * length
        paths, last = flow(paths, end - length / 2, end)
        cost = costs.sum() + last
        done = state.time + 1 >= self.steps
        final = jax.lax.cond(
            batch_max(done), lambda: terminal_cost(problem, paths)[0], lambda: 0 * end
        )
        reward = jnp.where(state.time < self.steps, -cost - jnp.where(done, final, 0), 0)
        state = EnvironmentState(
            jnp.minimum(state.time + 1, self.steps), paths.x[:, 0], paths.hidden
        )
        posts = Posts(*(part[0] for part in paths.memory[1]))
        return self._observation(state, posts), state, reward, done

    def _observation(self, state: EnvironmentState, posts: Posts) -> Observation:
        shown = posts.counts, posts.shown / jnp.maximum(posts.counts, 1)
        seen = (state.x,) if self.observe == "state" else shown
        return jnp.concatenate([*seen, jnp.asarray(state.time / self.steps, state.x.dtype)[None]])


def _noise(key: PRNGKeyArray) -> Noise:
    return Noise.from_key(as_key(key), jnp.zeros(1, int))
