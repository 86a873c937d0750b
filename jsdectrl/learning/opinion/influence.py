"""The influence A: the regressors on which it is fitted, and whether a fitted one is stable."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, eigs

from jsdectrl.learning.history import History, PerUser, latest_source_posts
from jsdectrl.model.hawkes.kernel import fade
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.numerics.chains import Series, recur
from jsdectrl.numerics.radius import spectral_radius

_ENTRIES_AT_ONCE = 2**21
_MOST_DENSE_USERS = 200


class Regressors:
    """What each user has received along each edge between one of its posts and the next.

    There is an entry only where the source posted in between, so an edge has no more entries than
    the quieter of its two users has posts.

    Attributes:
        edges: The network's edges that have an entry, one for each column of the matrix.
        rows: Each entry's receiving post. The entries are in order of column, then time.
        starts: Where each column's entries start.
    """

    def __init__(self, receivers: History, sources: History, network: sp.csr_array) -> None:
        into, source = network.tocoo().coords
        sizes = np.minimum(receivers.counts[into], sources.counts[source])
        edges = np.flatnonzero(sizes)
        self._followed = np.isin(sources.users, source[edges], kind="table")
        sources, parts = sources.only(self._followed), []
        cuts = np.flatnonzero(np.diff(np.cumsum(sizes[edges]) // _ENTRIES_AT_ONCE)) + 1
        for part in np.split(edges, cuts):
            edge, *posts = latest_source_posts(receivers, sources, into[part], source[part])
            parts.append([np.bincount(edge, minlength=len(part)), *np.int32(posts)])  # pyright: ignore
        counts, self.rows, self._causes = (np.concatenate(p) for p in zip(*parts, strict=True))
        self.edges = edges[counts > 0]
        self.starts = np.append(0, np.cumsum(counts[counts > 0]))
        self._lags = receivers.times[self.rows] - sources.times[self._causes]
        self._since = np.diff(sources.times[self._causes], prepend=0.0)
        self._since[self.starts[:-1]] = np.inf
        self._gaps, self._shape = sources.gaps, (len(receivers.times), len(self.edges))

    def matrix(self, decay: float, sent: Series) -> sp.csc_array:
        """`Σ sent exp(−decay × age)` over the source's posts since the receiver's last one.

        It has a row for each receiving post. A post at the same instant counts toward the next.
        """
        sums = recur(np.exp(-decay * self._gaps), sent[self._followed])[self._causes]
        sums[1:] -= sums[:-1] * np.exp(-decay * self._since[1:])
        sums *= fade(decay, self._lags)
        return sp.csc_array((sums, self.rows, self.starts.astype(np.int32)), shape=self._shape)


def loop_gain(influence: sp.csr_array, decay: float, activity: Hawkes, duration: float) -> float:
    """A number in proportion to A that reaches 1 where the opinions' mean or variance diverges.

    The mean obeys `m' = (A diag(λ) − ω₂) m + ω₂ b`. Below 1, the result may be only an upper bound.
    """
    rates = sp.diags_array(_mean_intensity(activity, duration) / decay)
    pull = sp.csr_array(influence @ rates)
    growth = spectral_radius(abs(pull), 0.01)
    if growth >= 1:
        growth = _rightmost_eigenvalue(pull, growth)
    return max(growth, spectral_radius(sp.csr_array(influence.power(2) @ rates) / 2, 0.01) ** 0.5)


def _mean_intensity(activity: Hawkes, duration: float) -> PerUser:
    """Each user's mean intensity over a window of this length, nearly."""
    base = activity.base_rate.between(np.array([0, duration]))[0] / duration
    rates = base = np.broadcast_to(base, activity.users)
    scales = activity.kernel.to_numpy().scales
    for _ in range(100):
        rates, earlier = base + sum(s @ rates / (s.decay + 1 / duration) for s in scales), rates
        if np.allclose(rates, earlier, rtol=1e-4, atol=0):
            break
    return rates


def _rightmost_eigenvalue(matrix: sp.csr_array, bound: float) -> float:
    users = len(matrix.indptr) - 1
    if users <= _MOST_DENSE_USERS:
        return float(np.linalg.eigvals(matrix.toarray()).real.max())
    try:
        values = eigs(matrix, 3, which="LR", v0=np.ones(users), maxiter=50, tol=1e-3)[0]  # pyright: ignore
    except ArpackError:
        return bound
    return float(np.real(values).max())
