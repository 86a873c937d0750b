"""What a simulation returns."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Simulation(eqx.Module):
    """The costs of simulated paths, summed over users, and any trajectories that were asked for.

    Attributes:
        times: `steps + 1` evenly spaced times, from 0 to the horizon.
        durations: How much of the horizon each of those times stands for.
        running_state_cost: The state cost that accrued around each time. Divide by `durations` for
            the instantaneous cost.
        running_control_cost: The same for the cost of control.
        terminal_cost: `w_T φ(x_T)`.
        floored: The share of users and times at which the state met a limit of the model, such as
            an intensity's floor at 0.
        states: x of the recorded users, or None.
        controls: u of the recorded users, or None.
        intensities: λ of the recorded users, or None.
    """

    times: Float[Array, " times"]
    durations: Float[Array, " times"]
    running_state_cost: Float[Array, "paths times"]
    running_control_cost: Float[Array, "paths times"]
    terminal_cost: Float[Array, " paths"]
    floored: Float[Array, " paths"]
    states: Float[Array, "paths times recorded"] | None
    controls: Float[Array, "paths times recorded"] | None
    intensities: Float[Array, "paths times recorded"] | None

    @property
    def state_cost(self) -> Float[Array, " paths"]:
        """Each path's running and terminal state cost."""
        return self.running_state_cost.sum(axis=-1) + self.terminal_cost

    @property
    def control_cost(self) -> Float[Array, " paths"]:
        """Each path's cost of control."""
        return self.running_control_cost.sum(axis=-1)

    @property
    def cost(self) -> Float[Array, " paths"]:
        """Each path's total cost."""
        return self.state_cost + self.control_cost

    @property
    def stderr(self) -> Float[Array, ""]:
        """The standard error of `cost.mean()`."""
        return jnp.std(self.cost, axis=-1, ddof=1) / self.cost.shape[-1] ** 0.5
