"""Inputs on which a wrong answer would look like a right one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jsdectrl as jc
from tests.cases import assert_mean

KEY, RING = jax.random.key(0), np.roll(np.eye(3), 1, 0)
LEVEL = 1.0


def level(t, *_):
    return LEVEL


def still(model, objective=None):
    return jc.Problem(model, objective or jc.Maximize(1.0, running=0), 0.0, 1.0)


def cost(problem, policy=None):
    return jc.simulate(problem, policy, key=KEY, paths=4, steps=4).state_cost.mean()


NOTHING = jc.JumpDiffusion(1)
READERS = {
    "drift": lambda: -cost(still(jc.JumpDiffusion(1, drift=level))),
    "policy": lambda: -cost(still(NOTHING), level),
    "target": lambda: np.sqrt(2 * cost(still(NOTHING, jc.Track(level, 1.0, running=0)))),
    "cost": lambda: cost(still(NOTHING, jc.Cost(level, running=0))),
    "base": lambda: (
        -jc.log_likelihood(jc.Hawkes(level, [[0.0]]), jc.Events([], [], 1.0, population=1))
    ),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_function_reads_the_present_value_of_a_global(reader, monkeypatch):
    for value in 1.0, 3.0, np.array([2.0]), np.array([5.0]):
        monkeypatch.setitem(globals(), "LEVEL", value)
        np.testing.assert_allclose(READERS[reader](), np.ravel(value)[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("jump", "intensity"),
    [(lambda t, x: -x, 2.0), (lambda t, x: -jnp.outer(x, jnp.ones(2)), 1.0)],
    ids=["its own", "of two kinds"],
)
def test_the_jumps_of_one_step_come_in_turn(jump, intensity):
    # The state is the age of the last event, whose mean is one over their rate.
    model = jc.JumpDiffusion(1, drift=1.0, jump=jump, intensity=intensity)
    problem = jc.Problem(model, jc.Maximize(1.0), 0.0, 50.0)
    result = jc.simulate(problem, key=KEY, paths=2000, steps=400, record=True)
    assert result.states.min() >= 0
    assert_mean(result.states[:, -1, 0], 0.5, relative=0.01)


def test_a_guided_intensity_is_its_state():
    problem = jc.Problem(jc.Hawkes(1.0, [[12.0]], 24.0), jc.Maximize(1.0), 1.0, 30.0)
    result = jc.simulate(problem, key=KEY, paths=2000, record=True)
    np.testing.assert_array_equal(result.intensities[:, 1:-1], result.states[:, 1:-1])
    assert_mean(result.intensities[..., 0] @ result.durations, 60 - 1 / 12)


@pytest.mark.long
def test_variances_and_any_function_of_a_path_have_the_right_gradient():
    def statistics(rate, key):
        problem = jc.Problem(jc.JumpDiffusion(1, jump=1.0, intensity=rate), jc.Maximize(1), 0, 2)
        result = jc.simulate(problem, key=key, paths=2000, steps=20, record=True)
        last = result.states[:, -1, 0]
        smooth = result.expectation(lambda path: jax.nn.sigmoid(8 * (path.states[-1, 0] - 2.5)))
        return jnp.stack([last.var(), (last**2).mean(), smooth, result.cost.var()])

    counts = np.arange(40)
    rises = np.diff(special.expit(8 * (np.arange(41) - 2.5)))
    # An event at time t adds 3 − t to the cost, whose square integrates to 26 / 3.
    exact = 2, 10, 2 * stats.poisson.pmf(counts, 2) @ rises, 26 / 3
    found = jax.jit(jax.vmap(jax.jacrev(statistics), (None, 0)))(1.0, jax.random.split(KEY, 30))
    assert_mean(found, exact, relative=0.003)


@pytest.mark.long
def test_an_invalid_member_of_a_batch_gets_a_status_and_leaves_the_others_alone():
    @jax.jit
    @jax.vmap
    def run(rho, weight):
        activity = jc.Hawkes(1.0, jc.Network(RING).with_weights(jnp.full(3, weight)))
        problem = jc.Problem(jc.Opinion(activity, 0.0, 0.2 * RING), jc.Track(1.0, rho), -1.0, 4.0)
        return jc.solve(problem), jc.simulate(problem, lambda t, x: 1 - x, key=KEY, paths=32)

    mixed = run(jnp.array([1.0, -1.0, 1.0]), jnp.array([0.3, 0.3, -0.3]))
    valid = run(jnp.ones(3), jnp.full(3, 0.3))
    for found, usual, field in zip(mixed, valid, ("value", "cost"), strict=True):
        assert list(found.status) == [jc.Status.SOLVED, *[jc.Status.INVALID_INPUT] * 2]
        assert np.isnan(getattr(found, field)[1:]).all()
        np.testing.assert_array_equal(getattr(found, field)[0], getattr(usual, field)[0])
        with pytest.raises(jc.SolveError, match="wrong sign"):
            found.check()


def test_a_mesh_serves_within_the_callers_own():
    problem, mesh = still(jc.JumpDiffusion(2, diffusion=1.0)), jax.make_mesh((1,), ("mine",))
    alone = jc.simulate(problem, key=KEY, paths=5, steps=4).cost
    with jax.set_mesh(mesh):
        within = jc.simulate(problem, key=KEY, paths=5, steps=4, mesh=mesh).cost
    np.testing.assert_allclose(within, alone, rtol=1e-5)
