"""The HJB solvers, against reference values and the exact cost of their policies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsdectrl as jc
from benchmarks.workloads import hub_network
from tests.cases import REFERENCE, random_network, reference_problem, value_may_be_off
from tests.exact import linear_policy_cost, policy_cost


@pytest.mark.parametrize("name", REFERENCE)
@pytest.mark.parametrize(("wide", "tolerance"), [(False, 1e-3), (True, 1e-5)], ids=["f32", "f64"])
@value_may_be_off
def test_the_dense_solver_meets_the_reference(name, wide, tolerance):
    case = REFERENCE[name]
    with jax.enable_x64(wide):
        problem = reference_problem(name)
        solution = jc.solve(problem, "dense")
        assert solution.value == pytest.approx(case["value"], rel=tolerance)
        for t, expected in case["control_at_x0"].items():
            found = solution.policy(float(t), problem.x0)
            np.testing.assert_allclose(found, expected, rtol=tolerance, atol=1e-7)


@pytest.mark.parametrize("name", ["opinion_track_hawkes", "opinion_track_counts", "activity_track"])
def test_the_moment_equations_meet_the_reference_too(name):
    nothing = np.zeros((5, 5)), np.zeros(5)
    found = linear_policy_cost(REFERENCE[name]["problem"], lambda t: nothing)
    assert found == pytest.approx(REFERENCE[name]["idle_cost"], rel=1e-6)


@pytest.mark.parametrize("name", ["opinion_maximize", "opinion_track_counts", "activity_maximize"])
@pytest.mark.long
def test_the_sparse_solver_is_exact_where_the_gain_is_diagonal(name):
    problem, case = reference_problem(name), REFERENCE[name]
    solution = jc.solve(problem, "sparse")
    assert solution.value == pytest.approx(case["value"], rel=1e-3)
    for t, expected in case["control_at_x0"].items():
        np.testing.assert_allclose(solution.policy(float(t), problem.x0), expected, rtol=1e-3)


@pytest.mark.parametrize("share", [1, 5], ids=["all", "a fifth"])
@pytest.mark.parametrize("kind", ["random", "signed", "hubs", "activity"])
@pytest.mark.long
def test_the_sparse_policy_costs_almost_the_dense_optimum(kind, share):
    users, rng = 40, np.random.default_rng(0)
    influence = {
        "hubs": hub_network(users, 4, 0.25, 1),
        "signed": random_network(users, 4, 0.7, 1, signed=True),
    }.get(kind, random_network(users, 4, 0.3, 1))
    given = REFERENCE["activity_track" if kind == "activity" else "opinion_track_hawkes"]["problem"]
    given = given | {
        "A": influence.toarray(),
        "B": random_network(users, 4, 0.4, 2).toarray(),
        "b": rng.uniform(-1, 1, users),
        "controlled": np.arange(users) % share == 0,
        "x0": 1.0 if kind == "activity" else -10.0,
        "target": 5.0 if kind == "activity" else 1.0,
    }
    given |= {"eta": 1.0, "omega1": 1.0, "omega2": 1.0, "theta": 0.2, "rho": 0.1, "horizon": 10.0}
    problem = reference_problem("activity_track", **given)
    optimum, sparse = float(jc.solve(problem, "dense").value), jc.solve(problem, "sparse")
    assert 1 - 1e-4 < policy_cost(given, sparse.policy) / optimum < 1.005
    assert sparse.value == pytest.approx(optimum, rel=0.02)


@pytest.mark.parametrize("name", ["opinion_track_hawkes", "activity_track"])
@pytest.mark.long
@value_may_be_off
def test_time_varying_parameters_give_the_value_that_the_policy_costs(name):
    ramp = jc.Schedule([0.0, 3.0], [1.0, 6.0])
    changes = {"eta": lambda t: 2 + jnp.sin(3 * t), "b": lambda t: jnp.cos(t), "target": ramp}
    solution = jc.solve(reference_problem(name, **changes), "dense")
    given = REFERENCE[name]["problem"] | {
        "eta": lambda t: 2 + np.sin(3 * t),
        "b": np.cos,
        "target": lambda t: np.interp(t, [0, 3], [1, 6]),
    }
    assert solution.value == pytest.approx(policy_cost(given, solution.policy), rel=1e-3)
    sparse = jc.solve(reference_problem(name, **changes), "sparse")
    assert 1 - 1e-3 < policy_cost(given, sparse.policy) / solution.value < 1.005


@pytest.mark.parametrize("method", ["dense", "sparse"])
@value_may_be_off
@pytest.mark.long
def test_the_solution_does_not_depend_on_the_unit_of_time(method):
    name, unit = "opinion_track_hawkes", 86_400.0
    given = REFERENCE[name]["problem"]
    rescaled = {key: np.array(given[key]) / unit for key in ("eta", "omega1", "omega2")}
    rescaled |= {
        "B": np.array(given["B"]) / unit,
        "theta": np.array(given["theta"]) / unit**0.5,
        "horizon": given["horizon"] * unit,
        "rho": given["rho"] * unit**2,
        "terminal": unit,
    }
    days, seconds = (jc.solve(reference_problem(name, **c), method) for c in ({}, rescaled))
    assert seconds.value / unit == pytest.approx(float(days.value), rel=1e-4)
    x = jnp.array(given["x0"])
    np.testing.assert_allclose(seconds.policy(unit, x) * unit, days.policy(1.0, x), rtol=1e-3)


@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.long
def test_a_solve_that_diverges_says_so(method):
    given = REFERENCE["opinion_track_hawkes"]["problem"]
    unstable = {"A": 40 * np.abs(given["A"]), "controlled": [False] * 5, "horizon": 50.0}
    problem = reference_problem("opinion_track_hawkes", **unstable)
    with pytest.raises(jc.SolveError, match=r"[Ss]horten"):
        jc.solve(problem, method)


def test_auto_chooses_by_size_and_dense_refuses_a_large_network():
    assert jc.solve(reference_problem("activity_track")).method == "dense"
    activity = jc.Hawkes(1.0, random_network(3000, 2, 0.3, 0))
    problem = jc.Problem(activity, jc.Maximize(1.0), 1.0, 2.0)
    assert jc.solve(problem).method == "sparse"
    with pytest.raises(jc.InputError, match=r'3,000 users .* method="sparse"'):
        jc.solve(problem, "dense")
