"""The building blocks, each against SciPy, NumPy or a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import special, stats
from scipy.optimize import rosen, rosen_der

import jsdectrl as jc
from jsdectrl.learning.optimizers import bounded_minimum
from jsdectrl.numerics.fixed_point import fixed_point
from jsdectrl.numerics.noise import Noise, normal_quantile
from jsdectrl.numerics.poisson import poisson
from jsdectrl.numerics.radius import spectral_radius
from tests.cases import assert_mean, random_network

MATRIX = random_network(7, 3, 1.0, seed=0, signed=True)
DENSE = MATRIX.toarray()


def noise_of(paths):
    return Noise.from_key(jax.random.key(0), jnp.asarray(paths))


@pytest.mark.parametrize("columns", [(), (3,), (40,)])
@pytest.mark.parametrize("mapped", [(None, 0), (0, None), (0, 0)])
def test_the_product_and_its_gradient_match_dense_ones_under_vmap(columns, mapped):
    rng, network = np.random.default_rng(0), jc.Network(MATRIX)
    weights = rng.normal(size=(2, network.edges))[0 if mapped[0] is None else ...]
    x = rng.normal(size=(2, 7, *columns))[0 if mapped[1] is None else ...]

    def sparse(weights, x):
        network_now = network.with_weights(weights)
        return jnp.sum(jnp.sin(network_now @ x) * network_now.transposed(x))

    def dense(weights, x):
        matrix = jnp.zeros((7, 7)).at[MATRIX.nonzero()].set(weights)
        return jnp.sum(jnp.sin(matrix @ x) * (matrix.T @ x))

    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1)), mapped))(weights, x)
        for f in (sparse, dense)
    )
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def test_a_batch_of_different_networks_multiplies_each_by_its_own():
    networks = jax.tree.map(lambda *parts: jnp.stack(parts), *map(jc.Network, (MATRIX, MATRIX.T)))
    x = np.random.default_rng(0).normal(size=(7, 3))
    found = jax.jit(jax.vmap(lambda network: (network @ x, network.transposed(x))))(networks)
    np.testing.assert_allclose(found, [[DENSE @ x, DENSE.T @ x], [DENSE.T @ x, DENSE @ x]], 1e-5)


def test_a_network_gives_back_its_matrix():
    for given in MATRIX, DENSE, sp.coo_matrix(MATRIX), DENSE.tolist():
        np.testing.assert_allclose(jc.Network(given).to_scipy().toarray(), DENSE, 1e-6)


@pytest.mark.parametrize(
    "matrix",
    [abs(DENSE), np.roll(np.diag([1.0, 2, 3, 4]), 1, axis=0), np.tri(5, k=-1), np.diag([0.2, 0.9])],
    ids=["random", "periodic", "acyclic", "disconnected"],
)
def test_the_spectral_radius(matrix):
    expected = np.abs(np.linalg.eigvals(matrix)).max()
    assert spectral_radius(sp.csr_array(matrix)) == pytest.approx(expected, rel=1e-5)


def test_the_fixed_point_is_found_where_iteration_would_diverge():
    rng = np.random.default_rng(0)
    matrix, offset = rng.normal(size=(30, 30)) / 20 - 2 * np.eye(30), rng.normal(size=30)
    found, converged = fixed_point(lambda y: jnp.asarray(matrix) @ y, jnp.asarray(offset))
    assert converged
    np.testing.assert_allclose(found, np.linalg.solve(np.eye(30) - matrix, offset), atol=1e-4)


def test_a_path_has_the_same_noise_in_any_batch():
    whole, part = noise_of(range(10)).fork(3), noise_of([7, 2]).fork(3)
    np.testing.assert_array_equal(whole.uniform(9)[:5, [7, 2]], part.uniform(5))
    np.testing.assert_array_equal(whole.normal(9)[:5, [7, 2]], part.normal(5))


def test_the_noise_has_the_right_laws():
    noise = noise_of(range(1000))
    assert stats.kstest(np.ravel(noise.uniform(1000)), "uniform").pvalue > 0.001
    assert stats.kstest(np.ravel(noise.normal(1000)), "norm").pvalue > 0.001


def test_draws_are_independent_across_rows_paths_streams_and_rectangles():
    noise = noise_of(range(1000))
    u, z = np.asarray(noise.uniform(1000), float), stats.norm.cdf(noise.normal(1000))
    corners = [u[::2, ::2], u[::2, 1::2], u[1::2, ::2], u[1::2, 1::2]]
    streams = [u, z, np.asarray(noise.fork(0).uniform(1000)), u.T[::-1]]
    for four in corners, streams:
        cells, _ = np.histogramdd(np.reshape(four, (4, -1)).T, 8, [(0, 1)] * 4)
        assert stats.chisquare(cells.ravel()).pvalue > 0.001
    assert_mean(np.cos(2 * np.pi * (corners[0] - corners[1] - corners[2] + corners[3])).ravel(), 0)


def test_the_normal_quantile_is_accurate_into_the_tails(float64):
    u = 1 - np.geomspace(2.0**-24, 0.999, 2000)
    np.testing.assert_allclose(normal_quantile(jnp.asarray(u)), 2**0.5 * special.erfinv(u), 3e-7)


class Quantiles:
    """Evenly spaced numbers in place of random ones."""

    mean_field = False

    def uniform(self, rows):
        return (jnp.arange(200_000)[None] + 0.5) / 200_000


@pytest.mark.parametrize("mean", [0, 1e-4, 0.09, 0.11, 1, 4, 8.9, 9.1, 30, 1e3, 1e5])
def test_poisson_counts_have_the_poisson_law_at_any_mean(mean):
    counts = np.sort(
        jax.jit(lambda mean: poisson(Quantiles(), mean))(jnp.full((1, 1), mean, float))
    )
    values = np.unique(counts)
    shares = np.searchsorted(counts[0], values, side="right") / counts.size
    np.testing.assert_allclose(shares, stats.poisson.cdf(values, mean), atol=1e-4)
    assert counts.mean(dtype=float) == pytest.approx(mean, rel=2e-4, abs=1e-5)


@pytest.mark.parametrize("highest", [5.0, 0.5])
def test_a_rough_curvature_leads_to_the_minimum_within_limits(highest):
    def rosenbrock(point):
        return rosen(point[:2]), lambda: (np.r_[rosen_der(point[:2]), 1.0], np.diag([9.0, 1, 1]))

    limits = np.array([-5.0, -5, 2]), np.array([highest, 5, 2])
    found, value, _ = bounded_minimum(rosenbrock, np.array([-1.2, 1, 2]), limits, 1e-12)
    best = min(highest, 1)
    np.testing.assert_allclose([*found, value], [best, best**2, 2, (1 - best) ** 2], atol=1e-4)
