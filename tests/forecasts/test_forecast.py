import functools
from dataclasses import replace

import jax
import numpy as np
import polars as pl
import pytest
from scipy.linalg import expm

import jsdectrl as jc
from jsdectrl.learning.forecasting.counts import Count
from jsdectrl.learning.forecasting.mean_opinions import mean_opinions
from jsdectrl.model.hawkes.branching import Cascades, even_bins, immigrants
from jsdectrl.report.text import interval
from tests.auto.world import Forum, read
from tests.cases import assert_mean
from tests.command import jsdectrl
from tests.planted import branching_events

B = np.array([[0.6, 0.5, 0.0], [0.0, 0.2, 0.9], [0.4, 0.0, 0.3]])
BASE = np.array([0.5, 1.0, 0.2])


@functools.cache
def forum():
    posts = Forum(3, users=30).draw()
    return posts, jc.forecast(jc.fit(read(posts, end=60), model="auto"), 5)


@pytest.mark.parametrize("decay", [2.0, 2000.0])
@pytest.mark.long
def test_the_moments_of_the_posts_meet_an_independent_sampler(decay):
    model = jc.Hawkes(BASE, B * decay / 2, decay)
    cascades = Cascades(model, bins := even_bins(6.0))
    posts = cascades.posts(immigrants(model, bins))
    draws = [branching_events(BASE, B * decay / 2, decay, 6.0, seed) for seed in range(1500)]
    counts = np.array([np.bincount(events.users, minlength=3) for events in draws])
    for user in range(3):
        assert_mean(counts[:, user], posts[:, user].sum())
    squares = (counts.sum(axis=1) - posts.sum()) ** 2
    assert_mean(squares, cascades.dispersion(posts) * posts.sum())


def test_the_present_excitation_and_the_mean_opinion_meet_closed_forms():
    model = jc.Hawkes(0.0, B, 2.0, initial=[3.0, 0.0, 1.0])
    cascades, rates = Cascades(model, bins := even_bins(2.0)), B - 2 * np.eye(3)
    exact = np.linalg.solve(rates, (expm(2 * rates) - np.eye(3)) @ [3, 0, 1])
    found = cascades.posts(immigrants(model, bins))
    np.testing.assert_allclose(found.sum(axis=0), exact, rtol=5e-3)

    opinion = jc.Opinion(jc.Hawkes(BASE, 0 * B), 0.0, B - 0.3, 0.5)
    rates, start = (B - 0.3) * BASE - 0.5 * np.eye(3), np.array([1.0, -2.0, 0.5])
    exact = np.linalg.solve(rates, (expm(2 * rates) - np.eye(3)) @ start) / 2
    found = mean_opinions(opinion, start, np.tile(BASE / 6, (12, 1)), 2.0)
    np.testing.assert_allclose(found.mean(axis=0), exact, atol=2e-3)


def test_a_count_with_no_further_doubt_is_poisson():
    assert [Count(10.0, 1.0, 0.0).quantile(chance) for chance in (0.05, 0.95)] == [5, 15]


def test_intervals_hold_the_posts_of_steady_planted_logs():
    held = []
    for seed in range(60):
        whole = branching_events(BASE, B, 2.0, 60.0, seed)
        past = whole.times <= 50
        fitted = jc.fit(jc.Events(whole.times[past], whole.users[past], 50.0), B, decay=2.0)
        posts = jc.forecast(fitted, 10, backtest=False).posts
        held.append(posts["low"] <= np.sum(~past) <= posts["high"])
    assert np.mean(held) == pytest.approx(0.9, abs=2.5 * (0.09 / 60) ** 0.5)


@pytest.mark.long
def test_the_users_and_the_newcomers_add_up_to_the_total():
    found = forum()[1]
    assert found.users.mean.sum() + found.newcomers == pytest.approx(found.posts["mean"])
    assert (found.users.low <= found.users.high).all() and found.opinion is None
    assert "own past" in repr(found) and len(found.plot().axes) == 1


@pytest.mark.long
def test_the_log_after_a_cut_changes_nothing_in_that_cuts_forecast():
    posts, found = forum()
    cuts = found.backtest["cuts"]
    time = cuts[4]["time"] + found.fitted.clock.origin
    rng, early = np.random.default_rng(0), posts.filter(pl.col("time") <= time)
    later = {"time": rng.uniform(time, 60, 3000), "user": rng.integers(20, 90, 3000)}
    other = pl.concat([early, pl.DataFrame(later | {"to": rng.integers(0, 90, 3000)})])
    changed = jc.forecast(jc.fit(read(other, end=60), model="auto"), 5).backtest["cuts"]
    for before, after in zip(cuts[:5], changed, strict=False):
        assert before["posts"] | {"actual": 0} == after["posts"] | {"actual": 0}
    assert cuts[5]["posts"]["mean"] != changed[5]["posts"]["mean"]


def test_a_model_that_misses_a_trend_loses_and_its_intervals_widen():
    rng = np.random.default_rng(0)
    events = jc.Events(60 * rng.random(4000) ** 0.3, rng.integers(20, size=4000), 60.0)
    fitted = jc.fit(events, np.zeros((20, 20)), decay=500.0)
    tested, bare = (jc.forecast(fitted, 5, backtest=wanted) for wanted in (True, False))
    assert (tested.backtest["verdict"], bare.backtest["verdict"]) == ("lost", "untested")
    assert repr(tested).startswith("The model lost to a naive forecast")
    assert tested.posts["high"] > 2 * bare.posts["high"]


def test_a_log_of_few_horizons_is_too_short_and_sequences_are_untested():
    fitted = jc.fit(branching_events(BASE, B, 2.0, 60.0, 0), B, decay=2.0)
    assert jc.forecast(fitted, 20).backtest["verdict"] == "too_short"
    events = fitted.events
    runs = replace(jc.Log(events, ("a", "b", "c")), sequences=np.arange(len(events)) % 2)
    found = jc.forecast(jc.fit(runs), 5)
    assert found.backtest["verdict"] == "untested"
    assert len(found.draw(19, key=jax.random.key(0))) == 19
    with pytest.raises(jc.InputError, match=r"forecast\(fit"):
        jc.forecast(runs, 5)


@pytest.mark.parametrize(
    ("ends", "shown"),
    [
        ((63.59, 51.2, 78.9), ("64", "51", "79")),
        ((6308.4, 5044, 7738), ("6,300", "5,000", "7,700")),
        ((-0.001, -0.031, 0.042), ("0.00", "-0.03", "0.04")),
    ],
)
def test_digits_stop_where_the_interval_does(ends, shown):
    assert interval(dict(zip(("mean", "low", "high"), ends, strict=True))) == shown


def test_the_command_leads_with_the_verdict_and_writes_every_user(tmp_path):
    jc.save(tmp_path / "fit.jsd", forum()[1].fitted)
    options = "forecast", tmp_path / "fit.jsd", "--horizon", "5d", "--no-backtest"
    assert jsdectrl(*options).out.startswith("The model was not tested")
    results = jsdectrl(*options, "--json", "-o", tmp_path / "out").json
    assert results["posts"]["mean"] == pytest.approx(forum()[1].posts["mean"])
    assert pl.read_csv(tmp_path / "out" / "users.csv").height == len(forum()[1].fitted.ids)
    assert "Expect " in (tmp_path / "out" / "report.html").read_text("utf-8")
