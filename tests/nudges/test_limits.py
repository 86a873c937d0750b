"""Budgets, caps, quiet times and opt-outs hold, however `nudge` is called."""

import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import jax
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jsdectrl as jc
from jsdectrl.control.nudging.rule import draw, probabilities
from tests.nudges.community import with_hubs

KEY, NOON = jax.random.key(0), "2025-03-26T12:00:00Z"
WEEKDAYS = "mon", "tue", "wed", "thu", "fri", "sat", "sun"


@pytest.fixture(scope="module")
def trial():
    """It ends on 25 March, a few days before Europe's clocks change."""
    world = with_hubs(24, 0)
    world.response = 3 * world.response
    decisions = world.live(70, 84).run_trial(0.5, 14, first=70)
    return decisions, jc.fit(world.log(84, network=world.edges()), decay=10.0, nudges=decisions)


@pytest.mark.filterwarnings("ignore:Generating overly large repr")
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    per_day=st.integers(1, 40),
    cap=st.tuples(st.integers(1, 3), st.integers(1, 4)),
    every=st.sampled_from(["1d", "12h", "3h"]),
    night=st.lists(st.integers(0, 23), min_size=2, max_size=2, unique=True),
    weekdays=st.sets(st.sampled_from(WEEKDAYS), max_size=2),
    zone=st.sampled_from(["UTC", "Europe/London", "Asia/Kolkata", "America/Los_Angeles"]),
    refusing=st.sets(st.integers(0, 23), max_size=12),
    steps=st.lists(st.integers(-120, 900), min_size=12, max_size=24),
)
def test_the_limits_hold(trial, per_day, cap, every, night, weekdays, zone, refusing, steps):
    earlier, fitted = trial
    out = sorted(f"u{user:04}" for user in refusing)
    limits = {"cap": "{}/{}d".format(*cap), "quiet": ["{}:00-{}:00".format(*night), *weekdays]}
    plan = jc.allocate(
        fitted, per_day, key=KEY, every=every, zone=zone, opt_out=out[::2], horizon=1, **limits
    )
    plan, now, told = replace(plan, end=plan.end + 30), datetime(2025, 3, 28, 12, tzinfo=UTC), []
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder) / "sent.csv"
        for minutes in steps:
            now += timedelta(minutes=minutes)
            told += [
                (user, now) for user in jc.nudge(plan, record, at=now, opt_out=out[1::2]).users
            ]
        written = pl.read_csv(record).filter(nudged=1) if record.exists() else earlier.clear()

    def sent(frame):
        return [
            (user, datetime.fromisoformat(time))
            for user, time in frame.select("user", "time").rows()
        ]

    assert told == sent(written)
    local = [(user, time.astimezone(ZoneInfo(zone))) for user, time in told]
    before = [
        (user, time.astimezone(ZoneInfo(zone))) for user, time in sent(earlier.filter(nudged=1))
    ]
    quiet_hours = {hour % 24 for hour in range(night[0], night[1] + 24 * (night[1] < night[0]))}
    assert max(Counter(time.date() for _, time in local).values(), default=0) <= per_day
    for user, time in local:
        assert user not in out
        assert time.hour not in quiet_hours and WEEKDAYS[time.weekday()] not in weekdays
        ages = [(time.date() - when.date()).days for who, when in before + local if who == user]
        assert sum(0 <= age < cap[1] for age in ages) <= cap[0]


def test_the_written_probabilities_are_the_true_ones():
    generator, eligible = np.random.default_rng(0), np.arange(12) != 3
    chance = probabilities(np.arange(12.0) // 2, eligible, 4, 0.2)
    np.testing.assert_allclose(chance[[0, 3, 11]], [0.8 / 11, 0, 0.8], atol=1e-6)
    assert chance[6] == chance[7] and chance.sum() == pytest.approx(4, abs=1e-4)
    draws = np.array([draw(chance, generator) for _ in range(5000)])
    assert draws.sum(axis=1).max() == 4
    assert (abs(draws.mean(axis=0) - chance) <= 4 * np.sqrt(chance * (1 - chance) / 5000)).all()


@pytest.fixture(scope="module")
def plan(trial):
    return jc.allocate(trial[1], 6, key=KEY)


def test_runs_at_once_make_one_round(plan, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        rounds = list(pool.map(lambda _: jc.nudge(plan, tmp_path / "sent.csv", at=NOON), range(4)))
    assert Counter(found.outcome for found in rounds) == {"decided": 1, "repeated": 3}
    assert len(pl.read_csv(tmp_path / "sent.csv")) == 24


def test_an_interrupted_round_leaves_no_trace_and_is_drawn_alike_again(plan, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    for name in "sent.csv", "whole.csv":
        jc.nudge(plan, tmp_path / name, at=NOON)
    before, later = (tmp_path / "sent.csv").read_bytes(), "2025-03-27T12:00Z"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("os.fsync", interrupt)
        jc.nudge(plan, tmp_path / "sent.csv", at=later)
    assert (tmp_path / "sent.csv").read_bytes() == before
    again, whole = (jc.nudge(plan, tmp_path / name, at=later) for name in ("sent.csv", "whole.csv"))
    assert again.users == whole.users and len(again.users) == 6


def test_a_damaged_or_foreign_record_stops_the_round(plan, tmp_path):
    record = tmp_path / "sent.csv"
    jc.nudge(plan, record, at=NOON)
    clean = record.read_text()
    for text, message in (
        (clean + "u0001,yesterday,1,0.5\n", "nothing was decided"),
        (clean.replace(",", ";"), "Give a new file"),
    ):
        record.write_text(text)
        with pytest.raises(jc.InputError, match=message):
            jc.nudge(plan, record, at="2025-03-27T12:00Z")
        assert record.read_text() == text


def test_a_file_of_opt_outs_is_read_anew_each_round(trial, tmp_path):
    (refusing := tmp_path / "out.txt").write_text("")
    plan = jc.allocate(trial[1], 24, key=KEY, opt_out=refusing)
    first, *_ = jc.nudge(plan, tmp_path / "sent.csv", at=NOON).users
    refusing.write_text(f"{first}\n")
    assert jc.nudge(plan, tmp_path / "sent.csv", at="2025-03-27T12:00Z").decisions == 23
    refusing.unlink()
    with pytest.raises(jc.InputError, match=r"out\.txt"):
        jc.nudge(plan, tmp_path / "sent.csv", at="2025-03-28T12:00Z")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cap": "often"}, "3/week"),
        ({"cap": "1/6h"}, "whole days"),
        ({"quiet": "night"}, "22:00-08:00"),
        ({"quiet": "mon-sun"}, "no time"),
        ({"zone": "Paris"}, "Europe/London"),
        ({"every": "7h"}, "even part of a day"),
        ({"explore": 0}, "above 0"),
        ({"kind": "push"}, "no kind of nudge"),
        ({"state": "opinion"}, "too few opinions"),
    ],
)
def test_a_bad_limit_is_refused(trial, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.allocate(trial[1], 5, key=KEY, **options)
