"""The intensity at each event as a linear map of the parameters, for a fixed decay.

An edge needs an entry only where an event of its receiver directly follows one of its source; a
recurrence carries it to the receiver's later events. An edge thus costs as much as the quieter of
its two users, so that hubs cost little.

The parameters are the receivers' base rates, then each edge's offspring `B[i, j] / ω₁`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from jsdectrl.learning.history import History, Indices, PerEvent, Recurrence, fade, ranges

Parameters = Float[np.ndarray, " receivers+edges"]
PerEdge = Float[np.ndarray, " edges"]

_SAMPLE_WORK, _MOST_WORK, _SAMPLE_USERS = 3e6, 16e6, 200


@dataclass(frozen=True)
class Exposure:
    """`λ = base[owners] + carry(deposits @ offspring)`, whose integral is `costs @ parameters`."""

    owners: Indices
    deposits: Any
    carry: Recurrence | None
    costs: Parameters

    @property
    def receivers(self) -> int:
        return len(self.costs) - self.deposits.shape[1]

    def excitation(self, offspring: PerEdge) -> PerEvent:
        deposited = self.deposits @ offspring
        return deposited if self.carry is None else self.carry(deposited)

    def rates(self, parameters: Parameters) -> PerEvent:
        return parameters[self.owners] + self.excitation(parameters[self.receivers :])

    def transposed(self, weights: PerEvent) -> Parameters:
        """The gradient of `weights @ rates`."""
        carried = weights if self.carry is None else self.carry(weights, transposed=True)
        by_receiver = np.bincount(self.owners, weights, self.receivers)
        return np.concatenate([by_receiver, self.deposits.T @ carried])

    def log_likelihood(self, parameters: Parameters) -> float:
        return float(np.log(self.rates(parameters)).sum() - self.costs @ parameters)

    def pooled(self, shapes: Float[np.ndarray, "pools edges"]) -> "Exposure":
        """The model whose offspring are a weighted sum of a few fixed shapes."""
        deposits = np.array([self.excitation(shape) for shape in shapes]).T
        base_costs, edge_costs = np.split(self.costs, [self.receivers])
        return Exposure(self.owners, deposits, None, np.r_[base_costs, shapes @ edge_costs])


class Encounters:
    """Where the events of some receivers directly follow those of their sources.

    Attributes:
        events: The receivers' events, as places in the history.
        owners: For each of them its receiver, as a place in `receivers`.
        rows: For each edge its receiver, as a place in `receivers`.
        own: Which edges lead from a user to itself.
    """

    def __init__(self, history: History, edges: sp.csr_array, receivers: Indices) -> None:
        self.history, self.receivers = history, receivers
        degrees, counts = np.diff(edges.indptr)[receivers], history.counts[receivers]
        self.edges = ranges(edges.indptr[receivers], degrees)
        self.sources = edges.indices[self.edges]
        self.rows = np.repeat(np.arange(len(receivers)), degrees)
        self.own = receivers[self.rows] == self.sources
        self.events = ranges(history.starts[receivers], counts)
        self.owners = np.repeat(np.arange(len(receivers)), counts)
        self.gaps = history.gaps[self.events]

        edge, effect, self._causes = _encounters(history, receivers[self.rows], self.sources)
        shift = np.cumsum(counts) - counts - history.starts[receivers]
        places = effect + shift[self.rows][edge]
        ends = np.r_[0, np.cumsum(np.bincount(edge, minlength=len(self.edges)))]
        self._pattern = places.astype(np.int32), ends.astype(np.int32)
        times = history.times[effect]
        self._lags = times - history.times[self._causes]
        self._steps = np.where(edge[1:] == edge[:-1], np.diff(times), np.inf)

    def at(self, decay: float, power: int = 1) -> Exposure:
        """The linear map at this decay, with its coefficients raised to a power."""
        traces, inside = self.history.faded(decay)
        heard = fade(self._lags, power * decay)
        heard *= ((decay * traces) ** power)[self._causes]
        # Deposit only what the recurrence does not bring from the edge's last encounter.
        brought = fade(self._steps, power * decay)
        brought *= heard[:-1]
        heard[1:] -= brought
        costs = np.r_[np.full(len(self.receivers), self.history.length), inside[self.sources]]
        return Exposure(
            self.owners, self._matrix(heard), Recurrence(self.gaps, power * decay), costs
        )

    def arrivals(self) -> sp.csc_array:
        """For each event and edge, the source's posts since the receiver's last event."""
        history = self.history
        posts = self._causes - history.starts[history.users[self._causes]] + 1.0
        posts[1:] -= posts[:-1] * np.isfinite(self._steps)
        return self._matrix(posts)

    def _matrix(self, values: np.ndarray) -> sp.csc_array:
        return sp.csc_array((values, *self._pattern), shape=(len(self.events), len(self.edges)))


def _encounters(
    history: History, receivers: Indices, sources: Indices
) -> tuple[Indices, Indices, Indices]:
    """The edge, the receiver's event and the source's event of each encounter, in order."""
    starts, counts = history.starts, history.counts
    looks_back = counts[receivers] <= counts[sources]
    quiet, busy = np.where(looks_back, [receivers, sources], [sources, receivers])
    edge = np.repeat(np.arange(len(sources), dtype=np.int32), counts[quiet])
    asking, back, other = ranges(starts[quiet], counts[quiet]), looks_back[edge], busy[edge]
    found = history.first_from(other, asking, later=~back) - back
    kept = (found >= starts[other]) & (found < (starts + counts)[other])
    # Of those that find the same event, a receiver's first counts, and a source's last.
    same = (found[1:] == found[:-1]) & (edge[1:] == edge[:-1])
    kept[1:] &= ~(same & back[1:])
    kept[:-1] &= ~(same & ~back[1:])
    edge, asking, found, back = edge[kept], asking[kept], found[kept], back[kept]
    return edge, np.where(back, asking, found), np.where(back, found, asking)


def deal_receivers(history: History, edges: sp.csr_array) -> list[Indices]:
    """Split the users into blocks of bounded work, each a fair sample that ignores their names."""
    counts, users = history.counts, len(history.counts)
    entries = edges.tocoo()
    work = np.minimum(counts[entries.row], counts[entries.col]).sum()
    work += 5 * (edges.nnz + counts.sum())
    wanted = min(np.ceil(work / _SAMPLE_WORK), users // _SAMPLE_USERS)
    blocks = int(np.clip(max(np.ceil(work / _MOST_WORK), wanted), 1, users))
    heard = np.bincount(entries.row, counts[entries.col], users)
    order = np.lexsort((heard, np.bincount(history.users, history.times, users), counts))
    return [order[block::blocks] for block in range(blocks)]
