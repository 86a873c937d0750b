"""A problem in the form that both HJB solvers take.

They measure the state from a moving centre, `ξ = x − centre(t)`, that follows the model's resting
level and ends at the target. That removes the level's derivative, so it may jump, and keeps the
digits that a target far from 0 would cancel.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jsdectrl.control.hjb.presence import Presence
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.scales import control_authority
from jsdectrl.errors import InputError, Status
from jsdectrl.model.hawkes.kernel import Kernel
from jsdectrl.model.network import Network
from jsdectrl.model.objectives import QuadraticObjective
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Bursts, LinearDynamics, Operator, PerUser, Scales, Terms, Vector
from jsdectrl.model.schedule import Time, corners
from jsdectrl.numerics.curves import graded_grid


class Plan(NamedTuple):
    """What a solver returns."""

    value: Float[Array, ""]
    policy: LinearPolicy
    status: Int[Array, ""]


class StateCost(NamedTuple):
    """`φ = ½ curvature ξ² + slope ξ + level`, summed over users."""

    curvature: Vector
    slope: Vector
    level: Float[Array, ""]
    """Weighted by each user's chance of having been born."""
    saturation: Float[Array, ""] | float = 0.0
    """The rate of cost that linearising a clipped control leaves out."""


class Centred(NamedTuple):
    """`dξ = (pull − decay ξ + coupling ξ + u) dt + noise + events`, and its costs."""

    start: Float[Array, ""]
    end: Float[Array, ""]
    initial: Vector
    decay: Float[Array, " #users"]
    pull: Callable[[Time], Vector]
    network: Callable[[Time], Operator]
    terms: Callable[[Time], Terms]
    """In ξ, each with one entry a user."""
    cost: Callable[[Time], StateCost]
    presence: Callable[[Time], Presence]
    running: Float[Array, ""]
    terminal: Float[Array, ""]
    authority: Vector
    """g: one over the price of control, or 0 for a user who is not controlled."""
    centre: Callable[[Time], Vector]
    closed_loop: Float[Array, ""]
    """The largest rate at which a deviation fades under the optimal feedback, with no network."""
    start_rate: Float[Array, ""]
    end_rate: Float[Array, ""]
    """The rates of the transients at both ends, for grading a grid."""
    corners: Float[Array, " corners"] | None
    """The knots of the problem's schedules, if it has any."""
    bursts: Bursts | None
    status: Int[Array, ""]
    """Not 0 if these coefficients are not the model's."""
    scales: Scales | None
    floor: bool
    growing: bool
    linear_cost: bool
    """Whether φ has no curvature, so that no variance costs anything."""
    coupling: Network | None = None
    cross: Callable[[Vector], Vector] | None = None
    """As in `QuadraticObjective`. It adds `½ ξᵀ cross(ξ)` to φ."""
    unsaturated: Callable[[Time], PerUser] = lambda t: 1.0
    """The share of its feedback that each user's bounds let through."""
    settled: Bool[Array, ""] | bool = True
    """Whether the iteration for that share converged."""

    @property
    def kernel(self) -> Kernel:
        """That of a state of several time scales."""
        assert self.scales is not None
        return self.scales.kernel

    @property
    def decays(self) -> Float[Array, " scales"]:
        """Those of its scales."""
        return self.kernel.decays

    def grid(self, nodes: int) -> Float[Array, " nodes"]:
        """Times that hold the corners, and are finest where the solution changes fastest."""
        rates = self.start_rate, self.end_rate
        return graded_grid(self.start, self.end, *rates, nodes, self.corners)

    def responsive(self, t: Time) -> Vector:
        """The mean derivative of the control in the costate, negated: g where no bound binds."""
        return self.authority * self.unsaturated(t)

    def through(self, t: Time, sent: Vector) -> Vector:
        """`M sent`, with each source weighted by its chance of having been born."""
        network, who = self.network(t), self.presence(t)
        return network @ who.born(sent) + who.unborn(network.diagonal() * sent)

    def through_transposed(self, t: Time, costate: Vector) -> Vector:
        """`Mᵀ costate`, weighted likewise."""
        network, who = self.network(t), self.presence(t)
        return network.transposed(who.born(costate)) + who.unborn(network.diagonal() * costate)

    def coupled_back(self, rows: Array) -> Array | float:
        """`couplingᵀ rows`."""
        return 0.0 if self.coupling is None else self.coupling.transposed(rows)

    def spread(self, t: Time, gain: Vector) -> Vector:
        """The diagonal of `Mᵀ diag(gain) M`, weighted likewise."""
        network, who = self.network(t), self.presence(t)
        return network.spread(who.born(gain)) + who.unborn(network.diagonal() ** 2 * gain)


def has_linear_cost(problem: Problem) -> bool:
    """Whether the objective's type, and not only its numbers, gives φ no curvature."""
    curvature = getattr(problem.objective, "curvature", None)
    return isinstance(curvature, float) and curvature == 0


def centre_problem(problem: Problem, start: Time, nodes: int, coupled: bool = False) -> Centred:
    """The problem from time `start` on, with `problem.x0` as the state at that time.

    `coupled` says that the caller allows for `coupling`, `cross` and a decay for each user.
    """
    model, objective, end = problem.model, problem.objective, problem.horizon
    if not isinstance(objective, QuadraticObjective):
        raise InputError(
            f"solve cannot establish that a {type(objective).__name__} is quadratic in the state "
            "and the control. If it is, pose it as Track, Maximize or Consensus. If not, use "
            "jsdectrl.train."
        )
    start = jnp.asarray(start, end.dtype)
    dynamics = model.linear_dynamics(start, end, nodes)

    _check_coupling(problem, dynamics, objective.cross is not None, coupled)

    def slope_along(x: Vector) -> Vector:
        return -dynamics.decay * x + (0.0 if dynamics.coupling is None else dynamics.coupling @ x)

    def each(values: object) -> Vector:
        return jnp.broadcast_to(jnp.asarray(values, end.dtype), problem.users)

    shift = each(objective.centre(end) - model.rest(end))

    def centre(t: Time) -> Vector:
        return model.rest(t) + shift

    def pull(t: Time) -> Vector:
        return model.drift(t, each(model.rest(t))) + slope_along(shift)

    def has_decay(t: Time, x: Vector) -> Bool[Array, ""]:
        probe = each(np.cos(np.arange(problem.users)) + 2)
        slope = jax.jvp(partial(model.drift, t), (x,), (probe,))[1]
        return jnp.all(
            jnp.abs(slope - slope_along(probe)) <= 1e-3 * dynamics.decay * probe + 1e-6 / end
        )

    def terms(t: Time) -> Terms:
        raw, c = dynamics.terms(t), centre(t)
        moved = raw._replace(
            level=raw.level + raw.slope * c,
            linear=raw.linear + 2 * raw.quadratic * c,
            constant=raw.constant + (raw.linear + raw.quadratic * c) * c,
        )
        return Terms(*map(each, moved))

    def presence(t: Time) -> Presence:
        if dynamics.presence is None:
            return Presence()
        t = jnp.asarray(t, end.dtype)
        share, arrival = jax.jvp(dynamics.presence, (t,), (jnp.ones_like(t),))
        return Presence(share, arrival, problem.x0 - centre(t))

    def cost(t: Time) -> StateCost:
        levels, pull_back = jax.vjp(lambda x: objective.state_cost(t, x), centre(t))
        (slope,) = pull_back(jnp.ones_like(levels))
        return StateCost(each(objective.curvature), slope, presence(t).born(levels).sum())

    linear = has_decay(start, problem.initial_state) & has_decay(end, centre(end) + 1)
    linear = jnp.where(linear, Status.SOLVED, Status.WRONG_DECAY)
    authority = control_authority(problem)
    stiffness = jnp.max(authority * objective.curvature)
    closed_loop = jnp.sqrt(jnp.max(dynamics.decay) ** 2 + objective.running * stiffness)
    further = () if dynamics.scales is None else dynamics.scales.kernel.scales[1:]
    fastest = closed_loop + sum(scale.decay for scale in further)
    return Centred(
        start=start,
        end=end,
        initial=presence(start).born(problem.initial_state - centre(start)),
        decay=dynamics.decay,
        pull=pull,
        network=dynamics.network,
        terms=terms,
        cost=cost,
        presence=presence,
        running=objective.running,
        terminal=objective.terminal,
        authority=authority,
        centre=centre,
        closed_loop=closed_loop,
        start_rate=fastest + dynamics.transient,
        end_rate=fastest + objective.terminal * stiffness,
        corners=corners(problem.varying, start, nodes),
        bursts=dynamics.bursts,
        status=jnp.where(dynamics.converged, linear, Status.NO_MEAN_INTENSITY),
        scales=dynamics.scales,
        floor=dynamics.floor,
        growing=model.describe().growth is not None,
        linear_cost=has_linear_cost(problem),
        coupling=dynamics.coupling,
        cross=objective.cross,
    )


def _check_coupling(problem: Problem, dynamics: LinearDynamics, cross: bool, allowed: bool) -> None:
    if not (cross or dynamics.coupling is not None or jnp.ndim(dynamics.decay)):
        return
    traits = "averaging, a decay for each user or a Consensus"
    if not allowed:
        raise InputError(
            f"This method does not allow for {traits}. solve, train, cross_entropy and "
            "finite_difference do."
        )
    if problem.model.describe().growth is not None or dynamics.scales is not None:
        raise InputError(
            f"solve has no equations for {traits} together with growth, or with an intensity of "
            "several time scales. Use jsdectrl.train."
        )
