"""The design matrix of a Hawkes process: at a fixed decay, its intensity is linear in the rest.

An edge needs an entry only where a post of its receiver directly follows one of its source. A
recurrence carries it to the receiver's later posts (Ozaki, 1979). An edge thus costs as much as the
quieter of its two users, so that hubs cost little.

The parameters are the receivers' base rates, then each edge's offspring `B[i, j] / ω₁`.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from jsdectrl.learning.history import (
    History,
    Indices,
    PerEvent,
    PerUser,
    Windows,
    latest_source_posts,
    ranges,
)
from jsdectrl.model.hawkes.kernel import fade, fade_integral
from jsdectrl.numerics.chains import Recurrence, recur

Parameters = Float[np.ndarray, " receivers+edges"]
PerEdge = Float[np.ndarray, " edges"]

_SAMPLE_WORK, _MOST_WORK, _SAMPLE_USERS = 3e6, 16e6, 200


class LinearIntensity(Protocol):
    """An intensity that is affine in its parameters, the first of which are base rates."""

    @property
    def owners(self) -> Indices: ...

    @property
    def compensators(self) -> Parameters: ...

    @property
    def receivers(self) -> int: ...

    def rates(self, parameters: Parameters) -> PerEvent: ...

    def transposed(self, weights: PerEvent) -> Parameters: ...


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
        return len(self.compensators) - self.jumps.shape[1]  # pyright: ignore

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
    """Sums of the kernel over each user's posts, which the blocks of receivers share.

    Args:
        history: The posts that excite.
        windows: The stretches of time that were observed, if not the history's one.
        decays: For how many decays the sums are remembered.
    """

    def __init__(self, history: History, windows: Windows | None = None, decays: int = 1) -> None:
        self.history = self.scored = history
        self.windows, self.longest = windows, history.horizon - history.start
        self.length, self._ends = history.horizon - history.start, history.horizon
        if windows is not None:
            self.scored = history.inside(windows)
            self.length, self.longest = float(np.diff(windows).sum()), float(np.diff(windows).max())
            self._ends = windows[np.searchsorted(windows[:, 1], history.times), 1]
        self._traces: dict[float, PerEvent] = {}
        self._inside: dict[float, PerUser] = {}
        self._decays = decays

    def traces(self, decay: float) -> PerEvent:
        """`Σ exp(−decay × age)` over the author's posts, just after each post."""
        if decay not in self._traces:
            if len(self._traces) >= self._decays:
                del self._traces[next(iter(self._traces))]
            gaps = self.history.gaps
            self._traces[decay] = recur(fade(decay, gaps), np.ones(len(gaps)))
        return self._traces[decay]

    def inside(self, decay: float) -> PerUser:
        """The sum over each user's posts of the share of the kernel that lies in their window."""
        if decay not in self._inside:
            shares = decay * fade_integral(decay, self._ends - self.history.times)
            self._inside[decay] = self.history.total(shares)
        return self._inside[decay]


class EdgePairs:
    """For some receivers' edges, each post that directly follows one of the edge's source.

    Args:
        sums: Of the sources' posts.
        edges: `[i, j]` lets j excite i.
        receivers: The rows of `edges` to take.
        targets: The receivers' posts, if they are not the scored ones of `sums`.

    Attributes:
        events: The receivers' events, as places in `targets`.
        owners: For each of them its receiver, as a place in `receivers`.
        rows: For each edge its receiver, as a place in `receivers`.
        own: Which edges lead from a user to itself.
    """

    def __init__(
        self,
        sums: KernelSums,
        edges: sp.csr_array,
        receivers: Indices,
        targets: History | None = None,
    ) -> None:
        self.sums, self.receivers, history = sums, receivers, sums.history
        self.targets = targets = targets or sums.scored
        degrees, counts = np.diff(edges.indptr)[receivers], targets.counts[receivers]
        self.edges = ranges(edges.indptr[receivers], degrees)
        self.sources = edges.indices[self.edges]
        self.rows = np.repeat(np.arange(len(receivers)), degrees)
        self.own = receivers[self.rows] == self.sources
        self.events = ranges(targets.starts[receivers], counts)
        self.owners = np.repeat(np.arange(len(receivers)), counts)
        self.gaps = targets.gaps[self.events]

        into = receivers[self.rows]
        edge, effect, self._causes = latest_source_posts(targets, history, into, self.sources)
        shift = np.cumsum(counts) - counts - targets.starts[receivers]
        places = effect + shift[self.rows][edge]
        ends = np.r_[0, np.cumsum(np.bincount(edge, minlength=len(self.edges)))]
        self._pattern = places.astype(np.int32), ends.astype(np.int32)
        times = targets.times[effect]
        self._lags = times - history.times[self._causes]
        self._steps = np.where(edge[1:] == edge[:-1], np.diff(times), np.inf)

    def at(self, decay: float, power: int = 1) -> Design:
        """The design at this decay, with its entries raised to a power."""
        lengths = np.full(len(self.receivers), self.sums.length)
        compensators = np.r_[lengths, self.sums.inside(decay)[self.sources]]
        return Design(self.owners, *self._jumps(decay, power), compensators)

    def excitation(self, decay: float, offspring: PerEdge) -> PerEvent:
        """What the edges add to the intensity at each event."""
        jumps, carry = self._jumps(decay, 1)
        return np.maximum(carry(jumps @ offspring), 0)

    def compensator_rises(self, decay: float, offspring: PerEdge) -> PerEvent:
        """The integral of `excitation` since the receiver's last event.

        It is the offspring of the sources' posts in that time, less the rise in those still due.
        """
        due = self.excitation(decay, offspring) / decay
        before = np.where(np.isinf(self.gaps), 0, np.roll(due, 1))
        return self._source_counts() @ offspring - due + before

    def _jumps(self, decay: float, power: int) -> tuple[sp.csc_array, Recurrence]:
        entries = fade(power * decay, self._lags)
        entries *= (decay * self.sums.traces(decay)[self._causes]) ** power
        # A jump is only what the recurrence does not bring from the edge's last pair.
        brought = fade(power * decay, self._steps)
        brought *= entries[:-1]
        entries[1:] -= brought
        kept = np.where(np.isinf(self.gaps), 0, fade(power * decay, self.gaps))
        return self._matrix(entries), Recurrence(kept)

    def _source_counts(self) -> sp.csc_array:
        """For each event and edge, the number of the source's posts since the receiver's last."""
        history = self.sums.history
        posts = self._causes - history.starts[history.users[self._causes]] + 1.0
        posts[1:] -= posts[:-1] * np.isfinite(self._steps)
        return self._matrix(posts)

    def _matrix(self, values: np.ndarray) -> sp.csc_array:
        return sp.csc_array((values, *self._pattern), shape=(len(self.events), len(self.edges)))


def edge_work(history: History, edges: sp.csr_array) -> int:
    """About how many numbers the design of one decay holds."""
    counts, entries = history.counts, edges.tocoo()
    pairs = np.minimum(counts[entries.row], counts[entries.col]).sum()
    return int(pairs + 5 * (edges.nnz + counts.sum()))


def receiver_blocks(history: History, edges: sp.csr_array, decays: int = 1) -> list[Indices]:
    """Split the users into blocks of bounded work, each a fair sample that ignores their names."""
    counts, users = history.counts, history.population
    entries, work = edges.tocoo(), decays * edge_work(history, edges)
    wanted = min(np.ceil(work / _SAMPLE_WORK), users // _SAMPLE_USERS)
    blocks = int(np.clip(max(np.ceil(work / _MOST_WORK), wanted), 1, users))
    source_posts = np.bincount(entries.row, counts[entries.col], users)
    order = np.lexsort((source_posts, history.total(history.times - history.start), counts))
    return [order[block::blocks] for block in range(blocks)]
