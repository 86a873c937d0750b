"""The standard workload as one would write it without jsdectrl, in NumPy and in numba.

Both return each path's cost under `u = gain (1 − x)`, from 100 Euler steps of 0.1.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import scipy.sparse as sp

STEPS, STEP, RHO, NOISE = 100, 0.1, 0.1, 0.2


def numpy_rollout(
    influence: sp.csr_array, excitation: sp.csr_array, base: np.ndarray, paths: int, gain: float
) -> np.ndarray:
    """All paths at once in float32, with Poisson counts on the grid."""
    rng, shape = np.random.default_rng(0), (len(base), paths)
    error, rate = np.full(shape, -11, np.float32), np.ones(shape, np.float32)
    pull, squares = ((base - 1) * STEP).astype(np.float32)[:, None], np.zeros(paths)
    for _ in range(STEPS):
        squares += np.einsum("up,up->p", error, error)
        posts = rng.poisson(rate * STEP).astype(np.float32)
        heard = influence @ (posts * (error + 1))
        error *= 1 - (1 + gain) * STEP
        error += pull + heard + NOISE * STEP**0.5 * rng.standard_normal(shape, np.float32)
        rate = (1 - STEP) * rate + STEP + excitation @ posts
    return ((1 + RHO * gain**2) * STEP * squares + np.einsum("up,up->p", error, error)) / 2


def numba_rollout(
    influence: sp.csr_array, excitation: sp.csr_array, base: np.ndarray, paths: int, gain: float
) -> np.ndarray:
    """Exact events that touch only their own edges, with one thread a core."""
    columns = [(m.indptr, m.indices, m.data) for m in (influence.tocsc(), excitation.tocsc())]
    threads, base = os.cpu_count() or 1, base.astype(np.float32)

    def share(seed: int) -> list[float]:
        rng = np.random.default_rng(seed)
        return [_one_path(rng, *columns, base, gain) for _ in range(seed, paths, threads)]

    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(share, range(threads))))


@numba.njit(nogil=True, fastmath=True)
def _posts_by_step(rng: np.random.Generator, excitation: tuple) -> tuple[np.ndarray, np.ndarray]:
    """The authors of each step's posts, and their number, from the branching process."""
    starts, children, weights = excitation
    users, horizon = len(starts) - 1, STEPS * STEP
    authors, filled = np.empty((STEPS, users), np.int32), np.zeros(STEPS, np.int64)
    times, posters = np.empty(1000), np.empty(1000, np.int32)
    for _ in range(rng.poisson(users * horizon)):
        times[0], posters[0], waiting = rng.random() * horizon, int(rng.random() * users), 1
        while waiting:
            waiting -= 1
            t, user = times[waiting], posters[waiting]
            step = int(t / STEP)
            authors[step, filled[step]] = user
            filled[step] += 1
            gap = rng.standard_exponential()
            for edge in range(starts[user], starts[user + 1]):
                gap -= weights[edge]
                while gap < 0:
                    gap += rng.standard_exponential()
                    times[waiting], posters[waiting] = (
                        t + rng.standard_exponential(),
                        children[edge],
                    )
                    waiting += times[waiting] < horizon
    return authors, filled


@numba.njit(nogil=True, fastmath=True)
def _one_path(
    rng: np.random.Generator, influence: tuple, excitation: tuple, base: np.ndarray, gain: float
) -> float:
    starts, listeners, weights = influence
    authors, filled = _posts_by_step(rng, excitation)
    x, heard, squares = np.full(len(base), -10, np.float32), np.zeros(len(base), np.float32), 0.0
    for step in range(STEPS):
        for user in authors[step, : filled[step]]:
            for edge in range(starts[user], starts[user + 1]):
                heard[listeners[edge]] += weights[edge] * x[user]
        for user in range(len(x)):
            error = x[user] - 1
            squares += error * error
            wander = NOISE * STEP**0.5 * rng.standard_normal()
            x[user] += (base[user] - x[user] - gain * error) * STEP + wander + heard[user]
            heard[user] = 0
    return ((1 + RHO * gain**2) * STEP * squares + np.sum((x - 1) ** 2)) / 2
