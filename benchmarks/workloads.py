"""The networks and problems that the benchmarks share."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

import jsdectrl as jc


def sparse_network(users: int, degree: int, row_sum: float, seed: int) -> sp.csr_array:
    """Edges between uniformly random users, whose weights sum to `row_sum` in a mean row."""
    rng, edges = np.random.default_rng(seed), users * degree
    weights = rng.uniform(0, 2 * row_sum / degree, edges).astype(np.float32)
    rows, columns = rng.integers(users, size=edges), rng.integers(users, size=edges)
    return sp.csr_array((weights, (rows, columns)), shape=(users, users))


def hub_network(users: int, degree: int, row_sum: float, seed: int) -> sp.csr_array:
    """As many edges, whose in- and out-degrees follow independent power laws of exponent 2.2."""
    rng, edges = np.random.default_rng(seed), users * degree
    appeal = np.arange(1, users + 1) ** (-1 / 1.2)
    rows, columns = (
        rng.choice(users, 3 * edges, p=rng.permutation(appeal) / appeal.sum()) for _ in range(2)
    )
    distinct = np.sort(np.unique(rows * users + columns, return_index=True)[1])[:edges]
    weights = rng.uniform(0, 2 * row_sum / degree, len(distinct)).astype(np.float32)
    return sp.csr_array((weights, (rows[distinct], columns[distinct])), shape=(users, users))


def standard_problem(
    users: int = 1000, network: Callable[..., sp.csr_array] = sparse_network
) -> jc.Problem:
    """Track 1 from −10 on two networks of degree 10, at a branching ratio near 0.5."""
    activity = jc.Hawkes(base=1.0, excitation=network(users, 10, 0.5, 2), decay=1.0)
    base = np.random.default_rng(0).uniform(-1, 1, users)
    model = jc.Opinion(activity, base, network(users, 10, 0.25, 1), decay=1.0, noise=0.2)
    return jc.Problem(model, jc.Track(target=1.0, rho=0.1), x0=-10.0, horizon=10.0)
