"""Trained policies against the HJB solution, on the same fresh noise."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jsdectrl as jc
from benchmarks.workloads import standard_problem
from jsdectrl.control.training.affine_policy import AffinePolicy
from jsdectrl.control.training.neural_policy import NeuralPolicy
from tests.cases import REFERENCE, reference_problem

KEY = jax.random.key(0)
STEPS = 32
PLAIN = "opinion_track_poisson"


def in_other_units(seconds, points):
    """The plain problem with every time and every opinion multiplied by these."""
    given = REFERENCE[PLAIN]["problem"]
    factors = dict.fromkeys(("eta", "omega1", "omega2", "running"), 1 / seconds)
    factors |= dict.fromkeys(("b", "x0", "target"), points)
    factors |= {"theta": points / seconds**0.5, "horizon": seconds, "rho": seconds}
    return reference_problem(PLAIN, **{key: np.array(given[key]) * factors[key] for key in factors})


def over_hjb(problem, policy):
    policies = {"trained": policy, "hjb": "hjb"}
    costs = jc.compare(problem, policies, key=KEY, steps=STEPS).summary()
    return costs["trained"]["cost"] / costs["hjb"]["cost"]


@pytest.mark.parametrize(
    "problem",
    [
        lambda: reference_problem(PLAIN),
        lambda: reference_problem(PLAIN, rho=0.03, x0=[-10.0] * 5),
        lambda: reference_problem(PLAIN, controlled=[True, True, False, False, False]),
        lambda: reference_problem(PLAIN, running=0.0),
        lambda: in_other_units(3600.0, 0.01),
    ],
    ids=["plain", "cheap control", "two drivers", "terminal cost", "other units"],
)
@pytest.mark.long
def test_an_affine_policy_trained_from_zero_is_within_two_percent_of_hjb(problem):
    problem = problem()
    untrained = AffinePolicy(problem)
    assert not untrained(0.5, problem.x0).any()
    trained = jc.train(problem, untrained, key=KEY, steps=STEPS)
    assert trained.converged
    assert trained.iterations[-1] < 1000
    assert eqx.tree_equal(trained.policy.frame, untrained.frame)
    assert 0.995 < over_hjb(problem, trained.policy) < 1.02


@pytest.mark.long
def test_a_neural_policy_trained_from_zero_is_within_two_percent_of_hjb():
    problem = reference_problem(PLAIN)
    untrained = NeuralPolicy(problem, key=KEY)
    assert not eqx.filter_jit(untrained)(jnp.array(0.5), problem.x0).any()
    trained = jc.train(problem, untrained, key=KEY, steps=STEPS, iterations=200).policy
    assert 0.995 < over_hjb(problem, trained) < 1.02

    larger = standard_problem(40)
    moved = trained.on(larger)
    assert eqx.tree_equal((moved.first, moved.last), (trained.first, trained.last))
    # Everyone starts far below the target.
    assert (eqx.filter_jit(moved)(jnp.array(0.0), larger.initial_state) > 0).all()
    with pytest.raises(jc.InputError, match="for 5 users"):
        trained(0.0, larger.initial_state)


class Constant(eqx.Module):
    level: jax.Array

    def __call__(self, t, x):
        return jnp.sqrt(self.level) * jnp.ones_like(x)


def wanderer(bounds=(None, None)):
    """With dx = u dt + noise and the cost ½ (x(1) − 3)² + ½ ∫ u² dt, the best constant is 1.5."""
    model = jc.JumpDiffusion(1, diffusion=0.3)
    return jc.Problem(model, jc.Track(3.0, rho=1.0, running=0.0), 0.0, 1.0, bounds=bounds)


def train_constant(level, problem=None, **options):
    policy = Constant(jnp.array([level], dtype=float))
    return jc.train(problem or wanderer(), policy, key=KEY, steps=1, **options)


def test_any_module_is_trained_with_any_optimizer_and_reports_progress():
    told = []
    trained = train_constant(
        1.0, optimizer=optax.sgd(3.0), iterations=90, progress=lambda *call: told.append(call)
    )
    assert trained.policy(0.0, jnp.zeros(1))[0] == pytest.approx(1.5, abs=0.02)
    assert abs(trained.cost - (2.25 + 0.3**2 / 2)) < 4 * trained.stderr
    assert told == [("Training", done, 90) for done in range(1, 91)]
    assert trained.iterations.tolist() == [0, 20, 40, 60, 80, 90]
    assert not trained.converged


def test_training_that_does_harm_returns_the_policy_it_was_given():
    trained = train_constant(2.25, optimizer=optax.sgd(-0.5), patience=2)
    assert trained.policy.level[0] == 2.25
    assert trained.iterations.tolist() == [0, 20, 40]


def test_a_warm_start_begins_as_its_start_and_keeps_it():
    start = Constant(jnp.array([16.0]))
    trained = train_constant(1.0, warm_start=start)
    assert trained.costs[0] == pytest.approx(0.5 + 8 + 0.3**2 / 2, abs=4 * 0.3 / 256**0.5)
    assert trained.policy(0.0, jnp.zeros(1))[0] == pytest.approx(1.5, abs=0.03)
    assert trained.policy.start.policy.function.level[0] == 16


@pytest.mark.long
def test_a_warm_start_from_hjb_mends_the_policy_of_a_wrong_model():
    problem = reference_problem(PLAIN)
    wrong = jc.solve(reference_problem(PLAIN, b=[2.0] * 5)).policy
    assert over_hjb(problem, wrong) > 1.1
    assert over_hjb(problem, jc.train(problem, wrong, key=KEY, steps=STEPS).policy) < 1.02
    warm = jc.train(problem, AffinePolicy(problem), key=KEY, steps=STEPS, warm_start="hjb")
    assert warm.costs[0] < 1.002 * warm.costs.min()
    assert over_hjb(problem, warm.policy) < 1.002


@pytest.mark.parametrize(
    ("level", "bounds", "message"),
    [
        (-1.0, (None, None), "not finite before training"),
        (0.0, (None, None), "gradient is not finite"),
        (4.0, (0, 1), "exactly 0"),
    ],
)
def test_training_that_cannot_move_says_why(level, bounds, message):
    with pytest.raises(jc.SolveError, match=message):
        train_constant(level, wanderer(bounds))


@pytest.mark.parametrize("policy", [None, lambda t, x: -x, Constant(1.0), "neural"])
def test_a_policy_with_no_arrays_is_refused(policy):
    with pytest.raises(jc.InputError, match="nothing to train"):
        jc.train(wanderer(), policy, key=KEY)
