"""The live controller under several time scales, a rhythm, a drift and sittings."""

import dataclasses

import numpy as np
import polars as pl
import pytest

import jsdectrl as jc
from jsdectrl.learning.opinion.averages import Smoothing
from jsdectrl.learning.opinion.filter import filter_opinions
from tests.auto.world import Forum, read
from tests.saved_examples import EXAMPLES


def test_the_intensity_is_the_sum_over_scales_and_earlier_posts():
    model, rng = EXAMPLES["scales"](), np.random.default_rng(0)
    fitted = jc.fit(jc.Events(np.arange(1.0, 31), np.arange(30) % 3, 30.0), decay=1.0)
    x0 = model.rest(0.0) + model.initial_excess(0.0)
    controller = jc.Controller(fitted, jc.Problem(model, jc.Maximize(1e12), x0, 2.0))
    times, users = np.sort(rng.uniform(0, 1, 20)), rng.integers(3, size=20)
    controller.observe(jc.Events(30 + times, users, 31.0))
    now, rows = times[-1] + 0.01, np.asarray(model.initial_excitation(0.0))
    expected = np.asarray(model.rest(now), float)
    for first, scale in zip(rows, model.kernel.to_numpy().scales, strict=True):
        traces = np.bincount(users, np.exp(-scale.decay * (now - times)), 3)
        expected = expected + first * np.exp(-scale.decay * now) + scale @ traces
    np.testing.assert_allclose(controller.estimate(30 + now)[1], expected, rtol=1e-5)


@pytest.fixture(scope="module")
def forum():
    posts = Forum(0, users=12, days=30.0, rate=4.0).draw()
    posts = posts.with_columns(opinion=np.random.default_rng(0).normal(size=len(posts)))
    fitted = jc.fit(read(posts.filter(pl.col("time") <= 29), end=29), model="auto")
    assert fitted.activity.further
    return posts, fitted, posts.filter(pl.col("time") > 29)


@pytest.mark.long
def test_the_opinions_are_those_of_the_filter_on_the_whole_log(forum):
    posts, fitted, later = forum
    old = fitted.opinion
    model = jc.Opinion(old.activity, old.base, old.influence, 0.3, 0.4, sitting=(20.0, 0.5))
    changes = {"opinion": model, "base_spread": 0.0, "addressee_effect": Smoothing(2.0, 10.0)}
    fitted = dataclasses.replace(fitted, **changes)
    controller = jc.Controller(fitted, fitted.problem(jc.Track(0.0, 1e12), 1.0))
    controller.observe(jc.read_log(later, clock=fitted.clock))
    whole = jc.read_log(posts, clock=fitted.clock)
    addressed = fitted.addressed._replace(addressees=whole.addressees)
    expected, _ = filter_opinions(
        model, fitted.measurement_noise, whole.events, addressed=addressed
    )
    np.testing.assert_allclose(controller.estimate()[0], expected, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("guide", ["activity", "opinion"])
def test_batches_and_a_save_change_nothing(forum, guide, tmp_path):
    _, fitted, later = forum
    problem = fitted.problem(jc.Track(2.0, 0.01), 1.0, guide=guide)
    whole, parts = (jc.Controller(fitted, problem, interval=0.05) for _ in range(2))
    whole.observe(jc.read_log(later[:30], clock=fitted.clock))
    parts.observe(jc.read_log(later[:14], clock=fitted.clock))
    jc.save(tmp_path / "controller.jsd", parts)
    parts = jc.load(tmp_path / "controller.jsd")
    parts.observe(jc.read_log(later[14:30], clock=fitted.clock))
    assert np.abs(whole.controls()).max() > 0
    np.testing.assert_allclose(parts.controls(), whole.controls(), rtol=1e-5, atol=1e-6)
