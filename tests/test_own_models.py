import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import quad
from scipy.linalg import expm

import jsdectrl as jc
from jsdectrl.control.hjb.generator import generator, hjb_residual
from jsdectrl.control.hjb.method import choose_method
from jsdectrl.control.solve import plan
from jsdectrl.numerics.curves import Curve
from tests.cases import REFERENCE, assert_mean, reference_problem, value_may_be_off

KEY = jax.random.key(0)


class Scaled(eqx.Module):
    factor: jax.Array

    def __call__(self, t, x):
        return self.factor * x


@pytest.mark.long
def test_a_birth_process_has_the_cost_and_the_gradients_of_its_closed_form():
    # Births of size h at rate a x, under the drift −k x: E[x] = x0 exp((a h − k) t).
    def exact(p):
        return 2 * jnp.exp(p[0] * p[1] - p[2])

    def estimate(p, key):
        model = jc.JumpDiffusion(1, Scaled(-p[2]), jump=p[1], intensity=Scaled(p[0]))
        problem = jc.Problem(model, jc.Cost(lambda t, x: x, running=0.0), 2.0, 1.0)
        return jc.estimate_cost(problem, key=key, paths=2000, steps=16)

    p = jnp.array([1.5, 0.8, 0.5])
    run = jax.jit(jax.value_and_grad(estimate))
    values, gradients = zip(*(run(p, key) for key in jax.random.split(KEY, 30)), strict=True)
    assert_mean(values, exact(p))
    assert_mean(gradients, jax.grad(exact)(p))


def test_noise_that_grows_with_the_state_is_of_second_order():
    # E[x²] = exp(σ² t). Eight Euler half steps would give 1.604, 2.7% too little.
    model = jc.JumpDiffusion(50, diffusion=Scaled(jnp.sqrt(0.5)))
    problem = jc.Problem(model, jc.Cost(lambda t, x: jnp.mean(x**2), running=0.0), 1.0, 1.0)
    assert_mean(jc.simulate(problem, key=KEY, paths=20000, steps=4).cost, np.exp(0.5))


@pytest.mark.long
def test_a_hawkes_process_written_by_hand_meets_the_reference_value():
    name = "activity_track"
    built_in = reference_problem(name)
    hawkes, solution = built_in.model, jc.solve(built_in)
    model = jc.JumpDiffusion(
        hawkes.users, hawkes.drift, jump=hawkes.excitation, intensity=lambda t, x: x
    )
    objective = built_in.objective
    cost = jc.Cost(objective.state_cost, objective.rho, objective.running, objective.terminal)
    problem = jc.Problem(model, cost, built_in.x0, built_in.horizon, built_in.controlled)
    result = jc.simulate(problem, solution.policy, key=KEY, paths=4000)
    assert_mean(result.cost, REFERENCE[name]["value"], relative=0.002)


def test_a_cost_may_couple_state_and_control_and_end_differently():
    cost = jc.Cost(
        lambda t, x: jnp.sum(jnp.sin(x)),
        rho=0.5,
        running=2.0,
        terminal=3.0,
        control=lambda t, x, u: t * x * jnp.abs(u),
        final=lambda t, x: x**3,
    )
    problem = jc.Problem(jc.JumpDiffusion(2), cost, 1.0, 1.0)
    each = quad(lambda t: 2 * np.sin(1 - 2 * t) + t * (1 - 2 * t), 0, 1)[0] - 3
    result = jc.simulate(problem, lambda t, x: -2.0, key=KEY, paths=1)
    assert result.cost[0] == pytest.approx(2 * each, abs=2e-4)


def nonlinear_problem(horizon):
    model = jc.JumpDiffusion(
        2,
        drift=lambda t, x: jnp.cos(t) - x**3,
        diffusion=lambda t, x: jnp.array([[0.5, 0.2 * x[1], 0.0], [0.3, 0.0, 0.8]]),
        jump=lambda t, x: jnp.array([[1.0, -x[0], 0.3], [0.5 * x[1], 0.0, -1.0]]),
        intensity=lambda t, x: jnp.array([1.0 + x[0] ** 2, 2.0, 0.5]),
    )
    return jc.Problem(model, jc.Cost(wavy, 1e-9, running=0.0), [0.7, -0.4], horizon)


def wavy(t, x):
    return jnp.sin(2 * x[0] - x[1]) + jnp.exp(t) * x[1] ** 2


@pytest.mark.long
def test_the_generator_is_the_drift_of_a_function_along_simulated_paths():
    problem, policy = nonlinear_problem(0.002), lambda t, x: 1 - x[::-1]
    ends = jc.simulate(problem, policy, key=KEY, paths=1_000_000, steps=1).terminal_cost
    expected = generator(problem, wavy, 0.0, problem.x0, policy)
    # Over this horizon the generator itself moves by about 1%.
    assert_mean((ends - wavy(0.0, problem.x0)) / 0.002, expected, relative=0.01)


def seen_at(problem, t):
    """The problem whose intensity starts where its mean is at time t."""
    if not isinstance(problem.model, jc.Opinion):
        return problem
    activity = problem.model.activity
    growth = activity.excitation.to_scipy().toarray() - activity.decay * np.eye(problem.users)
    steady = np.linalg.solve(-growth, activity.decay * activity.base * np.ones(problem.users))
    mean = steady + expm(float(t) * growth) @ (activity.base - steady)
    return eqx.tree_at(lambda p: p.model, problem, problem.model.observed(jnp.asarray(mean)))


@pytest.mark.parametrize("name", ["opinion_track_hawkes", "activity_track"])
@value_may_be_off
@pytest.mark.long
def test_the_dense_solution_has_no_hjb_residual(name, float64):
    problem = reference_problem(name, controlled=None, x0=0.0)
    policy, rho = jc.solve(problem, "dense").policy, problem.objective.rho
    times = 0.4 * problem.horizon + 0.01 * jnp.arange(-1.5, 2)
    levels = [plan(seen_at(problem, t), choose_method(problem, "dense"), t).value for t in times]
    level = Curve(times, jnp.stack(levels))

    @jax.jit
    def residual(x, error):
        def value(t, x):
            P, v = (rho * Curve(policy.times, part)(t) for part in (policy.gain, policy.offset))
            return (1 + error) * (level(t) + v @ x + x @ P @ x / 2)

        return hjb_residual(problem, value, times.mean(), x)

    for x in np.random.default_rng(0).uniform(0.1, 3, (3, 5)):
        assert abs(residual(x, 0.0)) < 1e-4
        assert abs(residual(x, 0.05)) > 1e-2


def test_the_residual_minimises_within_the_bounds_or_follows_a_policy():
    model, cost = jc.JumpDiffusion(2, diffusion=2.0), jc.Cost(lambda t, x: 0.0)
    problem = jc.Problem(model, cost, 0.0, 1.0, np.array([True, False]), bounds=(-1.0, None))

    def value(t, x):
        return jnp.sum(x**2) / 2

    assert hjb_residual(problem, value, 0.0, 3.0) == pytest.approx(4 + 0.5 - 3)
    assert hjb_residual(problem, value, 0.0, 3.0, lambda t, x: 2.0) == pytest.approx(4 + 2 + 6)


def test_solve_points_to_training():
    nonlinear = nonlinear_problem(1.0)
    linear = jc.Hawkes(1.0, sp.eye_array(2) / 2)
    for model, cost in (nonlinear.model, jc.Track(0.0, 1.0)), (linear, nonlinear.objective):
        with pytest.raises(jc.InputError, match="train"):
            jc.solve(jc.Problem(model, cost, 0.0, 1.0))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"jump": 1.0}, "both a jump and an intensity"),
        ({"drift": lambda t, x: x[:2]}, r"drift has shape \(2,\)"),
        ({"drift": lambda x: x}, r"called as drift\(t, x\)"),
        ({"drift": lambda t, x: x if x[0] > 0 else -x}, "cannot trace"),
        ({"diffusion": np.ones((2, 3))}, "one row for each"),
        ({"jump": np.ones((3, 2)), "intensity": lambda t, x: x}, "2 kinds of event"),
        ({"jump": 1.0, "intensity": -1.0}, "zero or more"),
    ],
)
def test_a_bad_model_is_refused(parts, message):
    with pytest.raises(jc.InputError, match=message):
        jc.JumpDiffusion(3, **parts)


def test_a_bad_cost_or_value_is_refused():
    model = jc.JumpDiffusion(3)
    with pytest.raises(jc.InputError, match="must be a function"):
        jc.Cost(1.0)
    with pytest.raises(jc.InputError, match=r"What state returns has shape \(2,\)"):
        jc.Problem(model, jc.Cost(lambda t, x: x[:2]), 0.0, 1.0)
    problem = jc.Problem(model, jc.Cost(wavy, control=lambda t, x, u: jnp.abs(u)), 0.0, 1.0)
    with pytest.raises(jc.InputError, match="Sum it over the users"):
        generator(problem, lambda t, x: x, 0.0, 0.0)
    with pytest.raises(jc.InputError, match="Pass the policy"):
        hjb_residual(problem, wavy, 0.0, 0.0)
