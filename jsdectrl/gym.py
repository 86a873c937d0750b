"""The tasks as Gymnasium environments. Importing this registers `jsdectrl/NAME` for each.

An action lies between −1 and 1, in units of the task's `largest_control`, so 0 is no control.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jsdectrl import tasks
from jsdectrl.simulation.environment import Environment
from jsdectrl.tasks.actions import action_range

try:
    import gymnasium
    from gymnasium.vector import AutoresetMode, VectorEnv
    from gymnasium.vector.utils import batch_space
except ImportError as error:
    raise ImportError('jsdectrl.gym needs Gymnasium. Install "jsdectrl[gym]".') from error

_LARGEST = float(np.finfo(np.float32).max)


@eqx.filter_jit
def _reset(environment: Environment, key: PRNGKeyArray, count: int) -> tuple:
    key, first = jax.random.split(key)
    return key, *jax.vmap(environment.reset)(jax.random.split(first, count))


@eqx.filter_jit
def _step(environment: Environment, key: PRNGKeyArray, states: PyTree, controls: Array) -> tuple:
    key, now = jax.random.split(key)
    return key, *jax.vmap(environment.step)(jax.random.split(now, len(controls)), states, controls)


class _Episodes:
    """Some episodes of a task that run side by side."""

    def __init__(self, name: str, count: int) -> None:
        self.task, self._count, self._states = tasks.load(name), count, None
        shape = (self.task.environment.observation_size,)
        self.observations = gymnasium.spaces.Box(-_LARGEST, _LARGEST, shape, np.float32)
        self.actions = gymnasium.spaces.Box(*action_range(self.task), dtype=np.float32)

    def reset(self, random: np.random.Generator) -> np.ndarray:
        key = jax.random.key(random.integers(2**31))
        self._key, seen, self._states = _reset(self.task.environment, key, self._count)
        return np.array(seen, np.float32)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._states is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        actions = np.clip(actions, self.actions.low, self.actions.high).reshape(self._count, -1)
        controls = np.asarray(self.task.largest_control * actions, np.float32)
        found = _step(self.task.environment, self._key, self._states, controls)  # pyright: ignore
        self._key, seen, self._states, rewards, done = found
        return np.array(seen, np.float32), np.array(rewards, np.float64), np.array(done)


class TaskEnv(gymnasium.Env):
    """One episode at a time. The horizon ends it as `terminated`, since the time is observed."""

    def __init__(self, name: str) -> None:
        self._episodes = episodes = _Episodes(name, 1)
        self.task = episodes.task
        self.observation_space, self.action_space = episodes.observations, episodes.actions

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        super().reset(seed=seed)
        return self._episodes.reset(self.np_random)[0], {}

    def step(self, action: Any) -> tuple:
        seen, rewards, done = self._episodes.step(action)
        return seen[0], float(rewards[0]), bool(done[0]), False, {}


class TaskVectorEnv(VectorEnv):
    """Many episodes in one compiled call. They end together, and the next step starts them anew."""

    metadata: ClassVar = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # pyright: ignore

    def __init__(self, name: str, num_envs: int = 1) -> None:
        self._episodes, self._ended = _Episodes(name, num_envs), False
        self.task, self.num_envs = self._episodes.task, num_envs
        self.single_observation_space = self._episodes.observations
        self.single_action_space = self._episodes.actions
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        super().reset(seed=seed)
        self._ended = False
        return self._episodes.reset(self.np_random), {}

    def step(self, actions: Any) -> tuple:
        never = np.zeros(self.num_envs, bool)
        if self._ended:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        seen, rewards, done = self._episodes.step(actions)
        self._ended = bool(done.all())
        return seen, rewards, done, never, {}


for _name in tasks.names():
    gymnasium.register(
        f"jsdectrl/{_name}",
        "jsdectrl.gym:TaskEnv",
        vector_entry_point="jsdectrl.gym:TaskVectorEnv",
        kwargs={"name": _name},
    )
