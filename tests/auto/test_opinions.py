"""Opinions on two scales, and the effect of the addressee."""

import jax
import numpy as np
import pytest

import jsdectrl as jc
from jsdectrl.learning.opinion.filter import filter_opinions

DECAY, NOISE, SITTING = 0.1, 0.2, (30.0, 0.6)


def posts(users, days, sitting=SITTING):
    activity = jc.Hawkes(0.5, 25 * np.eye(users), 50.0)
    model = jc.Opinion(activity, 0.0, np.zeros((users, users)), DECAY, NOISE, sitting=sitting)
    return model, jc.sample_posts(model, days, key=jax.random.key(0), measurement_noise=0.1)


def test_the_filter_is_the_gaussian_conditional():
    model, events = posts(2, 20.0)
    mean, variance = filter_opinions(model, 0.1, events)
    times, marks = events.times[events.users == 0], events.marks[events.users == 0]
    lags, lasting = np.abs(times[:, None] - times), NOISE**2 / (2 * DECAY)
    covariance = lasting * np.exp(-DECAY * lags) + SITTING[1] ** 2 * np.exp(-SITTING[0] * lags)
    with_now = lasting * np.exp(-DECAY * (20 - times))
    weights = np.linalg.solve(covariance + 0.01 * np.eye(len(times)), with_now)
    assert mean[0] == pytest.approx(weights @ marks, rel=1e-4)
    assert variance[0] == pytest.approx(lasting - weights @ with_now, rel=1e-4)


def test_a_sitting_does_not_set_the_decay():
    _, events = posts(60, 100.0)
    paper, auto = (jc.fit(events, np.eye(60) * 0, model=m, holdout=0.2) for m in ("hawkes", "auto"))
    found, errors = auto.summary()["opinion"], auto.holdout["opinion"]
    assert paper.opinion.decay > 10 * DECAY
    assert abs(found["decay"] - DECAY) < 4 * found["stderr"]["decay"] < DECAY
    np.testing.assert_allclose(list(found["sitting"].values()), SITTING, rtol=0.2)
    assert errors["model"] < min(errors["moving_average"], paper.holdout["opinion"]["model"])


@pytest.mark.parametrize("seed", range(3))
def test_sittings_are_found_where_few_posts_share_one(seed):
    activity = jc.Hawkes(0.8, 15 * np.eye(100), 144.0)
    model = jc.Opinion(activity, 0.0, np.zeros((100, 100)), 0.2, NOISE, sitting=SITTING)
    events = jc.sample_posts(model, 33.0, key=jax.random.key(seed), measurement_noise=0.3)
    assert jc.fit(events, np.eye(100) * 0, model="auto").opinion.decay < 1


def test_no_sitting_is_found_where_there_is_none():
    fitted = jc.fit(posts(60, 50.0, None)[1], np.eye(60) * 0, model="auto")
    assert fitted.opinion.sitting is None


def test_what_an_addressee_usually_receives_is_allowed_for():
    rng = np.random.default_rng(0)
    user, to, deserved = (
        rng.integers(30, size=3000),
        rng.integers(30, size=3000),
        rng.normal(size=30),
    )
    table = {"time": np.sort(rng.uniform(0, 100, 3000)), "user": user, "to": to}
    log = jc.read_log(table | {"opinion": deserved[to] + 0.3 * rng.normal(size=3000)})
    fitted = jc.fit(log, model="auto", holdout=0.2)
    assert fitted.summary()["opinion"]["parts"]["addressees"]["kept"]
    assert fitted.holdout["opinion"]["model"] == pytest.approx(0.3, rel=0.1)
