"""Exact Hawkes events, against the mean intensity and by time rescaling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse, stats

import jsdectrl as jc
from tests.cases import assert_mean

BASE, DECAY = np.array([0.4, 0.0, 1.0]), 2.0
EXCITATION = np.array([[0.6, 0.0, 0.4], [1.0, 0.2, 0.0], [0.0, 0.8, 0.5]])
KEY = jax.random.key(0)


@pytest.mark.parametrize("initial", [BASE, [5.0, 2.0, 0.0]], ids=["at rest", "excited"])
def test_counts_meet_the_closed_form_mean_intensity(initial):
    copies, edges = 4000, np.array([0.0, 0.5, 1.5, 4.0])
    many = sparse.kron(sparse.eye_array(copies), EXCITATION)
    activity = jc.Hawkes(np.tile(BASE, copies), many, DECAY, initial=np.tile(initial, copies))
    events = jc.sample_events(activity, 4.0, key=KEY)
    counts = np.histogram2d(events.users, events.times, [np.arange(3 * copies + 1), edges])[0]
    growth = EXCITATION - DECAY * np.eye(3)
    steady = np.linalg.solve(-growth, DECAY * BASE)
    totals = [
        steady * t + np.linalg.solve(growth, linalg.expm(growth * t) @ (initial - steady))
        for t in edges
    ]
    assert_mean(counts.reshape(copies, 3, 3), np.diff(totals, axis=0).T)


@pytest.mark.parametrize("swing", [0.0, 0.9], ids=["constant", "daily cycle"])
def test_rescaled_waiting_times_are_independent_unit_exponentials(swing):
    base = (lambda t: BASE * (1 + swing * jnp.sin(t))) if swing else BASE
    events = jc.sample_events(jc.Hawkes(base, EXCITATION, DECAY), 4000.0, key=KEY)
    excess, heard, last, spent = np.zeros(3), np.zeros(3), 0.0, [[], [], []]
    for t, user in zip(events.times, events.users, strict=True):
        excess, last = excess * np.exp(-DECAY * (t - last)), t
        compensator = BASE * (t + swing * (1 - np.cos(t))) + (heard - excess) / DECAY
        spent[user].append(compensator[user])
        excess, heard = excess + EXCITATION[:, user], heard + EXCITATION[:, user]
    for gaps in map(np.diff, spent):
        assert len(gaps) > 2000
        assert stats.kstest(gaps, "expon").pvalue > 0.001
        assert_mean((gaps[1:] - 1) * (gaps[:-1] - 1), 0.0)


@pytest.mark.long
def test_a_buffer_that_overflows_is_grown_or_reported():
    # Ten events an immigrant, where the first buffer allows for two.
    activity, horizon = jc.Hawkes(1.0, [[900.0]], 1000.0), 30_000.0
    events = jc.sample_events(activity, horizon, key=KEY)
    assert_mean(np.histogram(events.times, 100, (0, horizon))[0], horizon / 100 / 0.1)
    with pytest.raises(jc.SolveError, match="max_events"):
        jc.sample_events(activity, horizon, key=KEY, max_events=50_000)


def test_the_key_decides_the_events():
    activity = jc.Hawkes(BASE, EXCITATION, DECAY)
    first, again, other = (jc.sample_events(activity, 9, key=jax.random.key(k)) for k in (1, 1, 2))
    np.testing.assert_array_equal(first.times, again.times)
    assert first.times[0] != other.times[0]


def test_a_silent_process_has_no_events():
    events = jc.sample_events(jc.Hawkes(0 * BASE, EXCITATION, DECAY), 9.0, key=KEY)
    assert (len(events), events.population) == (0, 3)


def test_events_are_put_in_order_however_near_their_times_are():
    rng = np.random.default_rng(0)
    times = rng.integers(50, size=5000) + rng.integers(8, size=5000) * 2.0**-46
    users, marks = rng.integers(3, size=5000), rng.choice([-1.0, 2.0, np.nan], 5000)
    events = jc.Events(1e-3 * times, users, 1e3, marks)
    expected = np.array([1e-3 * times, users, marks])[:, np.lexsort((marks, users, 1e-3 * times))]
    np.testing.assert_array_equal([events.times, events.users, events.marks], expected)


@pytest.mark.long
def test_children_are_shared_out_by_weight_however_uneven():
    weights = np.r_[0, np.geomspace(1e-4, 3, 30), 0, 0, 0.2]
    excitation = sparse.csr_array((weights, (np.arange(1, 35), np.zeros(34, int))), (35, 35))
    events = jc.sample_events(jc.Hawkes(np.eye(35)[0], 1e3 * excitation, 1e3), 5e4, key=KEY)
    counts = np.bincount(events.users)
    expected = counts[0] * weights
    assert np.all(np.abs(counts[1:] - expected) <= 4 * np.sqrt(expected))
