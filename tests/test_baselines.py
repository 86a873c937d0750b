import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import jsdectrl as jc
from jsdectrl.baselines import discrete
from jsdectrl.baselines.greedy import ThresholdPolicy
from tests.cases import REFERENCE, reference_problem
from tests.exact import linear_policy_cost, policy_cost

KEY = jax.random.key(0)
SEARCHES = [jc.baselines.cross_entropy, jc.baselines.finite_difference]
HAWKES, DRIVERS = "opinion_track_hawkes", "opinion_track_two_drivers"
NOWHERE = np.zeros((5, 5))


def given(name, **changes):
    return REFERENCE[name]["problem"] | changes


def missed(name, policy):
    """The share of the optimal saving that a linear policy misses, by the moment equations."""
    best, idle = REFERENCE[name]["value"], REFERENCE[name]["idle_cost"]
    return (policy_cost(given(name), policy) - best) / (idle - best)


def bounded(problem, lowest=-np.inf, highest=np.inf):
    parts = problem.model, problem.objective, problem.x0, problem.horizon, problem.controlled
    return jc.Problem(*parts, bounds=(lowest, highest))


def in_other_units(name, time, state):
    """The same problem, with durations `time` times and opinions `state` times as large."""
    powers = {"horizon": (1, 0), "rho": (2, 0), "terminal": (1, 0), "theta": (-0.5, 1)}
    powers |= dict.fromkeys(["eta", "B", "omega1", "omega2"], (-1, 0))
    powers |= dict.fromkeys(["b", "x0", "target"], (0, 1))
    changes = {k: np.array(given(name)[k]) * time**t * state**s for k, (t, s) in powers.items()}
    return reference_problem(name, **changes)


@pytest.mark.long
def test_value_iteration_converges_to_the_hjb_value_as_its_step_shrinks():
    for name in HAWKES, DRIVERS, "opinion_track_terminal_only":
        problem = reference_problem(name)
        coarse, fine = (
            missed(name, jc.baselines.value_iteration(problem, steps=steps)) for steps in (12, 100)
        )
        # The gain is wrong by O(step), and so the cost by O(step²).
        assert -1e-5 < fine < min(coarse / 20, 1e-3)


@pytest.mark.parametrize("name", ["activity_track", "opinion_maximize"])
def test_value_iteration_guides_activity_and_maximises(name):
    assert (
        abs(missed(name, jc.baselines.value_iteration(reference_problem(name), steps=100))) < 3e-3
    )


def test_value_iteration_for_large_networks_keeps_the_networks_effect(monkeypatch):
    monkeypatch.setattr(discrete, "_MOST_DENSE_USERS", 0)
    policy = jc.baselines.value_iteration(reference_problem(DRIVERS), steps=96)
    blind = jc.baselines.value_iteration(reference_problem(DRIVERS, A=NOWHERE), steps=96)
    assert policy.gain.shape == (96, 5)
    assert 0 < missed(DRIVERS, policy) < min(0.01, missed(DRIVERS, blind) / 4)


def constant_of(policy):
    early, late = policy(0.0, np.zeros(5)), policy(3.0, np.arange(5.0))
    np.testing.assert_allclose(early, late, rtol=1e-5, atol=1e-12)
    return np.asarray(early)


def test_slant_meets_the_closed_form_without_a_network():
    data = {k: np.array(v) for k, v in given(HAWKES).items()}
    decay, horizon = data["omega2"], data["horizon"]
    # The mean is b + (x0 − b) e^(−ωt) + u (1 − e^(−ωt)) / ω. These integrate 1, e^(−ωt), e^(−2ωt).
    one, once, twice = (
        (horizon if k == 0 else -np.expm1(-k * decay * horizon) / (k * decay))
        + np.exp(-k * decay * horizon)
        for k in range(3)
    )
    pull = (data["target"] - data["b"]) * (one - once) - (data["x0"] - data["b"]) * (once - twice)
    best = pull / decay / (data["rho"] * horizon + (one - 2 * once + twice) / decay**2)
    policy = jc.baselines.slant(bounded(reference_problem(HAWKES, A=NOWHERE)))
    np.testing.assert_allclose(constant_of(policy), best, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "lowest", "highest"), [(HAWKES, -9, 9), (HAWKES, 0.1, 0.5), (DRIVERS, -9, 9)]
)
def test_slant_meets_the_minimum_of_the_exact_quadratic_cost(name, lowest, highest):
    def cost(u):
        return linear_policy_cost(given(name), lambda t: (NOWHERE, -u))

    axes, idle = np.eye(5)[given(name)["controlled"]], cost(np.zeros(5))
    alone = np.array([cost(axis) for axis in axes])
    hessian = np.array([[cost(a + b) for a in axes] for b in axes]) - alone - alone[:, None] + idle
    root = np.linalg.cholesky(hessian)
    wanted = -np.linalg.solve(root, alone - idle - np.diag(hessian) / 2)
    best = lsq_linear(root.T, wanted, (lowest, highest)).x @ axes
    policy = jc.baselines.slant(bounded(reference_problem(name), lowest, highest))
    np.testing.assert_allclose(constant_of(policy), best, atol=2e-3)


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("name", [HAWKES, DRIVERS])
@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.long
def test_a_search_gains_most_of_what_hjb_saves(search, name, feedback):
    found = search(reference_problem(name), key=KEY, feedback=feedback, iterations=12, steps=20)
    assert 0 < missed(name, found) < 0.1
    moved = found(1.0, np.ones(5)) - found(1.0, np.zeros(5))
    assert moved.any() == feedback
    assert not found(1.0, np.ones(5))[~np.array(given(name)["controlled"])].any()


@pytest.mark.long
def test_a_search_reports_its_learning_curve_and_progress():
    seen = []
    found = jc.baselines.cross_entropy(
        reference_problem(HAWKES),
        key=KEY,
        iterations=3,
        steps=20,
        progress=lambda *a: seen.append(a),
    )
    # 64 candidates on 64 paths an iteration; then five finalists on four times as many paths.
    assert found.rollouts.tolist() == [0, 4096, 8192, 12288, 12288 + 5 * 256]
    assert found.costs[0] == pytest.approx(REFERENCE[HAWKES]["idle_cost"], rel=0.05)
    assert found.costs[-1] == found.costs.min() < 0.7 * found.costs[0]
    assert seen == [("Cross entropy", done, 3) for done in range(4)]


@pytest.mark.parametrize(("time", "state"), [(86400.0, 1e-4), (1e-3, 1e4)])
def test_no_baseline_depends_on_the_units(time, state):
    plain, other = reference_problem(HAWKES), in_other_units(HAWKES, time, state)
    x = np.linspace(-1, 1, 5)
    for method in (
        lambda problem: jc.baselines.value_iteration(problem, steps=100),
        lambda problem: jc.baselines.slant(bounded(problem)),
    ):
        converted = method(other)(time, state * x) * time / state
        np.testing.assert_allclose(converted, method(plain)(1.0, x), atol=1e-3)
    for search in SEARCHES:
        found = search(other, key=KEY, iterations=12, steps=20)
        assert missed(HAWKES, lambda t, x, f=found: f(t * time, x * state) * time / state) < 0.1


@pytest.mark.parametrize("search", SEARCHES)
def test_a_search_with_nobody_to_control_does_nothing(search):
    problem = reference_problem(HAWKES, controlled=[False] * 5)
    assert not search(problem, key=KEY, iterations=2, steps=20)(1.0, np.ones(5)).any()


def test_the_greedy_rule_switches_only_at_checkpoints():
    times, push = np.array([0.0, 10.0]), np.full(2, 3.0)
    rule = ThresholdPolicy(jc.Track(0.0, 1.0), times, np.ones(2), push, np.array(2.0), (-4.0, 4.0))
    far, near = np.array([1.0, -2.0]), np.array([0.5, 0.0])
    memory, controls = rule.begin(far, far), []
    for t, x in (0.0, far), (4.0, near), (5.0, near), (9.0, far):
        memory = rule.observe(memory, t, x, x)
        controls.append(rule.act(memory, t, x))
    np.testing.assert_array_equal(controls, [[-3, 4], [-1.5, 0], [0, 0], [0, 0]])


@pytest.mark.long
def test_greedy_gains_much_and_does_not_beat_hjb():
    problem = reference_problem(HAWKES)
    found = jc.baselines.greedy(problem, key=KEY, steps=20)
    costs = jc.simulate(problem, found, key=jax.random.key(1), steps=20).cost
    best, idle = REFERENCE[HAWKES]["value"], REFERENCE[HAWKES]["idle_cost"]
    assert best - 4 * costs.std() / 16 < costs.mean() < best + 0.25 * (idle - best)
    assert 1 <= found.policy.checkpoints <= 100


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: jc.baselines.slant(p.model), "Expected a Problem"),
        (lambda p: jc.baselines.value_iteration(p, steps=2), "steps must be"),
        (lambda p: jc.baselines.cross_entropy(p, key=0), "jax.random.key"),
        (lambda p: jc.baselines.cross_entropy(p, key=KEY, feedback="open"), "True or False"),
        (lambda p: jc.baselines.finite_difference(p, key=KEY, iterations=0), "iterations must be"),
        (lambda p: jc.baselines.greedy(p, key=KEY, paths=1.5), "paths must be"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(jc.InputError, match=message):
        call(reference_problem(HAWKES))
