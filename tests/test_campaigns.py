"""Budgets, the curve of cost against effort, and the choice of users."""

import itertools

import jax
import numpy as np
import pytest

import jsdectrl as jc
from benchmarks.workloads import hub_network
from jsdectrl.control.campaigns.effort import affordable_paths, effort_curve
from tests.cases import value_may_be_off

KEY = jax.random.key(0)
USERS = 320
EVERYONE = np.ones(USERS, bool)


def campaign(seed=0, rho=0.1, controlled=EVERYONE, bounds=(None, None), base=0.0, prices=1.0):
    """All of one shape, so that each solver and the rollout are compiled once."""
    activity = jc.Hawkes(1.0, hub_network(USERS, 5, 0.3, seed + 100))
    base = base + np.random.default_rng(seed).uniform(-0.5, 0.5, USERS)
    model = jc.Opinion(activity, base, hub_network(USERS, 5, 0.3, seed))
    objective = jc.Track(1.0, rho, control_weights=prices * np.ones(USERS))
    return jc.Problem(model, objective, base, 4.0, controlled, bounds=bounds)


def mask(users):
    return np.isin(np.arange(USERS), users)


def simulated(problem, seed=1):
    policy, paths = jc.solve(problem).policy, affordable_paths(problem)
    return jc.simulate(problem, policy, key=jax.random.key(seed), paths=paths)


def value(chosen, **options):
    return float(jc.solve(campaign(controlled=chosen, **options)).value)


@pytest.mark.parametrize(
    ("budget", "options"),
    [
        (500.0, {}),
        (0.01, {"rho": 1e-3}),
        (150.0, {"rho": 1e3, "bounds": (0, 0.4)}),
        (60.0, {"bounds": (0.2, None), "rho": 1e4}),
        (5.0, {"controlled": mask([3, 4]), "base": 1.0}),
        (500.0, {"prices": np.linspace(0.5, 4, USERS)}),
    ],
)
@value_may_be_off
@pytest.mark.long
def test_a_budget_is_met_to_two_percent_on_fresh_noise(budget, options):
    problem = jc.meet_budget(campaign(**options), budget, key=KEY)
    spent = np.mean([simulated(problem, seed).control_cost for seed in range(1, 5)])
    assert 2 * spent / problem.objective.rho == pytest.approx(budget, rel=0.02)


@pytest.mark.parametrize(
    ("budget", "options", "message"),
    [
        (-1.0, {}, "positive"),
        (400.0, {"bounds": (-0.5, 0.5)}, "between 0 and 320"),
        (100.0, {"bounds": (0.5, 1)}, "between 320 and 1280"),
        (1.0, {"controlled": ~EVERYONE}, "between 0 and 0"),
        (100.0, {"bounds": (0, None), "base": 9.0}, "nearest effort is 0"),
    ],
)
@pytest.mark.long
def test_a_budget_that_cannot_be_spent_is_refused(budget, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.meet_budget(campaign(**options), budget, key=KEY)


@pytest.mark.long
def test_the_curve_starts_with_no_control_and_its_slope_is_the_price():
    curve = effort_curve(campaign(rho=1.0), key=KEY)
    assert (curve.rho[0], curve.effort[0]) == (np.inf, 0)
    # At the optimum one more unit of effort saves ρ / 2, so a chord lies between its ends' prices.
    saved = -2 * np.diff(curve.state_cost) / np.diff(curve.effort)
    assert np.all((curve.rho[1:] < saved) & (saved < curve.rho[:-1]))
    own = np.argmin(abs(curve.rho - 1))
    total = curve.state_cost[own] + curve.effort[own] / 2
    assert total == pytest.approx(float(simulated(campaign(rho=1.0), 0).cost.mean()), rel=1e-4)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("k", "rho"), [(3, 0.01), (10, 1.0), (40, 0.1)])
@pytest.mark.long
def test_chosen_users_beat_random_ones_and_those_of_highest_degree(seed, k, rho):
    problem = campaign(seed, rho)
    chosen = jc.choose_users(problem, k)
    assert chosen.sum() == k
    cost, edges = value(chosen, seed=seed, rho=rho), problem.model.influence.to_scipy() != 0
    for degree in edges.sum(axis=0), edges.sum(axis=1), (edges.sum(axis=0) + edges.sum(axis=1)):
        assert cost <= value(mask(np.argsort(-degree)[:k]), seed=seed, rho=rho)
    drawn = mask(np.random.default_rng(seed).choice(USERS, k, replace=False))
    assert cost < value(drawn, seed=seed, rho=rho)


@pytest.mark.long
def test_among_a_few_candidates_the_choice_is_the_best_of_all():
    candidates = np.argsort(-campaign().model.influence.to_scipy().sum(axis=0))[2:9]
    chosen = jc.choose_users(campaign(rho=0.01, controlled=mask(candidates)), 2)
    best = min(itertools.combinations(candidates, 2), key=lambda pair: value(mask(pair), rho=0.01))
    assert np.flatnonzero(chosen).tolist() == sorted(best)


@pytest.mark.long
def test_users_who_may_only_be_pushed_up_are_chosen_among_those_who_should_be():
    options = {"base": np.where(np.arange(USERS) % 2, -1.0, 2.0), "bounds": (0, 0.5)}
    aware = jc.choose_users(campaign(**options), 20)
    unaware = jc.choose_users(campaign(base=options["base"]), 20)
    costs = [simulated(campaign(controlled=chosen, **options)).cost for chosen in (aware, unaware)]
    gain = np.asarray(costs[1] - costs[0])
    assert gain.mean() > 4 * gain.std() / len(gain) ** 0.5


def test_more_users_than_can_be_controlled_are_refused():
    problem = campaign(controlled=mask([1, 2]))
    np.testing.assert_array_equal(jc.choose_users(problem, 2), mask([1, 2]))
    with pytest.raises(jc.InputError, match="only 2 users"):
        jc.choose_users(problem, 3)
