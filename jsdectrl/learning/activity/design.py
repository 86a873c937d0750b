"""The design matrix of a Hawkes process: at a fixed decay, its intensity is linear in the rest.

An edge needs an entry only where a post of its receiver directly follows one of its source. A
recurrence carries it to the receiver's later posts (Ozaki, 1979). An edge thus costs as much as the
quieter of its two users, so that hubs cost little.

The parameters are the receivers' base rates, then each edge's offspring `B[i, j] / ω₁`.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from jsdectrl.learning.history import (
    History,
    Indices,
    PerEvent,
    PerUser,
    latest_source_posts,
    ranges,
)
from jsdectrl.model.hawkes.kernel import fade, fade_integral
from jsdectrl.numerics.chains import Recurrence, recur

Parameters = Float[np.ndarray, " receivers+edges"]
PerEdge = Float[np.ndarray, " edges"]

_SAMPLE_WORK, _MOST_WORK, _SAMPLE_USERS = 3e6, 16e6, 200


@dataclass(frozen=True)
class Design:
    """`λ = base[owners] + carry(jumps @ offspring)` at each event.

    Attributes:
        compensators: The intensity's integral over the window is `compensators @ parameters`.
    """

    owners: Indices
    jumps: sp.csc_array | np.ndarray
    carry: Recurrence | None
    compensators: Parameters

    @property
    def receivers(self) -> int:
        return len(self.compensators) - self.jumps.shape[1]

    def excitation(self, offspring: PerEdge) -> PerEvent:
        """The intensity above the base rate, at each event."""
        jumps = self.jumps @ offspring
        return jumps if self.carry is None else self.carry(jumps)

    def rates(self, parameters: Parameters) -> PerEvent:
        """The author's intensity at each event."""
        return parameters[self.owners] + self.excitation(parameters[self.receivers :])

    def transposed(self, weights: PerEvent) -> Parameters:
        """The gradient of `weights @ rates`."""
        carried = weights if self.carry is None else self.carry(weights, transposed=True)
        by_receiver = np.bincount(self.owners, weights, self.receivers)
        return np.concatenate([by_receiver, self.jumps.T @ carried])

    def log_likelihood(self, parameters: Parameters) -> float:
        return float(np.log(self.rates(parameters)).sum() - self.compensators @ parameters)

    def pooled(self, shapes: Float[np.ndarray, "pools edges"]) -> "Design":
        """The model whose offspring are a weighted sum of a few fixed shapes."""
        columns = np.array([self.excitation(shape) for shape in shapes]).T
        of_users, of_edges = np.split(self.compensators, [self.receivers])
        return Design(self.owners, columns, None, np.r_[of_users, shapes @ of_edges])


class KernelSums:
    """Sums of the kernel over each user's posts. The blocks of receivers share the last ones."""

    def __init__(self, history: History) -> None:
        self.history, self.length = history, history.horizon - history.start
        self._last: tuple[float, PerEvent, PerUser] | None = None

    def at(self, decay: float) -> tuple[PerEvent, PerUser]:
        """`Σ exp(−decay × age)` over the author's posts just after each post, and for each user the
        sum over its posts of the share of the kernel that lies inside the window."""
        if self._last is None or self._last[0] != decay:
            history = self.history
            traces = recur(fade(decay, history.gaps), np.ones(len(history.times)))
            inside = decay * fade_integral(decay, history.horizon - history.times)
            self._last = decay, traces, history.total(inside)
        return self._last[1:]


class EdgePairs:
    """For some receivers' edges, each post that directly follows one of the edge's source.

    Attributes:
        events: The receivers' events, as places in the history.
        owners: For each of them its receiver, as a place in `receivers`.
        rows: For each edge its receiver, as a place in `receivers`.
        own: Which edges lead from a user to itself.
    """

    def __init__(self, sums: KernelSums, edges: sp.csr_array, receivers: Indices) -> None:
        self.sums, self.receivers, history = sums, receivers, sums.history
        degrees, counts = np.diff(edges.indptr)[receivers], history.counts[receivers]
        self.edges = ranges(edges.indptr[receivers], degrees)
        self.sources = edges.indices[self.edges]
        self.rows = np.repeat(np.arange(len(receivers)), degrees)
        self.own = receivers[self.rows] == self.sources
        self.events = ranges(history.starts[receivers], counts)
        self.owners = np.repeat(np.arange(len(receivers)), counts)
        self.gaps = history.gaps[self.events]

        into = receivers[self.rows]
        edge, effect, self._causes = latest_source_posts(history, history, into, self.sources)
        shift = np.cumsum(counts) - counts - history.starts[receivers]
        places = effect + shift[self.rows][edge]
        ends = np.r_[0, np.cumsum(np.bincount(edge, minlength=len(self.edges)))]
        self._pattern = places.astype(np.int32), ends.astype(np.int32)
        times = history.times[effect]
        self._lags = times - history.times[self._causes]
        self._steps = np.where(edge[1:] == edge[:-1], np.diff(times), np.inf)

    def at(self, decay: float, power: int = 1) -> Design:
        """The design at this decay, with its entries raised to a power."""
        traces, inside = self.sums.at(decay)
        entries = fade(power * decay, self._lags)
        entries *= ((decay * traces) ** power)[self._causes]
        # A jump is only what the recurrence does not bring from the edge's last pair.
        brought = fade(power * decay, self._steps)
        brought *= entries[:-1]
        entries[1:] -= brought
        compensators = np.r_[np.full(len(self.receivers), self.sums.length), inside[self.sources]]
        carry = Recurrence(np.where(np.isinf(self.gaps), 0, fade(power * decay, self.gaps)))
        return Design(self.owners, self._matrix(entries), carry, compensators)

    def source_counts(self) -> sp.csc_array:
        """For each event and edge, the number of the source's posts since the receiver's last."""
        history = self.sums.history
        posts = self._causes - history.starts[history.users[self._causes]] + 1.0
        posts[1:] -= posts[:-1] * np.isfinite(self._steps)
        return self._matrix(posts)

    def _matrix(self, values: np.ndarray) -> sp.csc_array:
        return sp.csc_array((values, *self._pattern), shape=(len(self.events), len(self.edges)))


def receiver_blocks(history: History, edges: sp.csr_array) -> list[Indices]:
    """Split the users into blocks of bounded work, each a fair sample that ignores their names."""
    counts, users = history.counts, history.population
    entries = edges.tocoo()
    work = np.minimum(counts[entries.row], counts[entries.col]).sum()
    work += 5 * (edges.nnz + counts.sum())
    wanted = min(np.ceil(work / _SAMPLE_WORK), users // _SAMPLE_USERS)
    blocks = int(np.clip(max(np.ceil(work / _MOST_WORK), wanted), 1, users))
    source_posts = np.bincount(entries.row, counts[entries.col], users)
    order = np.lexsort((source_posts, history.total(history.times - history.start), counts))
    return [order[block::blocks] for block in range(blocks)]
