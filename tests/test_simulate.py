"""The rollout, against exact expected costs and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jsdectrl as jc
from tests.cases import REFERENCE, assert_mean, random_network, reference_problem
from tests.exact import linear_policy_cost

KEY = jax.random.key(0)
PATHS = 8192
EXACT = [name for name in REFERENCE if name != "opinion_track_hawkes"]


def damped(t, x):
    return 1 - x


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.long
def test_mean_costs_meet_the_reference(name):
    problem = reference_problem(name)
    for policy, expected in (jc.solve(problem).policy, "value"), (None, "idle_cost"):
        cost = jc.simulate(problem, policy, key=KEY, paths=PATHS).cost
        assert_mean(cost, REFERENCE[name][expected], relative=0.01, errors=3)


@pytest.mark.parametrize(("rho", "per_user"), [(10, 40.60), (0.1, 15.44), (0.01, 5.66)])
@pytest.mark.long
def test_mean_cost_meets_the_value_at_the_papers_settings(rho, per_user):
    rng, users = np.random.default_rng(0), 1000
    network = sp.random_array((users, users), density=0.001, rng=rng) * 0.01
    model = jc.Opinion(jc.Hawkes(1.0, network), rng.uniform(-1, 1, users), network)
    problem = jc.Problem(model, jc.Track(1.0, rho), -10.0, 10.0)
    solution = jc.solve(problem)
    cost = jc.simulate(problem, solution.policy, key=KEY, paths=16).cost
    assert_mean(cost, solution.value, relative=0.01, errors=3)
    # The known figure is for another draw of b, on 300 users.
    assert solution.value / users == pytest.approx(per_user, rel=0.03)


@pytest.mark.parametrize(("scheme", "order"), [("midpoint", 2), ("euler", 1)])
@pytest.mark.long
def test_each_scheme_has_its_order(scheme, order):
    still = jc.Opinion(jc.Hawkes(0.0, [[0.0]]), 0.0, [[0.0]], noise=0.0)
    problem = jc.Problem(still, jc.Maximize(1.0), 1.0, 1.0)
    # x' = −x + t² x, so x(1) = exp(−2/3).
    errors = [
        jc.simulate(problem, ramped, key=KEY, paths=1, steps=steps, scheme=scheme).terminal_cost[0]
        + np.exp(-2 / 3)
        for steps in (10, 20)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


def ramped(t, x):
    return t**2 * x


def test_a_gain_far_above_the_step_rate_stays_stable_and_right():
    given = REFERENCE["opinion_track_poisson"]["problem"] | {"rho": 1e-3, "target": 1.0}
    problem = reference_problem("opinion_track_poisson", **given)
    expected = linear_policy_cost(given, lambda t: (200 * np.eye(5), -200 * np.ones(5)))
    cost = jc.simulate(problem, lambda t, x: 200 * (1 - x), key=KEY, paths=PATHS, steps=100).cost
    assert_mean(cost, expected, relative=0.02)


def test_bursts_of_minutes_over_a_horizon_of_weeks():
    # In days. With count content and a slow decay, x sums each user's posts.
    decay, children, horizon = 288.0, np.array([[0.3, 0.3], [0.2, 0.5]]), 28.0
    activity = jc.Hawkes([0.5, 1.0], decay * children, decay)
    model = jc.Opinion(activity, 0.0, np.eye(2), decay=1e-6, noise=0.0, content="count")
    problem = jc.Problem(model, jc.Maximize(1.0), 0.0, horizon)
    counts = np.asarray(jc.simulate(problem, key=KEY, paths=4096, record=True).states[:, -1])
    echo = np.linalg.inv(np.eye(2) - children)
    mean = echo @ [0.5, 1.0] * horizon
    assert_mean(counts, mean, relative=0.002)
    assert_mean((counts - mean) ** 2, np.diag(echo * mean @ echo.T), relative=0.01)


@pytest.mark.long
def test_time_varying_parameters_meet_the_moment_equations():
    name, cycle = "opinion_track_poisson", jc.Schedule([0, 0.5, 1], [0.2, 3.0, 0.2], period=1.0)
    problem = reference_problem(name, eta=cycle, b=jnp.cos, target=lambda t: t / 2)
    given = REFERENCE[name]["problem"] | {"b": np.cos, "target": lambda t: t / 2}
    given["eta"] = lambda t: np.interp(t % 1, [0, 0.5, 1], [0.2, 3.0, 0.2])
    expected = linear_policy_cost(given, lambda t: (np.eye(5), -np.ones(5)))
    assert_mean(jc.simulate(problem, damped, key=KEY, paths=PATHS).cost, expected, relative=0.005)


@pytest.mark.long
def test_policies_share_noise_and_paths_do_not_depend_on_their_batch():
    activity = jc.Hawkes(1.0, random_network(20_000, 1, 0.3, 0))
    model = jc.Opinion(activity, 0.0, random_network(20_000, 1, 0.3, 1))
    problem = jc.Problem(model, jc.Track(1.0, 1.0), 0.0, 1.0)
    few = jc.simulate(problem, damped, key=KEY, paths=3, steps=4, record=[0, 7])
    many = jc.simulate(problem, None, key=KEY, paths=30, steps=4, record=[0, 7])
    assert many.states.shape == (30, 5, 2)
    assert len(np.unique(many.cost)) == 30
    np.testing.assert_allclose(few.intensities, many.intensities[:3], rtol=1e-5)
    assert not np.allclose(few.states, many.states[:3])


@pytest.mark.long
def test_vmap_over_policies_equals_a_loop():
    problem = reference_problem("opinion_track_hawkes")

    @jax.jit
    def cost(gain):
        policy = jax.tree_util.Partial(lambda gain, t, x: gain * (1 - x), gain)
        return jc.simulate(problem, policy, key=KEY, paths=32).cost

    gains = jnp.array([0.0, 1.0, 3.0])
    np.testing.assert_allclose(jax.vmap(cost)(gains), [cost(gain) for gain in gains], rtol=1e-4)


def test_the_record_agrees_with_the_costs_bounds_and_mask():
    base = reference_problem("opinion_track_two_drivers")
    problem = jc.Problem(base.model, base.objective, base.x0, 4.0, base.controlled, bounds=(0, 0.5))
    result = jc.simulate(problem, damped, key=KEY, paths=64, record=True)
    assert result.controls.min() >= 0 and result.controls.max() <= 0.5 + 1e-6
    assert not result.controls[..., 2:].any()
    np.testing.assert_allclose(result.states[0, 0], base.x0)
    assert result.durations.sum() == pytest.approx(4.0)
    effort = (result.controls**2).sum(axis=2) @ result.durations
    np.testing.assert_allclose(base.objective.rho / 2 * effort, result.control_cost, rtol=5e-3)
    final = ((result.states[:, -1] - base.objective.target) ** 2).sum(axis=1) / 2
    np.testing.assert_allclose(final, result.terminal_cost, rtol=1e-5)


@pytest.mark.long
def test_the_floor_of_a_guided_intensity_is_kept_and_reported():
    def sink(t, x, intensity):
        return jnp.where(t > 2, -1e4, 0 * intensity)

    result = jc.simulate(reference_problem("activity_track"), sink, key=KEY, paths=8, record=True)
    assert result.states.min() == 0
    np.testing.assert_allclose(result.floored, 0.5, atol=0.02)


def test_a_policy_that_returns_nan_or_a_wrong_shape_is_named():
    problem = reference_problem("activity_track")
    with pytest.raises(jc.SolveError, match="policy returned NaN"):
        jc.simulate(problem, lambda t, x: x * jnp.nan, key=KEY, paths=2, steps=2)
    with pytest.raises(jc.InputError, match="each of the 5 users"):
        jc.simulate(problem, lambda t, x: x[:2], key=KEY)
