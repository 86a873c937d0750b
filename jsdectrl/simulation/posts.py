"""Exact posts of an opinion model, each with the opinion that it shows."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jsdectrl.errors import InputError, SolveError
from jsdectrl.model.checks import Numbers, as_key, as_per_user, as_scalar
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.base_rate import as_base_rate
from jsdectrl.model.hawkes.kernel import fade
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.process import Model
from jsdectrl.model.schedule import at
from jsdectrl.numerics.chains import recur
from jsdectrl.simulation.events import sample_events

Values = Float[np.ndarray, " events"]

# Influence is stored grown by exp(ω t), so that no one's needs fading until this exponent.
_LARGEST_EXPONENT = 200.0


def sample_posts(
    model: Opinion,
    horizon: float,
    *,
    key: PRNGKeyArray,
    measurement_noise: float = 0.0,
    x0: Numbers | None = None,
) -> Events:
    """Draw posts from time 0 to the horizon, each marked `x_i(t) + σ ε`, with no time grid.

    A mark also holds the model's `sitting`, if it has one. Followers are moved by what a post
    shows, its measurement noise included, as `fit` assumes.

    Args:
        model: The opinions and their activity.
        horizon: T.
        key: The same key gives the same posts.
        measurement_noise: σ, the standard deviation of a mark around its author's opinion.
        x0: The opinions at time 0. By default, b plus the stationary spread that θ causes.
    """
    if not isinstance(model, Model) or model.describe().opinion is not model:
        raise InputError("sample_posts needs an Opinion. For a Hawkes, use sample_events.")
    error = float(as_scalar("measurement_noise", measurement_noise, "not negative"))
    x0 = None if x0 is None else np.asarray(as_per_user("x0", x0, model.users), np.float64)
    decay = model.one_decay("sample_posts")
    timing, marking = jax.random.split(as_key(key))
    events = sample_events(model.activity, horizon, key=timing)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(marking)))
    with jax.enable_x64(True):
        base = as_base_rate(model.base).at_events(
            jnp.asarray(events.users), 0.0, jnp.asarray(events.times)
        )
    start = None if x0 is None else x0 - np.asarray(at(model.base, 0.0))
    spread = np.asarray(model.noise, np.float64) / (2 * decay) ** 0.5
    unmoved = np.asarray(base, np.float64) + _deviations(events, decay, spread, start, rng)
    if model.sitting is not None:
        decay, spread = np.asarray(model.sitting, np.float64)
        unmoved += _deviations(events, float(decay), spread, None, rng)
    with np.errstate(over="ignore", invalid="ignore"):
        marks = _add_influence(model, events, unmoved + error * rng.standard_normal(len(events)))
    if not np.isfinite(marks).all():
        raise SolveError("The opinions diverged. Weaken the influence or shorten the horizon.")
    return Events(events.times, events.users, horizon, marks, population=model.users)


def _deviations(
    events: Events,
    decay: float,
    spread: np.ndarray,
    start: np.ndarray | None,
    rng: np.random.Generator,
) -> Values:
    """Each author's Ornstein-Uhlenbeck process at each post: from a start, or else stationary."""
    order = np.argsort(events.users, kind="stable")
    times, users = events.times[order], events.users[order]
    spread = np.broadcast_to(spread, events.population)
    stationary = spread * rng.standard_normal(events.population)
    start = stationary if start is None else np.broadcast_to(start, events.population)
    first = np.diff(users, prepend=-1) != 0
    kept = fade(decay, np.where(first, times, np.diff(times, prepend=0.0)))
    fresh = spread[users] * np.sqrt(1 - kept**2) * rng.standard_normal(len(times))
    deviations = np.empty(len(times))
    deviations[order] = recur(kept * ~first, fresh + first * kept * start[users])
    return deviations


def _add_influence(model: Opinion, events: Events, marks: Values) -> Values:
    influence, decay = model.influence.to_scipy(np.float64).tocsc(), float(model.decay)
    starts, followers, weights = list(influence.indptr), influence.indices, influence.data
    received, origin = np.zeros(model.users), 0.0
    for post, (t, user) in enumerate(
        zip(events.times.tolist(), events.users.tolist(), strict=True)
    ):
        if decay * (t - origin) > _LARGEST_EXPONENT:
            received, origin = received * math.exp(-decay * (t - origin)), t
        growth, edges = math.exp(decay * (t - origin)), slice(starts[user], starts[user + 1])
        marks[post] += received[user] / growth
        shown = marks[post] if model.content == "opinion" else 1.0
        received[followers[edges]] += weights[edges] * (shown * growth)
    return marks
