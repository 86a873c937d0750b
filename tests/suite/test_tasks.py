import gymnasium
import jax
import numpy as np
import polars as pl
import pytest
from gymnasium.utils.env_checker import check_env

import jsdectrl as jc
import jsdectrl.gym
from jsdectrl.tasks.references import optimum
from tests.command import jsdectrl

KEY = jax.random.key(0)
EVERY_TASK = [
    name if name == "small-v1" else pytest.param(name, marks=pytest.mark.long)
    for name in jc.tasks.names()
]


def is_near(score, expected):
    return abs(score["mean"] - expected) < 4 * score["stderr"] + 0.005


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|render modes)")
@pytest.mark.parametrize("name", EVERY_TASK)
def test_gymnasium_accepts_the_task_and_a_zero_action_scores_zero(name):
    made = gymnasium.make(f"jsdectrl/{name}").unwrapped
    check_env(made)
    task, costs = made.task, []
    for seed in range(32 if task.problem.users <= 1000 else 3):
        made.reset(seed=seed)
        steps = [made.step(np.zeros(task.problem.users, np.float32))[1:3] for _ in range(100)]
        assert [done for _, done in steps] == [False] * 99 + [True]
        costs.append(-sum(reward for reward, _ in steps))
    assert is_near(task.score_costs(costs), 0)
    assert task.lower_bound <= task.best < task.idle


@pytest.mark.long
@pytest.mark.parametrize("name", [n for n in jc.tasks.names() if jc.tasks.load(n).exact])
def test_the_stored_optimum_is_the_solvers(name):
    task = jc.tasks.load(name)
    if task.problem.users == 1000:
        value = jc.solve(task.problem, "sparse").value
    else:
        value = optimum(task.problem).value
    assert float(value) == pytest.approx(task.best, rel=1e-3)


@pytest.mark.long
def test_the_optimal_policy_scores_one_in_the_simulator_and_in_a_vector_environment():
    task = jc.tasks.load("small")
    policy = jc.solve(task.problem).policy
    assert is_near(task.score(policy, key=KEY), 1)
    many, act = gymnasium.make_vec("jsdectrl/small-v1", 256), jax.jit(jax.vmap(policy))
    seen, costs = many.reset(seed=0)[0], np.zeros(256)
    for _ in range(100):
        actions = act(5 * seen[:, -1], seen[:, :-1]) / task.largest_control
        seen, rewards, ended, _, _ = many.step(np.asarray(actions))
        costs -= rewards
    assert ended.all() and is_near(task.score_costs(costs), 1)
    assert not many.step(np.asarray(actions))[0][:, -1].any()


@pytest.mark.long
def test_gymnax_runs_an_episode_and_starts_the_next():
    pytest.importorskip("gymnax")
    from jsdectrl.gymnax import make

    made, params = make("small-v1")

    def costs(key):
        def step(state, key):
            _, state, reward, done, *_ = made.step(key, state, np.zeros(10), params)
            return state, (reward, done)

        return jax.lax.scan(step, made.reset(key, params)[1], jax.random.split(key, 100))

    last, (rewards, done) = jax.vmap(costs)(jax.random.split(KEY, 64))
    assert done[:, -1].all() and not done[:, :-1].any() and not last.time.any()
    assert is_near(made.task.score_costs(-rewards.sum(axis=1)), 0)


def test_a_task_of_posts_refuses_a_policy_of_the_state_and_a_wrong_name_lists_the_others():
    with pytest.raises(jc.InputError, match="PostsPolicy"):
        jc.tasks.load("posts-only-v1").score(lambda t, x: -x, key=KEY)
    with pytest.raises(jc.InputError, match="leaders-v1"):
        jc.tasks.load("leader")


@pytest.mark.long
def test_the_command_scores_ones_own_function_and_resumes(tmp_path, monkeypatch):
    source = "calls = []\ndef make(task, key):\n    calls.append(1)\n    return None\n"
    (tmp_path / "my_controller.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    options = "benchmark", "leaders", "-o", tmp_path / "out", "--json", "--methods"
    (first,) = jsdectrl(*options, "my_controller:make").json["scores"]
    again, best, blind = jsdectrl(*options, "my_controller:make,hjb,no_network").json["scores"]
    assert again == first and __import__("my_controller").calls == [1]
    assert is_near(first, 0) and is_near(best, 1) and blind["high"] < 0.8
    assert pl.read_csv(tmp_path / "out" / "scores.csv").height == 3
    assert (tmp_path / "out" / "scores.png").stat().st_size
    assert "(task, key)" in jsdectrl(*options, "my_controller:missing").err
