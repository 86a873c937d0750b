"""The posts of many paths at once, generation by generation (Hawkes and Oakes, 1974).

`sample_events` draws one long path under any base rate, and compiles for seconds. This is for many
short paths of many models, whose immigrants are given for each interval of time.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsdectrl.errors import SolveError
from jsdectrl.model.hawkes.branching import ByBin, Times
from jsdectrl.model.hawkes.kernel import Kernel

Numbers = Int[np.ndarray, " posts"]

MOST_POSTS = 2**26


class DrawnPosts(NamedTuple):
    """In no order."""

    paths: Numbers
    times: Float[np.ndarray, " posts"]
    authors: Numbers


class Branching:
    """Draws the cascades of one kernel, which is in NumPy."""

    def __init__(self, kernel: Kernel) -> None:
        scales: Any = kernel.scales
        # A route is one scale's network or community: each author's stretch of a running sum.
        self._routes = []
        for network, decay, community in scales:
            edges = network.tocsc()
            mass = np.cumsum(np.r_[0, edges.data / decay])
            ends = mass[edges.indptr]
            self._routes.append((decay, mass, edges.indices, ends[:-1], np.diff(ends), 1.0))
            if community is not None:
                mass, everyone = np.cumsum(np.r_[0, community.receive]), np.arange(len(ends) - 1)
                whole = np.full(len(everyone), mass[-1])
                self._routes.append(
                    (decay, mass, everyone, 0 * whole, whole, community.send / decay)
                )
        offspring = np.array([width * factor for *_, width, factor in self._routes])
        self._offspring = np.cumsum(offspring, axis=0).T.copy()

    def draw(
        self, immigrants: ByBin, times: Times, paths: int, rng: np.random.Generator
    ) -> DrawnPosts:
        """All posts up to the last time, given the mean immigrants between those times."""
        mass = np.cumsum(np.maximum(immigrants, 0))
        path = np.repeat(np.arange(paths), rng.poisson(mass[-1], paths))
        # Sorted, the search stays in the cache.
        cells = np.searchsorted(mass, np.sort(rng.random(len(path))) * mass[-1])
        interval, authors = np.divmod(cells, immigrants.shape[1])
        born = times[interval] + rng.random(len(path)) * np.diff(times)[interval]
        generations, total = [DrawnPosts(rng.permutation(path), born, authors)], 0
        while count := len(generations[-1].times):
            if (total := total + count) > MOST_POSTS:
                raise SolveError(
                    f"These paths hold over {MOST_POSTS:,} posts. Use fewer paths, a shorter "
                    "horizon or a higher price of control."
                )
            generations.append(self._children(generations[-1], times[-1], rng))
        return DrawnPosts(*map(np.concatenate, zip(*generations, strict=True)))

    def _children(self, parents: DrawnPosts, end: float, rng: np.random.Generator) -> DrawnPosts:
        counts = rng.poisson(self._offspring[parents.authors, -1])
        paths, times, authors = (np.repeat(part, counts) for part in parents)
        offspring, (choice, place) = self._offspring[authors], rng.random((2, len(times)))
        routes = np.sum(offspring[:, :-1] <= (choice * offspring[:, -1])[:, None], axis=1)
        for number, (decay, mass, children, starts, widths, _) in enumerate(self._routes):
            own = np.flatnonzero(routes == number)
            aim = starts[authors[own]] + place[own] * widths[authors[own]]
            authors[own] = children[np.searchsorted(mass[1:-1], aim, side="right")]
            times[own] += rng.exponential(1 / decay, len(own))
        inside = times < end
        return DrawnPosts(paths[inside], times[inside], authors[inside])
