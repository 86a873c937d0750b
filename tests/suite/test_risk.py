"""The cost here is `size` times a Poisson count, plus a normal variable."""

import jax
import numpy as np
import pytest
from scipy.stats import norm, poisson

import jsdectrl as jc
from tests.cases import assert_mean

KEYS = jax.random.split(jax.random.key(0), 12)


def gradients(risk, rate, size, noise):
    def measure(rate, size, key):
        model = jc.JumpDiffusion(1, 0.0, noise, -size, rate)
        problem = jc.Problem(model, jc.Maximize(1.0, running=0), 0.0, 1.0)
        return jc.estimate_cost(problem, key=key, paths=4096, steps=4, risk=risk)

    both = jax.jit(jax.value_and_grad(measure, (0, 1)))
    return np.array([jax.tree.leaves(both(rate, size, key)) for key in KEYS])


@pytest.mark.long
def test_the_variance_and_its_gradients_meet_the_closed_form():
    # The mean is `rate size`, and the variance `rate size²`.
    assert_mean(gradients(jc.MeanVariance(0.5), 3.0, 2.0, 0.0), [6 + 6, 2 + 2, 3 + 6])


@pytest.mark.long
def test_cvar_and_its_gradients_meet_the_closed_form():
    def exact(rate, size):
        counts, thresholds = np.arange(40), np.linspace(5, 15, 20001)[:, None]
        z = counts * size - thresholds
        beyond = (z * norm.cdf(z) + norm.pdf(z)) @ poisson.pmf(counts, rate)
        return np.min(thresholds[:, 0] + beyond / 0.1)

    slopes = [(exact(3 + a, 2 + b) - exact(3 - a, 2 - b)) / 2e-3 for a, b in 1e-3 * np.eye(2)]
    assert_mean(gradients(jc.CVaR(0.9), 3.0, 2.0, 1.0), [exact(3, 2), *slopes])


@pytest.mark.long
def test_training_for_the_variance_gives_up_some_of_the_mean():
    problem = jc.Problem(jc.JumpDiffusion(1, 0.0, 1.0), jc.Maximize(1.0, running=0), 0.0, 1.0)
    options = {"key": KEYS[0], "iterations": 200, "paths": 128, "steps": 20}
    risk = jc.MeanVariance(3.0)
    trained = jc.train(problem, jc.AffinePolicy(problem), risk=risk, **options).policy
    costs = jc.simulate(problem, trained, key=KEYS[1], paths=4096, steps=20).cost
    # The policy of least mean cost has a mean of −0.5 and a variance of 1.
    assert costs.mean() > -0.45 and costs.mean() + 3 * costs.var() < 2


def test_a_risk_that_cannot_be_estimated_is_refused():
    problem = jc.Problem(jc.JumpDiffusion(1), jc.Maximize(1.0), 0.0, 1.0)
    with pytest.raises(jc.InputError, match="200 paths"):
        jc.estimate_cost(problem, key=KEYS[0], paths=64, risk=jc.CVaR(0.99))
    with pytest.raises(jc.InputError, match="below 1"):
        jc.CVaR(90)
