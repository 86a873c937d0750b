"""The environment's speed beside the rollout's, and PPO beside the built-in methods."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jsdectrl as jc
from benchmarks.measure import timed_in_turn
from benchmarks.workloads import standard_problem
from jsdectrl.progress import silent
from jsdectrl.tasks.methods import run_method

_METHODS = "hjb", "value_iteration", "cross_entropy", "finite_difference", "trained"
_PPO_STEPS = 2**21


def episode(environment: jc.Environment, act: Callable, key: jax.Array) -> tuple[jax.Array, ...]:
    """The observations and the rewards of one episode."""

    def step(carry: tuple, key: jax.Array) -> tuple:
        seen, state, reward, _ = environment.step(key, carry[1], act(carry[0]))
        return (seen, state), (seen, reward)

    keys = jax.random.split(key, environment.steps + 1)
    return jax.lax.scan(step, environment.reset(keys[0]), keys[1:])[1]


@eqx.filter_jit
def _costs(environment: jc.Environment, act: Callable, keys: jax.Array) -> jax.Array:
    return -jax.vmap(lambda key: episode(environment, act, key)[1].sum())(keys)


def environment_speed() -> None:
    """256 episodes of 100 steps under `u = 1 − x`, by `vmap` and `scan` and by `simulate`."""
    keys, act, rule = (
        jax.random.split(jax.random.key(0), 256),
        lambda o: 1 - o[:-1],
        lambda t, x: 1 - x,
    )

    @eqx.filter_jit
    def jitted(problem: jc.Problem) -> jax.Array:
        return jc.simulate(problem, rule, key=keys[0], steps=100).cost

    for users in 10, 1000:
        problem = standard_problem(users)
        works = [
            partial(_costs, jc.Environment(problem, substeps=1), act, keys),
            lambda problem=problem: jc.simulate(problem, rule, key=keys[0], steps=100).cost,
            partial(jitted, problem),
        ]
        ours, direct, within_jit = (timing.warm for timing in timed_in_turn(works, 8))
        print(
            f"  {users:,} users: {25_600 / ours:,.0f} steps a second, {direct / ours:.0%} of a "
            f"direct rollout's, and {within_jit / ours:.0%} of one under jit"
        )


class _FiveValues:
    """rejax 0.1.3 takes gymnax's older `step`, which had one flag for the end."""

    def __init__(self, made: Any) -> None:
        self.reset, self._step, self.default_params = made.reset, made.step, made.default_params
        self.action_space, self.observation_space = made.action_space, made.observation_space

    def __deepcopy__(self, memo: dict) -> "_FiveValues":
        return self

    def step(self, *arguments: Any) -> tuple:
        seen, state, reward, terminated, truncated, info = self._step(*arguments)
        return seen, state, reward, terminated | truncated, info


def _ppo(task: jc.tasks.Task, key: jax.Array) -> tuple[jc.tasks.Score, int, float]:
    from rejax import PPO

    from jsdectrl.gymnax import make

    start = time.perf_counter()
    algorithm = PPO.create(
        env=_FiveValues(make(task.name)[0]),
        total_timesteps=_PPO_STEPS,
        eval_freq=_PPO_STEPS,
        num_envs=64,
        num_steps=64,
        num_epochs=4,
        num_minibatches=8,
        ent_coef=0.0,
        normalize_observations=True,
        normalize_rewards=True,
        skip_initial_evaluation=True,
    )
    algorithm = algorithm.replace(eval_callback=lambda *_: 0.0)
    trained, _ = jax.block_until_ready(jax.jit(algorithm.train)(jax.random.key_data(key)))
    seconds, act = time.perf_counter() - start, algorithm.make_act(trained)
    # It is scored on the mean of its actions, which is kinder than with its exploring noise.
    noise = jax.random.split(jax.random.PRNGKey(0), 64)

    def mean_action(seen: jax.Array) -> jax.Array:
        return task.largest_control * jax.vmap(act, (None, 0))(seen, noise).mean(axis=0)

    costs = _costs(task.environment, mean_action, jax.random.split(jax.random.key(1), 1024))
    return task.score_costs(np.asarray(costs)), _PPO_STEPS // 100, seconds


def ppo() -> None:
    """Score, episodes and seconds with compiling, of rejax's PPO and of the built-in methods."""
    key = jax.random.key(0)
    for task in map(jc.tasks.load, ("small", "posts-only")):
        for method in "ppo", *_METHODS:
            if method == "ppo":
                score, episodes, seconds = _ppo(task, key)
            else:
                start = time.perf_counter()
                policy, episodes = run_method(method, task.problem, task.observe, key, silent)
                jax.block_until_ready(policy)
                seconds, score = time.perf_counter() - start, task.score(policy, key=key)
            cells = f"{score['mean']:.3f} ± {score['stderr']:.3f} | {episodes:,} | {seconds:.0f}"
            print(f"| {task.name} | {method} | {cells} |", flush=True)
