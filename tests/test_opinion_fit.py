"""Sampling posts from a planted opinion model, and fitting it back."""

from functools import cache

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.stats import kstest

import jsdectrl as jc
from jsdectrl.learning.opinion import population
from jsdectrl.learning.opinion.fit import fit_opinion
from jsdectrl.learning.opinion.holdout import holdout_errors
from jsdectrl.learning.opinion.influence import loop_gain
from jsdectrl.simulation.posts import sample_posts
from tests.cases import assert_mean, random_network

USERS = 40
TRUTH = {"decay": 0.7, "noise": 0.3, "measurement_noise": 0.2}
ACTIVITY = jc.Hawkes(0.5, random_network(USERS, 4, 0.8, 0), 2.0)
BASE = np.random.default_rng(0).uniform(-1, 1, USERS)
MODEL = jc.Opinion(ACTIVITY, BASE, random_network(USERS, 4, 0.5, 1, signed=True), 0.7, 0.3)


@cache
def posts(horizon):
    return sample_posts(MODEL, horizon, key=jax.random.key(horizon), measurement_noise=0.2)


@cache
def fitted(horizon):
    return fit_opinion(posts(horizon), ACTIVITY, MODEL.influence)


def with_marks(events, marks):
    return jc.Events(events.times, events.users, events.horizon, marks, population=USERS)


def scalars(fit):
    return np.array([fit.model.decay, fit.model.noise, fit.measurement_noise])


def influence_error(fit):
    truth = np.asarray(MODEL.influence.weights)
    return np.linalg.norm(fit.model.influence.weights - truth) / np.linalg.norm(truth)


def assert_within_stderr(fit):
    errors = (scalars(fit) - list(TRUTH.values())) / [fit.stderr[name] for name in TRUTH]
    assert np.abs(errors).max() < 4


@pytest.mark.long
def test_sampled_marks_follow_the_mean_equation():
    activity = jc.Hawkes(2.0, ACTIVITY.excitation.with_weights(0 * ACTIVITY.excitation.weights))
    model = jc.Opinion(activity, BASE, MODEL.influence, 0.7, 0.3)
    system = 2 * MODEL.influence.to_scipy().toarray() - 0.7 * np.eye(USERS)
    level, grid = np.linalg.solve(system, -0.7 * BASE), np.linspace(0, 2, 201)
    path = np.array([level + expm(system * t) @ (3.0 - level) for t in grid])
    misses = []
    for key in jax.random.split(jax.random.key(0), 60):
        drawn = sample_posts(model, 2.0, key=key, measurement_noise=0.2, x0=3.0)
        miss = drawn.marks - path[np.rint(100 * drawn.times).astype(int), drawn.users]
        misses.append(np.bincount(drawn.users, miss, USERS))
    assert_mean(misses, 0.0)


def test_sampled_marks_are_normal_around_what_was_heard():
    events = posts(200)
    weights, scores = MODEL.influence.to_scipy().toarray(), []
    for user in range(10):
        mine = events.users == user
        age = np.subtract.outer(events.times[mine], events.times)
        heard = (np.exp(-0.7 * np.abs(age)) * (age > 0)) @ (
            weights[user, events.users] * events.marks
        )
        covariance = 0.09 / 1.4 * np.exp(-0.7 * np.abs(age[:, mine])) + 0.04 * np.eye(mine.sum())
        left = events.marks[mine] - BASE[user] - heard
        scores.extend(np.linalg.solve(np.linalg.cholesky(covariance), left))
    assert kstest(scores, "norm").pvalue > 0.001
    assert_mean(np.square(scores), 1.0)


def test_sampler_follows_counts_and_a_moving_base_over_a_long_horizon():
    base = jc.Schedule([0, 40], [0, 40])
    model = jc.Opinion(ACTIVITY, base, MODEL.influence, 50.0, 0.0, "count")
    events = sample_posts(model, 30.0, key=jax.random.key(0))
    age = np.subtract.outer(events.times, events.times)
    weights = MODEL.influence.to_scipy().toarray()[np.ix_(events.users, events.users)]
    expected = events.times + (weights * np.exp(-50 * np.abs(age)) * (age > 0)).sum(axis=1)
    np.testing.assert_allclose(events.marks, expected, atol=1e-4)


def test_planted_parameters_are_recovered_better_as_events_grow():
    fits = [fitted(horizon) for horizon in (20, 200, 800)]
    for fit in fits:
        assert fit.converged and not fit.warnings
        assert_within_stderr(fit)
    influence = [influence_error(fit) for fit in fits]
    base = [np.std(fit.model.base - BASE) for fit in fits]
    assert 1 > influence[0] > influence[1] > influence[2] < 0.3
    assert base[0] > base[1] > base[2] < 0.06
    np.testing.assert_allclose(scalars(fits[2]), list(TRUTH.values()), rtol=0.07)
    scores = (fits[2].model.influence.weights - MODEL.influence.weights) / fits[2].influence_stderr
    assert_mean(np.square(scores), 1.0)


def test_model_predicts_better_than_the_last_post_and_the_mean():
    whole = posts(200)
    early = whole.times <= 160
    events = jc.Events(whole.times[early], whole.users[early], 160, whole.marks[early])
    fit = fit_opinion(events, ACTIVITY, MODEL.influence)
    errors = holdout_errors(fit.model, fit.measurement_noise, whole, 160)
    assert errors["model"] < errors["last_post"] < errors["mean"]


def test_posts_without_an_opinion_still_influence():
    events = posts(800)
    hidden = np.random.default_rng(0).random(len(events)) < 0.6
    kept = fit_opinion(
        with_marks(events, np.where(hidden, np.nan, events.marks)), ACTIVITY, MODEL.influence
    )
    rest = jc.Events(events.times[~hidden], events.users[~hidden], 800, events.marks[~hidden])
    assert influence_error(kept) < influence_error(fit_opinion(rest, ACTIVITY, MODEL.influence))


def test_no_influence_is_invented():
    events = posts(200)
    marks = BASE[events.users] + np.random.default_rng(0).normal(size=len(events))
    fit = fit_opinion(with_marks(events, marks), ACTIVITY, MODEL.influence, decay=0.7)
    # Least squares alone would give each weight a variance of about one over a user's posts.
    assert np.mean(np.square(fit.model.influence.weights)) < 0.1 * USERS / len(events)
    assert float(fit.model.decay) == pytest.approx(0.7) and "decay" not in fit.stderr


@pytest.mark.parametrize("sampled", [False, True])
def test_fit_ignores_order_names_and_units(sampled, monkeypatch):
    if sampled:
        monkeypatch.setattr(population, "_SAMPLE_SIZE", 1000)
    rng, events = np.random.default_rng(1), posts(20)
    times = np.round(events.times, 1)
    marks = np.where(rng.random(len(events)) < 0.2, np.nan, events.marks)
    first = fit_opinion(jc.Events(times, events.users, 20, marks), ACTIVITY, MODEL.influence)
    rows, names = rng.permutation(len(events)), rng.permutation(USERS)
    old = np.argsort(names)
    columns = 1.7e9 + 1e4 * times[rows], names[events.users[rows]], 1.7e9 + 2e5, 50 * marks[rows]
    activity = jc.Hawkes(0.5e-4, ACTIVITY.excitation.to_scipy()[old][:, old] * 1e-4, 2e-4)
    network = MODEL.influence.to_scipy()[old][:, old]
    second = fit_opinion(jc.Events(*columns, start=1.7e9), activity, network)
    np.testing.assert_allclose(scalars(second), scalars(first) * [1e-4, 0.5, 50], rtol=1e-3)
    np.testing.assert_allclose(
        np.asarray(second.model.base)[names] / 50, first.model.base, atol=1e-3
    )
    change = second.model.influence.to_scipy()[names][:, names] - first.model.influence.to_scipy()
    assert abs(change).max() < 1e-3


def test_a_sample_of_the_posts_finds_the_population(monkeypatch):
    monkeypatch.setattr(population, "_SAMPLE_SIZE", 20_000)
    fit = fit_opinion(posts(800), ACTIVITY, MODEL.influence)
    assert_within_stderr(fit)
    assert fit.stderr["decay"] > fitted(800).stderr["decay"]
    assert influence_error(fit) < 0.3


def test_tied_posts_do_not_influence_each_other():
    # Pairs that always agree, at instants too far apart for anything to be remembered.
    marks = np.repeat(np.random.default_rng(0).normal(size=100), 2)
    events = jc.Events(np.repeat(np.arange(100) * 50, 2), [0, 1] * 100, 5000, marks)
    pair = 1 - np.eye(2)
    fit = fit_opinion(events, jc.Hawkes(0.02, 0 * pair), pair, decay=1.0)
    assert np.abs(fit.model.influence.weights).max() < 1e-9


@pytest.mark.parametrize(
    ("times", "users", "marks"),
    [
        ([1], [0], [2.0]),
        ([1, 2, 3], [0, 1, 2], [1.0, -1.0, np.nan]),
        ([1, 1, 1], [0, 0, 0], [1.0, 1.0, 1.0]),
        ([1, 2, 3, 4], [0, 0, 1, 1], [0.0, 0.0, 0.0, 0.0]),
        ([1, 2, 3, 4], [0, 1, 0, 1], [1e6, 1e6 + 1, 1e6, 1e6 - 1]),
    ],
)
@pytest.mark.parametrize("linked", [False, True])
def test_tiny_logs_give_a_finite_fit_and_a_warning(times, users, marks, linked):
    network = MODEL.influence if linked else sp.csr_array((USERS, USERS))
    fit = fit_opinion(jc.Events(times, users, 5, marks), ACTIVITY, network)
    assert np.isfinite([*scalars(fit), fit.log_likelihood, *fit.stderr.values()]).all()
    assert "Too few opinions" in fit.warnings[0]
    silent = float(fit.model.base[-1])
    assert silent == pytest.approx(np.nanmean(marks), abs=1.0 + 1e-3 * np.nanmax(marks))


@pytest.mark.parametrize(
    ("fast", "words"), [(True, "much faster"), (False, "no sign of returning")]
)
def test_a_decay_at_its_bound_is_reported(fast, words):
    # Two sittings that share nothing, or a steady drift.
    times = np.add.outer([0.0, 1.0], np.arange(5) * 1e-4 if fast else np.arange(5) / 5).ravel()
    lags = np.abs(np.subtract.outer(times, times))
    covariance = (
        np.exp(-1e3 * lags)
        if fast
        else np.outer(times + 5, times + 5) + np.minimum.outer(times, times)
    )
    marks = np.random.default_rng(0).multivariate_normal(np.zeros(10), covariance, 200)
    events = jc.Events(np.tile(times, 200), np.repeat(np.arange(200), 10), 2, marks.ravel())
    nobody = sp.csr_array((200, 200))
    fit = fit_opinion(events, jc.Hawkes(5.0, nobody), nobody)
    assert words in fit.warnings[0] and "decay" not in fit.stderr


def test_an_unstable_fit_is_scaled_down_and_reported():
    events = posts(200)
    busier = jc.Hawkes(20.0, ACTIVITY.excitation, 2.0)
    fit = fit_opinion(events, busier, MODEL.influence)
    assert any("unstable" in warning for warning in fit.warnings)
    rates = np.linalg.solve(
        np.eye(USERS) - ACTIVITY.excitation.to_scipy().toarray() / 2, np.full(USERS, 20)
    )
    growth = np.linalg.eigvals(fit.model.influence.to_scipy().toarray() * rates).real.max()
    assert growth < float(fit.model.decay)


@pytest.mark.parametrize("users", [100, 400])
def test_signs_that_cancel_are_not_called_unstable(users):
    influence = random_network(users, 20, 2.0, 0, signed=True)
    activity = jc.Hawkes(1.0, sp.csr_array((users, users)))
    growth = np.linalg.eigvals(influence.toarray()).real.max()
    assert growth < 0.9 and loop_gain(influence, 1.0, activity, 100.0) == pytest.approx(
        growth, rel=0.05
    )


def test_bad_input_is_refused():
    with pytest.raises(jc.InputError, match="No post has an opinion"):
        fit_opinion(jc.Events([1], [0], 2), ACTIVITY, MODEL.influence)
    with pytest.raises(jc.InputError, match="same users"):
        fit_opinion(posts(20), ACTIVITY, np.eye(2))
    with pytest.raises(jc.InputError, match="decay must be positive"):
        fit_opinion(posts(20), ACTIVITY, MODEL.influence, decay=0.0)
    with pytest.raises(jc.InputError, match="needs an Opinion"):
        sample_posts(ACTIVITY, 1.0, key=jax.random.key(0))
