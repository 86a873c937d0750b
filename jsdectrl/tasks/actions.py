"""The actions of a task for reinforcement learning: controls, in units of the largest."""

import numpy as np
from jaxtyping import Float

from jsdectrl.tasks.task import Task

Side = Float[np.ndarray, " users"]


def action_range(task: Task) -> tuple[Side, Side]:
    """From −1 to 1, or less where the problem has bounds."""
    bounds = task.problem.bounds or (-np.inf, np.inf)
    low, high = (
        np.full(task.problem.users, np.clip(side / task.largest_control, -1, 1), np.float32)
        for side in bounds
    )
    return low, high
