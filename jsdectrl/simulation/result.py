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

from jsdectrl.errors import INVALID_INPUT, AccuracyWarning, InputError, SolveError, Status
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
_OF_A_PATH = (
    *("running_state_cost", "running_control_cost", "terminal_cost"),
    *("state_cost", "control_cost", "cost", "states", "controls", "intensities"),
)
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
        status: A `Status`: `SOLVED`, `DIVERGED`, `STEPS_TOO_LONG`, `RARE_EVENTS`, `NEEDS_GRID`,
            `TOO_MANY_POSTS` or `INVALID_INPUT`. `check` explains it.
        pathwise_cost: `cost`, whose derivative holds the events fixed.
        score: A number for each path, whose derivative is that of its events' log-likelihood.
        pathwise: The whole result with such derivatives, or None for a direct call.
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
    pathwise: "Simulation | None" = eqx.field(repr=False)

    def expectation(self, function: Callable[["Simulation"], Array]) -> Array:
        """The mean of any function of one path, with a gradient that is right in every rate.

        The function is given this result without its axis of paths, as in
        `result.expectation(lambda path: jnp.tanh(path.states[-1, 0]))`.
        """
        plain = self.pathwise or self
        parts = {name: getattr(plain, name) for name in (*_OF_A_PATH, "floored")}
        values = jax.vmap(lambda own: jnp.asarray(function(replace(plain, **own)), float))(parts)
        return with_score(values, self.score.reshape(-1, *[1] * (values.ndim - 1))).mean(axis=0)

    def mean_of(self, function: Callable[[Array], Array]) -> Float[Array, ""]:
        """The mean of a function of each path's cost, with a gradient that is right in every rate.

        That of `function(self.cost).mean()` is right only for a quadratic function.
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
        if (status == Status.INVALID_INPUT).any():
            raise SolveError(INVALID_INPUT)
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

    state, control = records.state_cost.sum(axis=1) + terminal, records.control_cost.sum(axis=1)
    cost, score = state + control, scores[:, -1]
    result = Simulation(
        times,
        records.duration[0],
        *(records.state_cost, records.control_cost, terminal, state, control, cost),
        xp.sqrt(xp.sum((cost - cost.mean()) ** 2) / (paths * (paths - 1))),
        records.floored.mean(axis=1),
        *(records.states, records.controls, records.intensities),
        *(xp.asarray(resolution.error), xp.asarray(0), cost, score, None),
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
    result = replace(result, step_error=error, status=status)
    return result if xp is np else _with_scores(result, scores)


def _with_scores(result: Simulation, scores: Float[Array, "paths times"]) -> Simulation:
    """The same values, whose derivatives allow for the law of the events."""
    scored = {
        name: with_score(values, (result.score, scores, scores[..., None])[values.ndim - 1])
        for name in _OF_A_PATH
        if (values := getattr(result, name)) is not None
    }
    # For the mean of a sum it is enough, and quieter, to pair each term with the events before it.
    state = scored["running_state_cost"].sum(axis=1).mean() + scored["terminal_cost"].mean()
    control = scored["running_control_cost"].sum(axis=1).mean()
    for name, mean in ("state_cost", state), ("control_cost", control), ("cost", state + control):
        scored[name] = _with_derivative_of(scored[name], mean - scored[name].mean())
    return replace(result, **scored, pathwise=result)


@jax.custom_jvp
def _with_derivative_of(values: Array, other: Array) -> Array:
    """The values, to whose derivative that of the other is added."""
    return values


@_with_derivative_of.defjvp
def _with_derivative_of_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[0] + tangents[1]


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


def spoiled_if_unusable(result: Simulation, given: bool, invalid: Array) -> Simulation:
    """NaN costs and gradients for an invalid problem, or a step error of over a tenth.

    Compiled code cannot raise or warn. Steps that the caller gave spoil nothing.
    """
    coarse = not given and result.step_error > _UNUSABLE * _size(result)
    factor = jnp.where(invalid | coarse, jnp.nan, 1)
    result = replace(result, status=jnp.where(invalid, Status.INVALID_INPUT, result.status))
    costs = {name: part for name, part in vars(result).items() if name.endswith(("cost", "stderr"))}
    pathwise = result.pathwise and spoiled_if_unusable(result.pathwise, given, invalid)
    return replace(
        result, **{name: part * factor for name, part in costs.items()}, pathwise=pathwise
    )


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
    # Half of it moves all paths alike. Every mean, variance and covariance is then right.
    term = centred * tangents[1]
    return with_score(*primals), tangents[0] + (term + term.mean(axis=0)) / 2
