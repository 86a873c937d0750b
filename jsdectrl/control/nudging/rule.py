"""One round of decisions: each user's probability, and a draw that keeps to the budget."""

import numpy as np
from jaxtyping import Bool, Float

from jsdectrl.learning.history import PerUser

Users = Bool[np.ndarray, " users"]

# Probabilities are whole numbers of this, so that those written down are exactly those used.
_STEP = 10**6


def probabilities(priority: PerUser, eligible: Users, budget: float, explore: float) -> PerUser:
    """Each user's probability of a nudge. They add up to at most the budget.

    A share `explore` of the budget is spread evenly over the eligible users. The rest goes to those
    of highest priority, if it is positive, up to a probability of `1 − explore` each.
    """
    chance, count = np.zeros(len(priority)), np.count_nonzero(eligible)
    if not count or budget <= 0:
        return chance
    most = 1 - explore
    least = min(explore * min(budget, count) / count, most)
    chance[eligible] = least
    wanted = eligible & (priority > 0)
    # Users of equal priority share alike, whatever their order.
    _, rank, ties = np.unique(-priority[wanted], return_inverse=True, return_counts=True)
    room = ties * (most - least)
    given = np.clip(budget - least * count - (np.cumsum(room) - room), 0, room)
    chance[wanted] += (given / ties)[rank]
    return np.floor(chance * _STEP + 1e-6) / _STEP


def draw(chance: Float[np.ndarray, " users"], generator: np.random.Generator) -> Users:
    """Nudge each user with exactly its probability, and no more than their sum, rounded up.

    This is systematic sampling (Madow, 1949), in a random order.
    """
    order = generator.permutation(len(chance))
    running = np.cumsum(np.round(chance[order] * _STEP).astype(np.int64))
    start = generator.integers(_STEP)
    nudged = np.zeros(len(chance), bool)
    nudged[order] = np.diff(np.r_[start, start + running] // _STEP) > 0
    return nudged
