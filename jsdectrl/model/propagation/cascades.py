"""Observed cascades, and the sufficient statistics of a propagation model's likelihood."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jsdectrl.errors import InputError
from jsdectrl.model.checks import Numbers, as_scalar
from jsdectrl.model.log import Log
from jsdectrl.numerics.sparse import ranges

_LOOKUPS_AT_ONCE = 2**21


class Cascades(NamedTuple):
    """Each user's first infection in each cascade, by cascade and then by age.

    The cascades are numbered in the order in which they began. Those infected at age 0 are sources.
    """

    numbers: Int[np.ndarray, " infections"]
    users: Int[np.ndarray, " infections"]
    ages: Float[np.ndarray, " infections"]
    windows: Float[np.ndarray, " cascades"]
    """For how long each cascade was watched."""
    population: int

    def split(self, first: int) -> tuple["Cascades", "Cascades"]:
        """The first so many cascades, and the others."""

        def part(
            kept: Bool[np.ndarray, " infections"], shift: int, windows: np.ndarray
        ) -> Cascades:
            numbers = self.numbers[kept] - shift
            return Cascades(numbers, self.users[kept], self.ages[kept], windows, self.population)

        early = self.numbers < first
        return part(early, 0, self.windows[:first]), part(~early, first, self.windows[first:])


class CascadeStatistics(NamedTuple):
    """`log L = Σ log(base[caught] + causes @ rates) − exposure · rates − waiting · base`."""

    caught: Int[np.ndarray, " caught"]
    """The user of each infection that is not a source."""
    causes: sp.csr_array
    """For each of those, 1 at every edge from a user who was infected earlier."""
    exposure: Float[np.ndarray, " edges"]
    """For how long each edge led from an infected user to one who was not."""
    waiting: Float[np.ndarray, " users"]
    """For how long each user was not infected."""


def as_cascades(data: Log | Numbers, window: float | None) -> Cascades:
    """From a log with a cascade column, or from infection times as `Propagation.sample` gives."""
    if window is not None:
        as_scalar("window", window, "positive")
    found = _cascades_of_log(data) if isinstance(data, Log) else _cascades_of_times(data, window)
    numbers, users, ages, windows, population = found
    windows = np.minimum(windows, np.inf if window is None else float(window))
    by_age = np.lexsort((users, ages, numbers))
    first = np.sort(np.unique((numbers * population + users)[by_age], return_index=True)[1])
    kept = by_age[first][(ages <= windows[numbers])[by_age[first]]]
    return Cascades(numbers[kept], users[kept], ages[kept], windows, population)


def sufficient_statistics(cascades: Cascades, edges: sp.csr_array) -> CascadeStatistics:
    """Look up, for each infection, the senders of its user's edges: O(infections × degree)."""
    numbers, users, ages, windows, population = cascades
    left = windows[numbers] - ages
    infected_for = np.bincount(users, left, population)
    exposure = infected_for[edges.indices].astype(np.float64)
    codes = numbers * population + users
    order = np.argsort(codes)
    degrees, pairs = np.diff(edges.indptr)[users[order]], [np.zeros((2, 0), int)]
    codes, chunk = codes[order], np.cumsum(degrees) // _LOOKUPS_AT_ONCE
    for places in np.split(np.arange(len(order)), np.flatnonzero(np.diff(chunk)) + 1):
        receiver = np.repeat(order[places], degrees[places])
        edge = ranges(edges.indptr[users[order[places]]], degrees[places])
        wanted = numbers[receiver] * population + edges.indices[edge]
        place = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
        both = codes[place] == wanted
        receiver, sender, edge = receiver[both], order[place[both]], edge[both]
        exposure -= np.bincount(edge, np.minimum(left[receiver], left[sender]), len(exposure))
        pairs.append(np.stack([receiver, edge])[:, ages[sender] < ages[receiver]])
    receiver, edge = np.concatenate(pairs, axis=1)
    causes = sp.csr_array((np.ones(len(edge)), (receiver, edge)), (len(users), len(exposure)))
    waiting = np.maximum(windows.sum() - infected_for, 0)
    return CascadeStatistics(users[ages > 0], causes[ages > 0], np.maximum(exposure, 0), waiting)


def _cascades_of_log(log: Log) -> Cascades:
    if log.cascades is None or not (known := log.cascades >= 0).any():
        raise InputError(
            "The log has no cascades. Name the column that says which cascade an event belongs to "
            "when reading it."
        )
    times, users = log.events.times[known], log.events.users[known].astype(np.int64)
    _, first, numbers = np.unique(log.cascades[known], return_index=True, return_inverse=True)
    numbers, starts = np.argsort(np.argsort(first))[numbers], times[np.sort(first)]
    windows = log.events.horizon - starts
    return Cascades(numbers, users, times - starts[numbers], windows, log.events.population)


def _cascades_of_times(data: Numbers, window: float | None) -> Cascades:
    try:
        times = np.asarray(data, np.float64)
    except (TypeError, ValueError):
        times = np.zeros(0)
    if times.ndim != 2 or not times.size or not np.all(times >= 0):
        raise InputError(
            "cascades must be a log, or an array with one row a cascade and one column a user: "
            "the time of infection, from 0 on, and infinity for never."
        )
    if window is None:
        raise InputError("With an array of times, give window: for how long they were watched.")
    numbers, users = np.nonzero(np.isfinite(times))
    windows = np.full(len(times), np.inf)
    return Cascades(numbers, users, times[numbers, users], windows, len(times.T))
