"""What a study keeps of a policy's paths, however they were simulated."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jsdectrl.errors import Status

PerPath = Float[np.ndarray, " paths"]


class Recording(NamedTuple):
    """The watched users on a few paths. `durations` integrate over the times."""

    times: Float[np.ndarray, " times"]
    durations: Float[np.ndarray, " times"]
    states: Float[np.ndarray, "paths times watched"]
    controls: Float[np.ndarray, "paths times watched"]


class Outcome(NamedTuple):
    """The costs, summed over users. The names are those of `Simulation`.

    Attributes:
        state_cost: For each path. Any part whose mean has a closed form is at that mean.
        scatter: What those parts add on each path, for quantiles. Its mean is 0.
    """

    state_cost: PerPath
    control_cost: PerPath
    step_error: float = 0.0
    status: int = Status.SOLVED
    floored: float = 0.0
    scatter: PerPath | float = 0.0
    recording: Recording | None = None

    @property
    def cost(self) -> PerPath:
        """The total for each path."""
        return self.state_cost + self.control_cost
