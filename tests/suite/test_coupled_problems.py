"""Averaging, a decay for each user and costs of consensus, against SciPy's Riccati solution."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jsdectrl as jc
from tests.cases import assert_mean, value_may_be_off

USERS, RATE, NOISE, RHO, HORIZON, TARGET = 6, 1.5, 0.2, 0.5, 3.0, 0.5
RNG, EYE, KEY = np.random.default_rng(0), np.eye(USERS), jax.random.key(0)
W, D, A = (
    RNG.random((3, USERS, USERS)) * (RNG.random((3, USERS, USERS)) < 0.4) * [[[1]], [[1]], [[0.2]]]
)
BASE, X0, WEIGHTS, STUBBORNNESS = RNG.uniform(
    [[-1], [-2], [0], [0.1]], [[1], [2], [0.3], [2]], (4, USERS)
)
CONTROLLED = np.arange(USERS) < 4


def posed(decay, noise=NOISE, influence=A):
    model = jc.Opinion(jc.Hawkes(RATE, 0 * A), BASE, influence, decay, noise, averaging=W)
    objective = jc.Consensus(USERS, RHO, disagreement=D, target=TARGET, weights=WEIGHTS)
    return jc.Problem(model, objective, X0, HORIZON, CONTROLLED)


def optimum(decay, noise=NOISE, influence=A):
    both, g = D + D.T, CONTROLLED / RHO
    Q = EYE - 1 / USERS + np.diag(both.sum(axis=1) + WEIGHTS) - both
    F = W - np.diag(W.sum(axis=1) + decay) + RATE * influence
    cost = np.r_[Q.ravel(), -TARGET * WEIGHTS, TARGET**2 * WEIGHTS.sum() / 2]

    def rates(t, y):
        P, v, c = y[: USERS**2].reshape(USERS, USERS), y[USERS**2 : -1], decay * BASE
        dP = P @ F + F.T @ P - P * g @ P + RATE * np.diag(np.diag(influence.T @ P @ influence))
        dv, dv0 = (F.T - P * g) @ v + P @ c, c @ v + (noise**2 * np.trace(P) - v * g @ v) / 2
        return cost + np.r_[dP.ravel(), dv, dv0]

    y = solve_ivp(rates, (0, HORIZON), cost, rtol=1e-10, atol=1e-12).y[:, -1]
    return y[-1] + X0 @ (y[USERS**2 : -1] + y[: USERS**2].reshape(USERS, USERS) @ X0 / 2)


@pytest.mark.parametrize("decay", [STUBBORNNESS, 0 * STUBBORNNESS], ids=["stubborn", "degroot"])
def test_the_dense_solver_meets_the_riccati_solution(decay, float64):
    assert float(jc.solve(posed(decay), "dense").value) == pytest.approx(optimum(decay), rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("decay", [STUBBORNNESS, 0 * STUBBORNNESS], ids=["stubborn", "degroot"])
def test_the_sparse_solver_meets_it_where_there_is_no_noise(decay, float64):
    value = jc.solve(posed(decay, 0.0, 0 * A), "sparse", nodes=2048).value
    assert float(value) == pytest.approx(optimum(decay, 0.0, 0 * A), rel=1e-5)


@pytest.mark.long
@value_may_be_off
@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_the_simulated_cost_is_the_value_within_its_stated_error(method):
    problem = posed(STUBBORNNESS, noise=0.6)
    solution = jc.solve(problem, method)
    costs = jc.simulate(problem, solution.policy, key=KEY, paths=4096).cost
    assert_mean(costs, solution.value, 0.005 + solution.value_error / solution.value)
    assert costs.mean() < 1.05 * optimum(STUBBORNNESS, 0.6)


def test_what_needs_one_decay_refuses_and_solve_says_what_it_cannot_establish():
    problem = posed(STUBBORNNESS)
    with pytest.raises(jc.InputError, match="one decay for all"):
        jc.sample_posts(problem.model, 1.0, key=KEY)
    with pytest.raises(jc.InputError, match="does not allow for averaging"):
        jc.baselines.value_iteration(problem)
    with pytest.raises(jc.InputError, match="cannot establish that the drift"):
        jc.solve(jc.Problem(jc.JumpDiffusion(2, lambda t, x: -x), jc.Track(0, 1), 1, 1))
    with pytest.raises(jc.InputError, match="for 3 users"):
        jc.Problem(problem.model, jc.Consensus(3, 1.0), 0.0, 1.0)
