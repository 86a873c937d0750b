"""Activity with several time scales, a community, a rhythm and a drift."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, sparse

import jsdectrl as jc
from tests.cases import assert_mean
from tests.exact_scales import System, idle_cost, mean_posts

KEY, RING = jax.random.key(0), np.roll(np.eye(3), 1, 1)
DECAYS = np.array([2.0, 400.0, 0.3])
OFFSPRING = np.array([0.2 * RING + 0.1 * np.eye(3), np.diag([0.3, 0.1, 0.2]), 0.15 * RING.T])
RECEIVE = DECAYS[:, None] * np.array([[0.1, 0.0, 0.05], [0.02, 0.05, 0.0], [0.0, 0.0, 0.0]])
SEND = np.array([[0.5, 1.0, 0.2], [1.0, 0.0, 1.0], [1.0, 1.0, 1.0]])
NETWORKS = DECAYS[:, None, None] * OFFSPRING
MATRICES = NETWORKS + RECEIVE[:, :, None] * SEND[:, None]
INITIAL = np.array([[1.0, 0.0, 0.5], [0.0, 200.0, 0.0], [0.3, 0.3, 2.0]])
LASTING, TRANSIENT = np.array([1.0, 0.5, 2.0]), np.array([[2.0, 0.0, -1.0], [0.0, 1.0, 0.5]])


def eta(t):
    rhythm = 1 + 0.5 * np.cos(np.pi * t) + 0.3 * np.sin(2 * np.pi * t)
    return rhythm * (LASTING + np.exp(-t / np.array([1.5, 6.0])) @ TRANSIENT)


def drift():
    return jc.Drift(LASTING, TRANSIENT, [1.5, 6.0], jc.Rhythm(2.0, [0.5, 0.0], [0.0, 0.3]))


def activity(initial=INITIAL):
    return jc.Hawkes(drift(), list(NETWORKS), DECAYS, initial=initial, community=(RECEIVE, SEND))


SYSTEM = System.of(eta, MATRICES, DECAYS)


def test_a_drift_has_the_value_integral_and_ceiling_of_its_formula():
    base, times = drift(), np.linspace(0, 5, 201)
    values = np.array([eta(t) for t in times])
    np.testing.assert_allclose(jax.vmap(base)(times), values, rtol=1e-4)
    np.testing.assert_allclose(base.shifted(1.3)(0.4), eta(1.7), rtol=1e-5)
    found = base.at_events(jnp.array([2, 0]), 1e6 + 0.01, jnp.array([0.3, 1.1]))
    np.testing.assert_allclose(found, [eta(1e6 + 0.31)[2], eta(1e6 + 1.11)[0]], rtol=1e-5)
    for length in (1e-4, 0.3, 11.0):
        right = integrate.quad_vec(eta, 0.7, 0.7 + length)[0]
        np.testing.assert_allclose(base.integral(0.7, length), right, rtol=1e-5)
    assert (values <= base.ceiling(5.0)).all()


def test_a_rhythm_follows_the_values_that_it_is_made_from():
    values = np.array([0.0, 0.0, 1.0, 6.0, 2.0, 5.0, 0.0])
    rhythm = jc.Rhythm.from_values(7.0, values)
    np.testing.assert_allclose(rhythm(jnp.arange(7) + 0.5), values / values.mean(), atol=1e-5)


def test_the_branching_ratio_counts_every_scale_and_the_community():
    right = np.abs(np.linalg.eigvals((MATRICES / DECAYS[:, None, None]).sum(axis=0))).max()
    assert activity().branching_ratio == pytest.approx(right, rel=1e-5)
    explosive = jc.Hawkes(1.0, np.zeros((3, 3)), community=(0.4, 1.0))
    with pytest.raises(jc.InputError, match=r"explosive.* 1\.2\b"):
        jc.Problem(explosive, jc.Maximize(1.0), 1.0, 1.0)


@pytest.mark.long
def test_sampled_counts_meet_the_mean_intensity():
    model, edges = activity(), np.array([0.0, 0.01, 0.5, 1.2, 4.0])
    samples = (jc.sample_events(model, 4.0, key=key) for key in jax.random.split(KEY, 120))
    counts = [np.histogram2d(e.users, e.times, [np.arange(4), edges])[0].T for e in samples]
    assert_mean(np.array(counts), np.diff(mean_posts(SYSTEM, INITIAL.ravel(), edges)[1], axis=0))


def test_the_mean_intensity_meets_its_equation():
    times = np.array([0.0, 0.004, 0.3, 1.7, 4.0])
    found = eqx.filter_jit(lambda model: jax.vmap(model.mean_intensity(0.0, 4.0, 256).at)(times))
    right = mean_posts(SYSTEM, INITIAL.ravel(), times)[0]
    np.testing.assert_allclose(found(activity()), right, rtol=1e-3)


@pytest.mark.long
def test_opinions_are_moved_by_the_posts_of_every_scale():
    model = jc.Opinion(activity(), 0.0, 0.2 * RING, content="count")
    problem = jc.Problem(model, jc.Track(0.0, 1.0), 0.0, 4.0)
    system = System.of(eta, MATRICES, DECAYS, 0.2 * RING)
    right = idle_cost(system, np.r_[INITIAL.ravel(), np.zeros(3)], 0.0, 4.0)
    assert_mean(jc.simulate(problem, key=KEY, paths=4000, steps=100).cost, right)


@pytest.mark.parametrize("first", [0, 1], ids=["dominant resolved", "dominant far too fast"])
@pytest.mark.long
def test_guided_activity_has_the_right_mean_with_few_steps(first):
    order, push, horizon = np.roll(np.arange(3), -first), 0.7 * DECAYS[first], 6.0
    community, start = (RECEIVE[order], SEND[order]), INITIAL[order]
    model = jc.Hawkes(drift(), NETWORKS[order], DECAYS[order], initial=start, community=community)
    problem = jc.Problem(model, jc.Maximize(1e-9, terminal=0.0), eta(0) + start.sum(0), horizon)
    pushed = System.of(
        lambda t: eta(t) - 0.7 * np.expm1(-DECAYS[first] * t), MATRICES[order], DECAYS[order]
    )
    posts = mean_posts(pushed, start.ravel(), [horizon])[1].sum()
    found = jc.simulate(problem, lambda t, x: push, key=KEY, paths=2000, steps=150).cost
    assert_mean(found, 1.5e-9 * push**2 * horizon - posts)


@pytest.mark.long
def test_a_growing_model_keeps_the_unborn_out_of_the_community():
    def costs(model, users):
        opinion = jc.Opinion(model, 0.0, 0.3 * sparse.eye_array(users), content="count")
        grown = jc.Growing(opinion, birth_rate=0.0, present=np.arange(users) < 3)
        problem = jc.Problem(grown, jc.Maximize(1.0), 0.0, 2.0)
        return jc.simulate(problem, key=KEY, paths=16, steps=40).cost, jc.solve(problem, "sparse")

    def everyone(users):
        networks = [0.1 * decay * np.eye(users) for decay in DECAYS]
        return jc.Hawkes(1.0, networks, DECAYS, community=(0.02 * DECAYS[:, None], 1.0))

    (few, small), (many, large) = costs(everyone(3), 3), costs(everyone(6), 6)
    np.testing.assert_allclose(few, many, rtol=1e-5)
    np.testing.assert_allclose(small.value, large.value, rtol=1e-4)


def test_it_is_saved_whole(tmp_path):
    jc.save(tmp_path / "activity.jsd", activity())
    assert eqx.tree_equal(jc.load(tmp_path / "activity.jsd"), activity())


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jc.Hawkes(1.0, [RING, RING], 1.0), "two lists of the same length"),
        (lambda: jc.Hawkes(1.0, RING, [1.0, 2.0, 3.0]), "two lists of the same length"),
        (lambda: jc.Hawkes(1.0, [RING, np.eye(2)], [1.0, 2.0]), "same users"),
        (lambda: jc.Hawkes(1.0, [RING, -RING], [1.0, 2.0]), "excitation must be zero or more"),
        (lambda: jc.Hawkes(1.0, RING, community=np.ones(3)), "pair"),
        (lambda: jc.Hawkes(1.0, NETWORKS, DECAYS, community=(np.ones(3), 1.0)), "one row for each"),
        (lambda: jc.Hawkes(1.0, NETWORKS, DECAYS, initial=np.ones((2, 3))), "one row for each"),
        (lambda: jc.Hawkes(jc.Drift([1.0, 2.0]), RING), "base has shape"),
        (lambda: jc.Drift(1.0, [1.0]), "list of time scales"),
        (lambda: jc.Drift(1.0, [3.0, -3.5], [0.1, 5.0]), "negative at time"),
        (lambda: jc.Rhythm(1.0, [1.2]), "cannot be negative"),
        (lambda: jc.Rhythm.from_values(1.0, [0.0, 0.0]), "above 0"),
    ],
)
def test_bad_arguments_are_refused(build, words):
    with pytest.raises(jc.InputError, match=words):
        build()
