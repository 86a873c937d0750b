"""The exact Hawkes sampler beside other packages', in events a second."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from scipy.linalg import expm

import jsdectrl as jc
from benchmarks.measure import check_agreement, show, timed
from benchmarks.workloads import sparse_network

Sampler = Callable[[float], int]
"""Draws to a horizon, at base rate 1 and decay 1, and returns the number of events."""


def ours(excitation: np.ndarray) -> Sampler:
    activity = jc.Hawkes(1.0, excitation, 1.0)
    return lambda horizon: len(jc.sample_events(activity, horizon, key=jax.random.key(0)))


def intensify(excitation: np.ndarray) -> Sampler:
    from intensify.core.kernels.exponential import ExponentialKernel
    from intensify.core.processes.hawkes import MultivariateHawkes
    from intensify.core.simulation.cluster import branching_simulation_multivariate as sample

    kernels = [[ExponentialKernel(max(b, 1e-15), 1.0) for b in row] for row in excitation]
    process = MultivariateHawkes(len(excitation), 1.0, kernels)
    return lambda horizon: sum(map(len, sample(process, horizon, seed=1)))


def hawkesbook(excitation: np.ndarray) -> Sampler:
    from hawkesbook import mutual_exp_simulate_by_thinning as sample

    ones = np.ones(len(excitation))
    return lambda horizon: len(sample((ones, np.ascontiguousarray(excitation.T), ones), horizon))


def hawkes_rs(excitation: np.ndarray) -> Sampler:
    from hawkes.multivariate import Parameters, simulate

    parameters = Parameters(baseline=np.ones(len(excitation)), excitation=excitation, decay=1.0)
    return lambda horizon: sum(map(len, simulate(parameters, horizon=horizon, seed=1)))


def tick(excitation: np.ndarray) -> Sampler:
    from tick.hawkes import SimuHawkesExpKernels

    process = SimuHawkesExpKernels(excitation, 1.0, np.ones(len(excitation)), seed=1, verbose=False)
    # Its check of the spectral radius is no part of sampling.
    process.force_simulation = True

    def sample(horizon: float) -> int:
        process.reset()
        process.end_time = horizon
        process.simulate()
        return process.n_total_jumps

    return sample


# Each horizon takes its sampler about a second or more, so that fixed costs hardly count.
HORIZONS = {
    1000: {ours: 1000, intensify: 100, hawkesbook: 10, hawkes_rs: 1, tick: 1},
    10: {ours: 100_000, intensify: 100_000, hawkesbook: 3000, hawkes_rs: 100_000, tick: 20_000},
}


def expected_events(excitation: np.ndarray, horizon: float) -> float:
    """The integral of the mean intensity."""
    growth = excitation - np.eye(len(excitation))
    steady = np.linalg.solve(-growth, np.ones(len(growth)))
    settled = expm(growth * min(horizon, 100)) @ (1 - steady) - (1 - steady)
    return float(np.sum(steady * horizon + np.linalg.solve(growth, settled)))


def events() -> None:
    """Exact events at degree 10 and a branching ratio near 0.5."""
    for users, horizons in HORIZONS.items():
        excitation, rates = sparse_network(users, 10, 0.5, 2).toarray().astype(float), {}
        for make, horizon in horizons.items():
            try:
                found = timed(partial(make(excitation), float(horizon)), 4)
            except ImportError:
                print(f"  {make.__name__} is not installed: see docs/explanation/performance.md")
                continue
            expected = expected_events(excitation, horizon)
            # A count's variance is about its mean over (1 − branching ratio)².
            check_agreement(found.result, expected, 4 * 2 / expected**0.5)
            rates[make] = found.result / found.warm
            note = f"{rates[make]:12,.0f} events/s; ours is {rates[ours] / rates[make]:,.2f} ×"
            show(f"{make.__name__}, {users:,} users", found, note)
