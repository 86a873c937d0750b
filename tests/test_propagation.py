import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.sparse.csgraph import dijkstra

import jsdectrl as jc
from jsdectrl.learning.cascades.fit import fit_propagation
from jsdectrl.model.log import Log
from jsdectrl.model.propagation.infection_times import earliest_arrivals
from tests.cases import assert_mean, random_network

KEY = jax.random.key(0)
RATES = np.array([[0, 0.3, 0, 0], [1.0, 0, 0.5, 0], [0.4, 0.8, 0, 0], [0, 0.6, 1.2, 0]])
BASE = np.array([0.0, 0.0, 0.1, 0.2])


def exact_probabilities(rates, base, horizon):
    """From user 0, by the master equation over all sets of infected users."""
    sets = (np.arange(16)[:, None] >> np.arange(4)) & 1
    moves = np.zeros((16, 16))
    for number, infected in enumerate(sets):
        for user in np.flatnonzero(infected == 0):
            moves[number, number + 2**user] = base[user] + rates[user] @ infected
    return expm(horizon * (moves - np.diag(moves.sum(axis=1))))[1] @ sets


def test_arrivals_are_shortest_paths():
    network, rng = jc.Network(random_network(60, 2, 1.0, 0)), np.random.default_rng(1)
    delays = rng.exponential(size=(network.edges, 3))
    starts = jnp.full((60, 3), jnp.inf).at[:2].set(0)
    found = earliest_arrivals(network, jnp.asarray(delays), starts, 4.0)
    for times, lengths in zip(found.T, delays.T, strict=True):
        graph = network.with_weights(lengths).to_scipy().T.astype(float)
        expected = dijkstra(graph, indices=[0, 1], min_only=True, limit=4.0)
        assert 2 < np.isfinite(expected).sum() < 60
        np.testing.assert_allclose(times, expected, rtol=1e-5)


def test_cascades_and_the_guided_form_meet_the_master_equation():
    model, expected = jc.Propagation(RATES, BASE), exact_probabilities(RATES, BASE, 1.5)
    infected = np.isfinite(model.sample([0], 1.5, key=KEY, paths=20000))
    assert_mean(infected[:, 1:], expected[1:])
    problem = jc.Problem(model, jc.Maximize(1.0, running=0.0), np.eye(4)[0], 1.5)
    assert_mean(-jc.simulate(problem, key=KEY, paths=20000, steps=10).cost, expected.sum())


def test_the_reach_and_its_gradient_meet_the_master_equation():
    network = jc.Network(RATES)

    def reach(p, key):
        model = jc.Propagation(network.with_weights(p[0] * network.weights), p[1] * BASE)
        return model.reach(0, p[2], key=key, paths=500)

    def exact(p):
        return exact_probabilities(p[0] * RATES, p[1] * BASE, p[2]).sum()

    p, run = np.array([1.0, 1.0, 1.5]), jax.jit(jax.value_and_grad(reach))
    values, gradients = zip(*(run(p, key) for key in jax.random.split(KEY, 100)), strict=True)
    assert_mean(values, exact(p))
    assert_mean(
        gradients, [(exact(p + step) - exact(p - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    )


def test_the_likelihood_is_the_sum_over_edges():
    times = np.array([[0, 0.5, 0.5, 1.2], [np.inf, 0, 0.7, 2.5], [0, np.inf, 0, 0.1]])
    expected, slope = 0.0, 0.0
    for row in times:
        ends = np.minimum(row, 2.0)
        for user, end in enumerate(ends):
            if 0 < row[user] <= 2:
                rate = BASE[user] + RATES[user] @ (row < end)
                expected, slope = expected + np.log(rate), slope + BASE[user] / rate
            expected -= BASE[user] * end + RATES[user] @ np.maximum(end - ends, 0)
            slope -= BASE[user] * end
    run = jax.value_and_grad(lambda f: jc.Propagation(RATES, f * BASE).log_likelihood(times, 2.0))
    np.testing.assert_allclose(jax.jit(run)(1.0), (expected, slope), rtol=1e-5)

    # The same as a log: shifted, numbered otherwise, with a repeat and a stray event.
    number, user = np.nonzero(np.isfinite(times))
    when = np.r_[times[number, user] + 10 * number, 1.3, 5.0]
    events = jc.Events(when, np.r_[user, 1, 2], 30.0)
    cascades = np.r_[2 - number, 2, -1][np.lexsort((np.r_[user, 1, 2], when))]
    log = Log(events, tuple("abcd"), cascades=cascades)
    assert jc.Propagation(RATES, BASE).log_likelihood(log, 2.0) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("network", [None, RATES])
def test_the_fit_finds_the_rates(network):
    model = jc.Propagation(RATES, BASE)
    # Nobody hears user 3, so its cascades tell the base from the edges.
    keys = jax.random.split(KEY, 4)
    drawn = [model.sample([user], 1.5, key=key, paths=20000) for user, key in enumerate(keys)]
    times = np.stack(drawn, axis=1).reshape(-1, 4)
    fitted = fit_propagation(times, network, window=1.5, holdout=0.2)
    # Each rate rests on 5,000 infections or more, so its standard error is at most 0.015.
    np.testing.assert_allclose(fitted.model.rates.to_scipy().toarray(), RATES, atol=0.04)
    np.testing.assert_allclose(fitted.model.base, BASE, atol=0.02)
    assert fitted.converged and not fitted.warnings
    assert fitted.holdout["model"] > fitted.holdout["no_network"] + 0.1
    assert fitted.summary()["cascades"] == 80000


def test_the_fit_survives_very_little_data():
    fitted = fit_propagation([[0, 1.0, np.inf]], window=2.0)
    assert np.isfinite(fitted.log_likelihood) and np.all(fitted.model.base > 0)
    with pytest.raises(jc.InputError, match="nothing to score"):
        fit_propagation([[0, 1.0, np.inf]], window=2.0, holdout=0.2)


def test_bad_input_is_refused():
    model, events = jc.Propagation(RATES), jc.Events([0.0, 1.0], [0, 1], 2.0)
    for call, message in [
        (lambda: jc.Propagation(-RATES), "zero or more"),
        (lambda: model.sample([4], 1.0, key=KEY), "from 0 to 3"),
        (lambda: model.sample([0.5], 1.0, key=KEY), "from 0 to 3"),
        (lambda: jax.grad(lambda t: model.sample(0, t, key=KEY).sum())(1.0), "differentiated"),
        (lambda: model.log_likelihood(np.zeros((2, 3)), 1.0), "3 users"),
        (lambda: model.log_likelihood(np.zeros((2, 4))), "give window"),
        (lambda: model.log_likelihood(np.full((2, 4), np.nan), 1.0), "infinity for never"),
        (lambda: fit_propagation(Log(events, ("a", "b"))), "no cascades"),
        (lambda: fit_propagation(np.zeros((2, 4)), window=1.0), "no rate to fit"),
        (lambda: fit_propagation([[0, 1]], sp.eye_array(3), window=1.0), "2 users"),
        (lambda: jc.solve(jc.Problem(model, jc.Maximize(1.0), 0.0, 1.0)), "train"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            call()
