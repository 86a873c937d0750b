"""The tasks as gymnax environments, with the actions of `jsdectrl.gym`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jsdectrl import tasks
from jsdectrl.simulation.environment import EnvironmentState
from jsdectrl.tasks.actions import action_range

try:
    from gymnax.environments import environment, spaces
except ImportError as error:
    raise ImportError('jsdectrl.gymnax needs gymnax. Install "jsdectrl[gymnax]".') from error


class TaskEnvironment(environment.Environment):
    """gymnax's `step` starts a new episode at the end of one."""

    def __init__(self, name: str) -> None:
        self.task = tasks.load(name)
        self._environment, self._range = self.task.environment, action_range(self.task)

    @property
    def name(self) -> str:
        return f"jsdectrl/{self.task.name}"

    @property
    def num_actions(self) -> int:
        return self.task.problem.users

    @property
    def default_params(self) -> environment.EnvParams:
        return environment.EnvParams(max_steps_in_episode=self._environment.steps)  # pyright: ignore

    def reset_env(self, key: PRNGKeyArray, params: Any) -> tuple[Array, EnvironmentState]:
        return self._environment.reset(key)

    def step_env(self, key: PRNGKeyArray, state: Any, action: Any, params: Any) -> tuple:
        control = self.task.largest_control * jnp.clip(action, *self._range)
        return *self._environment.step(key, state, control), {}

    def action_space(self, params: Any = None) -> spaces.Box:
        return spaces.Box(*map(jnp.asarray, self._range), (self.num_actions,))  # pyright: ignore

    def observation_space(self, params: Any = None) -> spaces.Box:
        return spaces.Box(-jnp.inf, jnp.inf, (self._environment.observation_size,))


def make(name: str) -> tuple[TaskEnvironment, environment.EnvParams]:
    """The environment of a task and its parameters, as from `gymnax.make`."""
    made = TaskEnvironment(name)
    return made, made.default_params
