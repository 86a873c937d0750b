import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import jsdectrl as jc
from jsdectrl.learning import optimizers
from jsdectrl.learning.activity import design
from jsdectrl.learning.activity.design import EdgePairs, KernelSums
from jsdectrl.learning.history import History
from jsdectrl.model.log import Log
from tests.cases import random_network
from tests.planted import branching_events, dense_log_likelihood, parameters_of


def relative_error(fitted, truth):
    return sp.linalg.norm(fitted.activity.excitation.to_scipy() - truth) / sp.linalg.norm(truth)


@pytest.fixture(scope="module")
def planted():
    truth = random_network(100, 10, 0.5, seed=3)
    return truth, branching_events(1.0, truth, 1.0, 500.0, seed=3)


def test_a_planted_network_is_recovered_on_its_edges(planted):
    truth, events = planted
    fitted = jc.fit(events, truth)
    assert relative_error(fitted, truth) < 0.6
    assert fitted.branching_ratio == pytest.approx(jc.Hawkes(1, truth).branching_ratio, abs=0.07)
    assert fitted.activity.decay == pytest.approx(1, rel=0.15)
    assert fitted.converged and not fitted.warnings


@pytest.mark.long
def test_a_planted_network_is_recovered_without_its_edges(planted):
    truth, events = planted
    fitted = jc.fit(events)
    assert relative_error(fitted, truth) < 1
    assert fitted.branching_ratio == pytest.approx(jc.Hawkes(1, truth).branching_ratio, abs=0.15)


def test_clear_edges_among_many_users_are_found_by_screening():
    truth = random_network(300, 2, 0.5, seed=0)
    fitted = jc.fit(branching_events(0.002, truth, 1.0, 30_000.0, seed=0))
    assert fitted.settings["network"] == "screened"
    assert fitted.activity.excitation.edges < 1.5 * truth.nnz + 300
    assert relative_error(fitted, truth) < 0.35
    assert fitted.activity.decay == pytest.approx(1, rel=0.05)


def test_screening_independent_users_finds_next_to_no_excitation():
    rng = np.random.default_rng(0)
    fitted = jc.fit(
        jc.Events(rng.uniform(0, 100, 9000), rng.integers(300, size=9000), 100), None, 1
    )
    assert fitted.activity.excitation.to_scipy().sum() / 300 < 0.05
    assert any("Next to no edges" in warning for warning in fitted.warnings)


def test_the_decay_is_found_from_two_posts_a_user():
    truth = random_network(10_000, 10, 0.5, seed=0)
    fitted = jc.fit(branching_events(0.01, truth, 1.0, 100.0, seed=0), truth)
    assert abs(fitted.activity.decay - 1) < 4 * fitted.standard_errors().decay < 0.1


def test_one_user_gets_the_maximum_of_the_likelihood():
    events = branching_events(0.2, [[0.35]], 0.5, 600.0, seed=1)

    def loss(logs):
        base, weight, decay = np.exp(logs)
        return -dense_log_likelihood(np.array([base]), np.array([[weight]]), decay, events)

    best = minimize(loss, np.log([0.2, 0.35, 0.5]), method="Nelder-Mead", options={"xatol": 1e-6})
    fitted = jc.fit(events)
    np.testing.assert_allclose(
        np.hstack([np.ravel(x) for x in parameters_of(fitted)]), np.exp(best.x), rtol=1e-3
    )
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=1e-5)


def test_one_slow_user_with_few_events_is_fitted_near_the_truth():
    fits = [jc.fit(branching_events(0.01, [[0.02]], 0.025, 3000.0, seed)) for seed in range(20)]
    found = np.array([(f.activity.base[0], f.branching_ratio, f.activity.decay) for f in fits])
    assert np.isfinite(found).all() and all(fitted.converged for fitted in fits)
    ratios = found / [0.01, 0.8, 0.025]
    np.testing.assert_allclose(np.median(ratios, axis=0), 1, atol=0.25)
    assert ratios.min() > 0.2 and ratios.max() < 5


SMALL = random_network(6, 2, 0.5, seed=1)


def tied_events(seed):
    events = branching_events(0.3, SMALL, 1.0, 100.0, seed)
    return jc.Events(np.floor(events.times * 8) / 8, events.users, 100.0, population=6)


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 1000),
    st.permutations(range(6)),
    st.sampled_from([(1.7e9, 1), (0, 10_000), (-50, 1e-3), (0, 1)]),
    st.booleans(),
)
def test_the_fit_ignores_row_order_names_origin_and_unit(seed, names, clock, edges_given):
    events, names, (origin, unit) = tied_events(seed), np.array(names), clock
    rows, back = np.random.default_rng(seed).permutation(len(events)), np.argsort(names)
    times, users = origin + unit * events.times[rows], names[events.users[rows]]
    moved = jc.Events(times, users, origin + unit * 100, start=origin, population=6)
    first = jc.fit(events, SMALL if edges_given else None)
    second = jc.fit(moved, SMALL[back][:, back] if edges_given else None)
    (base, matrix, decay), found = parameters_of(first), parameters_of(second)
    np.testing.assert_allclose(found[0][names] * unit, base, rtol=1e-4)
    np.testing.assert_allclose(found[1][names][:, names] * unit, matrix, rtol=1e-4, atol=1e-6)
    assert found[2] * unit == pytest.approx(decay, rel=1e-4)
    shift = len(events) * np.log(unit)
    assert second.log_likelihood + shift == pytest.approx(first.log_likelihood, abs=1e-3)


def test_screening_ignores_the_names_of_tied_users():
    events = branching_events(0.01, random_network(250, 2, 0.5, seed=2), 1.0, 1000.0, seed=2)
    times, names = np.floor(events.times * 4) / 4, np.random.default_rng(0).permutation(250)
    first, second = (
        parameters_of(jc.fit(jc.Events(times, users, 1000.0, population=250), decay=1.0))[1]
        for users in (events.users, names[events.users])
    )
    assert np.count_nonzero(first) > 350
    np.testing.assert_allclose(second[names][:, names], first, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("events", [tied_events(0), jc.Events([1, 1, 2], [0, 0, 0], 3.0)])
def test_the_reported_likelihood_is_the_models_with_ties(events):
    fitted = jc.fit(events)
    expected = dense_log_likelihood(*parameters_of(fitted), events)
    assert fitted.log_likelihood == pytest.approx(expected, rel=1e-6)


def test_a_late_window_counts_alone():
    times = 1e6 + np.arange(0.25, 100, 0.5)
    fitted = jc.fit(jc.Events(times, np.zeros(200), 1e6 + 100, start=1e6), decay=1.0)
    assert fitted.activity.base[0] == pytest.approx(2, rel=1e-4)


def test_a_user_without_events_is_kept_and_all_may_excite_themselves():
    events = tied_events(0)
    network = sp.block_diag([SMALL, [[0]]]).tolil()
    network[6, 0] = network[1, 6] = 1
    base, matrix, _ = parameters_of(fitted := jc.fit(events, network))
    assert fitted.activity.users == fitted.events.population == len(fitted.ids) == 7
    assert 0 < base[6] < base[:6].min() and np.isfinite(matrix).all()
    np.testing.assert_array_equal(matrix > 0, (network.toarray() > 0) | np.eye(7, dtype=bool))


def test_every_form_of_a_network_gives_the_same_fit():
    events = tied_events(0)
    log = Log(events, tuple("abcdef"), network=jc.Network(SMALL))
    fits = jc.fit(log), jc.fit(events, SMALL.toarray() > 0), jc.fit(events, jc.Network(-SMALL))
    assert {fitted.log_likelihood for fitted in fits} == {jc.fit(events, SMALL).log_likelihood}
    assert fits[0].ids == tuple("abcdef")


@pytest.mark.parametrize("edges_given", [True, False])
def test_forty_thousand_users_take_no_square_of_memory(edges_given):
    network = random_network(40_000, 2, 0.4, seed=0)
    events = branching_events(0.01, network, 1.0, 20.0, seed=0)
    tracemalloc.start()
    fitted = jc.fit(events, network if edges_given else None, decay=1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000**2 / 8
    assert fitted.activity.users == 40_000 and fitted.converged


def test_a_hub_costs_no_more_than_its_neighbours():
    fans = np.arange(1, 3001)
    star = sp.csr_array((np.ones(6000), (np.r_[0 * fans, fans], np.r_[fans, 0 * fans])))
    users = np.r_[fans, np.zeros(5000)]
    events = jc.Events(np.random.default_rng(0).random(8000), users, 1.0)
    assert (
        EdgePairs(KernelSums(History.of(events)), star, np.arange(3001)).at(1.0).jumps.nnz <= 6000
    )


def test_a_fit_in_blocks_agrees_with_a_fit_in_one(monkeypatch):
    truth = random_network(600, 3, 0.5, seed=0)
    events = branching_events(0.05, truth, 1.0, 400.0, seed=0)
    whole = jc.fit(events, truth)
    monkeypatch.setattr(design, "_SAMPLE_WORK", 1e3)
    assert len(design.receiver_blocks(History.of(events), truth)) == 3
    blocks = jc.fit(events, truth)
    assert relative_error(blocks, truth) == pytest.approx(relative_error(whole, truth), abs=0.03)
    expected = dense_log_likelihood(*parameters_of(blocks), events)
    assert blocks.log_likelihood == pytest.approx(expected, rel=1e-6)


def test_held_out_scores_come_from_the_early_events_alone():
    events = branching_events(0.3, SMALL, 1.0, 200.0, seed=0)
    kept = (events.users != 5) | (events.times > 190)
    events = jc.Events(events.times[kept], events.users[kept], 200.0)
    fitted = jc.fit(events, SMALL, holdout=0.2)
    scores = fitted.holdout
    early = events.times <= scores["cut"]
    before = jc.Events(events.times[early], events.users[early], scores["cut"], population=6)
    assert scores["events"] == (~early).sum() == round(0.2 * len(events))
    assert scores["new_users"] == 1
    assert fitted.log_likelihood == jc.fit(events, SMALL).log_likelihood

    rates = np.bincount(before.users) / scores["cut"]
    rates = np.r_[rates, rates.mean()]
    poisson = np.log(rates[events.users[~early]]).sum() - rates.sum() * (200 - scores["cut"])
    assert scores["poisson_log_likelihood"] == pytest.approx(poisson)
    base, matrix, decay = parameters_of(jc.fit(before, SMALL))
    base[5] = base[:5].mean()
    whole, part = (dense_log_likelihood(base, matrix, decay, e) for e in (events, before))
    assert scores["log_likelihood"] == pytest.approx(whole - part, rel=1e-5)
    assert scores["log_likelihood"] > poisson


def test_edges_that_only_held_out_posts_reveal_do_not_predict_them():
    # In the last fifth, users 2 and 3 begin to answer each other at once.
    rng = np.random.default_rng(0)
    asked, calls = rng.uniform(0, 80, 200), np.arange(80.5, 100)
    times = np.r_[asked, asked + 0.01, rng.uniform(0, 80, 40), calls, calls + 0.01]
    users = np.repeat([0, 1, 2, 3, 2, 3], [200, 200, 20, 20, 20, 20])
    events = jc.Events(times, users, 100.0)
    addressees = np.where((events.users < 2) | (events.times > 80.2), events.users ^ 1, -1)
    network = jc.Network(np.kron(np.eye(2), [[0, 1], [1, 0]]))
    log = Log(events, tuple("abcd"), network=network, addressees=addressees)
    honest = jc.fit(log, decay=100.0, holdout=40 / 480)
    known_early = jc.Network(np.kron(np.diag([1, 0]), [[0, 1], [1, 0]]))
    blind = jc.fit(events, known_early, 100.0, holdout=40 / 480)
    assert honest.settings["network"] == "addressees"
    assert honest.holdout["log_likelihood"] == pytest.approx(blind.holdout["log_likelihood"], abs=1)
    assert parameters_of(honest)[1][3, 2] > 10


def one_user(times, horizon):
    return jc.Events(times, np.zeros(len(times)), horizon)


@pytest.mark.parametrize(
    ("events", "doubt"),
    [
        (one_user([1.0], 3), "Too few events"),
        (one_user([3.0, 3.0], 3), "Too few events"),
        (one_user(np.random.default_rng(0).uniform(0, 9, 300), 9), "little or no excitation"),
        (one_user(np.log(np.arange(1, 400)), 6), "lower bound"),
        (one_user(np.add.outer(np.arange(0, 9000, 100), [0, 1]).ravel(), 9000), "upper bound"),
        (one_user(np.arange(400) // 2, 200), "repeat the instant"),
        (one_user(np.log(np.arange(1, 400)), 6), "explosive"),
    ],
)
def test_doubtful_fits_say_so(events, doubt):
    fitted = jc.fit(events)
    assert any(doubt in warning for warning in fitted.warnings), fitted.warnings
    assert np.isfinite(fitted.log_likelihood)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(optimizers, "_MOST_STEPS", 1)
    fitted = jc.fit(tied_events(0), SMALL)
    assert not fitted.converged and "did not converge" in fitted.warnings[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"events": "log.csv"}, "read_log"),
        ({"events": jc.Events([], [], 1.0)}, "no events"),
        ({"network": np.eye(3)}, "3 users and the events have 6"),
        ({"decay": -1.0}, "decay must be positive"),
        ({"decay": np.nan}, "decay must be finite"),
        ({"opinion_decay": 0}, "opinion_decay must be positive"),
        ({"holdout": 20}, "between 0 and 1"),
        ({"holdout": 1e-6}, "nothing to score"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(**{"events": tied_events(0)} | arguments)


def test_the_fit_does_not_depend_on_jaxs_precision():
    with jax.enable_x64(True):
        precise = jc.fit(tied_events(0), SMALL)
    assert precise.log_likelihood == jc.fit(tied_events(0), SMALL).log_likelihood
