"""Exact Hawkes events under any base rate, with float64 times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jsdectrl.errors import InputError, SolveError
from jsdectrl.model.checks import as_count, as_key
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.kernel import fade
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.process import Model
from jsdectrl.numerics.compiling import XlaOptions, compiled
from jsdectrl.numerics.host import is_traced
from jsdectrl.numerics.noise import Noise
from jsdectrl.simulation.branching import Cascade, Offspring, Roots, draw_cascade

_LEAST_SLOTS = 2**16


def sample_events(
    activity: Hawkes, horizon: float, *, key: PRNGKeyArray, max_events: int = 200_000_000
) -> Events:
    """Draw the posts of a Hawkes process from time 0 to the horizon, exactly.

    Args:
        activity: The process.
        horizon: T.
        key: The same key gives the same events.
        max_events: Past this many, raise an error rather than exhaust the memory.

    The number of events is random, so this cannot run under `jit`, `vmap` or `grad`. `simulate`
    can.
    """
    if not isinstance(activity, Model) or activity.describe().activity is not activity:
        raise InputError(f"activity must be a Hawkes, not {type(activity).__name__}.")
    key, max_events = as_key(key), as_count("max_events", max_events)
    if is_traced((activity, horizon, key)):
        raise InputError(
            "sample_events cannot be traced or differentiated: the number of events is random. "
            "Call it outside jit, vmap and grad, or use simulate or estimate_cost."
        )
    horizon = Events([], [], horizon).horizon
    activity.check(horizon)
    ceiling = np.broadcast_to(activity.base_rate.ceiling(horizon), activity.users)
    while True:
        with jax.enable_x64(True):
            cascade = _sample(activity, ceiling, horizon, key, max_events)
        if (excess := float(cascade.excess)) <= 1 + 1e-6:
            break
        ceiling = 2 * np.maximum(ceiling, ceiling.mean()) * excess
    born = np.asarray(cascade.born)
    times, users = np.asarray(cascade.times)[born], np.asarray(cascade.authors)[born]
    return Events(times * horizon, users, horizon, population=activity.users)


def _sample(
    activity: Hawkes, ceiling: np.ndarray, horizon: float, key: PRNGKeyArray, max_events: int
) -> Cascade:
    """Fill a buffer, and again a larger one if it overflows: the events stay the same."""
    roots, needed = 1 + len(activity.kernel.scales), ceiling.sum() * horizon
    while needed <= max_events:
        slots = max(_LEAST_SLOTS, 2 ** int(np.ceil(np.log2(min(2.1 * needed, max_events) + roots))))
        program: Any = compiled(_cascade, XlaOptions.ONE_CORE)
        cascade = program(activity, ceiling.astype(np.float64), np.float64(horizon), key, slots)
        needed = int(cascade.needed) - roots
        if needed <= min(slots - roots, max_events):
            return cascade
    raise SolveError(
        f"This process makes more than {max_events:,} events before the horizon. "
        "Shorten the horizon, lower the rates, or raise max_events."
    )


def _cascade(
    activity: Hawkes,
    ceiling: Float[Array, " users"],
    horizon: Float[Array, ""],
    key: PRNGKeyArray,
    slots: int,
) -> Cascade:
    """The first root is the base rate's ceiling, and the others are each scale's excitation."""
    initial, kernel = activity.initial_excitation(0.0), activity.kernel
    decays = horizon * jnp.pad(kernel.decays, (1, 0))
    rates = horizon * jnp.vstack([ceiling, jnp.maximum(initial, 0)])
    offspring = Offspring.of(kernel, horizon, Roots(rates, 0 * decays, 0 * decays + 1, decays))

    def chance(users: Array, shares: Array) -> Array:
        t, shortfall = shares * horizon, jnp.minimum(initial[0], 0)[users]
        rate = activity.base_rate.at_events(users, 0.0, t) + shortfall * fade(activity.decay, t)
        return rate / ceiling[users]

    return draw_cascade(offspring, Noise.from_key(key, jnp.zeros(1, int)), slots, chance)
