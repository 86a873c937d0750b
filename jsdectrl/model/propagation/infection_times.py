"""Exact cascades: shortest paths under exponential edge lengths, for many paths at once."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jsdectrl.errors import InputError
from jsdectrl.model.growing.births import waiting_times
from jsdectrl.model.network import Network
from jsdectrl.model.process import Columns, Vector, column
from jsdectrl.numerics.noise import Noise

_BATCH_ENTRIES = 2**21


class CascadeLaw(NamedTuple):
    """The parameters that determine the distribution of a cascade."""

    rates: Network
    base: Vector
    sources: Bool[Array, " users"]
    horizon: Float[Array, ""]


def earliest_arrivals(
    network: Network, delays: Float[Array, "edges paths"], starts: Columns, horizon: Array
) -> Columns:
    """Relax every edge until nothing arrives sooner (Bellman-Ford). Infinite past the horizon."""
    rows, columns = network.pattern.rows, network.pattern.columns

    def relax(state: tuple[Columns, Array]) -> tuple[Columns, Array]:
        times = state[0]
        sooner = times.at[rows].min(times[columns] + delays, indices_are_sorted=True)
        sooner = jnp.where(sooner <= horizon, sooner, jnp.inf)
        return sooner, jnp.any(sooner < times)

    return jax.lax.while_loop(lambda state: state[1], relax, (starts, jnp.array(True)))[0]


@eqx.filter_jit
def sample_times(law: CascadeLaw, key: PRNGKeyArray, paths: int) -> Float[Array, "paths users"]:
    """The infection times of each path."""
    law = _refuse_derivative(law)
    times = jax.lax.map(lambda batch: _draw_times(law, key, batch).T, _path_batches(law, paths))
    return times.reshape(-1, law.rates.users)[:paths]


@eqx.filter_jit
def infected_share(law: CascadeLaw, key: PRNGKeyArray, paths: int) -> Vector:
    """The share of paths that infect each user, with the derivative of its expectation."""

    @jax.checkpoint
    def add(sums: tuple[Vector, Array], batch: Array) -> tuple[tuple[Vector, Array], None]:
        times = _draw_times(jax.lax.stop_gradient(law), key, batch)
        density = _log_density(law, times)
        weights = (batch < paths) * _one_with_slope(density)
        infected = jnp.sum(jnp.isfinite(times) * weights, axis=1)
        return (sums[0] + infected, sums[1] + weights.sum()), None

    nothing = jnp.zeros(law.rates.users), jnp.zeros(())
    (infected, total), _ = jax.lax.scan(add, nothing, _path_batches(law, paths))
    if paths == 1:
        return infected
    # Dividing by the total makes the mean the score's baseline, which shrinks it by 1 / paths.
    share = infected / total
    return share + (share - jax.lax.stop_gradient(share)) / (paths - 1)


def _path_batches(law: CascadeLaw, paths: int) -> Int[Array, "batches width"]:
    size = law.rates.edges + law.rates.users
    batches = math.ceil(paths / max(_BATCH_ENTRIES // size, 1))
    return jnp.arange(batches * math.ceil(paths / batches)).reshape(batches, -1)


def _draw_times(law: CascadeLaw, key: PRNGKeyArray, batch: Int[Array, " paths"]) -> Columns:
    noise = Noise.from_key(key, batch)
    delays = waiting_times(law.rates.weights, noise)
    starts = jnp.where(column(law.sources), 0, waiting_times(law.base, noise.fork(0)))
    return earliest_arrivals(law.rates, delays, starts, law.horizon)


def _log_density(law: CascadeLaw, times: Columns) -> Float[Array, " paths"]:
    """The log-density of each path's `times / horizon`, which holds the horizon's score too."""
    rates, base, sources, horizon = law
    rows, columns = rates.pattern.rows, rates.pattern.columns
    ends = jnp.minimum(times / jax.lax.stop_gradient(horizon), 1)
    exposed, weights = jnp.maximum(ends[rows] - ends[columns], 0), column(rates.weights)
    hazard = column(base) + jax.ops.segment_sum(weights * (exposed > 0), rows, rates.users)
    caught = jnp.isfinite(times) & ~column(sources) & (hazard > 0)
    survived = jnp.sum(weights * exposed, axis=0) + jnp.sum(column(base) * ends, axis=0)
    return jnp.log(jnp.where(caught, horizon * hazard, 1)).sum(axis=0) - horizon * survived


@jax.custom_jvp
def _one_with_slope(values: Array) -> Array:
    """Ones, with the derivative of the values: the weights of a score function estimator."""
    return jnp.ones_like(values)


_one_with_slope.defjvp(lambda primals, tangents: (_one_with_slope(*primals), tangents[0]))


@jax.custom_jvp
def _refuse_derivative(law: CascadeLaw) -> CascadeLaw:
    return law


@_refuse_derivative.defjvp
def _refuse_derivative_jvp(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "sample cannot be differentiated: who is infected does not change smoothly with the rates. "
        "Differentiate infection_probability or reach."
    )
