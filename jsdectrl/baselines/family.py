"""The linear policies that cross entropy and finite differences search.

A parameter for each user and time could not be found from costs alone, so the users share a few
dozen. With `∇φ` the slope of the state cost, linear in x,

    u_i = −push_i(t) [ α(t) ∇φ_i(x) + Σ_f β_f(t) feature_fi(t) ]

where α and each β are short cosine series in time. An open loop has α = 0.
"""

from contextlib import suppress
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from jsdectrl.control.hjb.method import choose_method
from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.scales import UserScales, cost_slope, user_scales
from jsdectrl.errors import InputError, SolveError
from jsdectrl.model.problem import Bounds, Problem
from jsdectrl.model.process import Vector
from jsdectrl.numerics.curves import quadrature
from jsdectrl.numerics.relaxation import phi

Table = Float[Array, "nodes users"]

_NODES = 48
_COSINES = 5
_GAIN_COSINES = 3
_NEGLIGIBLE = 1e-5


class PolicyFamily(eqx.Module):
    """Called with parameters, it gives a policy. All zeros give the least control allowed."""

    times: Float[Array, " nodes"]
    gain: Table
    offset: Table
    """With `gain`, the feedback at α = 1."""
    features: Float[Array, "features nodes users"]
    least: Vector
    bounds: Bounds | None

    def __call__(self, parameters: Float[Array, " parameters"]) -> LinearPolicy:
        cosines = _cosine_basis(len(self.times))
        # A negative gain would make a candidate diverge, and teach the search nothing.
        alpha = jnp.maximum(parameters[:_GAIN_COSINES] @ cosines[:_GAIN_COSINES], 0)[:, None]
        betas = parameters[_GAIN_COSINES:].reshape(-1, _COSINES) @ cosines
        offset = alpha * self.offset + jnp.sum(betas[..., None] * self.features, axis=0)
        return LinearPolicy(self.times, alpha * self.gain, offset - self.least, self.bounds)


class SearchSpace(NamedTuple):
    """Coordinates for a family, in which a unit step along any axis costs about as much."""

    family: PolicyFamily
    axes: Float[np.ndarray, "coordinates parameters"]
    spread: Float[np.ndarray, " coordinates"]
    """How far along each axis the best policy may be expected to lie."""


def search_space(problem: Problem, feedback: bool) -> SearchSpace:
    """The family for a problem, less the directions that repeat others or change nothing."""
    if not isinstance(feedback, bool | np.bool_):
        raise InputError(f"feedback must be True or False (open loop), not {feedback!r:.60}.")
    nodes = choose_method(problem, "sparse").nodes if problem.turns else _NODES
    family, hessian = _build_family(problem, nodes, jnp.asarray(feedback, float))
    if not np.isfinite(hessian).all():
        raise SolveError(
            "The drift or the slope of the state cost is not finite at x0 or at rest, so there is "
            "no scale to search on. Check them there."
        )
    sizes, directions = np.linalg.eigh(np.asarray(hessian, np.float64))
    kept = sizes > _NEGLIGIBLE * max(sizes[-1], 0)
    spread = np.sqrt(sizes[kept] / sizes[-1])
    gains = np.eye(_GAIN_COSINES)[: _GAIN_COSINES if feedback and family.gain.any() else 0]
    axes = np.asarray(block_diag(gains, directions.T[kept] / spread[:, None]))
    return SearchSpace(family, axes, np.r_[np.ones(len(gains)), spread])


def _cosine_basis(nodes: int) -> Float[np.ndarray, "cosines nodes"]:
    order = np.arange(_COSINES)[:, None]
    return np.cos(order * np.linspace(0, np.pi, nodes)) / (1 + order)


@eqx.filter_jit
def _build_family(problem: Problem, nodes: int, feedback: Array) -> tuple[PolicyFamily, Array]:
    """The family on this many times, and the Hessian of the cost in its open-loop parameters."""
    scales = user_scales(problem, nodes)
    rest = jax.vmap(lambda t: jnp.broadcast_to(problem.model.rest(t), problem.users))(scales.times)
    slope = jax.vmap(lambda t, x: cost_slope(problem.objective, t, x))(scales.times, rest)
    family = PolicyFamily(
        scales.times,
        scales.push * scales.curvature,
        scales.push * jnp.where(scales.curvature > 0, slope - scales.curvature * rest, 0),
        scales.push * _features(problem, scales, rest, slope),
        problem.admissible(jnp.zeros(problem.users)),
        problem.bounds,
    )
    return family, _hessian(problem, scales, family, feedback)


def _features(
    problem: Problem, scales: UserScales, rest: Table, slope: Table
) -> Float[Array, "features nodes users"]:
    """The features of the open-loop part, each in the unit of the state cost's slope."""
    times, memory, x0 = scales.times, scales.memory, problem.initial_state
    fading, left_over = jnp.exp(-times[:, None] / memory), scales.decay * memory
    settled = rest - (1 - left_over) * slope / jnp.where(scales.curvature > 0, scales.curvature, 1)
    at_start = fading * cost_slope(problem.objective, times[0], x0)
    moving = jnp.diff(slope, axis=0, append=slope[-1:]) / jnp.append(jnp.diff(times), 1)[:, None]
    pushed = jnp.stack([jax.vmap(problem.model.drift)(times, rest), jnp.zeros_like(rest)], axis=2)
    own = jnp.stack([left_over * slope, at_start], axis=2)
    reached = jnp.zeros_like(own)
    # A model that is not linear has no network to ask, and is searched without these.
    with suppress(InputError):
        dynamics = problem.model.linear_dynamics(times[0], times[-1], len(times))

        def through(t: Array, states: Array, slopes: Array) -> tuple[Array, Array]:
            network, terms = dynamics.network(t), dynamics.terms(t)
            rate = jnp.broadcast_to(terms.slope, problem.users)[:, None]
            incoming = network @ (rate * states).at[:, 0].add(terms.level)
            return incoming, rate * network.transposed(memory[:, None] * slopes)

        states = jnp.stack([settled, fading * (x0 - settled[0])], axis=2)
        incoming, reached = jax.vmap(through)(times, states, own)
        pushed += incoming
    pushed *= (scales.curvature * memory)[:, None]
    features = jnp.concatenate([own, pushed, reached, (memory * moving)[..., None]], axis=2)
    return jnp.moveaxis(features, 2, 0)


def _hessian(
    problem: Problem, scales: UserScales, family: PolicyFamily, feedback: Array
) -> Float[Array, "directions directions"]:
    """The curvature of the cost in the βs, were there no network."""
    objective, times = problem.objective, scales.times
    cosines, lengths = jnp.asarray(_cosine_basis(len(times))), jnp.diff(times, prepend=times[:1])
    durations = jnp.maximum(quadrature(times), 0)
    weights = (objective.running * durations).at[-1].add(objective.terminal)

    def advance(moved: Array, node: Array) -> tuple[Array, Array]:
        controls = (family.features[:, None, node] * cosines[:, node, None]).reshape(
            -1, problem.users
        )
        gain = feedback * family.gain[node]
        decays = (scales.decay + gain) * lengths[node]
        moved = jnp.exp(-decays) * moved + lengths[node] * phi(decays, 1) * controls
        costly = jnp.concatenate(
            [
                (controls - gain * moved) * jnp.sqrt(durations[node] * objective.price),
                moved * jnp.sqrt(weights[node] * scales.curvature),
            ],
            axis=1,
        )
        return moved, jnp.matmul(costly, costly.T, precision="highest")

    still = jnp.zeros((len(family.features) * _COSINES, problem.users))
    return jax.lax.scan(advance, still, jnp.arange(len(times)))[1].sum(axis=0)
