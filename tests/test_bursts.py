"""Bursts and pulses far shorter than a step, against the equations of the moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsdectrl as jc
from tests.cases import assert_mean
from tests.exact_scales import System, idle_cost

RING, KEY = np.roll(np.eye(3), 1, 1), jax.random.key(0)


def counted(activity, influence, horizon):
    model = jc.Opinion(activity, 0.0, influence * RING, content="count")
    return jc.Problem(model, jc.Track(0.0, 0.5), 0.0, horizon)


def exact(base, jump, decay, influence, horizon, **options):
    system = System.of(base, [jump * RING], [decay], influence * RING)
    return idle_cost(system, np.zeros(6), 0.0, horizon, **options)


@pytest.mark.parametrize(
    ("jump", "decay", "influence", "horizon", "right"),
    [
        (90.0, 100.0, 0.1, 10.0, 38.0),
        pytest.param(990.0, 1000.0, 0.03, 20.0, 4407.0, marks=pytest.mark.long),
    ],
    ids=["ratio 0.9", "ratio 0.99"],
)
@pytest.mark.long
def test_bursts_run_out_though_the_decay_is_traced(jump, decay, influence, horizon, right):
    @jax.jit
    def costs(decay):
        problem = counted(jc.Hawkes(1.0, jump * RING, decay), influence, horizon)
        return jc.simulate(problem, key=KEY, paths=600, steps=100).cost

    assert exact(1.0, jump, decay, influence, horizon) == pytest.approx(right, rel=2e-3)
    assert_mean(costs(decay), right)


@pytest.mark.long
def test_a_path_does_not_depend_on_the_bursts_of_its_batch():
    model = jc.Opinion(jc.Hawkes(0.3, 70 * RING, 100.0), 0.0, 0.05 * (RING + np.eye(3)))
    problem = jc.Problem(model, jc.Track(1.0, 0.5), -1.0, 5.0)
    few, many = (jc.simulate(problem, key=KEY, paths=n, steps=50).cost for n in (2, 64))
    np.testing.assert_allclose(few, many[:2], rtol=1e-5)


@pytest.mark.long
def test_the_gradient_counts_every_generation():
    def cost(at, key):
        activity = jc.Hawkes(at[0], jc.Network(RING).with_weights(jnp.full(3, at[1])), at[2])
        return jc.estimate_cost(counted(activity, 0.2, 3.0), key=key, paths=500, steps=60)

    at, keys = np.array([1.0, 80.0, 100.0]), jax.random.split(KEY, 24)
    slopes = [
        (exact(*at + shift, 0.2, 3.0) - exact(*at - shift, 0.2, 3.0)) / 0.02
        for shift in 0.01 * np.eye(3)
    ]
    found = jax.jit(jax.vmap(jax.grad(cost), (None, 0)))(jnp.asarray(at), keys)
    assert_mean(found, slopes)
    assert (found.std(axis=0) / 24**0.5 < 0.08 * np.abs(slopes)).all()


@pytest.mark.long
def test_a_pulse_within_one_step_has_all_of_its_posts():
    times, values = [0, 3.01, 3.015, 3.02, 7], [0.1, 0.1, 2000, 0.1, 0.1]
    problem = counted(jc.Hawkes(jc.Schedule(times, values), 0 * RING), 0.3, 7.0)
    right = exact(lambda t: np.interp(t, times, values), 0.0, 1.0, 0.3, 7.0, max_step=0.004)
    assert_mean(jc.simulate(problem, key=KEY, paths=1000, steps=100).cost, right)
