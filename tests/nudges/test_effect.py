"""The estimate that needs no model, and the trial that is planned for it."""

import jax
import numpy as np
import polars as pl
import pytest
from scipy.stats import binom, ttest_1samp

import jsdectrl as jc
from tests.nudges.community import Community, days_of, names, numbers, uneven, with_opinions


def near(estimate, truth):
    """Within about 3.3 standard errors, for an interval of 95%."""
    return abs(estimate["mean"] - truth) < 1.7 * (estimate["high"] - estimate["low"]) / 2


def test_a_small_trial_gives_the_paired_t_test():
    counts = np.array([[3, 1], [0, 0], [2, 1], [5, 1], [1, 2]])
    posts = [
        (user, 10 * day + k / 8) for (user, day), n in np.ndenumerate(counts) for k in range(n)
    ]
    # One at the window's end, which does not count.
    users, times = zip(*posts, (0, 1.0), strict=True)
    log = jc.read_log({"user": users, "time": times}, end=20)
    rows = {"user": np.repeat(range(5), 2), "time": [0, 10] * 5, "nudged": [1, 0] * 5}
    found = jc.effect(log, rows | {"probability": [0.5] * 10}, 1)
    low, high = ttest_1samp(counts[:, 0] - counts[:, 1], 0).confidence_interval()
    assert found.difference == pytest.approx({"mean": 1.2, "low": low, "high": high})
    assert found.ratio["mean"] == pytest.approx(11 / 5)
    assert found.users == 5


@pytest.fixture(scope="module")
def confounded():
    world, chance = uneven(300, 0, 0.2, restless=True)
    decisions = world.live(0, 30).run_trial(chance, 30)
    return world.log(30), decisions


def test_weighting_mends_a_comparison_of_the_wrong_sign(confounded):
    log, decisions = confounded
    posts = pl.DataFrame(
        {"user": np.array(log.ids)[log.events.users], "day": log.events.times // 1}
    )
    daily = (
        posts.group_by("user").len().join(decisions, "user").group_by("nudged").agg(pl.mean("len"))
    )
    assert daily.sort("nudged")["len"].diff()[1] < 0
    found = jc.effect(log, decisions, "6h")
    assert near(found.difference, 0.2)
    assert found.warnings == ()


def test_the_curve_is_the_response_and_is_flat_before_it(confounded):
    for point in jc.effect(*confounded, "2h").curve:
        start, end = max(point["from"], 0), max(point["to"], 0)
        posts = 0.2 * (np.exp(-24 * start) - np.exp(-24 * end))
        assert near(point, posts / (point["to"] - point["from"]))


def test_every_figure_says_that_chance_was_assumed():
    world = Community(np.ones(200), 0.3, 1)
    decisions, log = world.live(0, 20).run_trial(0.3, 20), world.log(20)
    bare = decisions.filter(nudged=1).select("user", "time")
    with pytest.warns(jc.ReadingWarning, match="only nudges are listed"):
        listed = jc.read_nudges(bare, log, assume_random=True)
    for given in listed, jc.read_nudges(decisions.drop("probability"), log, assume_random=True):
        found = jc.effect(log, given, "6h")
        assert near(found.difference, 0.3)
        assert all(
            "random" in part["assumes"] for part in (found.ratio, found.difference, *found.curve)
        )


def test_decisions_after_the_log_do_not_dilute_the_effect(confounded):
    log, decisions = confounded
    early = jc.read_log(
        {
            "user": np.array(log.ids)[log.events.users],
            "time": log.clock.origin + 86400 * log.events.times,
        },
        end="2025-01-16",
    )
    found = jc.effect(early, decisions, "6h")
    assert found.decisions == 15 * 300
    assert "4,500 of 9,000 decisions were left out" in found.warnings[0]


def test_the_probability_of_the_option_taken_is_noticed(confounded):
    log, decisions = confounded
    taken = pl.when(nudged=1).then("probability").otherwise(1 - pl.col("probability"))
    [warning] = jc.effect(log, decisions.with_columns(probability=taken), "6h").warnings
    assert "not that of the option taken" in warning


@pytest.mark.parametrize("unsent", ["its kind", None, "control"])
def test_kinds_are_told_apart(unsent):
    world, chance = uneven(300, 2, 0.4)
    decisions = world.live(0, 20).run_trial(chance, 20, kinds={"mail": 0.25, "push": 1.0})
    if unsent != "its kind":
        decisions = decisions.with_columns(
            kind=pl.when(nudged=1).then("kind").otherwise(pl.lit(unsent))
        )
    found = jc.effect(world.log(20), decisions, "6h")
    assert near(found.kinds["mail"]["difference"], 0.1)
    assert near(found.kinds["push"]["difference"], 0.4)
    assert found.kinds["push"]["difference"]["low"] > found.kinds["mail"]["difference"]["high"]


@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_a_change_in_who_posts_is_no_change_in_opinion(shift):
    world, chance = uneven(300, 3, 0.4)
    decisions = world.live(0, 30).run_trial(chance, 30)
    posts = with_opinions(world, decisions, 30, shift, decay=4.0)
    found = jc.effect(jc.read_log(posts), decisions, "1h")
    # Posts in the hour are about 27 minutes old.
    assert near(found.opinion, shift * np.exp(-4 * 27 / 1440))
    assert found.opinion["high"] - found.opinion["low"] < 0.15


@pytest.mark.long
@pytest.mark.parametrize("response", [0.0, 0.2])
def test_the_interval_covers_under_rhythm_and_drift(response):
    found = []
    for seed in range(100):
        world, chance = uneven(60, seed, response, restless=True)
        decisions = world.live(0, 15).run_trial(chance, 14)
        found.append(jc.effect(world.log(15), decisions, "8h").difference)
    mean, low, high = pl.DataFrame(found).to_numpy().T
    assert abs(mean.mean() - response) < 3 * mean.std() / 10
    assert np.count_nonzero((low < response) & (response < high)) >= binom.ppf(0.005, 100, 0.95)


@pytest.fixture(scope="module")
def before():
    world, _ = uneven(80, 0)
    everyone = dict.fromkeys(("source", "target"), names(np.arange(80)))
    return world.rates, jc.fit(world.live(0, 28).log(28, network=everyone), decay=10.0)


@pytest.mark.long
def test_a_schedule_is_seeded_and_keeps_local_time(before, tmp_path):
    options = {"days": 3, "first_day": "2025-03-29", "zone": "Europe/Paris", "at": "09:00"}
    options |= {"users": 50, "probability": 0.3, "opt_out": ["u0001"]}
    first, again, other = (jc.trial(before[1], key=jax.random.key(k), **options) for k in (0, 0, 1))
    assert first.schedule.equals(again.schedule)
    hours = [time[8:13] for time in first.schedule["time"].unique(maintain_order=True)]
    assert hours == ["29T08", "30T07", "31T07"]
    assert first.schedule["user"].n_unique() == 50
    assert "u0001" not in first.schedule["user"]
    first.write(tmp_path / "schedule.csv")
    again.write(tmp_path / "schedule.csv")
    with pytest.raises(jc.InputError, match="may be the record"):
        other.write(tmp_path / "schedule.csv")


@pytest.mark.long
def test_the_stated_power_is_met(before):
    rates, fitted = before
    planned = jc.trial(fitted, key=jax.random.key(0), effect=0.1, window="6h", power=0.7)
    assert planned.days == planned.days_needed
    assert planned.users_needed <= planned.users
    detected, noons = [], np.unique(days_of(planned.schedule["time"]))
    assert set(numbers(planned.schedule["user"])) == set(range(80))
    for seed in range(200):
        world, end = Community(rates, 0.1, seed), noons[-1] + 0.5
        decisions = world.live(0, end).run_trial(0.5, planned.days, int(noons[0]))
        detected.append(jc.effect(world.log(end), decisions, "6h").difference["low"] > 0)
    assert abs(np.mean(detected) - planned.power) < 0.1
