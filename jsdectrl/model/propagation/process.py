"""Information that spreads along edges, each a survival process."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.checks import (
    Numbers,
    as_count,
    as_key,
    as_per_user,
    as_scalar,
    concrete,
)
from jsdectrl.model.log import Log
from jsdectrl.model.network import Network, NetworkLike
from jsdectrl.model.process import (
    Coefficients,
    Columns,
    Kick,
    Model,
    Pace,
    Posts,
    Step,
    Vector,
    column,
)
from jsdectrl.model.propagation.cascades import as_cascades, sufficient_statistics
from jsdectrl.model.propagation.infection_times import CascadeLaw, infected_share, sample_times
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.poisson import poisson, score
from jsdectrl.numerics.radius import rough_radius


class Propagation(Model):
    """From its infection on, user j infects user i at the rate `η[i, j]`, once.

    This is the continuous-time independent cascade model of Gomez-Rodriguez, Balduzzi and
    Schölkopf (2011). Infection times are the shortest paths from the sources under exponential edge
    lengths. As the model of a `Problem`, the state is `dx = u dt + (1 − x) dN` within [0, 1], where
    N has intensity `ε + η x`: 1 for the infected, and between 0 and 1 for users whom control has
    reached in part.

    Args:
        rates: η, with no negative entry.
        base: ε, the rate of infection from outside: a number, or one for each user.
    """

    rates: Network
    base: Float[Array, " #users"]

    def __init__(self, rates: NetworkLike, base: Numbers = 0.0) -> None:
        self.rates = Network(rates).not_negative("rates")
        self.base = as_per_user("base", base, self.users, "not negative")

    @property
    def users(self) -> int:
        """The number of users."""
        return self.rates.users

    def sample(
        self, sources: Numbers, horizon: Numbers, *, key: PRNGKeyArray, paths: int = 256
    ) -> Float[Array, "paths users"]:
        """Exact infection times, infinite for users who are not infected by the horizon.

        They have no derivative: differentiate `infection_probability`, `reach` or `simulate`.

        Args:
            sources: The users who are infected at time 0: their numbers, or a boolean mask.
            horizon: T.
            key: The same key gives the same cascades.
            paths: The number of independent cascades.
        """
        return sample_times(self._law(sources, horizon), as_key(key), as_count("paths", paths))

    def infection_probability(
        self, sources: Numbers, horizon: Numbers, *, key: PRNGKeyArray, paths: int = 4096
    ) -> Vector:
        """The share of exact cascades that infect each user by the horizon. As `sample`.

        Its standard error is `√(p (1 − p) / paths)`. Its gradient in the rates, the base and the
        horizon is unbiased.
        """
        law = self._law(sources, horizon)
        return infected_share(law, as_key(key), as_count("paths", paths))

    def reach(
        self, sources: Numbers, horizon: Numbers, *, key: PRNGKeyArray, paths: int = 4096
    ) -> Float[Array, ""]:
        """The expected number of infected users, sources included. As `infection_probability`."""
        return self.infection_probability(sources, horizon, key=key, paths=paths).sum()

    def log_likelihood(
        self, cascades: Log | Numbers, window: float | None = None
    ) -> Float[Array, ""]:
        """`Σ log(rate of each infection) − Σ ∫ rate of each user until its infection`.

        It is given the sources, and is differentiable in the rates and the base. Infections at the
        same instant do not cause each other.

        Args:
            cascades: A log with a cascade column, whose cascades begin at their first event; or
                times as `sample` returns them.
            window: For how long after its beginning a cascade counts. By default, to the log's end.
        """
        seen = as_cascades(cascades, window)
        if seen.population != self.users:
            raise InputError(
                f"The cascades have {seen.population} users and the model has {self.users}. "
                "Number the same users in the same order."
            )
        with jax.ensure_compile_time_eval():
            edges = self.rates.with_weights(np.ones(self.rates.edges)).to_scipy()
        caught, causes, exposure, waiting = sufficient_statistics(seen, edges)
        infection, edge = causes.nonzero()
        base, weights = jnp.broadcast_to(self.base, self.users), self.rates.weights
        rates = base[caught].at[infection].add(weights[edge])
        return jnp.log(rates).sum() - jnp.sum(exposure * weights) - jnp.sum(waiting * base)

    def _law(self, sources: Numbers, horizon: Numbers) -> CascadeLaw:
        """The parameters of a cascade from these sources up to the horizon, checked."""
        mask, horizon = _source_mask(sources, self.users), as_scalar("horizon", horizon, "positive")
        return CascadeLaw(self.rates, jnp.broadcast_to(self.base, self.users), mask, horizon)

    # As a guided model.

    def drift(self, t: Time, x: Vector) -> Vector:
        return jnp.zeros_like(x)

    def confine(self, x: Columns) -> Columns:
        return jnp.where(x < 0, 0, jnp.where(x > 1, 1, x))

    def intensity(self, hidden: PyTree, t: Time, x: Columns) -> Columns:
        return jnp.where(x < 1, column(self.base) + self.rates @ x, 0)

    def kick(self, hidden: PyTree, x: Columns, step: Step) -> Kick:
        halves, first = 1 if step.euler else 2, self.intensity(hidden, step.time, x)
        now, rate, scored = x, first, jnp.zeros(x.shape[1])
        for half in range(halves):
            if half:
                # Extrapolated, as in `JumpDiffusion`, which makes the kick of second order.
                rate = 2 * self.intensity(hidden, step.time, now) - first
            mean = jnp.where(rate < 0, 0, rate) * (step.length / halves)
            counts = poisson(step.noise.fork(half), mean)
            # In the mean field a count is an expectation, and infects with Poisson's probability.
            infected = -jnp.expm1(-counts) if step.noise.mean_field else counts > 0
            now, scored = infected + (1.0 - infected) * now, scored + score(counts, mean)
        return Kick(now - x, hidden, scored, Posts(1.0 * (now - x > 0), jnp.zeros_like(x)))

    def pace(self, horizon: float) -> Pace:
        matrix, base = self.rates.visible(), concrete(self.base)
        return (
            Pace()
            if matrix is None or base is None
            else Pace(rough_radius(matrix.dot, len(matrix.indptr) - 1) + base.max())
        )

    def coefficients(self, horizon: Time) -> Callable[[Time, Vector], Coefficients]:
        return lambda t, x: Coefficients(
            self.drift(t, x),
            jnp.zeros_like,
            0,
            lambda counts: (1 - x) * counts,
            self.intensity(None, t, column(x))[:, 0],
        )


def _source_mask(sources: Any, users: int) -> Bool[Array, " users"]:
    given = sources if isinstance(sources, jax.Array) else np.asarray(sources)
    if given.dtype == bool and given.shape == (users,):
        return jnp.asarray(given)
    seen, numbered = concrete(given), given.dtype.kind in "iu" or not given.size
    if (
        not numbered
        or given.ndim > 1
        or (seen is not None and ((seen < 0) | (seen >= users)).any())
    ):
        raise InputError(
            f"sources must be numbers of users from 0 to {users - 1}, or a boolean mask with one "
            f"entry for each, not {sources!r:.60}."
        )
    return jnp.zeros(users, bool).at[given.astype(np.int32)].set(True)
