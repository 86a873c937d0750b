import json
import math
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jsdectrl as jc
from jsdectrl.control.solve import hjb_policy
from jsdectrl.experiments.example import example_log
from jsdectrl.progress import silent
from jsdectrl.workflows import guide as guiding
from jsdectrl.workflows.goal import Goal
from jsdectrl.workflows.problem import build_problem, resolve_goal
from tests.command import guided, jsdectrl, odd_name, write_odd_copy


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def posed(log, **options):
    goal, fitted = Goal(**options), jc.fit(log)
    return build_problem(
        goal, resolve_goal(goal, log), fitted, key=jax.random.key(0), progress=silent
    )


@pytest.fixture
def later(tmp_path):
    return write_odd_copy(example_log(later=True), tmp_path / "later.csv")


def test_guide_reports_the_cost_that_the_saved_policy_has():
    folder, outcome = guided()
    results = outcome.json
    assert set(contents(folder)) == {"report.html", "results.json", "policy.jsd", "controller.jsd"}
    assert json.loads((folder / "results.json").read_text()) == results
    hjb, idle = results["policies"]["hjb"], results["policies"]["idle"]
    assert hjb["cost"] + 3 * hjb["stderr"] < idle["cost"] - 3 * idle["stderr"]
    problem = jc.load(folder / "controller.jsd").problem
    solution = jc.solve(problem)
    exact = float(solution.value) / 60
    assert abs(hjb["cost"] - exact) < 0.01 * exact + 3 * hjb["stderr"]
    policy = hjb_policy(problem)
    np.testing.assert_allclose(jc.load(folder / "policy.jsd").offset, policy.offset)
    assert (folder / "policy.jsd").stat().st_size < policy.gain.nbytes / 10
    assert 0 < results["monte_carlo_error"] < 0.1
    assert f"ρ = {results['problem']['rho']} (chosen from the log" in outcome.err
    assert "not of an experiment on people" in outcome.err


def test_the_effort_curve_and_the_trajectories_agree_with_the_costs():
    results = guided()[1].json
    curve, rho = results["effort_curve"], results["problem"]["rho"]
    assert np.all(np.diff([point["effort"] for point in curve]) > 0)
    assert np.all(np.diff([point["state_cost"] for point in curve]) < 0)
    [own] = [point for point in curve[1:] if math.isclose(point["rho"], rho, rel_tol=1e-5)]
    spent = results["policies"]["hjb"]["control_cost"]
    assert rho / 2 * own["effort"] / 60 == pytest.approx(spent, rel=0.02)
    means = results["mean_state"]
    assert means["idle"] < 0 < 0.6 < means["guided"] < 1
    # The even users are the camp far from the target.
    far = {odd_name(f"user{number}") for number in range(0, 60, 2)}
    assert {row["user"] for row in results["most_nudged"]} <= far


@pytest.mark.long
def test_a_policy_with_no_feedback_is_simulated_by_events_at_the_rollouts_cost(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("jsdectrl.simulation.ensemble.SMALL_WORK", 0)
    monkeypatch.setattr("jsdectrl.simulation.ensemble._STEPS_IN_A_POST", 0)
    monkeypatch.setattr("jsdectrl.simulation.ensemble._STEPS_IN_A_TOUCH", 0.1)
    results = jsdectrl("guide", "example", "--no-backtest", "-o", tmp_path, "--json").json
    assert results["simulation"] == "events" and results["monte_carlo_error"] < 0.1
    problem, policy = jc.load(tmp_path / "controller.jsd").problem, jc.load(tmp_path / "policy.jsd")
    plain, row = jc.simulate(problem, policy, key=jax.random.key(1)), results["policies"]["hjb"]
    band = 4 * math.hypot(row["stderr"], plain.stderr / 60)
    assert row["cost"] == pytest.approx(float(plain.cost.mean()) / 60, abs=band)
    assert row["interval"][0] < row["mean"] < row["interval"][1]


@pytest.mark.long
def test_a_saved_model_gives_what_its_log_gives(tmp_path):
    model = tmp_path / "model.jsd"
    assert jsdectrl("fit", "example", "-o", model).status == 0
    options = "--target", 1, "--horizon", "7d", "-o"
    first = jsdectrl("guide", "example", *options, tmp_path / "a")
    second = jsdectrl("guide", model, *options, tmp_path / "b", "--json").json
    costs = json.loads((tmp_path / "a/results.json").read_text())["policies"]
    assert [row["cost"] for row in costs.values()] == [
        r["cost"] for r in second["policies"].values()
    ]
    assert first.out.startswith("The model predicted this log's own past")
    assert "\nGuiding cuts the expected cost by 8" in first.out
    assert "The example log is generated" in first.out
    assert len(jsdectrl("act", tmp_path / "b", "example-later").rows) == 61
    refused = jsdectrl("guide", model, "--user", "author", *options, tmp_path / "c")
    assert refused.status == 2 and "Leave out --user" in refused.err


@pytest.mark.long
def test_a_campaign_on_a_log_without_opinions_guides_activity(tmp_path):
    rng = np.random.default_rng(0)
    rows = [f"{'abcde'[rng.integers(5)]},{time:.3f}" for time in rng.uniform(0, 100, 1000)]
    (log := tmp_path / "log.csv").write_text("\n".join(["user,time", *rows]))
    (reach := tmp_path / "reach.txt").write_text("a\nb\nc\nnobody\n")
    (weights := tmp_path / "weights.csv").write_text("user,weight\nb,5\nc,0.01\ne,9\n")
    files = "--controlled", reach, "--weights", weights, "-o", tmp_path / "out"
    limits = "--best", 2, "--budget", 8, "--min-control", 0, "--max-control", 3, "--decay", 1
    results = jsdectrl("guide", log, "--target", 5, "--horizon", 4, *limits, *files, "--json").json
    hjb = results["policies"]["hjb"]
    assert results["problem"]["state"] == "activity" and hjb["floored"] == 0
    assert results["chosen_users"] == ["a", "b"]
    assert 2 * 5 * hjb["control_cost"] / results["problem"]["rho"] == pytest.approx(8, rel=0.03)
    assert any("line 4" in warning for warning in results["warnings"])
    log.write_text("user,time\nc,100.5\n")
    controls = jsdectrl("act", tmp_path / "out", log, "--json").json["controls"]
    assert 0 < controls["a"] < controls["b"] <= 3
    assert controls["c"] == controls["d"] == controls["e"] == 0


@pytest.mark.long
def test_run_writes_a_scenario_under_its_users_names(tmp_path):
    scenario = Path(__file__).parents[1] / "scenarios/team.toml"
    results = jsdectrl("run", scenario, "--seed", 3, "-o", tmp_path, "--json").json
    assert results["seed"] == 3
    assert results["policies"]["hjb"]["cost"] < results["policies"]["idle"]["cost"]
    user, page = results["most_nudged"][0]["user"], (tmp_path / "report.html").read_text("utf-8")
    assert user in scenario.with_suffix(".csv").read_text("utf-8") and f"<bdi>{user}</bdi>" in page


@pytest.mark.parametrize("target", [1.0, None])
def test_the_defaults_mean_the_same_in_days_and_hours(target):
    days, hours = (
        posed(jc.read_log(example_log(), time_unit=unit), target=target, horizon="7d").objective
        for unit in ("day", "hour")
    )
    # Each is rounded to two digits.
    assert float(hours.rho) == pytest.approx(24**2 * float(days.rho), rel=0.08)
    assert float(hours.terminal) == pytest.approx(24 * float(days.terminal), rel=0.08)


def test_growth_comes_from_the_log():
    log = jc.read_log(example_log(), end="2025-03-03")
    silent_users = len(log.ids) - len(np.unique(log.events.users))
    births = posed(log, growth="births", horizon="1d").model.summary(1.0)
    assert births["unborn"] == silent_users > 0
    assert posed(log, growth="links", horizon="1d").model.summary(1.0)["expected_links"] > 0


def test_a_failure_while_writing_leaves_the_earlier_folder_whole(tmp_path, monkeypatch):
    folder = shutil.copytree(guided()[0], tmp_path / "out")
    before = contents(folder)

    def fill_the_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(guiding, "write_report", fill_the_disk)
    outcome = jsdectrl("guide", "example", "--target", 0, "--horizon", "7d", "-o", folder)
    assert outcome.status == 2 and "No space left" in outcome.err and not outcome.out
    assert contents(folder) == before


def test_act_reads_the_new_log_as_the_first_and_keeps_ids(later):
    folder, _ = guided()
    before, outcome = contents(folder), jsdectrl("act", folder, later)
    assert outcome == jsdectrl("act", folder, later) and contents(folder) == before
    controller = jc.load(folder / "controller.jsd")
    controller.observe(
        jc.read_log(later, columns="user,to,opinion,time", clock=controller.fitted.clock)
    )
    header, *rows = outcome.rows
    assert header == ["user", "control"]
    names = {user for user, _ in rows}
    assert {"'=1+1", "<b>", "$x^$", "[red]", "007", "-5", "山田", "a,b", "\x1b[31m"} <= names
    assert [user.removeprefix("'") for user, _ in rows] == list(controller.fitted.ids)
    np.testing.assert_allclose([float(u) for _, u in rows], controller.controls(), rtol=1e-5)


def test_act_remembers_on_request_and_reports_what_it_skips(tmp_path, later):
    folder = shutil.copytree(guided()[0], tmp_path / "out")
    whole, lines = jsdectrl("act", folder, later).rows, later.read_text().splitlines()
    later.write_text("\n".join(lines[:40]))
    assert jsdectrl("act", folder, later, "--remember").status == 0
    later.write_text("\n".join(lines[40:]))
    assert jsdectrl("act", folder, later).rows == whole
    late, stranger = "007,,0.5,2025-04-15T00:10:00Z", "[bold]new\x1b,,0.5,2025-04-15T20:00:00Z"
    later.write_text("\n".join([*lines[38:], late, stranger]))
    outcome = jsdectrl("act", folder, later, "--json")
    counts = outcome.json["events"]
    assert (counts["late"], counts["repeated"], counts["unknown"]) == (1, 2, 1)
    assert all(text in outcome.err for text in ("late", "seen before", r"[bold]new\x1b"))


def test_act_after_the_horizon_gives_no_control(later):
    outcome = jsdectrl("act", guided()[0], later, "--at", "2025-06-01", "--json")
    assert outcome.json["expired"] and set(outcome.json["controls"].values()) == {0}
    assert "The horizon ran out at 2025-04-21" in outcome.err


@pytest.mark.long
def test_run_reports_on_a_policy_that_cannot_be_saved(tmp_path):
    (tmp_path / "own.py").write_text("def drift(t, x):\n    return -(x**3)\n")
    (scenario := tmp_path / "own.toml").write_text("""
        users = 2
        jump_diffusion = { drift = { python = "own.py:drift" } }
        track = { target = 1, rho = 1 }
        problem = { x0 = 0, horizon = 1 }
        run = { policies = ["neural"], iterations = 20, steps = 1 }
    """)
    (tmp_path / "policy.jsd").write_text("of an earlier run")
    results = jsdectrl("run", scenario, "-o", tmp_path, "--json").json
    assert results["policies"]["neural"]["cost"] < results["policies"]["idle"]["cost"] == 1
    assert "There is no policy.jsd" in results["warnings"][0]
    assert (tmp_path / "report.html").exists() and not (tmp_path / "policy.jsd").exists()


def test_guide_gives_the_saving_and_each_cost_with_the_doubt_about_the_fit():
    results = guided()[1].json
    hjb, idle, saving = results["policies"]["hjb"], results["policies"]["idle"], results["saving"]
    for policy in hjb, idle:
        low, high = policy["interval"]
        assert low < policy["cost"] < high and high - low > 10 * policy["stderr"]
    assert 0 < saving["low"] < idle["cost"] - hjb["cost"] < saving["high"]
    assert results["backtest"]["verdict"] in ("passed", "overconfident", "lost", "too_short")
