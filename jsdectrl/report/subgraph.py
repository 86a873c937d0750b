"""Choose a part of a network that is small enough to draw, and lay it out."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from jsdectrl.model.process import Model

_LAYOUT_ROUNDS = 200


def tie_strengths(model: Model) -> sp.csr_array | None:
    """The strength of each tie between two users, either way, if the model has a network."""
    parts = model.describe()
    for network in filter(None, (parts.network, parts.activity and parts.activity.excitation)):
        strength = abs(network.to_scipy())
        if (ties := sp.csr_array(sp.triu(strength + strength.T, k=1))).count_nonzero():
            return sp.csr_array(ties + ties.T)
    return None


def close_group(ties: sp.csr_array, size: int) -> Int[np.ndarray, " group"]:
    """From the best-connected user on, add whoever has the strongest tie to the group."""
    group = [int(ties.sum(axis=1).argmax())]
    priority = np.zeros(ties.sum(axis=1).shape)
    while len(group) < size:
        # Ties to older members count less, or a hub's followers would fill the group.
        priority = np.maximum(0.9 * priority, ties[[group[-1]]].toarray()[0])
        priority[group] = 0
        if not priority.any():
            break
        group.append(int(priority.argmax()))
    return np.array(group)


def spring_layout(ties: sp.csr_array) -> Float[np.ndarray, "group 2"]:
    """The layout of Fruchterman and Reingold (1991): tied users attract, and all repel."""
    tied = ties.toarray() > 0
    positions = np.random.default_rng(0).normal(size=(len(tied), 2))
    for reach in np.geomspace(1.0, 0.01, _LAYOUT_ROUNDS):
        apart = positions[:, None] - positions
        distance = np.maximum(np.linalg.norm(apart, axis=-1), 0.01)
        force = np.einsum("ijk,ij->ik", apart, 1 / distance**2 - tied * distance) - positions
        positions += reach * force / np.maximum(np.linalg.norm(force, axis=1, keepdims=True), 1)
    return positions
