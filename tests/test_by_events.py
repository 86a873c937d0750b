"""`method="events"`, beside exact values and the grid."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsdectrl as jc
from jsdectrl.control.solve import hjb_policy
from jsdectrl.model.hawkes.branching import Cascades, even_bins, immigrants
from jsdectrl.model.policy import as_policy
from jsdectrl.simulation.by_events import run
from jsdectrl.simulation.ensemble import faster_method, path_costs
from tests.cases import REFERENCE, assert_mean, random_network, reference_problem
from tests.exact_scales import System, idle_cost

KEY, USERS, RING = jax.random.key(0), 30, np.roll(np.eye(3), 1, 1)


def by_events(problem, policy=None, paths=256, **options):
    return jc.simulate(problem, policy, key=KEY, paths=paths, method="events", **options)


def rich_activity():
    """Two time scales, a community, drift, a rhythm and excitation at the start."""
    rng = np.random.default_rng(0)
    drift = jc.Drift(rng.uniform(0.05, 0.5, USERS), [0.2], [2.0], jc.Rhythm(3.0, [0.6]))
    networks = [random_network(USERS, 3, 0.6, 1), random_network(USERS, 3, 6.0, 2)]
    community = rng.uniform(0, 0.01, (2, USERS)), rng.uniform(0, 1, (2, USERS))
    initial = rng.uniform(0, 0.5, (2, USERS))
    return jc.Hawkes(drift, networks, [2.0, 30.0], initial=initial, community=community)


def own_feedback(horizon, gain):
    rng, times = np.random.default_rng(3), np.linspace(0, horizon, 9)
    gains = gain * np.outer(1 + times / horizon, rng.uniform(0.2, 1, USERS))
    offsets = -np.outer(1.5 + np.cos(times), rng.uniform(0, 1, USERS))
    return jc.LinearPolicy(*map(jnp.asarray, (times, gains, offsets)))


def assert_same_mean(ours, theirs, relative):
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    stderr = np.hypot(*(x.std(axis=0) / len(x) ** 0.5 for x in (ours, theirs)))
    band = 4.5 * stderr + relative * np.abs(theirs.mean(axis=0)).max()
    assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= band)


@pytest.mark.parametrize(
    "name", ["opinion_track_poisson", "opinion_track_terminal_only", "opinion_track_counts"]
)
def test_the_idle_cost_meets_the_reference(name):
    found = by_events(reference_problem(name), paths=8000)
    assert_mean(found.cost, REFERENCE[name]["idle_cost"], relative=0.002)


@pytest.mark.parametrize("name", ["opinion_maximize", "activity_maximize"])
def test_a_comparison_of_the_optimal_policy_meets_the_reference(name):
    problem = reference_problem(name)
    policies = {"own": hjb_policy(problem, "sparse"), "idle": None}
    found = jc.compare(problem, policies, key=KEY, paths=8000, method="events").simulations
    assert_mean(found["own"].cost, REFERENCE[name]["value"], relative=0.003)
    assert_mean(found["idle"].cost, REFERENCE[name]["idle_cost"], relative=0.003)


def test_maximised_activity_has_exact_means_in_many_problems():
    problem, expected = reference_problem("activity_maximize"), REFERENCE["activity_maximize"]
    policies = {"value": hjb_policy(problem, "sparse"), "idle_cost": as_policy(None)}
    for name, costs in path_costs([problem] * 2, policies, KEY, 3, run.Sizes()).items():
        np.testing.assert_allclose(costs, expected[name], rtol=0.003)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["track", "maximize", "activity"])
def test_means_spreads_and_trajectories_meet_the_grid(kind, monkeypatch):
    # Most posts then take several passes.
    monkeypatch.setattr(run, "_FOLLOWERS", (2,))
    rng, model = np.random.default_rng(1), rich_activity()
    weights, mask = rng.uniform(0.5, 2, USERS), rng.random(USERS) < 0.7
    objective = jc.Maximize(0.7, 1.0, 0.3, weights=weights)
    x0, bounds = model.rest(0.0) + model.initial_excess(0.0), (None, 1.0)
    if kind != "activity":
        influence = random_network(USERS, 4, 0.8, 3, signed=kind == "track") + 0.2 * np.eye(USERS)
        model = jc.Opinion(model, rng.normal(size=USERS), influence / 2, 1.2, 0.8)
        x0 = rng.normal(size=USERS)
    if kind == "track":
        objective, bounds = jc.Track(1.0, 0.7, 1.0, 0.3, weights=weights), None
    problem = jc.Problem(model, objective, x0, 4.0, mask, bounds=bounds)
    policy = own_feedback(4.0, 2.0 * (kind == "track"))
    ours = by_events(problem, policy, 4096, record=True)
    theirs = jc.simulate(problem, policy, key=KEY, paths=4096, steps=200, record=True)
    for part in "state_cost", "control_cost", "terminal_cost":
        assert_same_mean(getattr(ours, part), getattr(theirs, part), 0.005)
    assert float(ours.cost.std()) == pytest.approx(float(theirs.cost.std()), rel=0.12)
    np.testing.assert_allclose(ours.states[0, 0], x0, atol=1e-4)
    middle = len(ours.times) // 2
    for part in "states", "controls", "intensities":
        assert_same_mean(getattr(ours, part)[:, middle], getattr(theirs, part)[:, 100], 0.03)
    if kind != "activity":
        assert_same_mean(ours.states[:, -1] ** 2, theirs.states[:, -1] ** 2, 0.02)
    rates = (one.running_state_cost.mean(axis=0) / one.durations for one in (ours, theirs))
    assert next(rates)[middle] == pytest.approx(float(next(rates)[100]), rel=0.1)


def test_an_opinion_that_is_shown_keeps_its_noise():
    # Each post adds a share of its author's own opinion, so the moments close.
    rate, share, noise, horizon = 2.0, 0.3, 1.0, 3.0
    model = jc.Opinion(jc.Hawkes(rate, [[0.0]]), 0.0, [[share]], 1.0, noise)
    growth = -2 + rate * ((1 + share) ** 2 - 1)
    found = by_events(jc.Problem(model, jc.Track(0, 1, running=0), 0, horizon), paths=40_000)
    assert_mean(found.cost, noise**2 * np.expm1(growth * horizon) / growth / 2, relative=0.003)


def counted(at):
    activity = jc.Hawkes(at[0], jc.Network(RING).with_weights(jnp.full(3, at[1])), at[2])
    influence = jc.Network(RING).with_weights(jnp.full(3, at[3]))
    return jc.Problem(
        jc.Opinion(activity, 0.0, influence, content="count"), jc.Track(0, 1), 0, at[4]
    )


@pytest.mark.long
def test_gradients_under_jit_and_vmap_meet_the_equations_of_the_moments():
    def exact(base, jump, decay, influence, horizon):
        system = System.of(base, [jump * RING], [decay], influence * RING)
        return idle_cost(system, np.zeros(6), 0.0, horizon)

    def cost(at, key):
        return jc.estimate_cost(counted(at), key=key, paths=1000, method="events", max_posts=200)

    at, keys = np.array([1.0, 2.0, 4.0, 0.2, 3.0]), jax.random.split(KEY, 24)
    slopes = [(exact(*at + shift) - exact(*at - shift)) / 0.02 for shift in 0.01 * np.eye(5)]
    values, found = jax.jit(jax.vmap(jax.value_and_grad(cost), (None, 0)))(jnp.asarray(at), keys)
    assert_mean(values, exact(*at))
    assert_mean(found, slopes)
    assert (found.std(axis=0) / 24**0.5 < 0.08 * np.abs(slopes)).all()


@pytest.mark.long
def test_the_gradient_in_a_policy_is_that_of_its_differences():
    problem = reference_problem("opinion_track_hawkes")

    def cost(gain):
        return jc.estimate_cost(problem, lambda t, x: gain * (1 - x), key=KEY, method="events")

    slope = jax.grad(cost)(0.5)
    lower, upper = jax.vmap(cost)(jnp.array([0.49, 0.51]))
    assert slope == pytest.approx(float(upper - lower) / 0.02, rel=2e-3)


def test_it_exports_for_cuda_with_its_gradient_and_no_callback():
    def cost(at):
        return jc.estimate_cost(counted(at), key=KEY, paths=16, method="events")

    exported = jax.export.export(jax.jit(jax.value_and_grad(cost)), platforms=["cuda"])(jnp.ones(5))
    assert not re.search(r"custom_call @\w*(callback|cpu|python)", exported.mlir_module())


@pytest.mark.long
def test_a_path_depends_neither_on_its_batch_nor_on_the_room_that_was_guessed(monkeypatch):
    problem = reference_problem("opinion_track_hawkes")
    many = by_events(problem, paths=40)
    monkeypatch.setattr(run, "_room_for", lambda *_: run.Room(8, 8, 6))
    np.testing.assert_allclose(by_events(problem, paths=3).cost, many.cost[:3], rtol=1e-5)
    with pytest.raises(jc.SolveError, match="max_posts"):
        by_events(problem, paths=3, max_posts=8)


@pytest.mark.long
def test_compiled_code_gives_a_status_and_nan_where_it_cannot_raise():
    problem = reference_problem("opinion_track_hawkes")

    @jax.jit
    @jax.vmap
    def simulated(bend, rate):
        changed = eqx.tree_at(lambda old: old.model.activity.base, problem, rate)
        return by_events(changed, lambda t, x: 1 - x + bend * x**2, 16)

    found = simulated(jnp.array([0.0, 0.1, 0.0]), jnp.array([1.0, 1.0, 1e4]))
    assert list(found.status) == [jc.Status.SOLVED, jc.Status.NEEDS_GRID, jc.Status.TOO_MANY_POSTS]
    assert list(np.isnan(found.cost).all(axis=1)) == [False, True, True]


def test_drawn_posts_meet_the_moments_of_a_rich_model():
    model, bins = rich_activity(), even_bins(4.0, 40)
    counts = [
        np.bincount(jc.sample_events(model, 4.0, key=jax.random.key(seed)).users, minlength=USERS)
        for seed in range(300)
    ]
    assert_mean(counts, Cascades(model, bins).posts(immigrants(model, bins)).sum(axis=0), 0.002)


def test_what_needs_the_grid_is_refused():
    activity, feedback = jc.Hawkes(0.3, random_network(USERS, 3, 0.5, 1)), own_feedback(4.0, 1.0)
    opinion, pushes = jc.Opinion(activity, 0.0, activity.excitation), own_feedback(4.0, 0.0)
    track, schedule = jc.Track(1.0, 1.0), jc.Track(jc.Schedule([0, 1], [0, 1]), 1.0)
    tracked, raised = jc.Problem(opinion, track, 0, 4), jc.Problem(activity, jc.Maximize(1), 0.3, 4)
    for problem, policy in [
        (tracked, lambda t, x: x.mean() - x),
        (tracked, lambda t, x: jnp.clip(1 - x, -50, 50)),
        (tracked, lambda t, x, intensity: -intensity),
        (jc.Problem(opinion, track, 0, 4, bounds=(0, None)), feedback),
        (jc.Problem(opinion, schedule, 0, 4), feedback),
        (jc.Problem(activity, track, 0.3, 4), pushes),
        (jc.Problem(jc.JumpDiffusion(USERS), track, 0, 4), None),
        (raised, feedback),
        (raised, eqx.tree_at(lambda p: p.offset, pushes, -pushes.offset)),
    ]:
        with pytest.raises(jc.InputError, match='method="grid"'):
            by_events(problem, policy)


@pytest.mark.parametrize(("rate", "method"), [(1e-5, "grid"), (0.1, "events"), (100.0, "grid")])
def test_only_rare_posts_leave_the_grid_and_not_too_rare_ones(rate, method):
    network = random_network(500, 4, 1e-3, 3)
    problem = jc.Problem(jc.Opinion(jc.Hawkes(rate, network), 0.0, network), jc.Track(1, 1), 0, 4)
    assert faster_method(problem, {"idle": as_policy(None)})[0] == method
