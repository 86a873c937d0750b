"""A community in which posts are rare: by events, on the grid, and by events in numba."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numba
import numpy as np

import jsdectrl as jc
from benchmarks.measure import check_agreement, show, timed
from benchmarks.workloads import sparse_network

USERS, DAYS, PATHS = 30_000, 30.0, 256
IMMIGRANTS, DECAY, NOISE, GAIN, RHO = 0.005, 0.1, 0.2, 0.1, 10.0


def rare_posts() -> None:
    """30,000 users of degree 10 who post 0.01 times a day, for 30 days under `u = 0.1 (1 − x)`."""
    influence, excitation = sparse_network(USERS, 10, 2.5, 1), sparse_network(USERS, 10, 0.5, 2)
    base = np.random.default_rng(0).uniform(-1, 1, USERS)
    model = jc.Opinion(jc.Hawkes(IMMIGRANTS, excitation), base, influence, DECAY, NOISE)
    problem, key = jc.Problem(model, jc.Track(1.0, RHO), base, DAYS), jax.random.key(0)

    def costs(method: str) -> jax.Array:
        return jc.simulate(problem, _policy, key=key, paths=PATHS, method=method).cost

    ours, grid = timed(partial(costs, "events")), timed(partial(costs, "grid"), 2)
    show('method="events"', ours)
    columns = [(m.indptr, m.indices, m.data) for m in (influence.tocsc(), excitation.tocsc())]
    by_hand = timed(partial(numba_events, *columns, base), 2)
    for name, theirs in ('method="grid"', grid), ("numba by hand, by events", by_hand):
        check_agreement(ours.result, theirs.result, 0.002)
        show(name, theirs, f"ours is {theirs.warm / ours.warm:.2f} × as fast")


def _policy(t: jax.Array, x: jax.Array) -> jax.Array:
    return GAIN * (1 - x)


def numba_events(influence: tuple, excitation: tuple, base: np.ndarray) -> np.ndarray:
    """The same method, for one gain and one decay that all users share, with one thread a core."""
    threads, rate, weight = os.cpu_count() or 1, DECAY + GAIN, 1 + RHO * GAIN**2
    rest = (DECAY * base + GAIN) / rate
    slope, curvature = _to_go(DAYS)
    area = weight * DAYS / (2 * rate) + (1 - curvature) / (2 * rate)
    quiet = (rest - 1) * ((rest - 1) * (weight * DAYS + 1) / 2 + (base - rest) * slope)
    quiet = np.sum(quiet + ((base - rest) ** 2 * curvature + NOISE**2 * area) / 2)

    def share(seed: int) -> list[float]:
        rng = np.random.default_rng(seed)
        paths = range(seed, PATHS, threads)
        return [_one_path(rng, influence, excitation, rest, base - rest) for _ in paths]

    with ThreadPoolExecutor(threads) as pool:
        return quiet + np.concatenate(list(pool.map(share, range(threads))))


@numba.njit(nogil=True, fastmath=True)
def _to_go(left: float) -> tuple[float, float]:
    """The cost to go's slope for a lasting error of 1, and its curvature."""
    rate, weight = DECAY + GAIN, 1 + RHO * GAIN**2
    kept = math.exp(-rate * left)
    return weight * (1 - kept) / rate + kept, weight * (1 - kept**2) / (2 * rate) + kept**2


@numba.njit(nogil=True, fastmath=True)
def _posts(rng: np.random.Generator, excitation: tuple) -> tuple[np.ndarray, np.ndarray]:
    starts, children, weights = excitation
    count, done = rng.poisson(IMMIGRANTS * USERS * DAYS), 0
    times, authors = np.empty(10 * count), np.empty(10 * count, np.int32)
    times[:count], authors[:count] = rng.random(count) * DAYS, rng.integers(0, USERS, count)
    while done < count:
        gap = rng.standard_exponential()
        for edge in range(starts[authors[done]], starts[authors[done] + 1]):
            gap -= weights[edge]
            while gap < 0:
                gap += rng.standard_exponential()
                times[count], authors[count] = (
                    times[done] + rng.standard_exponential(),
                    children[edge],
                )
                count += times[count] < DAYS
        done += 1
    order = np.argsort(times[:count])
    return times[order], authors[order]


@numba.njit(nogil=True, fastmath=True)
def _one_path(
    rng: np.random.Generator,
    influence: tuple,
    excitation: tuple,
    rest: np.ndarray,
    start: np.ndarray,
) -> float:
    starts, followers, weights = influence
    rate, away, clocks, cost = DECAY + GAIN, start.copy(), np.zeros(USERS), 0.0

    def advance(user: int, t: float) -> float:
        kept = math.exp(-rate * (t - clocks[user]))
        spread = NOISE * math.sqrt((1 - kept * kept) / (2 * rate))
        away[user], clocks[user] = kept * away[user] + spread * rng.standard_normal(), t
        return away[user]

    times, authors = _posts(rng, excitation)
    for post in range(len(times)):
        t, author = times[post], authors[post]
        shown, (slope, curvature) = rest[author] + advance(author, t), _to_go(DAYS - t)
        for edge in range(starts[author], starts[author + 1]):
            user, jump = followers[edge], weights[edge] * shown
            cost += jump * ((rest[user] - 1) * slope + curvature * (advance(user, t) + jump / 2))
            away[user] += jump
    return cost
