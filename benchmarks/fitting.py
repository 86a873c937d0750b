"""The activity fit beside other packages' on a planted network, and at scale."""

import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import scipy.sparse as sp

import jsdectrl as jc
from benchmarks.measure import peak_gigabytes, show, timed
from benchmarks.workloads import sparse_network
from tests.planted import branching_events

_TICK_PENALTIES = 3e2, 1e3, 3e3, 1e4


def _by_user(events: jc.Events) -> list[np.ndarray]:
    return [events.times[events.users == user] for user in range(events.population)]


def ours(events: jc.Events, network: sp.csr_array | None, decay: float | None = None) -> np.ndarray:
    return jc.fit(events, network, decay).activity.excitation.to_scipy().toarray()


def tick(times: list[np.ndarray], **options: object) -> np.ndarray:
    from tick.hawkes import HawkesExpKern

    learner = HawkesExpKern(1.0, **options)
    learner.fit(times)
    return learner.adjacency


def tick_adm4(times: list[np.ndarray]) -> np.ndarray:
    from tick.hawkes import HawkesADM4

    learner = HawkesADM4(1.0, n_threads=2)
    learner.fit(times)
    return learner.adjacency


def intensify(times: list[np.ndarray], horizon: float) -> np.ndarray:
    from intensify.core.kernels.exponential import ExponentialKernel
    from intensify.core.processes.hawkes import MultivariateHawkes

    kernels = [[ExponentialKernel(0.5 / len(times), 1.0) for _ in times] for _ in times]
    process = MultivariateHawkes(len(times), 1.0, kernels)
    with warnings.catch_warnings(action="ignore"):
        process.fit(times, horizon, fit_decay=False)
    return np.array(
        [[kernel.alpha * kernel.beta for kernel in row] for row in process.kernel_matrix]
    )


def fit() -> None:
    """100 users of degree 10 and 100,000 events. The other packages are told the decay."""
    truth = sparse_network(100, 10, 0.5, 2).astype(float)
    events = branching_events(1.0, truth, 1.0, 500.0, seed=0)
    times, size = _by_user(events), sp.linalg.norm(truth)
    print(f"  {len(events):,} events, branching ratio {jc.Hawkes(1, truth).branching_ratio:.3f}")

    def error(found: np.ndarray) -> float:
        return float(np.linalg.norm(found - truth) / size)

    def report(name: str, work: Callable[[], np.ndarray], repeats: int = 2) -> None:
        try:
            found = timed(work, repeats)
        except ImportError as missing:
            print(f"  {name} needs {missing.name}: see docs/explanation/performance.md")
            return
        ratio = np.abs(np.linalg.eigvals(found.result)).max()
        show(name, found, f"error of B {error(found.result):.2f}, radius of B {ratio:.3f}")

    report("fit, given the edges", partial(ours, events, truth))
    report("fit, given nothing", partial(ours, events, None))
    report("fit, given the decay", partial(ours, events, None, 1.0))
    report("tick, least squares", partial(tick, times), 1)
    for strength in _TICK_PENALTIES:
        report(f"tick, lasso, C = {strength:g}", partial(tick, times, penalty="l1", C=strength), 0)
    report("tick, ADM4", partial(tick_adm4, times), 0)
    report("intensify", partial(intensify, times, events.horizon))


def fit_scale() -> None:
    """280,000 users of degree 10, with 550,000 and with 11 million events."""
    truth = sparse_network(280_000, 10, 0.5, 2)
    for count, horizon in (550_000, 100.0), (11_000_000, 1000.0):
        activity = jc.Hawkes(count / 2 / 280_000 / horizon, truth)
        events = jc.sample_events(activity, horizon, key=jax.random.key(0))
        for name, network in ("given the edges", truth), ("given nothing", None):
            found = timed(partial(jc.fit, events, network), 0)
            fitted = found.result
            error = sp.linalg.norm(fitted.activity.excitation.to_scipy() - truth)
            note = (
                f"error of B {error / sp.linalg.norm(truth):.2f}, branching ratio "
                f"{fitted.branching_ratio:.3f}, decay {fitted.activity.decay:.3f}, "
                f"peak so far {peak_gigabytes():.1f} GB"
            )
            show(f"{len(events):,} events, {name}", found, note)
