import json
import xml.etree.ElementTree as ET

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ttest_rel

import jsdectrl as jc
from jsdectrl.experiments.cost_table import simulation_warnings
from jsdectrl.report.style import colours, render
from tests.cases import REFERENCE, assert_mean, reference_problem

KEY, NAME = jax.random.key(0), "opinion_track_poisson"
ODD_NAMES = "_$x^$ <b>", "007 日本\n"


class Constant(eqx.Module):
    level: jax.Array

    def __call__(self, t, x):
        return self.level


def constant(level):
    return Constant(jnp.asarray(level, float))


@pytest.fixture(scope="module")
def comparison():
    policies = {"optimal": "hjb", ODD_NAMES[0]: constant(0), ODD_NAMES[1]: constant(0.5)}
    return jc.compare(reference_problem(NAME), policies, key=KEY)


@pytest.mark.long
def test_the_means_are_the_exact_costs_per_user(comparison):
    summary = json.loads(json.dumps(comparison.summary(), allow_nan=False))
    assert list(summary) == ["optimal", *ODD_NAMES] and comparison.best == "optimal"
    for name, exact in ("optimal", "value"), (ODD_NAMES[0], "idle_cost"):
        costs, row = np.asarray(comparison.simulations[name].cost) / 5, summary[name]
        assert_mean(costs, REFERENCE[NAME][exact] / 5)
        assert row["cost"] == pytest.approx(row["state_cost"] + row["control_cost"])
        assert row["stderr"] == pytest.approx(costs.std(ddof=1) / 16, rel=1e-4)
        assert np.mean(costs < row["q05"]) == pytest.approx(0.05, abs=0.005)
    assert summary["optimal"]["seconds"] > 0 and summary[ODD_NAMES[0]]["seconds"] is None
    assert not comparison.warnings


def test_the_gap_is_a_paired_difference(comparison):
    ours, best = (np.asarray(comparison.simulations[n].cost) / 5 for n in (ODD_NAMES[0], "optimal"))
    row = comparison.summary()[ODD_NAMES[0]]
    interval = ttest_rel(ours, best).confidence_interval(0.95)
    assert (row["gap_low"], row["gap_high"]) == pytest.approx(tuple(interval), rel=1e-4)
    assert np.corrcoef(ours, best)[0, 1] > 0.5


def test_the_noise_is_fresh_even_for_the_key_that_trained_a_policy(comparison):
    seen = comparison.simulations[ODD_NAMES[0]].cost
    for key in KEY, *jax.random.split(KEY, 3), jax.random.fold_in(KEY, 0):
        trained_on = jc.simulate(reference_problem(NAME), constant(0), key=key).cost
        assert abs(np.corrcoef(seen, trained_on)[0, 1]) < 4 / 16


def test_names_stay_text_in_the_table_the_frame_and_the_plot(comparison):
    lines = str(comparison).splitlines()
    assert len(lines) == 4 and lines[2].startswith(ODD_NAMES[0]) and "best" in lines[1]
    frame = comparison.to_frame()
    assert frame["policy"].to_list() == ["optimal", *ODD_NAMES]
    assert frame["cost"].to_list() == [row["cost"] for row in comparison.summary().values()]
    texts = [text.strip() for text in ET.fromstring(render(comparison.plot(), "svg")).itertext()]
    assert [texts.count(name.strip()) for name in ODD_NAMES] == [2, 2]


def test_a_method_has_one_colour_whatever_stands_beside_it():
    both = colours(["mine", "slant", "yours", "hjb"])
    assert both["hjb"] == colours(["hjb"])["hjb"] and len(set(both.values())) == 4


def test_a_mean_that_few_paths_carry_and_a_floor_often_met_are_warned_of(comparison):
    usual = comparison.simulations["optimal"]
    wild = eqx.tree_at(lambda s: s.cost, usual, usual.cost.at[7].set(1e4))
    floored = eqx.tree_at(lambda s: s.floored, usual, usual.floored + 0.3)
    heavy, floor = simulation_warnings({"usual": usual, "wild": wild, "floored": floored})
    assert "'wild', 6 of 256 paths carry" in heavy
    assert "'floored'" in floor and "30%" in floor


def test_a_policy_that_fails_is_named():
    with pytest.raises(jc.SolveError, match=r"'broken'.*not finite"):
        jc.compare(reference_problem(NAME), {"broken": constant(np.nan)}, key=KEY)


@pytest.mark.parametrize(
    ("policies", "options", "message"),
    [
        ({}, {}, "one name or more"),
        ([None], {}, "one name or more"),
        ({1: None}, {}, "must be text"),
        ({"a": "hbj"}, {}, "one of 'hjb'"),
        ({"a": 3.0}, {}, "callable"),
        ({"a": None}, {"paths": 1}, "paths must be"),
    ],
)
def test_bad_input_is_refused_before_any_work(policies, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.compare(reference_problem(NAME), policies, key=KEY, progress=pytest.fail, **options)
