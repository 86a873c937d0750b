import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsdectrl as jc
from benchmarks.environment import episode
from tests.cases import assert_mean

KEY, RING = jax.random.key(0), np.roll(np.eye(3), 1, 1)
OPINION = jc.Opinion(jc.Hawkes(1.0, 0.5 * RING), 0.0, 0.3 * RING)
MODELS = {
    "opinion": OPINION,
    "scales": jc.Hawkes(1.0, [0.3 * RING, 100 * RING], [1.0, 400.0]),
    "growing": jc.Growing(OPINION, birth_rate=1.0),
    "own": jc.JumpDiffusion(3, lambda t, x: -(x**3), 0.3, 0.2, 2.0),
    "propagation": jc.Propagation(0.5 * RING, 0.2),
}


def posed(name, **options):
    return jc.Problem(MODELS[name], jc.Track(2.0, 1.0), 0.0, 2.0, **options)


@eqx.filter_jit
def episodes(environment, act, count=2048):
    return jax.vmap(lambda key: episode(environment, act, key))(jax.random.split(KEY, count))


@pytest.mark.filterwarnings("ignore:Rare events")  # Spikes at the horizon, which both sides draw.
@pytest.mark.parametrize(
    "name", [n if n == "opinion" else pytest.param(n, marks=pytest.mark.long) for n in MODELS]
)
@pytest.mark.long
def test_the_mean_return_is_minus_the_simulated_cost(name):
    problem = posed(name, controlled=np.array([True, True, False]), bounds=(0, 0.2))
    _, rewards = episodes(jc.Environment(problem, "posts", steps=20, substeps=3), lambda _: 0.5)
    costs = jc.simulate(problem, lambda t, x: 0.5, key=KEY, paths=2048).cost
    assert_mean(rewards.sum(axis=1) + costs, 0.0)


def test_posts_show_the_state_with_noise_and_come_at_their_rate():
    model = jc.Opinion(jc.Hawkes(2.0, 0 * RING), 0.7, 0 * RING, noise=0.0)
    problem = jc.Problem(model, jc.Track(0, 1), 0.7, 2.0, measurement_noise=0.5)
    seen, _ = episodes(jc.Environment(problem, "posts", steps=4, substeps=2), lambda _: 0.0)
    counts, shown = np.ravel(seen[..., :3]), np.ravel(seen[..., 3:6])
    assert_mean(counts, 1.0)
    assert_mean((counts * (shown - 0.7) ** 2)[counts > 0], 0.25)
    assert not shown[counts == 0].any()
    np.testing.assert_allclose(seen[0, :, 6], [0.25, 0.5, 0.75, 1])


def test_an_episode_ends_once_and_a_wrong_action_is_refused():
    problem = jc.Problem(jc.JumpDiffusion(1), jc.Track(0, 2.0, running=0), 0.0, 1.0)
    environment, found = jc.Environment(problem, steps=2, substeps=1), []
    state = environment.reset(KEY)[1]
    for _ in range(3):
        _, state, reward, done = environment.step(KEY, state, 3.0)
        found.append((float(reward), bool(done)))
    np.testing.assert_allclose(found, [(-4.5, False), (-9, True), (0, True)], rtol=1e-5)
    with pytest.raises(jc.InputError, match="one for each of the 1 users"):
        environment.step(KEY, state, np.zeros(2))


def test_a_policy_with_a_key_draws_anew_for_each_step_and_path():
    problem = jc.Problem(jc.JumpDiffusion(1), jc.Track(0, 2.0, running=0), 0.0, 1.0)
    noisy = lambda t, x, key: jax.random.normal(key, x.shape)  # noqa: E731
    result = jc.simulate(problem, noisy, key=KEY, paths=4096, steps=10)
    assert_mean(result.control_cost, 1.0)
    # The first flow lasts half a step, and the last draw one and a half.
    assert_mean(result.terminal_cost, (0.05**2 + 8 * 0.1**2 + 0.15**2) / 2)


def test_a_policy_with_a_memory_needs_no_call():
    class Remembering(jc.Policy):
        def begin(self, x, intensity):
            return x

        def act(self, memory, t, x):
            return -memory

    assert Remembering()(0.0, jnp.ones(2)).tolist() == [-1, -1]
    with pytest.raises(TypeError, match="__call__ or act"):
        jc.Policy()


@pytest.mark.long
def test_the_filter_meets_the_separation_principle():
    # With posts this frequent, filtering is Kalman and Bucy's, and adds `g P² Σ / 2` to the cost.
    rate, error, noise = 200.0, 5.0, 1.0
    model = jc.Opinion(jc.Hawkes(rate, [[0.0]]), 0.0, [[0.0]], noise=noise)
    gain = 0.1 * (11**0.5 - 1)
    objective = jc.Track(0, 0.1, terminal=gain)
    problem = jc.Problem(model, objective, 0.0, 20.0, measurement_noise=error)
    variance, added = 0.0, 0.0
    for _ in range(20_000):
        variance += 1e-3 * (noise**2 - 2 * variance - variance**2 * rate / error**2)
        added += 1e-3 * 10 * gain**2 * variance / 2
    costs = jc.simulate(problem, jc.FilterPolicy(problem), key=KEY, paths=2048, steps=1000).cost
    assert_mean(costs, 20 * gain * noise**2 / 2 + added, 0.01)


@pytest.mark.long
def test_the_posts_tell_an_intensity():
    problem = jc.Problem(MODELS["scales"], jc.Track(4.0, 1.0, terminal=0), 1.0, 2.0)
    found = jc.compare(problem, {"posts": jc.FilterPolicy(problem), "state": "hjb"}, key=KEY)
    posts, state = (found.simulations[name].cost.mean() for name in ("posts", "state"))
    assert float(posts) == pytest.approx(float(state), rel=0.02)


@pytest.mark.long
def test_a_recurrent_policy_learns_from_the_posts():
    model = jc.Opinion(jc.Hawkes(10.0, [[0.0]]), 0.0, [[0.0]], 0.2, noise=1.0)
    problem = jc.Problem(model, jc.Track(0, 0.1), 0.0, 5.0)
    first = jc.RecurrentPolicy(problem, key=KEY)
    trained = jc.train(problem, first, key=KEY, iterations=100, steps=50)
    # No control is the best of all policies that see nothing.
    assert trained.cost < 0.5 * trained.costs[0]
