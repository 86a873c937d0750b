"""What one post or one shift in opinion adds in all, once it has spread through the network.

These are the costates of the control problems whose objective is linear, at steady state.
"""

from collections.abc import Callable

import numpy as np

from jsdectrl.learning.history import PerUser
from jsdectrl.model.hawkes.kernel import Kernel
from jsdectrl.numerics.series import series_sum


def own_offspring(kernel: Kernel, users: int) -> list[tuple[float, PerUser]]:
    """Each scale's decay, and the posts that a user's post causes at that user on that scale.

    Here and below, the kernel is in NumPy, and users beyond its own have no ties.
    """
    return [
        (float(scale.decay), _padded(np.asarray(scale.diagonal() / scale.decay), users))
        for scale in kernel.scales
    ]


def cascade_values(kernel: Kernel, values: PerUser, causal_share: float) -> PerUser:
    """For a post by each user, the sum of `values` over it and all of its descendants.

    Args:
        kernel: The excitation, with a branching ratio below 1.
        values: What a post by each user is worth.
        causal_share: How much of the first user's self-excitation is real.
    """

    def children(worth: PerUser) -> PerUser:
        return sum(scale.transposed(worth) / scale.decay for scale in kernel.scales)  # pyright: ignore

    own = np.minimum(sum(part for _, part in own_offspring(kernel, len(values))), 0.9)
    known = kernel.scales[0].network.shape[0]  # pyright: ignore[reportAttributeAccessIssue]
    return spread_among(children, values, known) * (1 - own) / (1 - causal_share * own)


def spread_among(step: Callable[[PerUser], PerUser], first: PerUser, size: int) -> PerUser:
    """`series_sum`, for a step on the first `size` users."""
    return np.r_[series_sum(step, first[:size]), first[size:]]


def _padded(values: PerUser, users: int) -> PerUser:
    return np.pad(values, (0, users - len(values)))
