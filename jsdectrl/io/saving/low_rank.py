"""A dense policy's matrices as a few fixed ones with weights that change with time.

Each matrix's diagonal is stored apart, and is set so that every row keeps its sum. So the error in
a control depends on how far the users lie from one another, and not on how far they lie from 0.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Matrices = Float[np.ndarray, "nodes users users"]

_FEWEST_ENTRIES, _COLUMNS_AT_ONCE = 2**14, 2**13


class LowRank(NamedTuple):
    """`Σ_r weights[:, r] basis[r]`, with this diagonal."""

    weights: Float[np.ndarray, "nodes rank"]
    basis: Float[np.ndarray, "rank users users"]
    diagonal: Float[np.ndarray, "nodes users"]


def expanded(weights: np.ndarray, basis: np.ndarray, diagonal: np.ndarray) -> Matrices:
    """The matrices of a `LowRank`."""
    matrices, own = np.tensordot(weights, basis, 1), np.arange(basis.shape[1])
    matrices[:, own, own] = diagonal
    return matrices


def compressed(array: np.ndarray, tolerance: float) -> LowRank | None:
    """The least rank at which each matrix is within the tolerance, as a share of its ∞-norm.

    It is None for an array that is no stack of matrices, or that would not become smaller.
    """
    square = array.ndim == 3 and array.shape[1] == array.shape[2] and array.dtype.kind == "f"
    if not square or array.size < _FEWEST_ENTRIES or not np.isfinite(array).all():
        return None
    own, rest = np.arange(array.shape[1]), array.copy()
    rest[:, own, own] = 0
    norms = np.array([np.abs(matrix).sum(axis=1).max() for matrix in array], np.float64)
    # Eckart and Young's best basis, from the Gram matrix of the times, each at a norm of 1.
    flat, units = rest.reshape(len(rest), -1), np.where(norms > 0, norms, 1)[:, None]
    starts = range(0, flat.shape[1], _COLUMNS_AT_ONCE)
    blocks = (flat[:, start : start + _COLUMNS_AT_ONCE] / units for start in starts)
    directions = np.linalg.eigh(sum(block @ block.T for block in blocks))[1][:, ::-1]
    for rank in np.unique(np.r_[0, np.ceil(1.3 ** np.arange(30))]).astype(int):
        if 2 * rank > len(array):
            break
        weights = (units * directions[:, :rank]).astype(array.dtype)
        basis = np.tensordot((directions[:, :rank] / units).T.astype(array.dtype), rest, 1)
        missed = np.tensordot(weights, basis, 1)
        np.subtract(rest, missed, out=missed)
        moved = missed.sum(axis=2)
        errors = np.abs(missed, out=missed).sum(axis=2) + np.abs(moved)
        if (errors.max(axis=1) <= tolerance * norms).all():
            return LowRank(weights, basis, array[:, own, own] + moved)
    return None
