"""What a simulation returns."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jsdectrl.errors import AccuracyWarning, SolveError, Status
from jsdectrl.model.checks import concrete
from jsdectrl.numerics.host import namespace

TOLERANCE = 0.02
"""The step error, as a share of the cost, from which a result is flagged."""
# With steps that the caller chose, an error is also expected to be dwarfed by Monte Carlo's.
_TOLERANCE_OF_GIVEN_STEPS = 0.05
_UNUSABLE = 0.1
# Standard errors, as shares of the cost: of a noisy mean, and of paths that are all alike.
_NOISY, _SILENT = 0.05, 1e-6
_LEAST_JUDGED_PATHS, _FEW_EVENTS, _ONE_PATHS_SHARE = 16, 30, 0.3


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
        step_error: An estimate of the bias that the time steps leave in `cost.mean()`, of either
            sign. It tends to err high. The Monte Carlo error is `stderr`.
        status: A `Status`: `SOLVED`, `DIVERGED`, `STEPS_TOO_LONG` or `RARE_EVENTS`. `check`
            explains it.
        pathwise_cost: `cost`, whose derivative holds the events fixed.
        score: A number for each path, whose derivative is that of its events' log-likelihood.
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
    step_error: Float[Array, ""] | float = np.nan
    status: Int[Array, ""] | int = 0
    pathwise_cost: Float[Array, " paths"] | None = None
    score: Float[Array, " paths"] | None = None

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
        return self.cost.std(axis=-1, ddof=1) / self.cost.shape[-1] ** 0.5

    def mean_of(self, function: Callable[[Array], Array]) -> Float[Array, ""]:
        """The mean of a function of each path's cost, with a gradient that is right in every rate.

        That of `function(self.cost).mean()` is right only for a linear function.
        """
        return with_score(function(self.pathwise_cost), self.score).mean()  # pyright: ignore

    def check(self) -> None:
        """Explain the status of a result, or a batch of them, made under `jit` or `vmap`.

        Raises:
            SolveError: If a cost is not finite.

        Warns:
            AccuracyWarning: If the steps were too long, or the paths too few for rare events.
        """
        parts = self.status, self.step_error, self.running_state_cost, self.running_control_cost
        status, error, state, control, terminal = map(concrete, (*parts, self.terminal_cost))
        if status is None or error is None or state is None or control is None or terminal is None:
            return
        costs = state.sum(axis=-1) + control.sum(axis=-1) + terminal
        failed = ~np.isfinite(costs)
        if (status == Status.DIVERGED).any():
            raise SolveError(
                f"The cost of {failed.sum()} of {failed.size} paths is not finite: the state "
                "diverged, or the policy returned NaN. Check the policy, shorten the horizon or "
                "take more steps."
            )
        if (status == Status.RARE_EVENTS).any():
            warnings.warn(
                "Rare events carry much of the mean cost, and these paths hold too few of them: "
                "the mean and its standard error may be far too low. Simulate many more paths.",
                AccuracyWarning,
                stacklevel=3,
            )
        if not (coarse := status == Status.STEPS_TOO_LONG).any():
            return
        worst = np.argmax(np.where(coarse, np.nan_to_num(error, nan=np.inf), -1))
        error, mean = error.flat[worst], np.ravel(costs.mean(axis=-1))[worst]
        amount = f"about {error:.2g}" if np.isfinite(error) else "an unknown amount"
        cure = (
            "If you gave steps, give more or leave them out. If not, the problem's fastest rate is "
            "too high for its horizon: shorten that, lower the gain, or give steps."
        )
        if failed.any():
            raise SolveError(f"The time steps bias the cost by {amount}, so it is NaN. {cure}")
        message = f"The time steps may bias the mean cost, {mean:.4g}, by {amount}. {cure}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def with_step_error(result: Simulation, share: Float[ArrayLike, ""], given: bool) -> Simulation:
    """The result with its status and its step error, from that error's share of the cost."""
    xp = namespace(result)
    plain = result if xp is np else jax.lax.stop_gradient(result)
    error = share * _size(plain)
    coarse = ~xp.less_equal(share, TOLERANCE)
    if given:
        coarse = ~xp.less_equal(share, _TOLERANCE_OF_GIVEN_STEPS) & (error > plain.stderr)
    status = xp.where(coarse, Status.STEPS_TOO_LONG, Status.SOLVED)
    status = xp.where(xp.isfinite(plain.cost).all(), status, Status.DIVERGED)
    return eqx.tree_at(lambda old: (old.step_error, old.status), result, (error, status))


def with_rare_events(result: Simulation, cost: Array | float, events: Array | float) -> Simulation:
    """Flag a mean below the mean field's cost, if the paths show few events or one stands out.

    The standard error cannot tell of events that no path drew. The mean field alone is no judge,
    as it can overstate the cost of variance many times.
    """
    xp = namespace(result)
    plain = result if xp is np else jax.lax.stop_gradient(result)
    costs, paths, size = plain.cost, len(plain.cost), _size(plain)
    if paths < _LEAST_JUDGED_PATHS:
        return result
    short = cost - costs.mean() > 4 * plain.stderr + plain.step_error + TOLERANCE * size
    squares = (costs - costs.mean()) ** 2
    share = xp.where(plain.stderr > _NOISY * size, _ONE_PATHS_SHARE, 0.5)
    stands_out = squares.max() > share * squares.sum()
    rare = xp.less(events * paths, _FEW_EVENTS) | stands_out | (plain.stderr < _SILENT * size)
    flagged = short & rare & xp.greater(events, 0) & (plain.status == Status.SOLVED)
    status = xp.where(flagged, Status.RARE_EVENTS, plain.status)
    return eqx.tree_at(lambda old: old.status, result, status)


def spoiled_if_unusable(result: Simulation) -> Simulation:
    """NaN costs and gradients where the step error passes a tenth: compiled code cannot warn."""

    def costs(of: Simulation) -> tuple[Array, ...]:
        return of.running_state_cost, of.running_control_cost, of.terminal_cost, of.pathwise_cost  # pyright: ignore

    factor = jnp.where(result.step_error > _UNUSABLE * _size(result), jnp.nan, 1)
    return eqx.tree_at(costs, result, tuple(part * factor for part in costs(result)))


def _size(result: Simulation) -> Float[Array, ""]:
    """The mean cost, without the cancellation between a gain and its price."""
    return abs(result.state_cost.mean()) + abs(result.control_cost.mean())


@jax.custom_jvp
def with_score(
    values: Float[Array, "paths ..."], scores: Float[Array, "paths ..."]
) -> Float[Array, "paths ..."]:
    """The values, with the score function term (Williams, 1992) in their derivative."""
    return values


@with_score.defjvp
def _with_score_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    values, paths = primals[0], len(primals[0])
    # The baseline is the mean of the other paths, which keeps the estimate unbiased.
    centred = values if paths == 1 else (values - values.mean(axis=0)) * (paths / (paths - 1))
    return with_score(*primals), tangents[0] + centred * tangents[1]
