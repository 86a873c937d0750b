import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import jsdectrl as jc
from jsdectrl.learning.growth import grow
from jsdectrl.model.growing.process import Growing
from jsdectrl.model.log import Log
from jsdectrl.numerics.noise import Noise
from tests.cases import assert_mean, random_network, value_may_be_off

KEY = jax.random.key(0)
USERS = 6
RATES = np.array([0.0, 0.2, 0.5, 1.0, 0.3, 2.0])
PRESENT = np.arange(USERS) == 1
FIRST = random_network(USERS, 1.5, 0.4, 0) + 0.2 * sp.eye_array(USERS)
CANDIDATES = random_network(USERS, 4, 0.8, 1)
NOISE = Noise.from_key(KEY, jnp.arange(8000))


def with_links(weight):
    """The model, and the dense matrix of what it can gain."""
    model = Growing(jc.Hawkes(1.0, FIRST), link_rate=RATES, link_weight=weight, horizon=1.5)
    return model, (weight.toarray() if sp.issparse(weight) else weight) * (FIRST.toarray() == 0)


@pytest.mark.parametrize("weight", [0.3, CANDIDATES])
def test_drawn_and_expected_links_have_the_moments_of_independent_pairs(weight):
    (model, possible), rng = with_links(weight), np.random.default_rng(0)
    chance = (1 - np.exp(-RATES))[:, None]
    mean, variance = FIRST.toarray() + chance * possible, chance * (1 - chance) * possible**2
    x, gain = rng.normal(size=USERS), np.cov(rng.normal(size=(USERS, 9)))

    @jax.jit
    def moments(links, first):
        drawn, expected = links.draw(1.5, NOISE), links.expected(first, links.weight, 1.0)
        sent = links.product(drawn, 1.0, links.weight, jnp.tile(x[:, None], len(NOISE.paths)))
        spreads = expected.spread(x), expected.dense_spread(gain, expected.transposed(gain))
        return sent.T, (expected @ x, expected.transposed(x), *spreads)

    sent, found = moments(model.links, model.model.excitation)
    assert not sent[:, 0].any()
    assert_mean(sent[:, 1:], ((chance * possible) @ x)[1:])
    assert_mean((sent - (chance * possible) @ x)[:, 1:] ** 2, (variance @ x**2)[1:])
    dense = np.diag(mean.T @ gain @ mean) + np.diag(gain) @ variance
    np.testing.assert_allclose(
        found, [mean @ x, x @ mean, x @ (mean**2 + variance), dense], 0, 1e-5
    )
    links = model.summary(1.0)["expected_links"]
    assert links == pytest.approx(np.sum(chance * (possible != 0)), rel=1e-5)
    assert eqx.tree_equal(Growing(**model.arguments()), model)


@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.long
def test_a_newborn_is_guided_as_if_it_had_always_been_there(method):
    # With no network, J = ∫ π'(t) V(t, x0) dt, where V solves one user's own HJB equation.
    own, jump, rho, base, target, x0, horizon = 0.4, 0.16, 0.5, 1.0, 3.0, 2.0, 2.0

    def backward(t, y):
        p, v, v0 = y[:3]
        rates = (
            1 + 2 * (own - 1) * p - p**2 / rho,
            -target + (own - 1 - p / rho) * v + p * base + jump * p / 2,
            target**2 / 2 + base * v - v**2 / (2 * rho),
            np.sum(~PRESENT * RATES * np.exp(-RATES * t)) * (v0 + v * x0 + p * x0**2 / 2),
        )
        return -np.array(rates)

    end = [1, -target, target**2 / 2, 0]
    p, v, v0, newborn = solve_ivp(backward, (horizon, 0), end, rtol=1e-9, atol=1e-11).y[:, -1]
    model = Growing(jc.Hawkes(base, own * np.eye(USERS)), birth_rate=RATES, present=PRESENT)
    solution = jc.solve(jc.Problem(model, jc.Track(target, rho), x0, horizon), method)
    assert solution.value == pytest.approx(newborn + v0 + v * x0 + p * x0**2 / 2, rel=2e-4)
    control = solution.policy(0.0, jnp.full(USERS, x0))
    np.testing.assert_allclose(control, -(p * x0 + v) / rho, rtol=2e-4)


@value_may_be_off
@pytest.mark.long
def test_the_value_is_exact_for_the_mean_opinion_on_a_growing_network_without_cycles():
    # Nobody's birth or link then moves those it listens to, and a count's effect is linear.
    first, candidates = sp.tril(FIRST), sp.tril(CANDIDATES, -1)
    opinion = jc.Opinion(jc.Hawkes(1.0, first, initial=2.0), 0.5, 3 * first, content="count")
    links = {"link_rate": RATES[::-1], "link_weight": 3 * candidates, "link_excitation": 0.3}
    model = Growing(opinion, birth_rate=RATES, present=PRESENT, **links)
    problem = jc.Problem(model, jc.Maximize(2.0), -1.0, 3.0)
    solution = jc.solve(problem, "sparse")
    result = jc.simulate(problem, solution.policy, key=KEY, paths=8000, steps=30, record=True)
    assert_mean(result.cost, solution.value)
    born = result.intensities[:, 10] > 0
    assert_mean(born[:, 2:], 1 - np.exp(-RATES[2:]))
    assert born[:, 1].all() and not born[:, 0].any()
    assert np.all(result.states[:, 10][~born] == -1) and not result.controls[:, 10][~born].any()


@pytest.mark.long
def test_the_gradient_in_the_rates_of_growth_meets_a_closed_form():
    # User 0 posts at rate 1. User 1 is born, links to it, and then gains 1 for each post, for good.
    def exact(rates):
        times = jnp.linspace(0, 1, 201)
        return -jnp.trapezoid(jnp.prod(1 - jnp.exp(-rates * times[:, None]), axis=1), times)

    nothing = np.zeros((2, 2))
    opinion = jc.Opinion(jc.Hawkes([1.0, 0.0], nothing), 0.0, nothing, 1e-6, 0.0, "count")
    growth = {"link_rate": [0.0, 2.0], "link_weight": 1.0, "horizon": 1.0}
    model = Growing(opinion, birth_rate=1.0, present=np.array([True, False]), **growth)

    @jax.jit
    @jax.grad
    def gradient(rates, key):
        changed = rates[0], rates[1] * jnp.arange(2)
        grown = eqx.tree_at(lambda model: (model.births.rate, model.links.rate), model, changed)
        problem = jc.Problem(grown, jc.Maximize(1.0, running=0.0), 0.0, 1.0)
        return jc.estimate_cost(problem, key=key, paths=2000, steps=13)

    rates = jnp.array([1.0, 2.0])
    assert_mean([gradient(rates, key) for key in jax.random.split(KEY, 30)], jax.grad(exact)(rates))


def test_rates_are_arrivals_over_time_at_risk():
    events = jc.Events([0.0, 1.0, 2.0, 3.0, 4.0], [0, 1, 0, 0, 2], 10.0, population=4)
    log = Log(events, tuple("abcd"), addressees=np.array([1, -1, 1, 3, 2]))
    excitation = np.zeros((4, 4))
    excitation[0, 1] = 0.4
    problem = jc.Problem(jc.Hawkes(1.0, excitation), jc.Maximize(1.0), 1.0, 2.0)
    model = grow(grow(problem, log, "births"), log, "links").model
    assert model.births.rate == pytest.approx(2 / (1 + 4 + 10))
    assert model.births.present.tolist() == [True, True, True, False]
    np.testing.assert_allclose(model.links.rate, [2 / (0 + 3 + 10), 0, 0, 0])
    assert model.links.weight == pytest.approx(0.2)
    with pytest.raises(jc.InputError, match="addresses another user"):
        grow(problem, Log(events, log.ids), "links")
    with pytest.raises(jc.InputError, match="nobody is left to be born"):
        grow(problem, Log(jc.Events(range(4), range(4), 5.0), log.ids), "births")


def test_a_replay_starts_from_the_state_of_its_time():
    rng = np.random.default_rng(0)
    users = rng.integers(3, size=90)
    fitted = jc.fit(jc.Events(rng.uniform(3 * users, 10), users, 10.0), np.eye(3), decay=1.0)
    fitted = fitted.stabilized()
    problem = grow(fitted.problem(jc.Maximize(1.0), 2.0), fitted, "births", start=5.0)
    assert problem.model.births.present.tolist() == [True, True, False]
    np.testing.assert_allclose(problem.x0, fitted.intensity_at(5.0), rtol=1e-6)


def test_planning_again_sees_who_has_been_born():
    model = Growing(jc.Hawkes(1.0, FIRST), birth_rate=RATES, present=PRESENT)
    presence = model.observed(jnp.eye(USERS)[4]).linear_dynamics(1.0, 3.0, 8).presence
    expected = np.where(np.isin(range(USERS), [1, 4]), 1, 1 - np.exp(-0.5 * RATES))
    np.testing.assert_allclose(presence(1.5), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("growth", "message"),
    [
        ({}, "Give birth_rate"),
        ({"birth_rate": -1.0}, "zero or more"),
        ({"birth_rate": 1.0, "present": [0, 1]}, "boolean mask"),
        ({"link_rate": 1.0}, "both link_rate and link_weight"),
        ({"link_rate": 1.0, "link_weight": 0.1}, "need room"),
        ({"link_rate": 1.0, "link_weight": -0.1, "horizon": 9.0}, "zero or more"),
        ({"link_rate": 1.0, "link_weight": np.ones((2, 2))}, "same users"),
        ({"link_rate": 1e6, "link_weight": 0.1, "horizon": 9.0}, "one missing link"),
        ({"link_rate": 1.0, "link_weight": 0.1, "horizon": 1.0}, "horizon=9"),
        ({"birth_rate": 1.0, "link_excitation": 0.1}, "for an Opinion"),
    ],
)
def test_bad_growth_is_refused(growth, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Problem(Growing(jc.Hawkes(1.0, FIRST), **growth), jc.Maximize(1.0), 1.0, 9.0)
