"""Gradients of the solvers against central differences, and of the rollout against exact ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.flatten_util import ravel_pytree
from scipy.linalg import expm

import jsdectrl as jc
from tests.cases import assert_mean, value_may_be_off
from tests.exact import linear_policy_cost

KEY = jax.random.key(0)
A = np.array([[0.1, -0.3, 0.0], [0.4, 0.0, 0.2], [0.0, 0.5, -0.1]])
B = np.array([[0.3, 0.5, 0.0], [0.0, 0.4, 0.6], [0.7, 0.0, 0.2]])
COMMON = {
    "eta": [0.8, 1.3, 0.6],
    "B": B,
    "omega1": 2.0,
    "x0": [1.5, 0.7, 2.0],
    "target": [3.0, 2.0, 4.0],
    "rho": 0.5,
    "running": 1.2,
    "terminal": 0.7,
    "horizon": 2.0,
}
OPINION = {"A": A, "b": [-0.5, 0.3, 0.1], "omega2": 0.9, "theta": [0.5, 0.8, 0.6]}
FEEDBACK = {"gain": [0.6, 0.3, 0.9], "offset": [-3.0, -2.0, -4.0]}


def arrays(given):
    return {name: jnp.asarray(value, dtype=float) for name, value in given.items()}


def build(p, content="opinion", **changes):
    p = p | changes
    model = jc.Hawkes(p["eta"], p["B"], p["omega1"])
    if "A" in p:
        model = jc.Opinion(model, p["b"], p["A"], p["omega2"], p["theta"], content)
    weights = {name: p[name] for name in ("weights", "control_weights") if name in p}
    objective = jc.Track(p["target"], p["rho"], p["running"], p["terminal"], **weights)
    return jc.Problem(model, objective, p["x0"], p["horizon"])


def central_differences(function, given, step):
    """In every entry of a dictionary of arrays."""
    given = {name: np.array(value, float) for name, value in given.items()}
    slopes = {name: np.zeros_like(value) for name, value in given.items()}
    for name, value in given.items():
        for entry in np.ndindex(value.shape):
            nudge = np.zeros_like(value)
            nudge[entry] = step
            up, down = (function(given | {name: value + side * nudge}) for side in (1, -1))
            slopes[name][entry] = (up - down) / (2 * step)
    return slopes


# The solvers.

SOLVED = (
    COMMON
    | OPINION
    | {"A": A[A != 0], "B": B[B != 0], "weights": [1.0, 0.5, 2.0], "control_weights": [2, 1, 0.5]}
    | {"target": [[3.0, 2.0, 4.0], [1.0, 2.5, 3.0]], "knots": [-1.0, 5.0]}
)


def solved_problem(p):
    networks = {"A": jc.Network(A).with_weights(p["A"]), "B": jc.Network(B).with_weights(p["B"])}
    return build(p, target=jc.Schedule(p["knots"], p["target"]), **networks)


@pytest.mark.parametrize("method", ["dense", "sparse"])
@value_may_be_off
@pytest.mark.long
def test_the_value_and_its_sensitivities_match_central_differences(float64, method):
    def value(p):
        return jc.solve(solved_problem(p), method).value

    expected = central_differences(value, SOLVED, 1e-3)
    gradient = jax.grad(value)(arrays(SOLVED))
    for name, slope in expected.items():
        assert np.all(slope != 0), name
        np.testing.assert_allclose(gradient[name], slope, rtol=1e-4, err_msg=name)

    found = jc.sensitivities(solved_problem(SOLVED), method)
    names = {"x0": "x0", "base": "b", "noise": "theta", "activity.base": "eta"}
    names |= {"weights": "weights", "control_weights": "control_weights"}
    assert found.users.keys() == names.keys()
    for name, symbol in names.items():
        np.testing.assert_allclose(found.users[name], expected[symbol], rtol=1e-4)

    effects = {"influence": np.zeros((3, 3)), "activity.excitation": np.zeros((3, 3))}
    for (name, effect), symbol, matrix in zip(effects.items(), "AB", (A, B), strict=True):
        np.testing.assert_allclose(found.edges[name].data, expected[symbol], rtol=1e-4)
        effect[matrix != 0] = SOLVED[symbol] * expected[symbol]
    largest = np.sort(np.abs(np.ravel(list(effects.values()))))[::-1]
    for edge, size in zip(found.top_edges(4), largest[:4], strict=True):
        assert abs(edge.effect) == pytest.approx(size, rel=1e-4)
        assert edge.effect == pytest.approx(effects[edge.network][edge.target, edge.source], 1e-4)
    by_user = SOLVED["weights"] * expected["weights"] + sum(effects.values()).sum(axis=0)
    assert [top.user for top in found.top_users()] == np.argsort(-np.abs(by_user)).tolist()
    assert found.top_users(1)[0].effect == pytest.approx(max(by_user, key=abs), rel=1e-4)


@pytest.mark.long
def test_guided_activity_is_built_solved_and_differentiated_under_jit_and_vmap(float64):
    def value(flat):
        p = unravel(flat)
        return jc.solve(build(p, eta=lambda t: p["eta"] * (1 + jnp.sin(t) / 2))).value

    # B is dense here, so its zeros have derivatives too. The base rate is a closure.
    flat, unravel = ravel_pytree(arrays(COMMON))
    nudges = 1e-3 * np.r_[np.zeros((1, len(flat))), np.eye(len(flat)), 2 * np.eye(len(flat))]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value)))(flat + nudges)
    # Differences of second order to one side, as an excitation below 0 is invalid.
    near, far = np.split(np.asarray(values[1:] - values[0]), 2)
    assert np.all(near != far)
    np.testing.assert_allclose(gradients[0], (4 * near - far) / 2e-3, rtol=1e-4)


# The rollout.


def assert_unbiased(given, exact, content="opinion", **fixed):
    """Every entry is within 4 standard errors and 1% of the exact one, and the errors are small."""

    def estimate(p, key):
        def policy(t, x):
            return -(p["gain"] * x + p["offset"])

        return jc.estimate_cost(build(p, content, **fixed), policy, key=key, paths=1024, steps=32)

    run = jax.jit(jax.grad(estimate))
    samples = [jax.device_get(run(arrays(given), key)) for key in jax.random.split(KEY, 48)]
    for name, slope in central_differences(exact, given, 1e-3).items():
        found = np.stack([sample[name] for sample in samples])
        assert_mean(found, slope, relative=0.01)
        assert np.linalg.norm(found.std(axis=0)) / 48**0.5 < 0.1 * np.linalg.norm(slope), name


def moments_cost(state, **fixed):
    def cost(p):
        given = p | fixed | {"state": state, "content": "opinion", "objective": "track"}
        return linear_policy_cost(given, lambda t: (np.diag(p["gain"]), p["offset"]))

    return cost


def counted_cost(p):
    """Posts that carry a count make z = (x, λ, 1) linear, so `E[z zᵀ]` is exact under bursts."""
    eye, zero, jumps = np.eye(3), np.zeros((3, 3)), np.r_[p["A"], p["B"], np.zeros((1, 3))]
    control = np.c_[-np.diag(p["gain"]), zero, -p["offset"]]
    drift = np.r_[
        np.c_[-p["omega2"] * eye, p["A"], p["omega2"] * p["b"]] + control,
        np.c_[zero, p["B"] - p["omega1"] * eye, p["omega1"] * p["eta"]],
        np.zeros((1, 7)),
    ]
    miss = np.c_[eye, zero, -p["target"]]
    rates = np.zeros((50, 50))
    rates[:49, :49] = np.kron(drift, np.eye(7)) + np.kron(np.eye(7), drift)
    for user in range(3):
        rates[:49, 42 + 3 + user] += np.outer(jumps[:, user], jumps[:, user]).ravel()
        rates[8 * user, 48] += p["theta"][user] ** 2
    rates[49, :49] = np.ravel(p["running"] * miss.T @ miss + p["rho"] * control.T @ control) / 2
    start = np.r_[p["x0"], p["eta"], 1]
    end = expm(rates * p["horizon"]) @ np.r_[np.outer(start, start).ravel(), 0]
    return end[49] + p["terminal"] * end[:49] @ np.ravel(miss.T @ miss) / 2


@pytest.mark.long
def test_estimate_cost_has_the_exact_gradient_under_poisson_activity():
    given = COMMON | OPINION | FEEDBACK
    fixed = {"B": 0 * given.pop("B"), "omega1": given.pop("omega1")}
    assert_unbiased(given, moments_cost("opinion", **fixed), **fixed)


@pytest.mark.long
def test_estimate_cost_has_the_exact_gradient_under_bursts_of_activity():
    assert_unbiased(COMMON | OPINION | FEEDBACK | {"A": abs(A)}, counted_cost, "count")


@pytest.mark.long
def test_estimate_cost_has_the_exact_gradient_when_activity_is_guided():
    assert_unbiased(COMMON | FEEDBACK, moments_cost("intensity"))


@pytest.mark.long
def test_an_excitation_of_zero_has_its_gradient_when_bursts_are_shorter_than_a_step():
    given = COMMON | OPINION | {"A": abs(A), "B": 20 * B, "omega1": 40.0}
    given |= {"gain": np.zeros(3), "offset": np.zeros(3)}
    given = {name: np.asarray(value) for name, value in given.items()}
    stored = jc.Network(sp.csr_array(np.ones((3, 3))))

    # Without jit the rates are seen, and a step draws several generations of posts.
    def estimate(weights, key):
        problem = build(given, "count", B=stored.with_weights(weights))
        return jc.estimate_cost(problem, key=key, paths=1024, steps=32)

    keys = jax.random.split(KEY, 24)
    found = [jax.grad(estimate)(given["B"].ravel(), key) for key in keys]
    exact = central_differences(lambda p: counted_cost(given | p), {"B": given["B"]}, 1e-3)
    assert_mean(found, exact["B"].ravel(), relative=0.05)


# No silent zeros.


def cost_of(model):
    return jc.estimate_cost(
        jc.Problem(model, jc.Maximize(1.0), 0.0, 1.0), key=KEY, paths=2, steps=1
    )


@pytest.mark.parametrize(
    ("model", "at"),
    [
        (lambda eta: jc.Hawkes(eta, B), [1.0, 0.0, 1.0]),
        (lambda eta: jc.Opinion(jc.Hawkes(eta, B), 0.0, A), 0.0),
        (lambda eta: jc.Hawkes(jc.Schedule([0, 1], eta), B), [1.0, 0.0]),
        (lambda matrix: jc.Hawkes([0.0, 1.0, 1.0], matrix), B),
        (lambda rate: jc.JumpDiffusion(3, jump=1.0, intensity=rate), 0.0),
    ],
)
@pytest.mark.long
def test_a_rate_of_zero_is_refused_by_the_gradient_of_a_simulation(model, at):
    with pytest.raises(jc.InputError, match="exactly 0"):
        jax.grad(lambda p: cost_of(model(p)))(jnp.asarray(at))


def test_under_jit_a_rate_of_zero_gets_nan_and_the_others_their_gradient():
    def total(eta):
        return jc.Hawkes(eta, B).guarded().base.sum()

    found = jax.jit(jax.grad(total))(jnp.array([1.0, 0.0, 2.0]))
    np.testing.assert_array_equal(found, [1.0, np.nan, 1.0])


@pytest.mark.parametrize(
    "leave_jax",
    [
        lambda activity: activity.branching_ratio,
        lambda activity: activity.excitation.to_scipy().sum(),
        lambda activity: float(len(jc.sample_events(activity, 1.0, key=KEY))),
    ],
)
def test_what_leaves_jax_is_refused_by_grad(leave_jax):
    with pytest.raises(jc.InputError, match="grad"):
        jax.grad(lambda matrix: leave_jax(jc.Hawkes(1.0, matrix, 2.0)))(jnp.asarray(B))
