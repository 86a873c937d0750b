"""Links that users make at random times: among candidates, or between any two."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.checks import Numbers, as_per_user, as_scalar, concrete
from jsdectrl.model.growing.births import waiting_score, waiting_times
from jsdectrl.model.growing.expected_network import AllBut, ExpectedNetwork
from jsdectrl.model.network import Network, NetworkLike
from jsdectrl.model.process import Columns, Step, Vector, column
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.poisson import poisson, score

_MOST_SLOTS = 2**22
_DEVIATIONS, _SPARE = 6.5, 12

Weights = Float[Array, " #candidates"]


class Links(eqx.Module):
    """Each missing entry of row i appears once, at the rate of user i."""

    rate: Float[Array, " users"]
    weight: Weights

    @abc.abstractmethod
    def possible(self, weight: Weights) -> Network | AllBut:
        """Every link that can appear, with these weights."""

    @abc.abstractmethod
    def draw(self, horizon: Time, noise: Noise) -> PyTree:
        """The links of a batch of paths, with their times."""

    @abc.abstractmethod
    def product(self, drawn: PyTree, t: Time, weight: Weights, x: Columns) -> Columns:
        """Multiply each column by the links that its path has made until t."""

    @abc.abstractmethod
    def score(self, drawn: PyTree, step: Step) -> Float[Array, " paths"]:
        """The score of what was made within the step."""

    @abc.abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The keywords of `Growing`, besides the rate, that give these links."""

    def check(self, horizon: float) -> None:
        """Raise `InputError` if the links cannot be drawn over this horizon."""

    def expected(self, first: Network, weight: Weights, t: Time) -> ExpectedNetwork:
        """The moments of the network at time t."""
        return ExpectedNetwork(first, self.possible(weight), -jnp.expm1(-self.rate * t))

    def gained(self, weight: Weights, t: Time) -> Vector:
        """The expected sum of each row's new weights."""
        return -jnp.expm1(-self.rate * t) * (self.possible(weight) @ jnp.ones_like(self.rate))


class CandidateLinks(Links):
    """Only the listed links can appear. A path holds one time for each."""

    candidates: Network

    def possible(self, weight: Weights) -> Network:
        return self.candidates.with_weights(jnp.broadcast_to(weight, self.candidates.edges))

    def draw(self, horizon: Time, noise: Noise) -> Float[Array, "candidates paths"]:
        return waiting_times(self.rate[self.candidates.pattern.rows], noise)

    def product(self, drawn: Array, t: Time, weight: Weights, x: Columns) -> Columns:
        pattern = self.candidates.pattern
        sent = jnp.where(drawn <= t, column(weight) * x[pattern.columns], 0)
        return jax.ops.segment_sum(sent, pattern.rows, len(x), indices_are_sorted=True)

    def score(self, drawn: Array, step: Step) -> Float[Array, " paths"]:
        return waiting_score(self.rate[self.candidates.pattern.rows], drawn, step)

    def arguments(self) -> dict[str, Any]:
        return {"link_weight": self.possible(self.weight)}


class _Attempts(NamedTuple):
    rows: Int[Array, "slots paths"]
    columns: Int[Array, "slots paths"]
    times: Float[Array, "slots paths"]
    made: Float[Array, "slots paths"]
    """1 where the attempt made a link, else 0; NaN on a path that ran out of slots."""


class AnyLinks(Links):
    """Any missing link can appear. A path holds only those that do.

    User i tries every column at its rate. The first try at a missing entry makes the link.
    """

    excluded: Network
    slots: int = eqx.field(static=True)

    def possible(self, weight: Weights) -> AllBut:
        return AllBut(weight, self.excluded)

    def draw(self, horizon: Time, noise: Noise) -> _Attempts:
        rate, horizon = jax.lax.stop_gradient((self.rate, horizon))
        users, ends = len(rate), jnp.cumsum(rate)
        count = poisson(noise, jnp.full((1, len(noise.paths)), ends[-1] * users * horizon))
        maker, made_to, when = (noise.fork(label).uniform(self.slots) for label in range(3))
        rows, columns, times = jax.lax.sort(
            (
                jnp.searchsorted(ends, maker * ends[-1]),
                jnp.ceil(made_to * users).astype(jnp.int32) - 1,
                jnp.where(column(jnp.arange(self.slots)) < count, when * horizon, jnp.inf),
            ),
            dimension=0,
            num_keys=3,
        )
        first = (jnp.diff(rows, axis=0, prepend=-1) | jnp.diff(columns, axis=0, prepend=-1)) != 0
        made = first & ~_has_entry(self.excluded, rows, columns)
        return _Attempts(rows, columns, times, jnp.where(count > self.slots, jnp.nan, made))

    def product(self, drawn: _Attempts, t: Time, weight: Weights, x: Columns) -> Columns:
        sent = jnp.take_along_axis(x, drawn.columns, axis=0)
        return weight * _by_row(drawn.rows, jnp.where(drawn.times <= t, drawn.made * sent, 0), x)

    def score(self, drawn: _Attempts, step: Step) -> Float[Array, " paths"]:
        mean = column(self.rate * len(self.rate) * step.length) * jnp.ones(drawn.times.shape[1])
        within = (drawn.times > step.start) & (drawn.times <= step.start + step.length)
        return score(_by_row(drawn.rows, within.astype(mean.dtype), mean), mean)

    def arguments(self) -> dict[str, Any]:
        tries = float(self.rate.sum()) * len(self.rate)
        # `_slots`, solved for the mean.
        root = math.sqrt(self.slots - 0.5 - _SPARE + _DEVIATIONS**2 / 4) - _DEVIATIONS / 2
        return {"link_weight": self.weight, "horizon": root**2 / tries if tries else 1.0}

    def check(self, horizon: float) -> None:
        rate = concrete(self.rate)
        if rate is not None and _slots(rate, horizon) > self.slots:
            raise InputError(
                f"The model has no room for the links that are made by time {horizon:g}. Build "
                f"it with horizon={horizon:g}."
            )


def make_links(
    first: Network, rate: Numbers, weight: NetworkLike, horizon: Numbers | None
) -> Links:
    """Any missing link if the weight is a number; those of a matrix that `first` lacks if not."""
    with jax.ensure_compile_time_eval():
        rate = as_per_user("link_rate", rate, first.users, "not negative")
        rate = jnp.broadcast_to(rate, first.users)
        taken = _entries(first) + sp.eye_array(first.users, format="csr")
        if isinstance(weight, Network) or np.ndim(weight) > 0:  # pyright: ignore
            return CandidateLinks(rate, *_missing(Network(weight), taken))
        seen = concrete(rate)
        if horizon is None or seen is None:
            raise InputError(
                "Links between any two users need room, which follows from link_rate and horizon. "
                "Give both, outside jit; or give link_weight as a matrix of candidate links."
            )
        slots = _slots(seen, float(as_scalar("horizon", horizon, "positive")))
        if slots > _MOST_SLOTS:
            raise InputError(
                f"Each path would try about {slots:,} links. link_rate is the rate of one missing "
                "link, not of a user: lower it, or give link_weight as a matrix of candidates."
            )
        return AnyLinks(rate, as_scalar("link_weight", weight), Network(taken != 0), slots)


def _entries(network: Network) -> sp.csr_array:
    """Each entry's number, from 1."""
    columns, starts = concrete(network.pattern.columns), concrete(network.pattern.row_starts)
    if columns is None or starts is None:
        raise InputError("Link creation needs to see the edges. Build the model outside jit.")
    numbers = np.arange(1, network.edges + 1)
    return sp.csr_array((numbers, columns, starts), shape=(network.users, network.users))


def _missing(candidates: Network, taken: sp.csr_array) -> tuple[Weights, Network]:
    """The weights and the pattern of the candidate links that are not taken yet."""
    numbers = _entries(candidates)
    if numbers.shape != taken.shape:
        raise InputError(
            f"link_weight has shape {numbers.shape} and the network has {taken.shape}. Build both "
            "over the same users."
        )
    numbers = numbers - numbers * (taken != 0)
    numbers.eliminate_zeros()  # pyright: ignore
    numbers.sort_indices()  # pyright: ignore
    return candidates.weights[numbers.data.astype(int) - 1], Network(numbers != 0)  # pyright: ignore


def _slots(rate: np.ndarray, horizon: float) -> int:
    """More tries than a path makes but once in 10¹⁰, rounded up so that sizes recur."""
    mean = float(rate.sum()) * len(rate) * horizon
    needed = mean + _DEVIATIONS * math.sqrt(mean) + _SPARE
    grain = 2 ** (int(math.log2(needed)) - 2)
    return grain * math.ceil(needed / grain)


def _has_entry(network: Network, rows: Array, columns: Array) -> Bool[Array, "slots paths"]:
    """Bisect each row's sorted columns."""
    stored, starts = network.pattern.columns, network.pattern.row_starts
    last, levels = starts[rows + 1] - 1, network.users.bit_length()

    def narrow(level: Array, place: Array) -> Array:
        further = jnp.minimum(place + (2 ** (levels - 1) >> level).astype(place.dtype), last)
        return jnp.where(stored[further] <= columns, further, place)

    return stored[jax.lax.fori_loop(0, levels, narrow, starts[rows])] == columns


def _by_row(rows: Array, values: Array, like: Columns) -> Columns:
    """On each path, the sum of the values that belong to each row."""
    return jnp.zeros_like(like).at[rows, jnp.arange(like.shape[1])].add(values)
