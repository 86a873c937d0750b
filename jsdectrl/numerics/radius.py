"""The spectral radius of a sparse matrix with no negative entry."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


def spectral_radius(matrix: sp.csr_array, tolerance: float = 1e-6) -> float:
    """An upper bound on the radius, within `tolerance` of it unless the iteration is very slow.

    Power iteration runs in every strongly connected component at once. In each, the smallest and
    the largest ratio `(Mv)_i / v_i` enclose its radius (Collatz and Wielandt).
    """
    entries = sp.coo_array(matrix, dtype=np.float64, copy=True)
    entries.eliminate_zeros()
    count, labels = connected_components(entries, connection="strong")
    entries.data[labels[entries.row] != labels[entries.col]] = 0
    cycles = entries.tocsr()
    order = np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], np.arange(count))
    vector, upper = np.ones(len(labels)), 0.0
    for _ in range(2000):
        image = cycles @ vector
        ratios = (image / vector)[order]
        lower, upper = np.minimum.reduceat(ratios, starts).max(), ratios.max()
        if upper - lower <= tolerance * upper:
            break
        # Keeping a part of the old vector stops a periodic component from oscillating.
        vector = image + 0.1 * (lower + image.sum() / vector.sum()) * vector
        vector = np.maximum(vector / np.maximum.reduceat(vector[order], starts)[labels], 1e-250)
    return float(upper)


def rough_radius(matrix: sp.csr_array) -> float:
    """The growth of the entries' sum after a few products: a cheap estimate, and no bound."""
    vector = np.ones(matrix.shape[0])  # pyright: ignore[reportOptionalSubscript]
    growth = []
    for _ in range(4):
        image = matrix @ vector
        if not image.any():
            break
        growth.append(image.sum() / vector.sum())
        vector = image / image.max()
    return float(max(growth, default=0.0))
