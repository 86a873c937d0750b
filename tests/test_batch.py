"""Sweeps: their numbers, their journal, and their devices and processes."""

import csv
import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jsdectrl as jc
from jsdectrl.experiments import sweep_batches
from jsdectrl.experiments.hosts import join
from jsdectrl.experiments.sweeps import run_sweep
from jsdectrl.io.scenarios.scenario import read_scenario
from jsdectrl.workflows.run import run_scenario
from tests.sweeping import SWEEP, idle_costs


class Killed(Exception):
    pass


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """The whole sweep on one device, in batches of five, and how often it was traced."""
    folder, traces = tmp_path_factory.mktemp("sweep"), []
    (folder / "sweep.toml").write_text(SWEEP)
    scenario, plan = read_scenario(folder / "sweep.toml"), sweep_batches.plan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep_batches, "_MOST_CASES_A_DEVICE", 5)
        patch.setattr(sweep_batches, "plan", lambda *given: traces.append(1) or plan(*given))
        results = run_scenario(scenario, folder / "out")
        yield SimpleNamespace(scenario=scenario, out=folder / "out", results=results, traces=traces)


def exact_cost(problem, authority):
    """The HJB equation of a guided intensity; with no authority, the cost of no control."""
    B, eye = problem.model.excitation.to_scipy().toarray(), np.eye(4)
    F, c, a, x = B - eye, np.full(4, 2.0), np.full(4, 4.0), np.full(4, 2.0)

    def backward(t, y):
        P, v = y[:16].reshape(4, 4), y[16:20]
        gain = eye + P @ F + F.T @ P - authority * P @ P
        slope = -a + (F.T - authority * P) @ v + P @ c + np.diag(B.T @ P @ B) / 2
        return np.r_[gain.ravel(), slope, a @ a / 2 + c @ v - authority * v @ v / 2]

    y = solve_ivp(backward, (0, 2), np.r_[eye.ravel(), -a, a @ a / 2], rtol=1e-8).y[:, -1]
    return (y[20] + y[16:20] @ x + x @ y[:16].reshape(4, 4) @ x / 2) / 4


@pytest.mark.long
def test_each_row_has_the_cost_of_its_own_case(swept):
    with (swept.out / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 24
    for number, row in enumerate(rows):
        case = swept.scenario.cases[number // 2]
        assert {key: float(row[key]) for key in case.swept} == case.swept
        if case.swept["track.target"] > 4:
            assert row["error"] and not row["cost"]
            continue
        authority = (row["policy"] == "hjb") / case.swept["track.rho"]
        exact = exact_cost(case.draft(), authority)
        assert abs(float(row["cost"]) - exact) < 4 * float(row["stderr"]) + 0.01 * exact
    assert swept.results["warnings"][0].startswith("6 of 12 cases failed")
    assert json.loads((swept.out / "results.json").read_text())["sweep"] == swept.results["sweep"]
    assert "track.rho" in (swept.out / "report.html").read_text(encoding="utf-8")


@pytest.mark.long
def test_a_killed_sweep_goes_on_with_the_same_results_and_one_compilation(swept, tmp_path):
    def kill(stage, done, total):
        if stage == "Running cases" and done:
            raise Killed

    with pytest.raises(Killed):
        run_scenario(swept.scenario, tmp_path, progress=kill)
    journal = tmp_path / "sweep.jsonl"
    journal.write_bytes(journal.read_bytes()[:-9])
    told = []
    run_scenario(swept.scenario, tmp_path, progress=lambda *state: told.append(state))
    assert [done for stage, done, _ in told if stage == "Running cases"] == [4, 9, 12]
    assert (tmp_path / "results.csv").read_bytes() == (swept.out / "results.csv").read_bytes()
    assert len(swept.traces) == 1


def test_the_folder_of_another_scenario_is_refused_and_left_whole(swept):
    before = {path: path.read_bytes() for path in swept.out.iterdir()}
    with pytest.raises(jc.InputError, match="holds the sweep of another scenario"):
        run_scenario(swept.scenario, swept.out, seed=1)
    assert {path: path.read_bytes() for path in swept.out.iterdir()} == before


def test_a_batch_shrinks_to_the_memory_budget():
    def compiled_for(width):
        sizes = {"argument": 100 * width, "output": 50 * width, "temp": 1000}
        needs = SimpleNamespace(**{f"{k}_size_in_bytes": size for k, size in sizes.items()})
        return SimpleNamespace(memory_analysis=lambda: needs)

    widths = [
        sweep_batches._largest_batch(compiled_for, 16, memory)[1] for memory in (1e9, 1999, 1250)
    ]
    assert widths == [16, 3, 1]
    with pytest.raises(jc.InputError, match=r"One case takes 1\.25e-06 GB.*--memory"):
        sweep_batches._largest_batch(compiled_for, 16, 1249)


@pytest.mark.parametrize("given", [("127.0.0.1", 2, 0), (None, 2, 0), ("127.0.0.1:7700", 2, 2)])
def test_a_bad_way_to_join_is_refused(given):
    with pytest.raises(jc.InputError, match="Give the"):
        join(*given)


@pytest.mark.long
def test_two_processes_of_two_devices_agree_with_one_device(swept, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    # A proxy would take the loopback traffic elsewhere.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu"}
    options = {"cwd": Path(__file__).parents[1], "env": environment, "stdout": subprocess.PIPE}
    with ExitStack() as stack:
        processes = []
        for number in "01":
            arguments = port, number, swept.scenario.path, tmp_path / number
            command = sys.executable, "-m", "tests.sweeping", *arguments
            processes.append(stack.enter_context(subprocess.Popen(command, **options)))
            stack.callback(processes[-1].kill)
        alone = idle_costs(swept.scenario, None)
        printed = [process.communicate(timeout=600)[0] for process in processes]
    # On a busy machine gRPC can abort the coordinator as it exits, after all that is checked below.
    assert [process.returncode for process in processes] in ([0, 0], [-6, 0])
    for found in map(json.loads, printed):
        assert found["devices"] == 4
        assert found["sweep"] == run_sweep(swept.scenario, swept.out)
        np.testing.assert_allclose(found["paths"], alone, rtol=1e-6)
    assert (tmp_path / "0" / "sweep.jsonl").exists() and not (tmp_path / "1").exists()
