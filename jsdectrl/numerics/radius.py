"""The spectral radius of a sparse matrix with no negative entry."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


def spectral_radius(
    matrix: sp.csr_array,
    tolerance: float = 1e-6,
    rank_one: Sequence[tuple[np.ndarray, np.ndarray]] = (),
) -> float:
    """An upper bound on the radius, within `tolerance` of it unless the iteration is very slow.

    Power iteration runs in every strongly connected component at once. In each, the smallest and
    the largest ratio `(Mv)_i / v_i` enclose its radius (Collatz and Wielandt). M is
    the matrix plus `left rightᵀ` for each pair in `rank_one`.
    """
    entries = sp.coo_array(matrix, dtype=np.float64, copy=True)
    entries.eliminate_zeros()
    size = entries.shape[0]  # pyright: ignore[reportOptionalSubscript]
    lefts, rights = np.reshape(rank_one, (-1, 2, size)).swapaxes(0, 1)
    # A rank-one part joins users as one more node between them would.
    graph = sp.block_array([[entries, sp.coo_array(lefts.T)], [sp.coo_array(rights), None]])
    labels, hubs = np.split(connected_components(graph, connection="strong")[1], [size])
    lefts, rights = (part * (labels == hubs[:, None]) for part in (lefts, rights))
    components, labels = np.unique(labels, return_inverse=True)
    entries.data[labels[entries.row] != labels[entries.col]] = 0
    cycles = entries.tocsr()
    order = np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], np.arange(len(components)))
    vector, upper = np.ones(len(labels)), 0.0
    for _ in range(2000):
        image = cycles @ vector + (rights @ vector) @ lefts
        ratios = (image / vector)[order]
        lower, upper = np.minimum.reduceat(ratios, starts).max(), ratios.max()
        if upper - lower <= tolerance * upper:
            break
        # Keeping a part of the old vector stops a periodic component from oscillating.
        vector = image + 0.1 * (lower + image.sum() / vector.sum()) * vector
        vector = np.maximum(vector / np.maximum.reduceat(vector[order], starts)[labels], 1e-250)
    return float(upper)


def rough_radius(product: Callable[[np.ndarray], np.ndarray], size: int) -> float:
    """The growth of the entries' sum after a few products: a cheap estimate, and no bound."""
    vector = np.ones(size)
    growth = []
    for _ in range(4):
        image = product(vector)
        if not image.any():
            break
        growth.append(image.sum() / vector.sum())
        vector = image / image.max()
    return float(max(growth, default=0.0))
