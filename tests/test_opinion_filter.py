"""The opinion filter and likelihood against one dense Gaussian over all marks."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import multivariate_normal

import jsdectrl as jc
from jsdectrl.learning.history import History
from jsdectrl.learning.opinion import influence as influence_module
from jsdectrl.learning.opinion.evidence import Design, Evidence, Hyperparameters
from jsdectrl.learning.opinion.filter import Parameters, filter_opinions
from jsdectrl.learning.opinion.holdout import holdout_errors
from jsdectrl.learning.opinion.influence import Regressors
from jsdectrl.learning.opinion.kalman import Belief
from jsdectrl.learning.tracker import OpinionTracker

USERS, ERROR, DECAY = 6, 0.25, 0.75


def small_case(seed, unmarked=0.0, content="opinion", count=60):
    """Ties, a self-loop, one busy user, one silent user, and weights that float32 holds exactly."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(-8, 9, (USERS, USERS)) / 16 * (rng.random((USERS, USERS)) < 0.6)
    weights[0, 0] = 0.25
    base, noise = rng.integers(-8, 9, USERS) / 8, rng.integers(2, 9, USERS) / 8
    model = jc.Opinion(jc.Hawkes(1.0, np.zeros_like(weights)), base, weights, DECAY, noise, content)
    times = rng.integers(0, 41, count) / 4
    users = rng.choice(USERS, count, p=[0.5, 0.2, 0.15, 0.1, 0.05, 0])
    marks = np.where(rng.random(count) < unmarked, np.nan, rng.normal(size=count))
    return model, jc.Events(times, users, 10.0, marks, population=USERS)


def kernel(times, events, at_too=False):
    age = np.subtract.outer(times, events.times)
    return np.exp(-DECAY * np.abs(age)) * (age >= 0 if at_too else age > 0)


def brute_force(model, events, user, t, said, known, spread=0.0, at_too=True):
    """The law of x_user(t) given the known marks."""
    weights, base = model.influence.to_scipy().toarray(), np.asarray(model.base, float)
    sent = weights[user, events.users] * said
    mine = known & (events.users == user)
    times = np.append(events.times[mine], t)
    level = base[user] + kernel(events.times[mine], events) @ sent
    wander = float(model.noise[user]) ** 2 / (2 * DECAY)
    joint = wander * np.exp(-DECAY * np.abs(np.subtract.outer(times, times))) + spread**2
    gain = np.linalg.solve(joint[:-1, :-1] + ERROR**2 * np.eye(mine.sum()), joint[:-1, -1])
    mean = base[user] + kernel(t, events, at_too) @ sent + gain @ (events.marks[mine] - level)
    return mean, joint[-1, -1] - gain @ joint[:-1, -1]


def what_was_said(model, events):
    said, marked = np.nan_to_num(events.marks), ~np.isnan(events.marks)
    for post in np.flatnonzero(~marked):
        user, t = events.users[post], events.times[post]
        known = marked & (events.times <= t)
        said[post], _ = brute_force(model, events, user, t, said, known, at_too=False)
    return said if model.content == "opinion" else np.ones(len(events))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "kind", [(0.0, "opinion"), (0.4, "opinion"), (1.0, "opinion"), (0.4, "count")]
)
def test_filter_is_the_gaussian_conditional(seed, kind):
    model, events = small_case(seed, *kind)
    said = what_was_said(model, events)
    for t in 0.0, events.times[30], 6.1, 12.0:
        known = ~np.isnan(events.marks) & (events.times <= t)
        expected = np.array([brute_force(model, events, i, t, said, known) for i in range(USERS)])
        np.testing.assert_allclose(filter_opinions(model, ERROR, events, t), expected.T, atol=1e-8)


def test_variance_includes_the_doubt_about_the_base():
    model, events = small_case(0)
    known = np.ones(len(events), bool)
    expected = [
        brute_force(model, events, i, 10, events.marks, known, 0.7)[1] for i in range(USERS)
    ]
    np.testing.assert_allclose(filter_opinions(model, ERROR, events, base_spread=0.7)[1], expected)


def test_without_measurement_noise_a_post_shows_the_opinion():
    model, _ = small_case(0)
    events = jc.Events([1, 2, 2], [1, 1, 1], 2, [0.3, 1.0, 2.0], population=USERS)
    mean, variance = filter_opinions(model, 0.0, events)
    own = 3 * model.influence.to_scipy()[1, 1]
    np.testing.assert_allclose([mean[1], variance[1]], [1.5 + own, 0], atol=1e-3)


@pytest.mark.parametrize(("unmarked", "spread"), [(0.0, 0.0), (0.4, 0.0), (0.0, 0.7)])
def test_tracker_is_the_gaussian_conditional(unmarked, spread):
    model, events = small_case(1, unmarked)
    parameters = Parameters.of(model, ERROR)
    prior = (
        parameters.base,
        np.zeros(USERS),
        parameters.stationary.copy(),
        np.ones(USERS),
        np.full(USERS, spread**2),
    )
    tracker = OpinionTracker(parameters, Belief(*prior, *np.zeros((4, USERS))), 0.0)
    for t, user, mark in zip(events.times, events.users, events.marks, strict=True):
        tracker.observe(user, mark, t, 0.0)
    said, known = what_was_said(model, events), ~np.isnan(events.marks)
    expected = np.array(
        [brute_force(model, events, i, 10.5, said, known, spread) for i in range(USERS)]
    )
    mean = tracker.at(10.5)
    variance = tracker.belief.variance + tracker.belief.leverage**2 * tracker.belief.base_variance
    np.testing.assert_allclose([mean, variance], expected.T, atol=1e-10)


def test_evidence_is_that_of_the_dense_regression(monkeypatch):
    monkeypatch.setattr(influence_module, "_ENTRIES_AT_ONCE", 16)
    model, events = small_case(2)
    network, posts = model.influence.to_scipy(), History.of(events, USERS)
    design, scales = (
        Design(posts, posts, posts.marks, network),
        Hyperparameters(DECAY, 0.6, ERROR, 0.7, 0.3),
    )
    evidence = Evidence(design, scales)
    weights, converged = evidence.best_weights(tolerance=1e-10)

    into, source = network.tocoo().coords
    heard = kernel(events.times, events) @ (
        events.marks[:, None] * (events.users[:, None] == source)
    )
    heard *= events.users[:, None] == into
    lags = np.abs(np.subtract.outer(events.times, events.times))
    noise = (0.36 * np.exp(-DECAY * lags) + 0.49) * np.equal.outer(events.users, events.users)
    noise += ERROR**2 * np.eye(len(events))
    share = DECAY / (DECAY + (network != 0) @ posts.counts)[into]
    typical = share * (into != source)
    prior = np.diag(0.09 * share) + np.outer(typical, typical)
    joint = noise + heard @ prior @ heard.T + 100
    influence, stderr = evidence.influence(weights)
    assert converged
    np.testing.assert_allclose(
        influence, prior @ heard.T @ np.linalg.solve(joint, events.marks), atol=1e-8
    )
    given_influence = multivariate_normal(heard @ influence + weights[-1], noise)
    assert evidence.log_likelihood(weights) == pytest.approx(given_influence.logpdf(events.marks))
    assert evidence.bounds(weights).sum() <= multivariate_normal(cov=joint).logpdf(events.marks)
    information, shared = heard.T @ np.linalg.solve(noise, heard), typical**2
    shared /= 1 + typical @ information @ typical
    np.testing.assert_allclose(stderr**2, 1 / (np.diag(information) + 1 / (0.09 * share)) + shared)


def test_a_hub_costs_no_more_than_its_quiet_neighbours():
    rng, users = np.random.default_rng(0), 1001
    authors = np.r_[np.zeros(20_000), np.arange(1, users)]
    posts = History.of(jc.Events(rng.random(len(authors)), authors, 1.0), users)
    star = sp.lil_array((users, users))
    star[0, 1:] = star[1:, 0] = 1
    assert 1990 <= len(Regressors(posts, posts, star.tocsr()).rows) <= 2000


@pytest.mark.parametrize("spread", [0.0, 0.7])
def test_held_out_errors_use_strictly_earlier_posts(spread):
    model, events = small_case(0)
    cut, errors = -1.0 if spread else 6.0, []
    mean = 0.0 if spread else events.marks[events.times <= cut].mean()
    for post in np.flatnonzero(events.times > cut):
        user, t = events.users[post], events.times[post]
        known = events.times < t
        guess, _ = brute_force(model, events, user, t, events.marks, known, spread, at_too=False)
        mine = known & (events.users == user)
        latest = mine & (events.times == events.times[mine].max(initial=-1))
        last = events.marks[latest].mean() if mine.any() else mean
        errors.append(events.marks[post] - np.array([guess, last, mean]))
    found = holdout_errors(model, ERROR, events, cut, base_spread=spread)
    assert found.pop("posts") == len(errors) and found.pop("moving_average") > 0
    np.testing.assert_allclose(list(found.values()), np.sqrt(np.mean(np.square(errors), axis=0)))


def test_nothing_held_out_gives_no_error():
    model, events = small_case(0)
    expected = {"posts": 0, "model": None, "last_post": None, "mean": None, "moving_average": None}
    assert holdout_errors(model, ERROR, events, 10.0) == expected


def test_bad_input_is_refused():
    model, events = small_case(0)
    with pytest.raises(jc.InputError, match="window's start"):
        filter_opinions(model, ERROR, events, -1.0)
    with pytest.raises(jc.InputError, match="zero or more"):
        filter_opinions(model, -1.0, events)
    with pytest.raises(jc.InputError, match="user 9"):
        filter_opinions(model, ERROR, jc.Events([1], [9], 2))
    with pytest.raises(jc.InputError, match="constant in time"):
        filter_opinions(jc.Opinion(model.activity, lambda t: t, model.influence), ERROR, events)
