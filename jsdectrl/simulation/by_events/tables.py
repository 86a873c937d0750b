"""What all paths share: each user's course and cost to go while nobody posts, in closed form.

Under feedback on itself alone, a user's state is an Ornstein-Uhlenbeck process, and its cost to go
is quadratic. The policy is held at its value in the middle of each interval, and immigrants are
spread evenly within it. All else is exact.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.policy import Policy, checked_control
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Vector
from jsdectrl.model.zero_rates import guard
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.relaxation import phi
from jsdectrl.simulation.branching import Offspring, Roots

Table = Float[Array, "intervals users"]
Ends = Float[np.ndarray, " intervals+1"]
AtTimes = Float[Array, "intervals+1 users"]

MOST_FOLLOWERS = 62
"""That a post reaches in one pass."""
_ROUNDING = 1e-3
# In sizes of x0, how far out a policy must still be linear.
_FAR = 1e3


class Course(NamedTuple):
    """The state, were there no post: `dx = (velocity − rate (x − start)) dt + noise`."""

    rates: Table
    velocities: Table
    states: AtTimes
    """For guided activity, without the base rate and the further scales."""
    variances: AtTimes
    exponents: AtTimes
    """The integral of the rate from time 0."""


class Edges(NamedTuple):
    """The influence in order of source, between spare entries, and its diagonal."""

    followers: Int[Array, " padded"]
    weights: Float[Array, " padded"]
    diagonal: Vector


class Tables(NamedTuple):
    """All that the paths of one problem need of one policy."""

    gains: Table
    offsets: Table
    """`u = −(gain x + offset)`."""
    course: Course
    costs: Float[Array, "intervals 3"]
    """Those without any post, in three parts: the running state, the control and the horizon."""
    mean_exponents: Float[Array, " intervals+1"]
    edges: Edges | None
    lookups: Float[Array, "intervals*users 5"] | None
    """What a touch of an opinion reads: its exponent, its rate and three curvatures.

    A deviation ξ adds `slope ξ + ½ curvature ξ²` to each part, on average in an interval.
    """
    slopes: Float[Array, "intervals*users 4"] | None
    """Three that are summed along each author's edges, and the author's own for all parts."""
    scatter: Float[Array, "intervals 3"] | None
    """Each part's covariance with the total, from the diffusion in each interval."""
    immigrants: Vector
    offspring: Offspring
    error: Float[Array, ""]
    """Richardson's estimate for `costs` from half as many intervals, as a share of them."""
    valid: Bool[Array, ""]
    """Whether the policy has the form that is tabulated."""


def interval_ends(steps: int) -> Ends:
    """As shares of the horizon. They crowd where a far start and a terminal cost leave layers."""
    return np.sin(np.linspace(0, np.pi / 2, steps + 1)) ** 2


def tabulate(problem: Problem, policy: Policy, steps: int) -> Tables:
    """The tables on so many intervals, for an `Opinion` or a guided `Hawkes`."""
    parts: Any = problem.model.describe()
    ends = interval_ends(steps)
    lengths = problem.horizon * jnp.asarray(np.diff(ends), float)
    gains, offsets, valid = _held_policy(problem, policy, ends)
    course, means, costs, exposure = _without_posts(problem, gains, offsets, ends)
    coarse = np.r_[ends[:-1:2], 1]
    rough = _without_posts(problem, *_held_policy(problem, policy, coarse)[:2], coarse)[2]
    error = jnp.abs(costs.sum(axis=0) - rough.sum(axis=0)).sum() / 3
    error = jnp.where(error == 0, 0, error / jnp.abs(costs.sum(axis=0)).sum())

    to_go = None, None, None, None
    if parts.opinion is not None:
        network, pattern = parts.network, parts.network.pattern
        by_source = pattern.rows_by_column, network.weights[pattern.column_order]
        followers, weights = (jnp.pad(part, (2, MOST_FOLLOWERS)) for part in by_source)
        edges = Edges(followers, weights, network.diagonal())
        to_go = edges, *_costs_to_go(problem, gains, offsets, course, means, lengths[:, None])
    else:
        raises = offsets.max() <= _ROUNDING * jnp.abs(offsets).mean()
        valid &= ~gains.any() & raises & (exposure.min() >= -_ROUNDING * jnp.abs(exposure).mean())
    exposure, bounds = jnp.where(exposure < 0, 0, exposure), jnp.asarray(ends, float)
    roots = Roots(exposure / jnp.diff(bounds)[:, None], bounds[:-1], bounds[1:], jnp.zeros(steps))
    offspring = Offspring.of(_guarded(parts.activity).kernel, problem.horizon, roots)
    found = gains, offsets, course, costs, course.exponents.mean(axis=1), *to_go
    judged = jax.lax.stop_gradient(error), valid
    return Tables._make((*found, exposure.sum(axis=0), offspring, *judged))


def _guarded(activity: Hawkes) -> Hawkes:
    """An edge of weight 0 has no child to show what more weight would do."""
    scales = activity.kernel.scales
    weights = [*(scale.network.weights for scale in scales), *(activity.community or ())]

    def guarded(leaf: Array) -> Array:
        return guard("excitation", leaf, leaf == 0) if any(leaf is w for w in weights) else leaf

    return jax.tree.map(guarded, activity)


def _held_policy(problem: Problem, policy: Policy, ends: Ends) -> tuple[Table, Table, Array]:
    """The gains and offsets in the middles, and whether they give the control in other states."""
    x0, ones = problem.initial_state, jnp.ones(problem.users)
    sizes = jnp.abs(x0).max() + 1
    probes = x0 + sizes * jnp.array([[1], [_FAR], [-_FAR]]) * Noise.fixed(1).normal(len(x0)).T

    def at(t: Array) -> tuple[Vector, Vector, Array]:
        def control(x: Vector) -> Vector:
            return problem.admissible(checked_control(policy, None, t, x))

        u, slope = jax.jvp(control, (x0,), (ones,))
        moved = slope * (probes - x0)
        misfit = jnp.abs(jax.vmap(control)(probes) - u - moved)
        size = jnp.abs(u) + jnp.abs(moved) + jnp.abs(slope * x0)
        return -slope, slope * x0 - u, jnp.all(misfit <= _ROUNDING * size)

    gains, offsets, linear = jax.lax.map(at, problem.horizon * (ends[1:] + ends[:-1]) / 2)
    return gains, offsets, linear.all()


def _without_posts(
    problem: Problem, gains: Table, offsets: Table, shares: Ends
) -> tuple[Course, Table, Float[Array, "intervals 3"], Table]:
    """The course, its mean in each interval, its costs and the immigrants."""
    parts, objective = problem.model.describe(), problem.objective
    activity, opinion = parts.activity, parts.opinion
    assert activity is not None
    excitation, decays = activity.initial_excitation(0.0), activity.kernel.decays
    if opinion is None:  # The first scale flows with the control, from what the others leave of x0.
        excitation = excitation.at[0].set(0)
        first = problem.initial_state - activity.base_rate(0.0) - excitation.sum(axis=0)
        decay, rest, diffusion = activity.decay, 0.0, 0.0
    else:
        first, decay, rest = problem.initial_state, opinion.decay, opinion.rest(0.0)
        diffusion = opinion.noise**2

    def interval(old: tuple[Vector, ...], row: tuple) -> tuple[tuple, tuple]:
        (gain, offset, t, length), (x, variance, exponent) = row, old
        rate, velocity = decay + gain, decay * (rest - x) - (gain * x + offset)
        z, added = rate * length, diffusion * length
        once, twice = phi(z, 1), phi(2 * z, 1)
        mean = x + velocity * length * phi(z, 2)
        spread = (velocity * length) ** 2 * _transient_variance(z, once, twice)
        spread += variance * twice + added * phi(2 * z, 2)
        new = x + velocity * length * once, variance * jnp.exp(-2 * z) + added * twice, exponent + z
        fading = jnp.exp(-decays * t) * length * phi(decays * length, 1)
        exposure = activity.base_rate.integral(t, length) + jnp.sum(excitation.T * fading, axis=1)
        exposure += length * mean if opinion is None else 0
        shown, u = exposure / length if opinion is None else mean, gain * mean + offset
        state = objective.state_cost(t, shown) + objective.curvature / 2 * spread  # pyright: ignore
        effort = objective.price / 2 * (u**2 + gain**2 * spread)
        costs = length * jnp.stack([objective.running * state.sum(), effort.sum()])
        return new, (rate, velocity, new, mean, costs, exposure)

    start, end = (first, 0 * first, 0 * first), problem.horizon
    rows = gains, offsets, end * shares[:-1], end * np.diff(shares)
    (x, variance, _), found = jax.lax.scan(interval, start, rows)
    rates, velocities, ends, means, costs, exposure = found
    if opinion is None:
        x += activity.base_rate(end) + jnp.sum(excitation.T * jnp.exp(-decays * end), axis=1)
    final = objective.final_cost(end, x) + objective.curvature / 2 * variance  # pyright: ignore
    costs = jnp.pad(costs, ((0, 0), (0, 1))).at[-1, 2].set(objective.terminal * final.sum())
    ends = map(jnp.vstack, zip(start, ends, strict=True))
    return Course(rates, velocities, *ends), means, costs, exposure


def _transient_variance(z: Array, once: Array, twice: Array) -> Array:
    """That of `(1 − exp(−z s)) / z` over s in [0, 1], given `phi(z, 1)` and `phi(2 z, 1)`."""
    small = jnp.abs(z) < 0.2
    series = 1 / 12 - z * (1 / 12 - z * (17 / 360 - z * 7 / 360))
    return jnp.where(small, series, (twice - once**2) / jnp.where(small, 1, z) ** 2)


def _costs_to_go(
    problem: Problem, gains: Table, offsets: Table, course: Course, means: Table, lengths: Array
) -> tuple[Array, Array, Array]:
    """The `lookups`, the `slopes` and the `scatter`."""
    objective: Any = problem.objective
    marginal: Callable = jax.grad(lambda x: objective.state_cost(0.0, x).sum())
    opinion: Any = problem.model.describe().opinion
    zero, diffusion = jnp.zeros(problem.users), opinion.noise**2

    def back(later: Array, load: Array, z: Array, length: Array) -> tuple[Array, Array]:
        """At the start of an interval and on average, for `−y' = load − rate y`."""
        once, load = phi(z, 1), load * length
        return later * jnp.exp(-z) + load * once, later * once + load * phi(z, 2)

    def interval(later: tuple[Array, Array], row: tuple) -> tuple[tuple, tuple]:
        gain, offset, rate, exponent, mean, variance, length = row
        effort, z = objective.price * gain, rate * length
        pull = jnp.stack(
            [objective.running * marginal(mean), effort * (gain * mean + offset), zero]
        )
        bend = jnp.stack([objective.running * objective.curvature + zero, effort * gain, zero])
        slopes, curvatures = back(later[0], pull, z, length), back(later[1], bend, 2 * z, length)
        slope, curvature = slopes[1], curvatures[1]
        # By Itô's isometry.
        scatter = slope * slope.sum(axis=0) + variance * curvature * curvature.sum(axis=0)
        scatter = length * jnp.sum(diffusion * scatter, axis=1)
        sent = jnp.column_stack([opinion.influence.transposed(slope.T), slope.sum(axis=0)])
        lookups = jnp.vstack([exponent, rate, curvature]).T
        return (slopes[0], curvatures[0]), (lookups, sent, scatter)

    final = marginal(course.states[-1]), objective.curvature + zero
    last: Any = tuple(jnp.stack([zero, zero, objective.terminal * part]) for part in final)
    variances = (course.variances[1:] + course.variances[:-1]) / 2
    rows = gains, offsets, course.rates, course.exponents[:-1], means, variances, lengths
    lookups, slopes, scatter = jax.lax.scan(interval, last, rows, reverse=True)[1]
    return lookups.reshape(-1, 5), slopes.reshape(-1, 4), scatter
