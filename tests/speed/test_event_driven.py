"""Costs from the posts alone, beside exact values and the plain rollout."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsdectrl as jc
from jsdectrl.control.solve import hjb_policy
from jsdectrl.model.hawkes.branching import Cascades, immigrants
from jsdectrl.model.policy import as_policy
from jsdectrl.simulation.ensemble import event_driven
from jsdectrl.simulation.event_driven.posts import Branching
from jsdectrl.simulation.event_driven.route import EventDriven
from tests.cases import REFERENCE, assert_mean, random_network, reference_problem

KEY, IDLE, USERS = jax.random.key(0), as_policy(None), 30


def outcomes(problem, paths, policy=None, watched=()):
    simulator = EventDriven.of(problem, {"idle": IDLE} | ({"own": policy} if policy else {}))
    simulator.watched = np.array(watched, int)
    return simulator.run(problem, KEY, paths, detailed=True)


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


@pytest.mark.parametrize(
    "name", ["opinion_track_poisson", "opinion_track_terminal_only", "opinion_track_counts"]
)
def test_the_idle_cost_meets_the_reference(name):
    found = outcomes(reference_problem(name), 20_000)["idle"]
    assert_mean(found.cost, REFERENCE[name]["idle_cost"], relative=0.002)


@pytest.mark.parametrize("name", ["opinion_maximize", "activity_maximize"])
def test_the_cost_of_the_optimal_policy_meets_the_reference(name):
    problem = reference_problem(name)
    found = outcomes(problem, 20_000, hjb_policy(problem, "sparse"))
    assert_mean(found["own"].cost, REFERENCE[name]["value"], relative=0.003)
    assert_mean(found["idle"].cost, REFERENCE[name]["idle_cost"], relative=0.003)
    assert (np.ptp(found["own"].cost) == 0) == (name == "activity_maximize")


@pytest.mark.long
@pytest.mark.parametrize("kind", ["track", "maximize", "activity"])
def test_means_spreads_and_states_meet_the_rollout(kind):
    rng, model = np.random.default_rng(1), rich_activity()
    weights, mask = rng.uniform(0.5, 2, USERS), rng.random(USERS) < 0.7
    objective = jc.Maximize(0.7, 1.0, 0.3, weights=weights)
    x0, bounds = model.rest(0.0) + model.initial_excess(0.0), (None, 1.0)
    if kind != "activity":
        influence = random_network(USERS, 4, 0.8, 3, signed=kind == "track")
        model = jc.Opinion(model, rng.normal(size=USERS), influence / 2, 1.2, 0.8)
        x0 = rng.normal(size=USERS)
    if kind == "track":
        objective, bounds = jc.Track(1.0, 0.7, 1.0, 0.3, weights=weights), None
    problem = jc.Problem(model, objective, x0, 4.0, mask, bounds=bounds)
    policy = own_feedback(4.0, 2.0 * (kind == "track"))
    found = outcomes(problem, 6000, policy)
    for name, rule in ("own", policy), ("idle", None):
        plain = jc.simulate(problem, rule, key=KEY, paths=4096, steps=200, record=range(USERS))
        for part in "state_cost", "control_cost":
            ours, theirs = getattr(found[name], part), np.asarray(getattr(plain, part), float)
            stderr = np.hypot(*(x.std() / len(x) ** 0.5 for x in (ours, theirs)))
            assert abs(ours.mean() - theirs.mean()) <= 4 * stderr + 0.005 * abs(theirs.mean())
        spread = np.std(found[name].cost + found[name].scatter)
        assert spread == pytest.approx(float(plain.cost.std()), rel=0.12)
        if name == "own":
            ends = np.asarray(plain.states)[:, -1].mean(axis=1)
    simulator = EventDriven.of(problem, {"own": policy})
    simulator.watched = np.arange(USERS)
    runs = (simulator.run(problem, jax.random.key(k), 2, detailed=True) for k in range(30))
    recorded = np.concatenate([run["own"].recording.states for run in runs])
    np.testing.assert_allclose(recorded[0, 0], x0, atol=1e-4)
    assert_mean(recorded[:, -1].mean(axis=1), ends.mean(), relative=0.03)


def test_a_control_that_brings_a_flood_of_posts_is_left_to_the_grid():
    problem, gentle = (
        jc.Problem(jc.Hawkes(0.1, np.eye(USERS) / 4), jc.Maximize(1), 0.1, 4),
        own_feedback(4.0, 0.0),
    )
    flood = eqx.tree_at(lambda policy: policy.offset, gentle, 1e6 * gentle.offset)
    assert event_driven(problem, {"": gentle}, 100, (8, 8)).exact
    assert event_driven(problem, {"": flood}, 100, (8, 8)) is None


def test_drawn_posts_meet_the_moments_on_uneven_bins():
    model, bins = rich_activity(), 4 * np.linspace(0, 1, 41) ** 2
    cascades, first = Cascades(model, bins), immigrants(model, bins)
    posts = Branching(model.kernel.to_numpy()).draw(first, bins, 4000, np.random.default_rng(0))
    counts = np.bincount(posts.paths * USERS + posts.authors).reshape(-1, USERS)
    assert_mean(counts, cascades.posts(first).sum(axis=0), relative=0.002)
    assert np.sum(first * cascades.sizes) == pytest.approx(cascades.posts(first).sum(), 1e-4)


def test_what_does_not_close_is_left_to_the_grid():
    activity, feedback = rich_activity(), own_feedback(4.0, 1.0)
    opinion = jc.Opinion(activity, 0.0, random_network(USERS, 4, 0.2, 3))
    x0, pushes = activity.rest(0.0) + activity.initial_excess(0.0), own_feedback(4.0, 0.0)
    track, schedule = jc.Track(1.0, 1.0), jc.Track(jc.Schedule([0, 1], [0, 1]), 1.0)
    closing = (jc.Problem(opinion, track, 0, 4), jc.Problem(activity, jc.Maximize(1), x0, 4))
    assert EventDriven.of(closing[0], {"own": feedback}) and EventDriven.of(
        closing[1], {"": pushes}
    )
    dense = eqx.tree_at(lambda p: p.gain, feedback, feedback.gain[:, None] * np.eye(USERS))
    for problem, policy in [
        (closing[0], dense),
        (closing[0], as_policy(lambda t, x: -x)),
        (jc.Problem(opinion, track, 0, 4, bounds=(0, None)), feedback),
        (jc.Problem(opinion, schedule, 0, 4), feedback),
        (jc.Problem(activity, track, x0, 4), pushes),
        (closing[1], feedback),
        (closing[1], eqx.tree_at(lambda p: p.offset, pushes, -pushes.offset)),
        (jc.Problem(activity, jc.Maximize(1), 0, 4), pushes),
    ]:
        assert EventDriven.of(problem, {"own": policy}) is None


@pytest.mark.parametrize(("rate", "chosen"), [(1e-5, False), (0.1, True), (100.0, False)])
def test_only_rare_posts_leave_the_grid_and_not_too_rare_ones(rate, chosen):
    network = random_network(USERS, 4, 1e-3, 3)
    model = jc.Opinion(jc.Hawkes(rate, network), 0.0, network)
    problem = jc.Problem(model, jc.Track(1.0, 1.0), 0, 4)
    assert bool(event_driven(problem, {"idle": IDLE}, 100, (8, 256))) == chosen
