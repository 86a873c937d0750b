"""Simulated costs are right within their stated error, or say that they are not."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsdectrl as jc
from tests.accuracy.moments import Case, exact_cost
from tests.accuracy.random_problems import (
    KEY,
    KINDS,
    RING,
    draw,
    jitted,
    numbers,
    problem_of,
    results,
    simulated,
    verdict,
)
from tests.cases import assert_mean

NONE = 0 * RING
LONG = Case("opinion", NONE, 0.6 * RING, x0=-1, target=1, gain=0.2, horizon=365)
FAST = Case("activity", 5 * RING, NONE, burst_decay=10, x0=2, target=2, rho=1e9, horizon=20)
STRONG = Case("activity", 0.5 * RING, NONE, x0=4, target=4, gain=50, horizon=10)
PULSE = Case("count", NONE, 0.3 * RING, rate=0.1, gain=1, horizon=7, pulse=(3, 0.02, 500))


def strong(t, x):
    return 50 * (4 - x)


@pytest.mark.parametrize(("case", "known"), [(LONG, 282.9), (FAST, 94.2), (STRONG, 190.2)])
@pytest.mark.long
def test_steps_adapt_to_rates_and_gains_that_jit_hides(case, known):
    assert exact_cost(case) == pytest.approx(known, abs=0.05)
    result = jitted(case.kind, numbers(case))
    assert result.status == jc.Status.SOLVED
    assert result.step_error < 0.011 * known
    assert_mean(result.cost, known, relative=0.005)


@pytest.mark.long
def test_a_policys_own_gain_counts_and_policies_in_a_comparison_share_their_steps():
    problem = problem_of("activity", numbers(STRONG))
    found = jc.compare(problem, {"idle": None, "strong": strong}, key=KEY).simulations
    assert_mean(found["strong"].cost, exact_cost(STRONG), relative=0.005)
    assert_mean(found["idle"].cost, exact_cost(replace(STRONG, gain=0)), relative=0.005)
    np.testing.assert_array_equal(found["idle"].durations, found["strong"].durations)
    assert found["strong"].durations.sum() == pytest.approx(10)


@pytest.mark.long
def test_a_terminal_layer_is_resolved():
    model = jc.Opinion(jc.Hawkes(1, NONE), 0, 0.3 * RING)
    problem = jc.Problem(model, jc.Track(1, 1e-4, running=0), -1, 5)
    solution = jc.solve(problem)
    assert solution.value == pytest.approx(3.78e-4, rel=0.005)
    assert_mean(jc.simulate(problem, solution.policy, key=KEY, paths=2**15).cost, 3.78e-4, 0.005, 3)


@pytest.mark.parametrize("width", [0.02, 2e-4])
def test_a_pulse_counts_however_short(width):
    case = replace(PULSE, pulse=(3, width, 10 / width))
    assert_mean(jitted("count", numbers(case)).cost, exact_cost(case), relative=0.005)


@pytest.mark.long
def test_a_cycle_of_pulses_counts_under_a_hidden_horizon():
    daily = jc.Schedule([0.5, 0.501, 0.502], [0, 2000, 0], period=1)
    model = jc.Opinion(jc.Hawkes(daily, [[0.0]]), 0, [[1.0]], 1e-6, noise=0, content="count")

    def posts(horizon):
        problem = jc.Problem(model, jc.Maximize(1, running=0), 0, horizon)
        return -jc.simulate(problem, key=KEY).cost

    assert_mean(jax.jit(posts)(100.0), 200, relative=0.005)


def test_a_users_own_jump_rate_counts():
    # Each event takes a fifth off, so E[x²] = exp(−0.36 λ t).
    model = jc.JumpDiffusion(1, jump=lambda t, x: -0.2 * x, intensity=300.0)
    result = jc.simulate(jc.Problem(model, jc.Track(0, 1), 1, 10), key=KEY, paths=2048)
    assert_mean(result.cost, 1 / (2 * 0.36 * 300), relative=0.02)


def test_events_that_no_path_draws_are_flagged():
    rare = replace(FAST, rate=1e-6, x0=1e-6, target=0)
    result = jitted("activity", numbers(rare))
    assert result.status == jc.Status.RARE_EVENTS and result.cost.max() < exact_cost(rare) / 100
    with pytest.warns(jc.AccuracyWarning, match="more paths"):
        result.check()


@pytest.mark.long
def test_given_steps_are_obeyed_and_their_error_is_reported():
    problem, exact = problem_of("activity", numbers(STRONG)), exact_cost(STRONG)
    with pytest.warns(jc.AccuracyWarning, match="steps may bias"):
        result = jc.simulate(problem, strong, key=KEY, steps=100)
    bias = result.cost.mean() - exact
    assert len(result.times) == 101 and bias > 0.1 * exact
    assert bias / 2 < result.step_error < 3 * bias
    traced = jax.jit(lambda given: jc.simulate(given, strong, key=KEY, steps=100))(problem)
    np.testing.assert_allclose(traced.cost, result.cost, rtol=1e-3)
    assert traced.status == jc.Status.STEPS_TOO_LONG
    with pytest.warns(jc.AccuracyWarning, match="steps may bias"):
        traced.check()


@pytest.mark.long
def test_what_no_steps_can_resolve_warns_and_under_jit_is_nan():
    given = numbers(draw(143, "activity", pulse=False))
    traced = jitted("activity", given)
    assert np.isnan(traced.cost).all() and traced.status == jc.Status.STEPS_TOO_LONG
    with pytest.raises(jc.SolveError, match="so it is NaN"):
        traced.check()
    with pytest.warns(jc.AccuracyWarning, match="too high for its horizon"):
        assert np.isfinite(simulated("activity", given).cost).all()


@pytest.mark.long
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_derivatives_pass_through_adapted_steps(derivative):
    names = "gain", "horizon", "rate"

    def cost(values):
        return simulated("opinion", numbers(LONG) | values).cost.mean()

    found = jax.jit(derivative(cost))(
        {name: jnp.asarray(getattr(LONG, name), float) for name in names}
    )
    for name, band in zip(names, (0.02, 0.15, 0.15), strict=True):
        low, high = (replace(LONG, **{name: getattr(LONG, name) * f}) for f in (0.999, 1.001))
        exact = (exact_cost(high) - exact_cost(low)) / (0.002 * getattr(LONG, name))
        assert found[name] == pytest.approx(exact, rel=band)


@pytest.mark.long
@pytest.mark.parametrize("mode", ["eager", "jit", "vmap"])
@pytest.mark.parametrize("kind", KINDS)
def test_no_random_problem_is_silently_wrong(kind, mode):
    cases = [draw(seed, kind, pulse=kind == "count") for seed in range(4)]
    verdicts = list(map(verdict, cases, results(mode, cases)))
    assert "wrong" not in verdicts and "right" in verdicts
