"""`solution.value` is the cost of `solution.policy`, or the call says that it is not."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jsdectrl as jc
from jsdectrl.model.process import Kick, LinearDynamics, Model, Terms
from jsdectrl.numerics.curves import Curve, graded_grid, quadrature
from tests.accuracy.riccati import Case, counted_cost, optimum

R, KEY = np.roll(np.eye(3), 1, 1), jax.random.key(0)
BURSTS = Case(9 * R, 0.3 * R, 1e6, 20.0, eta=0.1, decay=10.0, content="count")
PULSE = [0, 3, 3.02, 3.04, 7], [0.1, 0.1, 500, 0.1, 0.1]
PULSED = Case(0 * R, 0.3 * R, 0.5, 7.0, eta=PULSE, content="count")
ALL_PAIRS = 0.176 * (1 - np.eye(6))
ONE_DRIVER = Case(0 * ALL_PAIRS, ALL_PAIRS, 1.0, 1000.0, controlled=[0])


def built(case, **options):
    base = jc.Schedule(*case.eta) if isinstance(case.eta, tuple) else case.eta
    model = jc.Hawkes(base, case.excitation, case.decay)
    if case.influence is not None:
        model = jc.Opinion(model, 0.0, case.influence, content=case.content)
    controlled = np.zeros(len(case.excitation), bool)
    controlled[case.controlled] = True
    objective = jc.Track(case.target, case.rho, terminal=case.terminal)
    return jc.Problem(model, objective, case.x0, case.horizon, controlled, **options)


def exact(case):
    value, coefficients = optimum(case)
    return counted_cost(case, coefficients) if case.content == "count" else value


def cost_of(case, policy):
    origin = np.zeros(len(case.excitation))
    both = jax.jit(lambda t: (jax.jacfwd(policy, 1)(t, origin), policy(t, origin)))
    grid = np.unique(np.asarray(policy.times, float))
    grid = np.unique(np.linspace(grid[:-1], grid[1:], 4))
    tables = [-np.asarray(part, float) for part in jax.vmap(both)(grid)]

    def coefficients(t):
        k = np.clip(np.searchsorted(grid, t), 1, len(grid) - 1)
        share = (t - grid[k - 1]) / (grid[k] - grid[k - 1])
        return [(1 - share) * table[k - 1] + share * table[k] for table in tables]

    return counted_cost(case, coefficients)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"rho": 0.05, "target": 2.0, "x0": -1.0, "controlled": [0, 1]},
        {"excitation": 990 * R, "decay": 1000.0, "influence": 0.03 * R, "eta": 1.0, "rho": 1.0},
    ],
    ids=["idle", "controlled", "near critical"],
)
@pytest.mark.long
def test_the_value_holds_the_variance_of_bursts(changes):
    case = replace(BURSTS, **changes)
    assert exact(BURSTS) == pytest.approx(24.7, rel=0.003)
    assert jc.solve(built(case)).value == pytest.approx(exact(case), rel=1e-3)


@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.long
def test_a_short_pulse_counts_in_the_value_and_the_policy(method):
    solution, right = jc.solve(built(PULSED), method), exact(PULSED)
    assert right == pytest.approx(4.62, rel=0.003)
    assert solution.value == pytest.approx(right, rel=2e-3)
    assert cost_of(PULSED, solution.policy) == pytest.approx(right, rel=1e-3)


@pytest.mark.long
def test_a_pulse_that_is_traced_or_excites_counts_too(float64):
    def case(width):
        times = [0, 3, 3 + width, 3 + 2 * width, 7]
        return replace(PULSED, eta=(times, [0.1, 0.1, 10 / width, 0.1, 0.1]), excitation=0.5 * R)

    def value(width):
        return jc.solve(built(case(width))).value

    widths = 2.0**-13, 0.02, 1.0, 3.0
    found = jax.jit(jax.vmap(value))(jnp.array(widths))
    np.testing.assert_allclose(found, [exact(case(width)) for width in widths], rtol=5e-3)


@pytest.mark.long
def test_a_pulse_that_repeats_counts_each_time():
    times, values = np.array([0, 0.5, 0.501, 0.502]), [0.1, 0.1, 900, 0.1]
    unrolled = replace(PULSED, eta=((times + np.arange(7)[:, None]).ravel(), values * 7))
    activity = jc.Hawkes(jc.Schedule(times, values, period=1.0), 0 * R)
    model = jc.Opinion(activity, 0.0, 0.3 * R, content="count")
    problem = jc.Problem(model, jc.Track(0.0, 0.5), 0.0, 7.0)
    assert jc.solve(problem, "sparse").value == pytest.approx(exact(unrolled), rel=3e-3)


def test_a_curve_does_not_reach_across_a_corner():
    corners = jnp.array([1.0, 1.001, 1.002, 5.0, jnp.inf])
    times = jax.jit(graded_grid, static_argnums=4)(0.0, 3.0, 10.0, 100.0, 64, corners)
    assert np.all(np.diff(times) >= 0) and times[0] == 0 and times[-1] == 3
    np.testing.assert_array_equal(times[1:][np.diff(times) == 0], corners[:3])
    values, between = jnp.interp(times, corners[:3], jnp.array([0, 1.0, 0])), np.linspace(0, 3, 99)
    np.testing.assert_array_equal(jax.jit(jax.vmap(Curve(times, values)))(between), 0)
    assert jax.jit(quadrature)(times) @ values == pytest.approx(0.001, rel=1e-3)


@pytest.mark.parametrize(
    "changes",
    [{}, {"horizon": 1e6}, {"horizon": 1e3, "rho": 1e-6, "target": 1.0, "x0": -1.0}],
    ids=["long", "far longer", "cheap control"],
)
def test_auto_stays_exact_on_a_small_problem(changes):
    case = replace(ONE_DRIVER, **changes)
    solution, (value, coefficients) = jc.solve(built(case)), optimum(case)
    assert changes or value == pytest.approx(108.6, rel=0.003)
    assert solution.method == "dense"
    assert solution.value == pytest.approx(value, rel=1e-3)
    for t in 0.0, 0.4 * case.horizon, case.horizon - 1:
        K, k = coefficients(t)
        x = np.arange(6.0)
        np.testing.assert_allclose(solution.policy(t, x), -(K @ x + k), rtol=2e-3)


@pytest.mark.long
def test_traced_rates_choose_the_solver_and_keep_their_gradient():
    def case(horizon):
        return replace(ONE_DRIVER, horizon=horizon, target=1.0, rho=horizon**0.1)

    both = jax.jit(jax.value_and_grad(lambda horizon: jc.solve(built(case(horizon))).value))
    for horizon in 10.0, 1e5:
        (value, slope), step = both(horizon), 1e-3 * horizon
        below, here, above = (exact(case(horizon + k * step)) for k in (-1, 0, 1))
        assert value == pytest.approx(here, rel=1e-3)
        assert slope == pytest.approx((above - below) / (2 * step), rel=5e-3)


@pytest.mark.long
def test_a_policy_saved_in_float64_works_in_float32(tmp_path):
    times, x = [0.0, 50.0, 99.999, 99.99999, 100.0], np.array([1.0, 2.0])
    with jax.enable_x64(True):
        activity = jc.Hawkes([1, 2], [[0, 0.5], [0.25, 0]])
        policy = jc.solve(jc.Problem(activity, jc.Track(3, 1e-3, terminal=100), 1, 100)).policy
        expected = [np.asarray(policy(float(np.float32(t)), x)) for t in times]
        jc.save(tmp_path / "policy.jsd", policy)
    loaded = jc.load(tmp_path / "policy.jsd")
    assert loaded.gain.dtype == np.float32
    np.testing.assert_allclose([loaded(t, x) for t in times[:3]], expected[:3], rtol=0.01)
    # Within a rounding of the horizon the gain doubles.
    np.testing.assert_allclose([loaded(t, x) for t in times[3:]], expected[3:], rtol=0.3)
    np.testing.assert_allclose(loaded(100.0, x), 1e5 * (3 - x), rtol=1e-5)


class Reverting(Model):
    """`dx = (3 − speed x) dt + u dt`, which tells the solver of a decay of 1, and has no `rest`."""

    speed: float = 1.0

    @property
    def users(self):
        return 1

    def drift(self, t, x):
        return 3 - self.speed * x

    def kick(self, hidden, x, step):
        return Kick(jnp.zeros_like(x), hidden, jnp.zeros(x.shape[1]))

    def intensity(self, hidden, t, x):
        return jnp.zeros_like(x)

    def linear_dynamics(self, start, end, nodes):
        network = jc.Network(np.zeros((1, 1)))
        return LinearDynamics(jnp.ones(()), lambda t: network, lambda t: Terms())


@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.long
def test_a_model_of_ones_own_is_solved_with_its_drift(method):
    def rates(t, y):
        P, v, _ = y
        return 2 * P + P**2 / 0.5 - 1, 1 + v + P * v / 0.5 - 3 * P, v**2 - 3 * v - 0.5

    P, v, v0 = solve_ivp(rates, (4, 0), [1, -1, 0.5], rtol=1e-9).y[:, -1]
    problem = jc.Problem(Reverting(), jc.Track(1.0, 0.5), -1.0, 4.0)
    solution = jc.solve(problem, method)
    assert solution.value == pytest.approx(P / 2 - v + v0, rel=1e-3)
    simulated = jc.estimate_cost(problem, solution.policy, key=KEY, paths=2)
    assert simulated == pytest.approx(P / 2 - v + v0, rel=2e-3)


def test_a_model_whose_drift_belies_its_decay_is_refused():
    with pytest.raises(jc.SolveError, match="Correct that decay"):
        jc.solve(jc.Problem(Reverting(2.0), jc.Track(1.0, 0.5), -1.0, 4.0))
