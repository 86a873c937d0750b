import csv
import json

import jax
import numpy as np
import pytest
from matplotlib.image import imread

import jsdectrl as jc
from jsdectrl.experiments.figures.figures4and5 import prediction_accuracy, true_costs
from jsdectrl.experiments.figures.settings import paper_model, paper_problem
from jsdectrl.experiments.reproduce import reproduce
from jsdectrl.model.log import Log


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder, stages = tmp_path_factory.mktemp("figures"), set()
    results = reproduce([], folder, quick=True, progress=lambda stage, *_: stages.add(stage))
    assert {"Figure 2", "Figure 3", "Figure 6"} <= stages
    return folder, results


def costs(rows, **cells):
    return {row["method"]: row["cost"] for row in rows if cells.items() <= row.items()}


@pytest.mark.long
def test_every_figure_comes_with_its_numbers_seed_and_versions(quick):
    folder, results = quick
    assert sorted(results["files"]) == sorted(file.name for file in folder.iterdir())
    assert len(list(folder.glob("*.png"))) == 6
    assert all(imread(file).std() > 0.05 for file in folder.glob("*.png"))
    record = json.loads((folder / "figure2.json").read_text())
    assert record["seed"] == 0 and record["versions"]["jax"] == jax.__version__
    table = csv.DictReader((folder / "figure2_costs.csv").read_text().splitlines())
    assert [float(row["cost"]) for row in table] == pytest.approx(
        [row["cost"] for row in results["figures"]["2"]]
    )


@pytest.mark.long
def test_figure_2_meets_the_exact_costs_and_the_searches_come_close(quick):
    rows = quick[1]["figures"]["2"]
    for setting, rho in ("rho10", 10), ("rho0.1", 0.1):
        found = costs(rows, setting=setting)
        for method, price in ("hjb", rho), ("idle", 1e9):
            exact = jc.solve(paper_problem(paper_model(40, 0), "LSOG", price)).value / 40
            assert found[method] == pytest.approx(float(exact), rel=0.01)
        for method in "cross_entropy", "finite_difference", "cross_entropy_open_loop":
            share = (found["idle"] - found[method]) / (found["idle"] - found["hjb"])
            assert 0.85 < share < 1.001
    coupled = costs(rows, setting="coupled")
    assert coupled["no_network"] > 1.02 * coupled["hjb"]


def test_figure_3_loses_little_by_fitted_parameters(quick):
    for setting in "paper", "coupled":
        few, many, true = (
            costs(quick[1]["figures"]["3"], setting=setting, parameters=source)["hjb"]
            for source in ("10 events a user", "100 events a user", "true")
        )
        assert true < min(many, few) and max(many, few) < 1.02 * true
        # On 40 coupled users, one draw of the posts decides which fit is the better.
        assert many < few or setting == "coupled"


def test_figure_6_ends_where_the_price_of_control_says(quick):
    # At rest, (x − a) / ρ balances ω² (x − b), and b is near 0.
    for row in quick[1]["figures"]["6"]:
        assert row["final_mean"] == pytest.approx(row["target"] / 1.1, abs=0.2)


def test_accuracy_is_the_share_of_pairs_that_both_orders_agree_on():
    problem = jc.Problem(jc.Hawkes(1.0, np.zeros((2, 2))), jc.Track([9.0, 0.0], 1.0), 1.0, 2.0)
    real = np.array([1.0, 2.0, 4.0, 4.0])[:, None, None] * np.ones((3, 1))
    true = true_costs(problem, real, np.array([1]))
    np.testing.assert_allclose(true, 3 * np.array([1, 4, 16, 16]) / 2)
    found = [prediction_accuracy(true, real, np.full((3, 1), level)) for level in (0, 1.9, 5)]
    assert found == pytest.approx([5.5 / 6, 4.5 / 6, 0.5 / 6])


def log_of(events):
    return Log(events, tuple(map(str, range(events.population))))


@pytest.mark.long
def test_figures_4_and_5_are_made_from_a_log_in_which_users_join(tmp_path):
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 1e4, 600))
    events = jc.Events(times, random.integers(1 + (times // 500).astype(int)), 1e4)
    results = reproduce([4, 5], tmp_path, quick=True, logs={"=$log$": log_of(events)})
    rows = results["figures"]["4"]
    assert rows[0]["guided"] == "activity" and rows[0]["unborn"] >= 3
    found = costs(rows)
    assert found["hjb"] < found["idle"] and found["cross_entropy"] < found["idle"]
    assert all(0 <= row["accuracy"] <= 1 for row in results["figures"]["5"])
    by_rho = [costs(results["figures"]["5"], rho=rho)["hjb"] for rho in (0.01, 0.1, 1, 10)]
    assert by_rho == sorted(by_rho) and by_rho[1] == found["hjb"]
    assert (tmp_path / "figure4.csv").read_text().splitlines()[1].startswith("'=$log$,")


@pytest.mark.parametrize(
    ("figures", "logs", "message"),
    [
        ([7], None, "no figure 7"),
        ([2, 4], None, "real logs"),
        ([2], {"log": log_of(jc.Events([1.0], [0], 2.0))}, "Only Figures 4 and 5"),
        ([], {"log": log_of(jc.Events([1.0], [0], 2.0))}, "too short"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, figures, logs, message):
    with pytest.raises(jc.InputError, match=message):
        reproduce(figures, tmp_path, logs=logs, progress=pytest.fail)
    assert not any(tmp_path.iterdir())
