"""Standard errors of a fitted Hawkes process, from the curvature of its penalised likelihood.

In the logarithms of the parameters, the curvature has one block for each receiver, bordered by what
all share: the three prior means and the decay. Eliminating the blocks inverts it exactly.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.linalg.lapack import dtbtrs  # pyright: ignore[reportAttributeAccessIssue]

from jsdectrl.learning.activity.diagnostics import Rates
from jsdectrl.learning.activity.posterior import Shrinkage
from jsdectrl.learning.history import History
from jsdectrl.model.events import Events

_MOST_SOURCES, _MOST_ENTRIES, _NUDGE = 2000, 3e7, 1e-5


class StandardErrors(NamedTuple):
    """Of η, of B and of ω₁. NaN for a user with too many sources, and None for a given decay."""

    base: Float[np.ndarray, " users"]
    excitation: sp.csr_array
    decay: float | None


def standard_errors(
    rates: Rates, events: Events, shrinkage: Shrinkage, decay_estimated: bool
) -> StandardErrors:
    """The posterior's standard deviations, in Laplace's approximation."""
    users, size = len(rates.base), len(rates.base) + rates.offspring.nnz
    variances, couplings = np.full(size, np.nan), np.zeros((size, 4))
    shared = 1e-9 * np.eye(4)
    for block, parameters in rates.blocks(History.of(events)):
        receivers, design = len(block.receivers), block.at(rates.decay)
        assert design.carry is not None
        intensity, jumps = design.rates(parameters), sp.csr_array(design.jumps)
        offspring = parameters[receivers:]
        faster = block.at(rates.decay * (1 + _NUDGE)).excitation(offspring / (1 + _NUDGE))
        by_decay = (faster - design.excitation(offspring)) / _NUDGE / intensity * decay_estimated
        strengths, kinds = shrinkage.strengths(block.own), np.where(block.own, 1, 2)
        event_ends = np.searchsorted(block.owners, np.arange(receivers + 1))
        edge_ends = np.searchsorted(block.rows, np.arange(receivers + 1))
        for place, user in enumerate(block.receivers):
            posts, edges = (
                slice(*event_ends[place : place + 2]),
                slice(*edge_ends[place : place + 2]),
            )
            count, degree = posts.stop - posts.start, edges.stop - edges.start
            if degree > _MOST_SOURCES or count * degree > _MOST_ENTRIES:
                continue
            excited = jumps[posts, edges].toarray() * offspring[edges]
            if count:
                excited, _ = dtbtrs(design.carry.band[:, posts], excited, uplo="L", diag="U")
            scores = np.c_[np.full(count, parameters[place]), excited] / intensity[posts, None]
            prior = np.r_[shrinkage.base, strengths[edges]]
            border = -prior[:, None] * np.eye(4)[np.r_[0, kinds[edges]]]
            corner = -border.sum(axis=0)
            border[:, 3], corner[3] = by_decay[posts] @ scores, by_decay[posts] @ by_decay[posts]
            inverse = np.linalg.inv(scores.T @ scores + np.diag(prior))
            own = np.r_[user, users + block.edges[edges]]
            variances[own], couplings[own] = inverse.diagonal(), inverse @ border
            shared += np.diag(corner) - border.T @ couplings[own]
    covariance = np.linalg.inv(shared)
    relative = np.sqrt(variances + np.sum(couplings @ covariance * couplings, axis=1))
    excitation = rates.offspring.copy()
    excitation.data *= rates.decay * relative[users:]
    known = decay_estimated and 0 < covariance[3, 3] < 1e8
    decay = rates.decay * float(np.sqrt(covariance[3, 3])) if known else None
    return StandardErrors(rates.base * relative[:users], excitation, decay)
