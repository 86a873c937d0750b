import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import quad

import jsdectrl as jc

USERS, LENGTH = 5, 12.0
_rng = np.random.default_rng(0)
BASE = _rng.uniform(0.2, 1, USERS)
MATRIX = _rng.uniform(0, 0.3, (USERS, USERS)) * (_rng.random((USERS, USERS)) < 0.8)
# Many ties, events on both ends of the window, users of unequal activity and one who never posts.
TIMES = np.r_[0, LENGTH, np.round(_rng.uniform(0, LENGTH, 58) * 4) / 4]
AUTHORS = _rng.choice(USERS, 60, p=[0.5, 0.3, 0, 0.15, 0.05])


def window(start):
    return jc.Events(start + TIMES, AUTHORS, start + LENGTH, start=start, population=USERS)


def brute_force(base, matrix, decay, excess, base_integral=None):
    """From the definition, over all pairs of events. `base` holds a rate for each event."""
    lags = TIMES[:, None] - TIMES
    kernels = jnp.where(lags > 0, jnp.exp(-decay * np.abs(lags)), 0) * matrix[AUTHORS][:, AUTHORS]
    rates = base + kernels.sum(axis=1) + excess[AUTHORS] * jnp.exp(-decay * TIMES)
    children = matrix.sum(axis=0)[AUTHORS] @ (1 - jnp.exp(-decay * (LENGTH - TIMES)))
    fading = excess.sum() * (1 - jnp.exp(-decay * LENGTH))
    return jnp.log(rates).sum() - base_integral - (children + fading) / decay


def exact(base, matrix, decay, initial):
    return brute_force(base[AUTHORS], matrix, decay, initial - base, base.sum() * LENGTH)


def test_one_poisson_event():
    value = jc.log_likelihood(jc.Hawkes(2.0, [[0.0]]), jc.Events([1.0], [0], 3.0))
    assert value == pytest.approx(np.log(2) - 6, rel=1e-6)


def test_tied_events_do_not_excite_each_other():
    value = jc.log_likelihood(jc.Hawkes(0.5, [[0.4]]), jc.Events([1, 2, 1], [0, 0, 0], 3.0))
    integral = 1.5 + 0.4 * (2 * (1 - np.exp(-2)) + 1 - np.exp(-1))
    assert value == pytest.approx(2 * np.log(0.5) + np.log(0.5 + 0.8 / np.e) - integral, rel=1e-6)


def test_an_empty_window_costs_its_integral():
    value = jc.log_likelihood(jc.Hawkes(2.0, MATRIX), jc.Events([], [], 13.0, start=10.0))
    assert value == pytest.approx(-2 * USERS * 3)


def test_unix_times_stay_exact_in_float32_even_as_arguments_of_jit():
    activity = jc.Hawkes(BASE, MATRIX, 1.3, initial=2 * BASE)
    value = jax.jit(jc.log_likelihood)(activity, window(1.7e9 + 0.375))
    assert value.dtype == jnp.float32
    assert value == pytest.approx(float(exact(BASE, MATRIX, 1.3, 2 * BASE)), rel=1e-5)


def test_values_and_gradients_in_every_array_under_vmap(float64):
    network, events = jc.Network(MATRIX), window(100.0)
    places = sp.coo_array(MATRIX).coords

    def ours(base, weights, decay, initial):
        activity = jc.Hawkes(base, network.with_weights(weights), decay, initial=initial)
        return jc.log_likelihood(activity, events)

    def theirs(base, weights, decay, initial):
        return exact(base, jnp.zeros_like(MATRIX).at[places].set(weights), decay, initial)

    one = BASE, MATRIX[places], np.array(1.3), BASE[::-1]
    batch = [np.stack([array, 1.5 * array]) for array in one]
    found, expected = (
        jax.tree.leaves(jax.jit(jax.vmap(jax.value_and_grad(f, range(4))))(*batch))
        for f in (ours, theirs)
    )
    for got, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-10, atol=1e-12)


def test_the_second_derivative_in_the_decay(float64):
    def ours(decay):
        return jc.log_likelihood(jc.Hawkes(BASE, MATRIX, decay), window(0.0))

    expected = jax.jit(jax.hessian(lambda decay: exact(BASE, MATRIX, decay, BASE)))(1.3)
    assert jax.jit(jax.hessian(ours))(1.3) == pytest.approx(float(expected), rel=1e-10)


KNOTS, LEVELS = np.array([1.0, 2.5, 4.0, 9.0]), _rng.uniform(0.2, 1, (4, USERS))


def knotted(t, user):
    return np.interp(t, KNOTS, LEVELS[:, user])


@pytest.mark.parametrize(
    ("make", "start", "rate"),
    [
        (lambda: jc.Schedule(KNOTS, LEVELS), 2.0, knotted),
        (lambda: jc.Schedule(KNOTS, LEVELS, period=5), 1.7e9 + 3, lambda t, i: knotted(t % 5, i)),
        (lambda: lambda t: BASE * (2 + jnp.sin(t)), 2.0, lambda t, i: BASE[i] * (2 + np.sin(t))),
    ],
    ids=["schedule", "cycle in Unix time", "function"],
)
def test_a_base_that_varies(make, start, rate):
    phase, corners = start % 5, np.arange(0, 20, 0.5)
    integral = sum(quad(rate, phase, phase + LENGTH, (i,), points=corners)[0] for i in range(USERS))
    base = np.array([rate(phase + t, user) for t, user in zip(TIMES, AUTHORS, strict=True)])
    expected = brute_force(base, 0 * MATRIX, 1.3, 0 * BASE, integral)
    value = jc.log_likelihood(jc.Hawkes(make(), 0 * MATRIX, 1.3), window(start))
    assert value == pytest.approx(float(expected), rel=1e-5)


def test_the_gradient_in_a_schedule(float64):
    activity = jc.Hawkes(jc.Schedule(KNOTS + 0.1, LEVELS), 0 * MATRIX)
    found = eqx.filter_jit(eqx.filter_grad(jc.log_likelihood))(activity, window(0.0)).base

    def reference(knots, levels):
        rates = jax.vmap(jnp.interp, (0, None, 0))(TIMES, knots, levels.T[AUTHORS])
        totals = levels.sum(axis=1)
        ends = totals[0] * knots[0] + totals[-1] * (LENGTH - knots[-1])
        return jnp.log(rates).sum() - jnp.trapezoid(totals, knots) - ends

    times, values = jax.jit(jax.grad(reference, (0, 1)))(KNOTS + 0.1, jnp.asarray(LEVELS))
    np.testing.assert_allclose(found.times, times, rtol=1e-9)
    np.testing.assert_allclose(found.values, values, rtol=1e-9)


def test_wrong_arguments_are_refused():
    with pytest.raises(jc.InputError, match="5 users and the activity has 1"):
        jc.log_likelihood(jc.Hawkes(1.0, [[0.1]]), window(0.0))
    with pytest.raises(jc.InputError, match="Hawkes and Events"):
        jc.log_likelihood(jc.Hawkes(1.0, [[0.1]]), [1.0, 2.0])
