"""The backtest in a second process, and what happens without one."""

import os

import pytest

import jsdectrl as jc
from jsdectrl.learning.forecasting.earlier_fits import Recipe
from jsdectrl.progress import silent
from jsdectrl.workflows.backtest_process import backtest_in, started


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 2)


def test_it_gives_the_forecasts_own_backtest_before_any_fit_even_if_it_dies(monkeypatch):
    log, options = jc.read_log(jc.example_log(), end="2025-03-20"), {"decay": 3.1, "holdout": 0.2}
    expected = jc.forecast(jc.fit(log, **options), 3.0).backtest
    recipe = Recipe.before_fit(log, options)
    with started(True) as child:
        child.kill()
        assert backtest_in(child, recipe, 3.0, silent)[0] == expected
    monkeypatch.delattr("jsdectrl.workflows.backtest_process.run_backtest")
    with started(True) as child:
        assert backtest_in(child, recipe, 3.0, silent)[0] == expected
    assert len(expected["cuts"]) >= 3


def test_it_ends_when_its_parent_does():
    with started(True) as child:
        child.stdin.close()
        assert child.wait(120) is not None
