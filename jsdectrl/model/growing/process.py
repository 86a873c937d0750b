"""A model whose network gains users and links."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.checks import Numbers, as_array, as_scalar, concrete
from jsdectrl.model.growing.births import Births, waiting_score
from jsdectrl.model.growing.links import Links, Weights, make_links
from jsdectrl.model.hawkes.mean_intensity import Growth
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.network import Network, NetworkLike
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.process import (
    Coefficients,
    Columns,
    Description,
    Kick,
    Level,
    LinearDynamics,
    Model,
    Operator,
    Pace,
    PerUser,
    Step,
    Vector,
)
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.noise import Noise


class _Hidden(NamedTuple):
    """The wrapped model's hidden state, and the times at which users are born and links appear."""

    inner: PyTree
    births: Columns | None
    links: Any


class _OnPaths(eqx.Module):
    """A network with the links that each path of a batch has made."""

    expected: Operator
    first: Network
    new: Callable[[Columns], Columns]

    @property
    def users(self) -> int:
        return self.first.users

    def diagonal(self) -> Vector:
        return self.first.diagonal()

    def transposed(self, y: Vector) -> Vector:
        """That of the expected network: it only tells how long a burst may last."""
        return self.expected.transposed(y)

    def __matmul__(self, x: Columns) -> Columns:
        return self.first @ x + self.new(x)


class Growing(Model):
    """A model in which users are born, and missing links appear, after exponential times.

    `P(i is born by t) = 1 − exp(−β_i t)`, and `P(a missing link [i, j] is there by t) =
    1 − exp(−γ_i t)`. Until its birth a user stays at x0, and does not post, react, cost or take
    control. `solve` plans for the expected network; `simulate` draws the times on each path.

    Args:
        model: An `Opinion` or a `Hawkes`, over all users who can ever exist.
        birth_rate: β: a number, or one for each user. By default nobody is unborn.
        present: A boolean mask of the users who exist at time 0. By default, with births, nobody.
        link_rate: γ: a number, or one for each user. By default no link is made.
        link_weight: What a new link adds to the guided network: an opinion model's A, or a guided
            activity's B. With a number, any missing link can appear. With a matrix, its entries
            can, each with its own weight. Of several time scales, links join the first.
        link_excitation: What a new link adds to an opinion model's B.
        horizon: For links between any two users, the longest horizon to make room for.
    """

    model: Opinion | Hawkes
    births: Births | None
    links: Links | None
    link_excitation: Float[Array, ""] | None

    def __init__(
        self,
        model: Opinion | Hawkes,
        *,
        birth_rate: Numbers | None = None,
        present: Numbers = False,
        link_rate: Numbers | None = None,
        link_weight: Numbers | NetworkLike | None = None,
        link_excitation: Numbers | None = None,
        horizon: Numbers | None = None,
    ) -> None:
        if not isinstance(model, Opinion | Hawkes):
            raise InputError(f"model must be an Opinion or a Hawkes, not {type(model).__name__}.")
        if birth_rate is None and (link_rate is None or present is not False):
            raise InputError("Give birth_rate for node birth, link_rate for new links, or both.")
        if (link_rate is None) != (link_weight is None):
            raise InputError("Link creation needs both link_rate and link_weight.")
        if link_excitation is not None and (link_rate is None or isinstance(model, Hawkes)):
            raise InputError(
                "link_excitation is for an Opinion with a link_rate. Leave it out: the links of a "
                "guided Hawkes excite by link_weight."
            )
        self.model, self.births, self.links, self.link_excitation = model, None, None, None
        if birth_rate is not None:
            self.births = Births(birth_rate, present, model.users)
        if link_rate is not None and link_weight is not None:
            self.links = make_links(_networks(model)[0], link_rate, link_weight, horizon)
            if isinstance(model, Hawkes):
                as_array("link_weight", self.links.weight, "not negative")
        if link_excitation is not None:
            self.link_excitation = as_scalar("link_excitation", link_excitation, "not negative")

    @property
    def users(self) -> int:
        """The number of users who can ever exist."""
        return self.model.users

    def arguments(self) -> dict[str, Any]:
        """The keywords that build an equal model."""
        found: dict[str, Any] = {"model": self.model}
        if self.births is not None:
            found |= {"birth_rate": self.births.rate, "present": self.births.present}
        if self.links is not None:
            found |= {"link_rate": self.links.rate, "link_excitation": self.link_excitation}
            found |= self.links.arguments()
        return found

    def summary(self, horizon: float) -> dict[str, float]:
        """How many users are unborn at the start, and how many births and links to expect."""
        unborn = births = links = 0
        if self.births is not None:
            unborn = int(jnp.sum(~self.births.present))
            births = jnp.sum(self.births.share(horizon) - self.births.present)
        if self.links is not None:
            links = self.links.gained(jnp.ones(()), horizon).sum()
        return {"unborn": unborn, "expected_births": float(births), "expected_links": float(links)}

    def check(self, horizon: float) -> None:
        self.model.check(horizon)
        if self.links is not None:
            self.links.check(horizon)

    def rest(self, t: Time) -> PerUser:
        return self.model.rest(t)

    def drift(self, t: Time, x: Vector) -> Vector:
        return self.model.drift(t, x)

    def confine(self, x: Columns) -> Columns:
        return self.model.confine(x)

    def describe(self) -> Description:
        return self.model.describe()._replace(growth=self)

    def presence(self, hidden: _Hidden, t: Time) -> Float[Array, "#users #paths"] | float:
        return 1.0 if hidden.births is None else (hidden.births <= t).astype(hidden.births.dtype)

    def intensity(self, hidden: _Hidden, t: Time, x: Columns) -> Columns:
        return self.presence(hidden, t) * self.model.intensity(hidden.inner, t, x)

    def begin(self, x: Columns, horizon: Time, noise: Noise) -> _Hidden:
        births = None if self.births is None else self.births.draw(noise.fork(1))
        links = None if self.links is None else self.links.draw(horizon, noise.fork(2))
        hidden = _Hidden(self._on_paths(links, horizon).begin(x, horizon, noise), births, links)
        return _forget_unborn(hidden, self.presence(hidden, 0.0))

    def level(self, hidden: _Hidden, start: Time, end: Time, euler: bool) -> Level | None:
        return self.model.level(hidden.inner, start, end, euler)

    def kick(self, hidden: _Hidden, x: Columns, step: Step) -> Kick:
        born, links = self.presence(hidden, step.time), self.links
        model = self._on_paths(hidden.links, step.time)
        change, inner, score, posts = model.kick(hidden.inner, x, step._replace(present=born))
        if self.births is not None and hidden.births is not None:
            score = score + waiting_score(self.births.rate, hidden.births, step)
        if links is not None:
            score = score + links.score(hidden.links, step)
        hidden = _forget_unborn(hidden._replace(inner=inner), born)
        return Kick(born * change, hidden, score, posts)

    def observed(self, intensity: Vector) -> Self:
        seen = super().observed(intensity)
        if self.births is None:
            return seen
        present = self.births.present | (intensity > 0)
        return eqx.tree_at(lambda growing: growing.births.present, seen, present)

    def pace(self, horizon: float) -> Pace:
        # For choosing steps, the new links count as one more link of each user to itself.
        def with_new_links(first: Network, weight: Weights | None) -> Network:
            if self.links is None or weight is None or (matrix := first.visible()) is None:
                return first
            gained = concrete(self.links.gained(jnp.abs(weight), horizon).mean())
            return first if gained is None else Network(abs(matrix) + gained * eye)

        with jax.ensure_compile_time_eval():
            eye = sp.eye_array(self.users)
            return eqx.tree_at(_networks, self.model, self._each_network(with_new_links)).pace(
                horizon
            )

    def linear_dynamics(self, start: Time, end: Time, nodes: int) -> LinearDynamics:
        def expected(first: Network, weight: Weights | None) -> Callable[[Time], Operator]:
            if self.links is None or weight is None:
                return lambda t: first
            return partial(self.links.expected, first, weight)

        def presence(t: Time) -> PerUser:
            return 1.0 if self.births is None else self.births.share(t - start)

        model, networks = self.model, self._each_network(expected)
        if isinstance(model, Opinion):
            growth = Growth(networks[1], presence)
            dynamics = model.dynamics_given(
                model.activity.mean_intensity(start, end, nodes, growth)
            )
        else:
            dynamics = model.linear_dynamics(start, end, nodes)
            if dynamics.scales is not None:
                raise InputError(
                    "The HJB solvers do not take a growing intensity of several time scales. Give "
                    "newcomers as a Drift, use one scale, or use jsdectrl.train."
                )
            first, scale = networks[0], model.kernel.scales[0]
            networks = (lambda t: scale._replace(network=first(t)),)
        fastest = sum(part.rate.max() for part in (self.births, self.links) if part is not None)
        dynamics = dynamics._replace(network=networks[0], transient=dynamics.transient + fastest)
        if dynamics.bursts is not None:
            dynamics = dynamics._replace(bursts=dynamics.bursts._replace(closed=False))
        return dynamics if self.births is None else dynamics._replace(presence=presence)

    def coefficients(self, horizon: Time) -> Callable[[Time, Vector], Coefficients]:
        raise InputError(
            "A growing model has no generator in x alone: its state includes who is born and "
            "linked. Take the generator of the model that it wraps."
        )

    def _on_paths(self, drawn: Any, t: Time) -> Opinion | Hawkes:
        """The wrapped model, with the links that each path has made by time t."""

        def linked(first: Network, weight: Weights | None) -> Network | _OnPaths:
            if (links := self.links) is None or weight is None:
                return first
            expected = links.expected(first, weight, t)
            return _OnPaths(expected, first, partial(links.product, drawn, t, weight))

        return eqx.tree_at(_networks, self.model, self._each_network(linked))

    def _each_network(self, change: Callable[[Network, Weights | None], Any]) -> tuple[Any, ...]:
        """`change(network, weight of its new links)` for the guided network, and for any other."""
        weights = None if self.links is None else self.links.weight, self.link_excitation
        return tuple(map(change, _networks(self.model), weights))


def _networks(model: Any) -> tuple[Network, ...]:
    if isinstance(model, Hawkes):
        return (model.excitation,)
    return model.influence, model.activity.excitation


def _forget_unborn(hidden: _Hidden, born: ArrayLike) -> _Hidden:
    """Clear whatever the model remembers of users who are not there yet."""
    if hidden.births is None:
        return hidden
    shape = hidden.births.shape
    inner = jax.tree.map(lambda part: part * born if part.shape == shape else part, hidden.inner)
    return hidden._replace(inner=inner)
