"""The live controller: what it estimates, what it answers, and what it does with odd posts."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jsdectrl as jc
from benchmarks import closed_loop
from jsdectrl.control.live.intake import Intake
from jsdectrl.control.live.planner import Planner
from jsdectrl.control.live.state import STATE
from jsdectrl.model.growing.process import Growing
from jsdectrl.model.log import Clock, Log
from tests.cases import value_may_be_off

USERS, START, END = 20, 30.0, 40.0
MODEL = closed_loop.planted_model(USERS, 0)


@cache
def world_and_fit():
    world = closed_loop.World(MODEL, END, 0)
    return world, closed_loop.fit_history(MODEL, world.run(START), 0, START)


@cache
def fitted():
    return closed_loop.with_true_parameters(world_and_fit()[1], MODEL)


@cache
def _started(guide, learning):
    fit = replace(fitted(), base_spread=0.6 * learning)
    problem = fit.problem(jc.Track(target=1.0, rho=0.1), END - START, guide=guide)
    return fit, problem, jc.Controller(fit, problem, interval=0.25).state()


def controller(guide="opinion", learning=True):
    return jc.Controller.resume(*_started(guide, learning))


def events(rows):
    times, users, marks = np.reshape(rows, (-1, 3)).T
    return jc.Events(times, users, 100.0, marks)


def new_posts(count=60):
    """In order of time, with ties, posts at decision times, and posts without an opinion."""
    rng = np.random.default_rng(0)
    times = START + np.sort(rng.integers(1, 24, count)) / 8
    users = np.concatenate([rng.permutation(USERS) for _ in range(3)])[:count]
    rows = np.column_stack([times, users, rng.normal(size=count)])
    rows[::7, 2] = np.nan
    return rows[np.sort(np.unique(rows[:, :2], axis=0, return_index=True)[1])]


@pytest.mark.parametrize("guide", ["opinion", "activity"])
@pytest.mark.long
def test_one_by_one_in_batches_and_across_a_save_agree(guide, tmp_path):
    rows, whole, single, saved = new_posts(), *(controller(guide) for _ in range(3))
    assert whole.observe(events(rows)) == Intake(used=len(rows))
    for number, row in enumerate(rows):
        single.observe(events(row))
        if number % 10 == 0:
            single.controls(single.now + 0.6)
    for batch in np.array_split(rows, 4):
        saved.observe(events(batch))
        jc.save(tmp_path / "controller", saved)
        saved = jc.load(tmp_path / "controller")
    assert np.abs(whole.controls() - controller(guide).controls(whole.now)).max() > 0.1
    for other in single, saved:
        assert other.replans == whole.replans
        for t in None, 33.6:
            np.testing.assert_allclose(other.controls(t), whole.controls(t), atol=1e-5)
    np.testing.assert_array_equal(saved.controls(), whole.controls())


def test_the_same_log_twice_gives_the_same_answer():
    live, rows, old = controller(), new_posts(), fitted().events
    log = events(np.r_[np.column_stack([old.times, old.users, old.marks]), rows, rows[:3]])
    assert live.observe(log) == Intake(used=len(rows), repeated=3, before_start=len(old))
    first = live.controls()
    assert live.observe(log) == Intake(repeated=len(rows) + 3, before_start=len(old))
    np.testing.assert_array_equal(live.controls(), first)


def test_with_nobody_controlled_it_is_the_filter_of_the_whole_log():
    fit, rows, old = fitted(), new_posts(), fitted().events
    live = jc.Controller(fit, fit.problem(jc.Track(1.0, 0.1), 10.0, controlled=False), interval=5)
    live.observe(events(rows))
    whole = replace(
        fit, events=events(np.r_[np.column_stack([old.times, old.users, old.marks]), rows])
    )
    opinion, intensity = live.estimate(34.0)
    np.testing.assert_allclose(opinion, whole.opinion_at(34.0), atol=1e-5)
    np.testing.assert_allclose(intensity, whole.intensity_at(34.0), atol=1e-5)
    assert not live.controls().any()


@pytest.mark.parametrize("guide", ["opinion", "activity"])
def test_the_estimate_allows_for_the_controls(guide):
    live = controller(guide)
    model = live.problem.model
    x, decay, base = np.asarray(live.problem.x0), float(model.decay), np.asarray(model.base)
    for t in START + 0.25 * np.arange(4):
        level = base + live.controls(t) / decay
        x = level + (x - level) * np.exp(-decay * 0.25)
    expected = np.maximum(x, 0) if guide == "activity" else x
    np.testing.assert_allclose(live.estimate(START + 1)[0], expected, atol=1e-5)


@value_may_be_off
@pytest.mark.long
def test_a_short_interval_gives_the_policy_and_a_long_one_does_not_overshoot():
    fit, problem, _ = _started("opinion", True)
    first = jc.solve(problem).policy(0.0, problem.x0)
    np.testing.assert_allclose(
        jc.Controller(fit, problem, interval=2e-4).controls(), first, atol=1e-2
    )
    slow, x0 = jc.Controller(fit, problem, interval=2.5), np.asarray(problem.x0)
    level = np.asarray(MODEL.base) + np.asarray(first) / 0.5
    misses = [np.std(x) for x in (slow.estimate(32.5)[0], x0, level + (x0 - level) * np.exp(-1.25))]
    assert misses[0] < misses[1] / 2 < misses[2] / 2


@pytest.mark.long
def test_bounds_and_the_mask_hold():
    mask = np.arange(USERS) < 12
    problem = fitted().problem(jc.Track(1.0, 0.1), 10.0, controlled=mask, bounds=(0.0, 0.5))
    controls = jc.Controller(fitted(), problem).controls()
    assert (controls.min(), controls.max()) == (0, 0.5) and not controls[~mask].any()


def test_a_low_opinion_raises_its_author_s_control():
    low, high = controller(), controller()
    low.observe(events([30.1, 3, -3.0]))
    high.observe(events([30.1, 3, 3.0]))
    change = low.controls() - high.controls()
    assert change.argmax() == 3 and change[3] > 1


def burst():
    hub = np.abs(MODEL.influence.to_scipy()).sum(axis=0).argmax()
    return events([(t, hub, 3.0) for t in np.linspace(30.1, 30.6, 100)])


def test_it_replans_after_a_burst_and_not_before():
    live = controller(learning=False)
    live.observe(events([30.01, 0, np.nan]))
    assert live.replans == 0
    live.observe(burst())
    assert (live.replans, live.failed_replans) == (1, 0)


def test_a_failed_replan_keeps_the_old_plan(monkeypatch):
    live, solve = controller(), Planner.solve
    before = live.state()["policy_offset"]
    monkeypatch.setattr(Planner, "solve", lambda *given: replace(solve(*given), status=1))
    live.observe(burst())
    assert live.replans == 0 < live.failed_replans
    np.testing.assert_array_equal(live.state()["policy_offset"], before)


def test_a_late_post_counts_as_much_as_is_left_of_it():
    timely, late, never = (controller(learning=False) for _ in range(3))
    post, later = [30.1, 3, 2.0], [30.2, 4, np.nan]
    timely.observe(events([post, later]))
    for live in late, never:
        live.observe(events(later))
    assert late.observe(events(post)) == Intake(used=1, late=1)
    np.testing.assert_allclose(late.estimate()[1], timely.estimate()[1])
    misses = [np.linalg.norm(live.estimate()[0] - timely.estimate()[0]) for live in (late, never)]
    assert misses[0] < misses[1] / 4


def test_logs_are_matched_by_id_and_unknown_users_are_named():
    by_id, by_number = controller(), controller()
    rows = [[30.1, 0, 1.0], [30.2, 1, 2.0], [30.3, 2, 3.0]]
    intake = by_id.observe(Log(events(rows), ("u7", "007", "u2"), fitted().clock))
    assert intake == Intake(used=2, unknown=1, unknown_ids=("007",))
    assert "007" in intake.notes()[0]
    numbered = events([[30.1, 7, 1.0], [30.2, USERS, 2.0], [30.3, 2, 3.0]])
    assert by_number.observe(numbered).unknown_ids == (str(USERS),)
    np.testing.assert_array_equal(by_id.controls(), by_number.controls())


def test_after_the_horizon_there_is_no_control():
    live = controller()
    assert live.observe(events([])) == Intake() and not live.expired
    assert live.observe(events([41.0, 0, 1.0])) == Intake(after_horizon=1)
    assert live.expired and not live.controls().any() and live.controls(START).any()


def test_an_unborn_user_gets_no_control_until_its_first_post():
    plain = fitted().problem(jc.Track(1.0, 0.1), 10.0)
    model = Growing(plain.model, birth_rate=0.1, present=np.arange(USERS) != 3)
    live = jc.Controller(fitted(), jc.Problem(model, plain.objective, plain.x0, 10.0))
    assert np.flatnonzero(live.controls() == 0).tolist() == [3]
    live.observe(events([30.05, 3, -1.0]))
    assert live.controls()[3] > 0


@value_may_be_off
@pytest.mark.long
def test_the_true_cost_falls_in_a_world_known_only_by_its_posts():
    world, fit = world_and_fit()
    idle = closed_loop.true_cost(world, lambda *_: 0.0)
    policy = eqx.filter_jit(
        jc.solve(
            jc.Problem(MODEL.observed(world.intensity), closed_loop.OBJECTIVE, world.x, 10.0)
        ).policy
    )
    best = closed_loop.true_cost(
        world, lambda step, now, _: np.asarray(policy(np.array(step / 10 + 0.05), now.x))
    )
    assert (idle - closed_loop.true_cost(world, closed_loop.from_posts(fit))) / (idle - best) > 0.9


def test_bad_input_is_refused_and_changes_nothing():
    live = controller()
    live.observe(events([30.1, 0, 1.0]))
    before = live.controls()
    with pytest.raises(jc.InputError, match="cannot go back"):
        live.controls(30.0)
    with pytest.raises(jc.InputError, match="clock="):
        live.observe(Log(events([30.2, 0, 1.0]), ("u0",), Clock(origin=5.0)))
    with pytest.raises(jc.InputError, match="read_log"):
        live.observe("posts.csv")
    with pytest.raises(jc.InputError, match="interval"):
        jc.Controller(live.fitted, live.problem, interval=0)
    with pytest.raises(jc.InputError, match="result of fit"):
        jc.Controller(MODEL, live.problem)
    with pytest.raises(jc.InputError, match="not the state"):
        jc.Controller.resume(
            live.fitted, live.problem, live.state() | {"opinion_base": np.zeros(3)}
        )
    np.testing.assert_array_equal(live.controls(), before)


def test_the_saved_state_is_the_documented_table_and_honours_defaults():
    live = controller()
    live.observe(burst())
    state, page = live.state(), Path(__file__).parents[1] / "docs/reference/saved-files.md"
    assert all(f"`{key}`" in page.read_text("utf-8") for key in {*state, *STATE})
    del state["replans"]
    resumed = jc.Controller.resume(live.fitted, live.problem, state)
    assert resumed.replans == 0 < live.replans
    np.testing.assert_array_equal(resumed.controls(), live.controls())
    del state["opinion_base"]
    with pytest.raises(jc.InputError, match="opinion_base"):
        jc.Controller.resume(live.fitted, live.problem, state)
