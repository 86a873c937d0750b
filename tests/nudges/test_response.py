"""The response inside the model, against what was planted."""

import jax
import numpy as np
import polars as pl
import pytest
import scipy.sparse as sp
from scipy.stats import binom

import jsdectrl as jc
from jsdectrl.learning.response.posts import fit_post_response
from tests.nudges.community import Community, numbers, uneven, with_hubs, with_opinions


def near(estimate, truth):
    """Within about 3.3 standard errors, for an interval of 90%."""
    return abs(estimate["mean"] - truth) < estimate["high"] - estimate["low"]


def alone(log):
    return sp.eye_array(len(log.ids))


def test_prompted_posts_are_not_learned_as_excitation_or_base_rate():
    world = Community(np.full(100, 0.5), 1.0, 0)
    decisions, log = world.live(0, 30).run_trial(0.5, 30), world.log(30)
    assert jc.fit(log, alone(log)).branching_ratio > 0.2
    fitted = jc.fit(log, alone(log), nudges=decisions)
    assert fitted.branching_ratio < 0.1
    assert np.mean(fitted.activity.base) == pytest.approx(0.5, rel=0.1)
    assert len(fitted.events) == len(log)
    response = fitted.summary()["response"]
    assert near(response["posts_per_nudge"], 1.0)
    assert near(response["duration"], 1 / 24)
    assert response["check"]["agrees"]


def test_the_direct_posts_are_told_from_those_they_excite():
    world = Community(
        np.full(300, 0.3), 0.5, 1, sp.csc_array(0.4 * sp.eye_array(300)), reply_delay=0.15
    )
    decisions, log = world.live(0, 30).run_trial(0.5, 30), world.log(30)
    response = jc.fit(log, alone(log), nudges=decisions).summary()["response"]
    assert near(response["direct_posts_per_nudge"], 0.5)
    assert near(response["posts_per_nudge"], 0.5 / 0.6)
    assert response["direct_posts_per_nudge"]["high"] < response["posts_per_nudge"]["low"]


@pytest.fixture(scope="module")
def hubs():
    world = with_hubs(400, 0, wear=0.15, recovery=10.0)
    world.response = 2 * world.response
    decisions = world.live(0, 40).run_trial(0.5, 30, first=10)
    return world, jc.fit(world.log(40, network=world.edges()), nudges=decisions)


def test_users_wear_and_spread_are_found(hubs):
    world, fitted = hubs
    response, users = fitted.summary()["response"], numbers(fitted.response.decisions.ids)
    assert near(response["wear"]["loss"], -np.expm1(-0.15))
    assert response["wear"]["loss"]["low"] > 0
    errors = fitted.response.direct.users - world.response[users]
    assert np.mean(errors**2) < 0.6 * world.response.var()
    spread = response["total_posts_per_nudge"]["mean"] / response["direct_posts_per_nudge"]["mean"]
    assert spread == pytest.approx(np.average(world.cascades(), weights=world.response), rel=0.15)


def test_the_plan_beats_the_rules_in_truth_and_its_interval_is_of_that_size(hubs, tmp_path):
    world, fitted = hubs
    plan = jc.allocate(fitted, 40, key=jax.random.key(0), horizon="10d")
    gain, cascades = 0.0, world.cascades()
    for day in range(10):
        users = numbers(
            jc.nudge(plan, tmp_path / "sent.csv", at=f"2025-02-{10 + day}T12:00Z").users
        )
        gain += world.nudge(users, 40.5 + day) @ cascades[users]
    stated = plan.summary()
    assert near(stated["gain"], gain)
    rivals = [stated["rules"][name] for name in ("random", "most_active", "least_active")]
    assert all(rule["nudges"] == pytest.approx(400, rel=1e-3) for rule in rivals)
    assert all(gain > rule["gain"]["high"] and rule["lead"]["low"] > 0 for rule in rivals)


def test_a_nudge_that_only_brings_posts_forward_fails_the_check():
    world = Community(np.full(200, 1.5), 0.0, 2)
    decisions = world.live(0, 30).run_trial(0.5, 30)
    times, users = world.times[0], world.users[0]
    moved = decisions["nudged"].to_numpy().reshape(30, -1)[times.astype(int), users] * (
        times % 1 > 0.5
    )
    times[moved > 0] = times[moved > 0] // 1 + 0.5 + world.rng.exponential(0.01, moved.sum())
    log = world.log(30)
    fitted = jc.fit(log, alone(log), decay=20.0, nudges=decisions)
    assert not fitted.response.check["agrees"]
    assert any("bring posts forward" in warning for warning in fitted.warnings)


def test_no_effect_gives_no_plan(tmp_path):
    world, chance = uneven(60, 0, 0.0)
    decisions, log = world.live(0, 20).run_trial(chance, 20), world.log(20)
    fitted = jc.fit(log, alone(log), decay=10.0, nudges=decisions)
    assert not fitted.summary()["response"]["detected"]
    plan = jc.allocate(fitted, 10, key=jax.random.key(0))
    assert not plan.recommended
    assert jc.nudge(plan, tmp_path / "sent.csv", at="2025-01-22T12:00Z").users == ()


def test_the_better_kind_is_sent(tmp_path):
    world = Community(np.ones(150), 0.5, 3)
    decisions = world.live(0, 20).run_trial(0.5, 20, kinds={"mail": 0.2, "push": 1.0})
    log, record = world.log(20), tmp_path / "sent.csv"
    fitted = jc.fit(log, alone(log), decay=10.0, nudges=decisions)
    kinds = fitted.summary()["response"]["kinds"]
    assert near(kinds["mail"], 0.1) and near(kinds["push"], 0.5)
    plan = jc.allocate(fitted, 10, key=jax.random.key(0), horizon="10d")
    assert near(plan.summary()["rules"]["random"]["gain"], 100 * 0.5)
    assert jc.nudge(plan, record, at="2025-01-22T12:00Z").kind == "push"
    assert jc.read_nudges([decisions, record], log).kind_names == ("mail", "push")


def test_a_shift_in_opinion_is_found_and_guided():
    world = Community(np.full(150, 3.0), 0.0, 4)
    decisions = world.live(0, 30).run_trial(0.5, 30)
    log = jc.read_log(with_opinions(world, decisions, 30, 0.3, decay=2.0))
    fitted = jc.fit(log, sp.csr_array((150, 150)), decay=10.0, nudges=decisions)
    opinion = fitted.summary()["response"]["opinion"]
    assert near(opinion["shift_per_nudge"], 0.3) and near(opinion["duration"], 0.5)
    plan = jc.allocate(fitted, 30, key=jax.random.key(0)).summary()
    # A fifth of the users get 0.3 a day, which lasts half a day.
    assert plan["state"] == "opinion"
    assert near(plan["rules"]["random"]["gain"], 0.2 * 0.3 * 0.5)
    assert not jc.allocate(fitted, 30, key=jax.random.key(0), target=-10.0).recommended


@pytest.mark.long
@pytest.mark.parametrize("response", [0.0, 0.2])
def test_the_interval_covers_under_rhythm_drift_and_a_false_kernel(response):
    found = []
    for seed in range(100):
        world, chance = uneven(100, seed, response, restless=True)
        frame, log = world.live(0, 21).run_trial(chance, 20), world.log(21)
        decisions = jc.read_nudges(frame, log)
        kernel = jc.Hawkes(1.0, alone(log), 5.0).kernel.to_numpy()
        fit, _ = fit_post_response(log.events, decisions, decisions.randomised, kernel)
        found.append(fit.own.interval())
    _, low, high = pl.DataFrame(found).to_numpy().T
    assert np.count_nonzero((low < response) & (response < high)) >= binom.ppf(0.005, 100, 0.9)
