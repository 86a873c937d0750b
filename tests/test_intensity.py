"""Replanning and Algorithm 1, against the Riccati equations solved by SciPy."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jsdectrl as jc
from jsdectrl.control.hjb.centred import Plan
from jsdectrl.control.policies import replanning
from jsdectrl.control.policies.linear import LinearPolicy

A = np.array([[0.0, 0.5, -0.2], [0.3, 0.0, 0.0], [0.0, 0.4, 0.0]])
B = np.array([[0.2, 0.6, 0.0], [0.7, 0.0, 0.1], [0.0, 0.3, 0.5]])
BASE, HORIZON, RHO, STEPS, EYE = 0.5, 4.0, 0.5, 40, np.eye(3)
TIMES = np.linspace(0, HORIZON, STEPS + 1)
PROBLEM = jc.Problem(jc.Opinion(jc.Hawkes(BASE, B), 0.0, A), jc.Track(1.0, RHO), -2.0, HORIZON)


def paths_under(policy):
    # Euler steps record states and controls at the very times of the grid.
    options = {"paths": 3, "steps": STEPS, "scheme": "euler", "record": True}
    with warnings.catch_warnings(action="ignore", category=jc.AccuracyWarning):
        result = jc.simulate(PROBLEM, policy, key=jax.random.key(0), **options)
    return map(np.asarray, (result.states, result.controls, result.intensities))


def optimal_control(intensity, t, x):
    def backward(t, flat):
        P, v, rate = flat[:9].reshape(3, 3), flat[9:], intensity(t)
        F, jumps = A * rate - EYE, np.diag(rate * np.diag(A.T @ P @ A))
        gain = EYE + P @ F + F.T @ P - P @ P / RHO + jumps
        return -np.r_[gain.ravel(), -1 + (F.T - P / RHO) @ v]

    y = solve_ivp(backward, (HORIZON, t), np.r_[EYE.ravel(), -1, -1, -1], rtol=1e-7).y[:, -1]
    return -(y[:9].reshape(3, 3) @ x + y[9:]) / RHO


def mean_intensity(start, rates):
    settled = np.linalg.solve(EYE - B, np.full(3, BASE))
    return lambda t: settled + expm((B - EYE) * (t - start)) @ (rates - settled)


@pytest.mark.long
def test_replanning_acts_for_the_mean_intensity_from_the_one_last_seen():
    states, controls, intensities = paths_under(jc.replan(PROBLEM, 4))
    for x, u, seen in zip(states, controls, intensities, strict=True):
        first, third = mean_intensity(0, np.full(3, BASE)), mean_intensity(2, seen[20])
        for k, intensity in (5, first), (20, third), (29, third):
            np.testing.assert_allclose(u[k], optimal_control(intensity, TIMES[k], x[k]), atol=1e-3)
        assert np.abs(u[20] - optimal_control(first, TIMES[20], x[20])).max() > 0.02


@pytest.mark.long
def test_algorithm_1_acts_for_the_intensity_that_its_path_then_has():
    states, controls, intensities = paths_under(jc.foresee(PROBLEM))
    assert np.ptp(intensities[:, -1], axis=0).max() > 0.5
    for x, u, seen in zip(states, controls, intensities, strict=True):

        def intensity(t, seen=seen):
            return np.array([np.interp(t, TIMES, course) for course in seen.T])

        for k in 1, 20, 35:
            np.testing.assert_allclose(u[k], optimal_control(intensity, TIMES[k], x[k]), atol=1e-3)


@pytest.fixture
def starts(monkeypatch):
    """Replaces the solver by one that plans to push with the x it saw, and fails after time 3."""
    calls = []

    def plan(problem, method, start):
        jax.debug.callback(lambda t: calls.append(float(t)), start)
        times, still = jnp.linspace(start, HORIZON, method.nodes), jnp.zeros((method.nodes, 3))
        policy = LinearPolicy(times, jnp.zeros((method.nodes, 3, 3)), still - problem.x0)
        return Plan(
            jnp.zeros(()), policy, jnp.where(start > 3, jc.Status.DIVERGED, jc.Status.SOLVED)
        )

    monkeypatch.setattr(replanning, "plan", plan)
    return calls


@pytest.mark.long
def test_a_path_solves_once_an_interval_and_keeps_its_plan_if_that_fails(starts):
    policy = jc.replan(PROBLEM, 4)

    def last_control(x):
        def step(memory, t):
            return policy.observe(memory, t, t * x, x), None

        return policy.act(jax.lax.scan(step, policy.begin(x, x), TIMES + 0.05)[0], 3.5, x)

    xs = jnp.array([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
    controls, back = jax.vjp(jax.vmap(last_control), xs)
    np.testing.assert_allclose(controls, 2.05 * xs, rtol=1e-5)
    jax.effects_barrier()
    np.testing.assert_allclose(sorted(starts), np.repeat([1.05, 2.05, 3.05], 2), rtol=1e-6)
    np.testing.assert_allclose(back(jnp.ones_like(xs))[0], 2.05, rtol=1e-5)


def test_what_cannot_be_foreseen_is_refused():
    guided = jc.Problem(jc.Hawkes(BASE, B), jc.Maximize(1.0), 1.0, HORIZON)
    with pytest.raises(jc.InputError, match="events do not depend on the control"):
        jc.foresee(guided)
    with pytest.raises(jc.InputError, match="sees the future"):
        jc.foresee(PROBLEM)(0.0, jnp.zeros(3))
    with pytest.raises(jc.InputError, match="plans must be a whole number"):
        jc.replan(PROBLEM, 0)
