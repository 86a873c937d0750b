"""Both solvers and the rollout, on an intensity of three time scales."""

import jax
import numpy as np
import pytest

import jsdectrl as jc
from tests.cases import assert_mean
from tests.exact_scales import System, idle_cost, riccati

R, EYE, KEY = np.roll(np.eye(3), 1, 1), np.eye(3), jax.random.key(0)
MIXED, OWN = [0.3 * R, 3 * (EYE + R.T), 100 * R], [0.3 * EYE, 6 * EYE, 100 * EYE]
DECAYS, START = [1.0, 20.0, 500.0], np.r_[np.full(3, 2.0), np.zeros(6)]


def problem(networks, objective, decays=DECAYS):
    return jc.Problem(jc.Hawkes(2.0, networks, decays), objective, 4.0, 5.0)


@pytest.mark.parametrize(
    ("method", "networks"), [pytest.param("dense", MIXED, marks=pytest.mark.long), ("sparse", OWN)]
)
def test_the_value_and_the_policy_meet_the_riccati_solution(method, networks):
    solution = jc.solve(problem(networks, jc.Track(30.0, 0.5)), method)
    value, control = riccati(System.of(2.0, networks, DECAYS), START, 30.0, 0.5, 5.0)
    assert solution.value == pytest.approx(value, rel=2e-4)
    parts = np.arange(9.0)
    found = solution.policy(2.0, 2 + parts.reshape(3, 3).sum(axis=0), parts.reshape(3, 3)[1:])
    np.testing.assert_allclose(found, control(2.0, parts), rtol=2e-3)


@pytest.mark.long
def test_the_simulated_cost_meets_the_value():
    posed = problem(MIXED, jc.Track(30.0, 0.5))
    solution = jc.solve(posed)
    assert_mean(jc.simulate(posed, solution.policy, key=KEY, paths=2048).cost, solution.value, 0.01)


@pytest.mark.long
def test_maximising_is_exact_in_few_steps_however_fast_a_scale():
    networks, decays = [*MIXED[:2], 2e4 * R], [1.0, 20.0, 1e5]
    posed = problem(networks, jc.Maximize(0.5), decays)
    solution = jc.solve(posed)
    value, _ = riccati(System.of(2.0, networks, decays), START, None, 0.5, 5.0)
    assert solution.value == pytest.approx(value, rel=5e-3)
    assert_mean(jc.simulate(posed, solution.policy, key=KEY, steps=100).cost, value, 0.005)


@pytest.mark.long
def test_spikes_far_shorter_than_a_step_keep_their_cost():
    networks, decays = [0.3 * R, 3 * R.T, 3e3 * EYE], [1.0, 20.0, 1e4]
    exact = idle_cost(System.of(2.0, networks, decays), START, 2.0, 5.0)
    result = jc.simulate(
        problem(networks, jc.Track(2.0, 1.0), decays), key=KEY, paths=4096, steps=100
    )
    assert_mean(result.cost, exact, 0.01)


def test_two_scales_overlap_only_on_their_common_edges():
    rng = np.random.default_rng(0)
    matrices = (rng.random((2, 9, 9)) < 0.4) * rng.random((2, 9, 9))
    receive, send, gain = rng.random((2, 9)), rng.random((2, 9)), rng.random((2, 2, 9))
    gain[1, 0] = gain[0, 1]
    kernel = jc.Hawkes(1.0, list(matrices), [50.0, 70.0], community=(receive, send)).kernel
    whole = matrices + receive[:, :, None] * send[:, None]
    expected = np.einsum("kij,kmi,mij->j", whole, gain, whole)
    np.testing.assert_allclose(kernel.spread(kernel.matches(), gain), expected, rtol=1e-5)
