"""The default policy near an intensity's floor and under bounds, and what its value leaves out."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jsdectrl as jc
from tests.cases import assert_mean

R, KEY = np.roll(np.eye(3), 1, 1), jax.random.key(0)


def on_floor(rho=0.01):
    return jc.Problem(jc.Hawkes(0.1, 5 * R, 10), jc.Track(0.1, rho), 0.1, 5)


def solved(problem, omission, *arguments):
    with pytest.warns(jc.AccuracyWarning, match=f"{omission}.*estimate_cost"):
        return jc.solve(problem, *arguments)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Rare events")  # Posts are rare here, which is the point.
def test_the_policy_does_not_pay_to_push_on_the_floor():
    solution = solved(on_floor(), "stops at 0")
    assert solution.status == jc.Status.OMITS_FLOOR
    # Holding an intensity of 0 against its base takes −ω η.
    np.testing.assert_allclose(solution.policy(2.0, np.zeros(3)), -1, rtol=1e-4)
    assert jc.estimate_cost(on_floor(), solution.policy, key=KEY, paths=1024) < 0.174


@pytest.mark.long
def test_under_jit_a_value_far_off_is_nan_and_its_policy_is_kept():
    both = jax.jit(jax.vmap(lambda rho: jc.solve(on_floor(rho))))(jnp.array([0.01, 100.0]))
    assert both.status.tolist() == [jc.Status.OMITS_FLOOR, jc.Status.SOLVED]
    assert np.isnan(both.value).tolist() == [True, False]
    assert np.isfinite(both.policy.offset).all()
    with pytest.warns(jc.AccuracyWarning, match="stops at 0"):
        both.check()


@pytest.mark.parametrize("method", ["sparse", pytest.param("dense", marks=pytest.mark.long)])
@pytest.mark.long
def test_without_noise_a_bounded_plan_is_the_constrained_optimum(method):
    # The target jumps halfway, so a control that is bounded has to set out early.
    steps, target = 400, jc.Schedule([2.0, 2.01], [0.0, 2.0])
    model = jc.Opinion(jc.Hawkes(1.0, [[0.0]]), 0.0, [[0.0]], 0.2, noise=0.0)
    problem = jc.Problem(model, jc.Track(target, 0.01, terminal=0), 0.0, 4.0, bounds=(-1, 1))
    times = (np.arange(steps) + 0.5) * 4 / steps
    response = (
        np.tril(np.exp(-0.2 * np.abs(times[:, None] - times)) - np.eye(steps) / 2) * 4 / steps
    )

    def cost(u):
        miss = response @ u - np.interp(times, [2, 2.01], [0, 2])
        return (miss @ miss + 0.01 * u @ u) * 2 / steps, (miss @ response + 0.01 * u) * 4 / steps

    best = minimize(cost, 0 * times, jac=True, bounds=[(-1, 1)] * steps, tol=1e-12).fun
    with warnings.catch_warnings(action="ignore", category=jc.AccuracyWarning):
        solution = jc.solve(problem, method)
    assert solution.status in (jc.Status.SOLVED, jc.Status.OMITS_BOUNDS)
    assert solution.status != jc.Status.SOLVED or solution.value == pytest.approx(best, rel=0.02)
    assert jc.estimate_cost(problem, solution.policy, key=KEY, paths=2) < 1.05 * best


@pytest.mark.long
def test_a_control_that_cannot_be_negative_plans_for_the_spikes_that_it_cannot_damp():
    def posed(bounds):
        return jc.Problem(jc.Hawkes(0.1, 5 * R, 10), jc.Track(3.0, 0.001), 0.1, 5, bounds=bounds)

    with warnings.catch_warnings(action="ignore", category=jc.AccuracyWarning):
        solution, free = jc.solve(posed((0, None))), jc.solve(posed(None))
    costs = jc.compare(posed((0, None)), {"ours": solution.policy, "clipped": free.policy}, key=KEY)
    ours, clipped = (costs.simulations[name].cost for name in ("ours", "clipped"))
    assert_mean(ours, solution.value, 0.02)
    assert ours.mean() < 0.95 * clipped.mean()


def bursty(branching, influence, rho):
    return jc.Problem(
        jc.Opinion(jc.Hawkes(1, branching * R), 0, influence * R), jc.Track(1, rho), -1, 5
    )


@pytest.mark.long
def test_bursts_that_move_opinions_are_flagged_where_they_matter():
    mild, strong = bursty(0.5, 0.1, 1.0), bursty(0.5, -0.6, 10.0)
    solution = jc.solve(mild)
    assert_mean(jc.simulate(mild, solution.policy, key=KEY, paths=4096).cost, solution.value, 0.005)
    solution = solved(strong, "bursts")
    gap = jc.estimate_cost(strong, solution.policy, key=KEY, paths=2**15) - solution.value
    assert gap / 3 < solution.value_error < 3 * gap


@pytest.mark.long
def test_the_sparse_value_says_when_covariance_matters():
    problem = jc.Problem(jc.Opinion(jc.Hawkes(1, 0 * R), 0, 0.8 * R), jc.Track(0, 10), 0, 10)
    sparse = solved(problem, "covariance", "sparse")
    gap = jc.solve(problem, "dense").value - sparse.value
    assert gap / 3 < sparse.value_error < 3 * gap


@pytest.mark.long
def test_growth_and_an_averaged_rhythm_are_flagged():
    model = jc.Opinion(jc.Hawkes(1, 0 * R), 0, 0.4 * R)
    growing = jc.Growing(model, birth_rate=0.5, present=np.array([True, False, False]))
    solved(jc.Problem(growing, jc.Track(1, 1), -1, 5), "births and links")
    daily = jc.Hawkes(jc.Drift(1.0, rhythm=jc.Rhythm(1.0, [0.5])), 0.1 * np.eye(2000))
    assert solved(jc.Problem(daily, jc.Maximize(1), 1, 50), "rhythm").policy.times.size < 512
