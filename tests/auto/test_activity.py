"""`model="auto"` on planted logs, and on logs that mislead the paper's model."""

from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest

import jsdectrl as jc
from tests.auto.world import FOLLOW_UP_DECAY, REPLY_DECAY, Forum, read
from tests.planted import branching_events

MISLEADING = Path(__file__).parents[1] / "data" / "logs"


def kept(fitted):
    return {name for name, part in fitted.summary()["structure"]["parts"].items() if part["kept"]}


@pytest.fixture(scope="module")
def forum():
    world = Forum(0, rate=2.0)
    posts = world.draw()
    return world, posts, jc.fit(read(posts), model="auto", holdout=0.2)


def test_the_planted_parts_and_scales_are_found(forum):
    world, _, fitted = forum
    found = fitted.summary()["structure"]
    assert kept(fitted) >= {"excitation", "scales", "replies", "rhythm", "drift"}
    assert fitted.branching_ratio == pytest.approx(0.5, abs=0.1)
    decays = [float(scale.decay) for scale in fitted.activity.kernel.scales]
    np.testing.assert_allclose(decays, [REPLY_DECAY, FOLLOW_UP_DECAY], rtol=0.3)
    assert found["shares"]["replies"] == pytest.approx(world.replies, abs=0.05)
    assert sum(found["shares"].values()) == pytest.approx(1)
    factors = np.array(found["rhythm"]["factors"])
    times = (np.arange(len(factors)) + 0.5) / len(factors) * found["rhythm"]["period"]
    true = 1 + world.swing * np.cos(2 * np.pi * (times + fitted.clock.origin - 0.6))
    assert np.abs(factors - true).mean() < 0.1
    assert fitted.summary()["residual_distance"] < 1.63 / len(fitted.events) ** 0.5


def test_the_papers_model_warns_and_predicts_worse(forum):
    _, posts, fitted = forum
    paper = jc.fit(read(posts), holdout=0.2)
    assert any('model="auto"' in warning for warning in paper.warnings)
    assert paper.summary()["structure"] is None
    assert paper.holdout["events"] == fitted.holdout["events"]
    gain = fitted.holdout["log_likelihood"] - paper.holdout["log_likelihood"]
    assert gain > 0.1 * paper.holdout["events"]


def test_the_likelihood_is_that_of_the_intensity_by_brute_force():
    posts = Forum(1, users=8, days=20.0, rate=2.0).draw()
    fitted = jc.fit(read(posts, start=0), model="auto")
    events = fitted.events
    assert "newcomers" not in kept(fitted)
    edges, (nodes, weights) = events.times[100:141], np.polynomial.legendre.leggauss(24)
    inside = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    rises = fitted.intensity_at(inside).sum(axis=-1) @ weights * np.diff(edges) / 2
    np.testing.assert_allclose(fitted.residuals(merged=True)[101:141], rises, rtol=5e-3)
    before = fitted.intensity_at(events.times - 1e-10)
    logs = np.log(before[np.arange(len(events)), events.users]).sum()
    total = logs - fitted.residuals(merged=True).sum()
    assert fitted.log_likelihood == pytest.approx(total, abs=0.01 * len(events))


@pytest.mark.parametrize("seed", range(2))
def test_rhythm_and_drift_are_not_taken_for_excitation(seed):
    log = read(Forum(seed, rate=3.0, follow_ups=0.0, replies=0.0).draw())
    assert jc.fit(log).branching_ratio > 0.3
    assert jc.fit(log, model="auto").branching_ratio < 0.1


def test_the_drift_line_decides_what_counts_as_excitation(forum):
    world, posts, _ = forum
    fitted = jc.fit(read(posts), model="auto", drift_line=0.5 / 24)
    assert fitted.summary()["structure"]["drift_line"] == 0.5 / 24
    assert fitted.branching_ratio < world.follow_ups + world.replies / 2


@pytest.mark.parametrize("seed", range(2))
def test_little_is_lost_on_the_papers_model(seed):
    rng = np.random.default_rng(seed)
    matrix = (rng.random((20, 20)) < 0.15) * rng.uniform(0.1, 0.5, (20, 20))
    events = branching_events(rng.uniform(0.2, 0.8, 20), matrix, 2.0, 400.0, seed)
    auto, paper = (jc.fit(events, model=m, holdout=0.2).holdout for m in ("auto", "hawkes"))
    assert auto["log_likelihood"] > paper["log_likelihood"] - 0.01 * paper["events"]


def test_a_daily_cycle_is_no_excitation():
    fitted = jc.fit(jc.read_log(MISLEADING / "daily_cycle.csv"), model="auto")
    assert fitted.branching_ratio < 0.1 and "rhythm" in kept(fitted)


def test_rounded_times_are_intervals():
    fitted = jc.fit(jc.read_log(MISLEADING / "ties_between_users.csv"), model="auto")
    assert any("too coarse" in warning for warning in fitted.warnings)


@pytest.mark.xfail(strict=True, reason="With a step of twice the mean delay, it comes out 0.61.")
def test_rounded_times_keep_the_branching_ratio():
    fitted = jc.fit(jc.read_log(MISLEADING / "ties_between_users.csv"), model="auto")
    assert fitted.branching_ratio == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("model", ["auto", "hawkes"])
def test_separate_sequences_each_have_their_window(model):
    fitted = jc.fit(jc.read_log(MISLEADING / "sequences10.csv"), model=model)
    np.testing.assert_allclose(fitted.activity.base_rate(0.0), [0.3, 0.2], rtol=0.25)


def test_one_post_to_several_addressees_is_one_post(forum):
    _, posts, fitted = forum
    copies = posts.with_columns(to=(pl.col("to") + 1) % 60).filter(pl.col("to") != pl.col("user"))
    doubled = jc.fit(read(pl.concat([posts, copies]).sort("time")), model="auto")
    assert doubled.summary()["structure"]["posts"] == len(posts)
    assert doubled.branching_ratio == pytest.approx(fitted.branching_ratio, abs=0.1)


def test_an_outage_is_reported_and_can_be_left_out():
    world = Forum(2, follow_ups=0.0, replies=0.0, drifts=False)
    log = read(world.draw().filter(~pl.col("time").is_between(20, 40)))
    fitted = jc.fit(log, model="auto")
    np.testing.assert_allclose(fitted.summary()["structure"]["outages"], [[20, 40]], atol=0.3)
    assert any("skip_outages" in warning for warning in fitted.warnings)
    skipped = jc.fit(log, model="auto", skip_outages=True)
    assert not skipped.warnings and skipped.branching_ratio < 0.1
    rate = np.sum(skipped.activity.base_rate.integral(0.0, 7.0)) / 7
    assert rate == pytest.approx(world.levels.sum(), rel=0.1)


def test_a_forecast_continues_the_last_days(forum):
    _, posts, fitted = forum
    drawn = [len(fitted.forecast(2.0, key=jax.random.key(seed))) for seed in range(8)]
    assert np.mean(drawn) == pytest.approx(np.sum(posts["time"].to_numpy() > 58), rel=0.25)


def test_options_of_the_other_model_are_refused(forum):
    log = read(forum[1])
    with pytest.raises(jc.InputError, match="chooses its own decays"):
        jc.fit(log, decay=1.0, model="auto")
    with pytest.raises(jc.InputError, match="belongs to model"):
        jc.fit(log, skip_outages=True)
