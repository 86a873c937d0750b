import functools

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jsdectrl as jc
from benchmarks.closed_loop import World
from benchmarks.intervals import DURATION, EDGES, USERS, one_world, planted_model
from jsdectrl.learning.history import History
from jsdectrl.learning.opinion.evidence import Design, Evidence, Hyperparameters

KEY = jax.random.key(0)


@functools.cache
def drawn(seed=0):
    truth = planted_model(30, seed)
    world = World(truth, DURATION, seed)
    marks, events = world.run(DURATION)["opinion"], world.events
    fitted = jc.fit(jc.Events(events.times, events.users, DURATION, marks, population=USERS), EDGES)
    return truth, world, fitted, jc.forecast(fitted, 7, backtest=False).draw(39, key=KEY)


too_narrow = pytest.mark.xfail(
    strict=True, reason="in about a third of such worlds the spread of the influence is underrated"
)


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        *((name, 0) for name in ("base", "rates", "present")),
        ("influence", 1),
        pytest.param("influence", 0, marks=too_narrow),
    ],
)
def test_intervals_hold_the_planted_parameters(name, seed):
    truth, world, _, posterior = drawn(seed)
    true, quantity = {
        "base": (truth.base, lambda draw: draw.opinion.base),
        "influence": (truth.influence.weights, lambda draw: draw.opinion.influence.weights),
        "rates": (truth.activity.base, lambda draw: draw.activity.base),
        "present": (world.x, lambda draw: draw.opinions),
    }[name]
    _, low, high = posterior.interval(quantity)
    assert np.mean((low <= true) & (true <= high)) == pytest.approx(
        0.9, abs=3 * (0.09 / 100) ** 0.5
    )


def test_draws_of_bases_and_influence_have_the_exact_gaussian_law():
    rng, size = np.random.default_rng(0), 12
    events = jc.Events(rng.random(size), np.arange(size) % 2, 1.0, rng.normal(size=size))
    posts, hyper = History.of(events), Hyperparameters(3.0, 0.5, 0.3, 0.6, 0.8, 20.0, 0.4)
    design = Design(posts, posts, posts.marks, sp.csr_array([[0, 1.0], [0, 0]]))
    draws = [Evidence(design, hyper).draw(rng) for _ in range(2000)]
    draws = np.array([np.concatenate(draw) for draw in draws])

    # By brute force, in (b₀, b₁, A₀₁).
    ages, first = posts.times[:, None] - posts.times, posts.users == 0
    heard = first * ((np.exp(-3 * np.abs(ages)) * (ages > 0)) @ (~first * posts.marks))
    regressors, share = np.c_[first, ~first, heard], 3 / (3 + 6)
    noise = 0.25 * np.exp(-3 * np.abs(ages)) + 0.16 * np.exp(-20 * np.abs(ages))
    noise = noise * (first[:, None] == first) + 0.09 * np.eye(size)
    prior = np.diag([0.36, 0.36, share**2 + 0.64 * share]) + 100 * np.outer([1, 1, 0], [1, 1, 0])
    weighed = regressors.T @ np.linalg.inv(noise)
    covariance = np.linalg.inv(weighed @ regressors + np.linalg.inv(prior))
    whitened = np.linalg.solve(
        np.linalg.cholesky(covariance), (draws - covariance @ weighed @ posts.marks).T
    )
    np.testing.assert_allclose(whitened.mean(axis=1), 0, atol=4 / 2000**0.5)
    np.testing.assert_allclose(np.cov(whitened), np.eye(3), atol=4 * (2 / 2000) ** 0.5)


def test_a_key_fixes_the_draws_and_too_few_are_refused():
    _, _, fitted, posterior = drawn()
    found = jc.forecast(fitted, 7, backtest=False)
    one, two = (found.draw(19, key=KEY, opinions=False).draws[-1].activity for _ in range(2))
    np.testing.assert_array_equal(one.excitation.weights, two.excitation.weights)
    assert all(draw.activity.branching_ratio < 1 for draw in posterior)
    with pytest.raises(jc.InputError, match="19"):
        found.draw(5, key=KEY)


@pytest.mark.long
def test_costs_in_one_batch_are_those_of_each_world():
    _, _, fitted, posterior = drawn()
    problem, options = fitted.problem(jc.Track(1.0, 1.0), 7.0), {"key": KEY, "paths": 8}
    policies = {"rule": lambda t, x: 1 - x, "idle": None}
    costs = posterior.costs(problem, policies, steps=100, **options)
    draw = posterior.draws[3]
    world = jc.Problem(draw.opinion, problem.objective, draw.opinions, 7.0)
    for name, policy in policies.items():
        alone = jc.estimate_cost(world, policy, steps=100, **options) / USERS
        assert costs[name][3] == pytest.approx(float(alone), rel=1e-3)


@pytest.mark.long
def test_the_interval_of_a_cost_narrows_as_posts_grow():
    few, many = ([*one_world(posts, 1, "hawkes")] for posts in (3, 100))
    for (_, true, wide), (_, later, narrow) in zip(few, many, strict=True):
        assert (narrow.high - narrow.low) / later < (wide.high - wide.low) / true / 2
