"""What a simulation returns."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jsdectrl.errors import AccuracyWarning, InputError, SolveError, Status
from jsdectrl.model.checks import concrete
from jsdectrl.numerics.host import namespace
from jsdectrl.simulation.grid import Resolution
from jsdectrl.simulation.step import Record

TOLERANCE = 0.02
"""The step error, as a share of the cost, from which a result is flagged."""
# With steps that the caller chose, an error is also expected to be dwarfed by Monte Carlo's.
_TOLERANCE_OF_GIVEN_STEPS = 0.05
_UNUSABLE = 0.1
# Standard errors, as shares of the cost: of a noisy mean, and of paths that are all alike.
_NOISY, _SILENT = 0.05, 1e-6
_LEAST_JUDGED_PATHS, _ONE_PATHS_SHARE = 16, 0.3
FEW_EVENTS = 30
NEEDS_GRID = (
    'method="events" needs a policy in which each control is linear in its own user\'s opinion, '
    "with no bound on that feedback; or, for activity, one that ignores the state and never lowers "
    'it. solve(problem, "sparse") gives such a policy. For any other, use method="grid".'
)


class Simulation(eqx.Module):
    """The costs of simulated paths, summed over users, and any trajectories that were asked for.

    Attributes:
        times: `steps + 1` times from 0 to the horizon: even on the grid, and by events closer
            toward both ends.
        durations: How much of the horizon each of those times stands for.
        running_state_cost: The state cost that accrued around each time. Divide by `durations` for
            the instantaneous cost.
        running_control_cost: The same for the cost of control.
        terminal_cost: `w_T φ(x_T)`.
        state_cost: Each path's running and terminal state cost.
        control_cost: Each path's cost of control.
        cost: Each path's total cost.
        stderr: The standard error of `cost.mean()`.
        floored: The share of users and times at which the state met a limit of the model, such as
            an intensity's floor at 0.
        states: x of the recorded users, or None.
        controls: u of the recorded users, or None.
        intensities: λ of the recorded users, or None.
        step_error: An estimate of the bias that the time steps leave in `cost.mean()`, of either
            sign. It tends to err high. The Monte Carlo error is `stderr`.
        status: A `Status`: `SOLVED`, `DIVERGED`, `STEPS_TOO_LONG`, `RARE_EVENTS`, `NEEDS_GRID`
            or `TOO_MANY_POSTS`. `check` explains it.
        pathwise_cost: `cost`, whose derivative holds the events fixed.
        score: A number for each path, whose derivative is that of its events' log-likelihood.
    """

    times: Float[Array, " times"]
    durations: Float[Array, " times"]
    running_state_cost: Float[Array, "paths times"]
    running_control_cost: Float[Array, "paths times"]
    terminal_cost: Float[Array, " paths"]
    state_cost: Float[Array, " paths"]
    control_cost: Float[Array, " paths"]
    cost: Float[Array, " paths"]
    stderr: Float[Array, ""]
    floored: Float[Array, " paths"]
    states: Float[Array, "paths times recorded"] | None
    controls: Float[Array, "paths times recorded"] | None
    intensities: Float[Array, "paths times recorded"] | None
    step_error: Float[Array, ""]
    status: Int[Array, ""]
    pathwise_cost: Float[Array, " paths"]
    score: Float[Array, " paths"]

    def mean_of(self, function: Callable[[Array], Array]) -> Float[Array, ""]:
        """The mean of a function of each path's cost, with a gradient that is right in every rate.

        That of `function(self.cost).mean()` is right only for a linear function.
        """
        return with_score(function(self.pathwise_cost), self.score).mean()

    def check(self) -> None:
        """Explain the status of a result, or a batch of them, made under `jit` or `vmap`.

        Raises:
            InputError: If the policy needs the grid.
            SolveError: If a cost is not finite.

        Warns:
            AccuracyWarning: If the steps were too long, or the paths too few for rare events.
        """
        status, error, costs = map(concrete, (self.status, self.step_error, self.cost))
        if status is None or error is None or costs is None:
            return
        failed = ~np.isfinite(costs)
        if (status == Status.NEEDS_GRID).any():
            raise InputError(NEEDS_GRID)
        if (status == Status.TOO_MANY_POSTS).any():
            raise SolveError(
                'A path has more posts than method="events" had room for. Raise max_posts.'
            )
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


def as_simulation(
    times: Float[Array, " times"],
    records: Record,
    terminal: Float[Array, " paths"],
    scores: Float[Array, "paths times"],
    resolution: Resolution,
) -> Simulation:
    """The result of these paths, in JAX or in NumPy, with its status.

    The records have the paths first. A time's score is that of all the events before it.
    """
    xp, paths = namespace(terminal), len(terminal)

    def scored(values: Any) -> Any:
        if values is None or xp is np:
            return values
        return with_score(values, (scores[:, -1], scores, scores[..., None])[values.ndim - 1])

    running = scored(records.state_cost), scored(records.control_cost), scored(terminal)
    state, control = running[0].sum(axis=1) + running[2], running[1].sum(axis=1)
    cost, pathwise = state + control, (records.state_cost + records.control_cost).sum(1) + terminal
    stderr = xp.sqrt(xp.sum((cost - cost.mean()) ** 2) / (paths * (paths - 1)))
    result = Simulation(
        *(times, records.duration[0], *running, state, control, cost, stderr),
        records.floored.mean(axis=1),
        *map(scored, (records.states, records.controls, records.intensities)),
        *(resolution.error, xp.asarray(0), pathwise, scores[:, -1]),  # pyright: ignore
    )
    plain = result if xp is np else jax.lax.stop_gradient(result)
    error = xp.asarray(resolution.error * _size(plain), cost.dtype)
    coarse = ~xp.less_equal(resolution.error, TOLERANCE)
    if resolution.given:
        coarse = ~xp.less_equal(resolution.error, _TOLERANCE_OF_GIVEN_STEPS) & (
            error > plain.stderr
        )
    status = xp.where(_misses_events(plain, error, *resolution.expected), Status.RARE_EVENTS, 0)
    status = xp.where(coarse, Status.STEPS_TOO_LONG, status)
    status = xp.where(xp.isfinite(plain.cost).all(), status, Status.DIVERGED)
    return replace(result, step_error=error, status=status)


def _misses_events(result: Simulation, error: Array, cost: Any, events: Any) -> Array | bool:
    """Whether the mean is below the mean field's cost, and few events or one path stand out.

    The standard error cannot tell of events that no path drew. The mean field alone is no judge,
    as it can overstate the cost of variance many times.
    """
    xp, costs, paths, size = namespace(result.cost), result.cost, len(result.cost), _size(result)
    if paths < _LEAST_JUDGED_PATHS:
        return False
    short = cost - costs.mean() > 4 * result.stderr + error + TOLERANCE * size
    squares = (costs - costs.mean()) ** 2
    share = xp.where(result.stderr > _NOISY * size, _ONE_PATHS_SHARE, 0.5)
    stands_out = squares.max() > share * squares.sum()
    rare = xp.less(events * paths, FEW_EVENTS) | stands_out | (result.stderr < _SILENT * size)
    return short & rare & xp.greater(events, 0)


def spoiled_if_unusable(result: Simulation) -> Simulation:
    """NaN costs and gradients where the step error passes a tenth: compiled code cannot warn."""
    factor = jnp.where(result.step_error > _UNUSABLE * _size(result), jnp.nan, 1)
    costs = {name: part for name, part in vars(result).items() if name.endswith(("cost", "stderr"))}
    return replace(result, **{name: part * factor for name, part in costs.items()})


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
