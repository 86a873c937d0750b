"""Choose a part of a network that is small enough to draw, and lay it out."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from jsdectrl.model.network import Network
from jsdectrl.model.process import Model

_LAYOUT_ROUNDS = 200


def influence_of(model: Model) -> sp.csr_array | None:
    """The strength of each tie between two users, either way, if the model has a network."""
    fields = (
        getattr(model, name, None) for name in ("influence", "excitation", "activity", "model")
    )
    for field in fields:
        if isinstance(field, Model) and (ties := influence_of(field)) is not None:
            return ties
        if isinstance(field, Network):
            strength = abs(field.to_scipy())
            ties = sp.csr_array(sp.triu(strength + strength.T, k=1))
            if ties.count_nonzero():
                return sp.csr_array(ties + ties.T)
    return None


def close_group(ties: sp.csr_array, size: int) -> Int[np.ndarray, " group"]:
    """From the best-connected user on, add whoever has the strongest tie to the group."""
    group = [int(ties.sum(axis=1).argmax())]
    pull = np.zeros(ties.sum(axis=1).shape)
    while len(group) < size:
        # Older members pull less, or a hub's followers would fill the group.
        pull = np.maximum(0.9 * pull, ties[[group[-1]]].toarray()[0])
        pull[group] = 0
        if not pull.any():
            break
        group.append(int(pull.argmax()))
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
