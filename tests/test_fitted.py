import json

import jax
import numpy as np
import pytest
from scipy import stats

import jsdectrl as jc
from tests.cases import assert_mean, random_network
from tests.planted import branching_events, dense_course, dense_log_likelihood, parameters_of

TRUTH = random_network(6, 2, 0.5, seed=1)
TRACK = jc.Track(1.0, rho=1.0)


@pytest.fixture(scope="module")
def fitted():
    """With ties, a late start and a burst at the very end."""
    events = branching_events(0.3, TRUTH, 1.0, 200.0, seed=0)
    times = 1000 + np.r_[np.round(events.times, 1), np.full(12, 200)]
    return jc.fit(jc.Events(times, np.r_[events.users, np.arange(12) % 6], 1200, start=1000), TRUTH)


def test_the_intensity_at_any_time_is_the_kernel_sum(fitted):
    (base, matrix, decay), events = parameters_of(fitted), fitted.events
    times = np.array([1000, events.times[40], 1111.11, 1200, 1203])
    ages = times[:, None] - events.times
    expected = base + (np.exp(-decay * np.abs(ages)) * (ages >= 0)) @ matrix.T[events.users]
    np.testing.assert_allclose(fitted.intensity_at(times), expected, rtol=1e-9)
    np.testing.assert_allclose(fitted.intensity_at(), expected[3], rtol=1e-9)
    for wrong in 999, np.nan, "noon":
        with pytest.raises(jc.InputError, match="window's start, 1000"):
            fitted.intensity_at(wrong)


def test_residuals_are_the_increments_of_the_compensator(fitted):
    events = fitted.events
    spent = np.array([part for _, part in dense_course(*parameters_of(fitted), events)])
    for user in range(6):
        own = events.users == user
        expected = np.diff(spent[own, user], prepend=0)
        np.testing.assert_allclose(fitted.residuals()[own], expected, atol=1e-9)
    expected = np.diff(spent.sum(axis=1), prepend=0)
    np.testing.assert_allclose(fitted.residuals(merged=True), expected, atol=1e-9)


def test_residuals_pass_the_right_model_and_fail_a_wrong_one():
    events = branching_events(0.3, TRUTH, 1.0, 3000.0, seed=0)
    right, wrong = jc.fit(events, TRUTH), jc.fit(events, TRUTH, decay=1000.0)
    for merged in False, True:
        assert stats.kstest(right.residuals(merged=merged), "expon").pvalue > 0.01
        assert stats.kstest(wrong.residuals(merged=merged), "expon").pvalue < 1e-6
    distance = stats.kstest(right.residuals(merged=True), "expon").statistic
    assert right.summary()["residual_distance"] == pytest.approx(distance)


def test_standard_errors_match_the_spread_over_repeated_logs():
    truth, scores = np.array([[0.3, 0.4], [0.15, 0.2]]), []
    for seed in range(40):
        fitted = jc.fit(branching_events(np.array([0.2, 0.5]), truth, 1.0, 1500.0, seed), truth)
        errors, (base, matrix, decay) = fitted.standard_errors(), parameters_of(fitted)
        of_edges = (matrix - truth) / errors.excitation.toarray()
        scores.append(
            [*(base - [0.2, 0.5]) / errors.base, *of_edges.flat, (decay - 1) / errors.decay]
        )
    # The standard deviation of 40 normal draws has a standard error of 1 / √80.
    np.testing.assert_allclose(np.std(scores, axis=0, ddof=1), 1, atol=3.5 / np.sqrt(80))


def test_a_given_decay_has_no_standard_error(fitted):
    given = jc.fit(fitted.events, TRUTH, decay=1.0)
    assert given.standard_errors().decay is None and given.summary()["decay_stderr"] is None


def test_forecasts_continue_from_the_history(fitted):
    base, matrix, decay = parameters_of(fitted)
    # The mean intensity relaxes linearly, so the expected counts have a closed form.
    drift = matrix - decay * np.eye(6)
    steady = np.linalg.solve(-drift, decay * base)
    rates, modes = np.linalg.eig(drift)
    fading = modes @ (
        np.expm1(2 * rates) / rates * np.linalg.solve(modes, fitted.intensity_at() - steady)
    )
    futures = [fitted.forecast(2.0, key=jax.random.key(seed)) for seed in range(100)]
    assert (futures[0].start, futures[0].horizon) == (1200, 1202)
    assert_mean([np.bincount(f.users, minlength=6) for f in futures], 2 * steady + fading.real)


def test_a_problem_starts_from_the_present_intensity(fitted):
    problem = fitted.problem(TRACK, 5.0, controlled=np.arange(6) < 2)
    assert isinstance(problem.model, jc.Hawkes) and problem.controlled.sum() == 2
    np.testing.assert_allclose(problem.x0, fitted.intensity_at(), rtol=1e-6)
    with pytest.raises(jc.InputError, match="No post in the log has an opinion"):
        fitted.problem(TRACK, 5.0, guide="opinion")


def test_opinions_are_fitted_scored_and_guided_when_posts_carry_them(fitted):
    events, levels = fitted.events, np.linspace(-3, 3, 6)
    marks = levels[events.users] + np.random.default_rng(0).normal(0, 0.3, len(events))
    marks[::7] = np.nan
    with_marks = jc.Events(events.times, events.users, 1200, marks, start=1000)
    both = jc.fit(with_marks, TRUTH, holdout=0.2, opinion_decay=0.5)
    assert both.log_likelihood == fitted.log_likelihood and both.opinion.decay == 0.5
    errors = both.holdout["opinion"]
    assert errors["model"] < errors["last_post"] < errors["mean"]
    np.testing.assert_allclose(both.opinion_at([1100.0])[0], levels, atol=0.3)
    problem = both.problem(TRACK, 5.0)
    np.testing.assert_allclose(problem.x0, both.opinion_at(), rtol=1e-6)
    np.testing.assert_allclose(problem.model.activity.initial, both.intensity_at(), rtol=1e-6)
    assert isinstance(both.problem(TRACK, 5.0, guide="activity").model, jc.Hawkes)
    future = both.forecast(20.0, key=jax.random.key(0))
    assert np.std(future.marks - levels[future.users]) < 0.6
    summary = json.loads(json.dumps(both.summary(), allow_nan=False))
    assert summary["opinion"]["measurement_noise"] == pytest.approx(0.3, rel=0.25)


def test_marks_that_are_all_missing_mean_no_opinions(fitted):
    events = fitted.events
    blank = jc.Events(events.times, events.users, 1200, np.nan * events.times, start=1000)
    assert jc.fit(blank, TRUTH).opinion is None


def test_an_explosive_fit_is_refused_until_it_is_stabilized(fitted):
    events = jc.Events(np.log(np.arange(1, 400)), np.zeros(399), 6.0)
    explosive = jc.fit(events)
    assert explosive.branching_ratio > 1
    with pytest.raises(jc.InputError, match="stabilized"):
        explosive.problem(TRACK, 1.0)
    stable = explosive.stabilized()
    assert stable.problem(TRACK, 1.0).model.branching_ratio == pytest.approx(0.95)
    assert "was scaled" in stable.warnings[0] and len(stable.warnings) == len(explosive.warnings)
    assert stable.log_likelihood == pytest.approx(
        dense_log_likelihood(*parameters_of(stable), events)
    )
    assert fitted.stabilized() is fitted
