"""What a model tells the rollout and the solvers, neither of which asks what kind it is."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jsdectrl.errors import InputError
from jsdectrl.model.network import Network
from jsdectrl.model.schedule import Time, Varying
from jsdectrl.numerics.noise import Noise

if TYPE_CHECKING:
    from jsdectrl.model.growing.process import Growing
    from jsdectrl.model.hawkes.kernel import Kernel
    from jsdectrl.model.hawkes.process import Hawkes
    from jsdectrl.model.opinion.process import Opinion

Vector = Float[Array, " users"]
PerUser = Float[Array, " #users"] | float
Columns = Float[Array, "users paths"]
"""One column a path: the layout in which the sparse product is fastest."""

_COEFFICIENT_NODES = 256


class Step(NamedTuple):
    """One interval of the time grid, with the random numbers for its noise and events."""

    start: Float[Array, ""]
    length: Float[Array, ""]
    noise: Noise
    generations: int
    """A hint, for a model that draws generations of events. `Hawkes` finds its own number."""
    euler: bool
    """Whether to take a plain Euler step, with no correction of second order."""
    present: Float[Array, "#users #paths"] | float = 1.0
    """0 for the users who cannot post, as they are not born yet."""
    observed: bool = False
    """Whether the kick must tell its `posts`."""
    bursts: bool = True
    """Whether several generations of events may matter within the step. See `Pace.calm_step`."""

    @property
    def time(self) -> Float[Array, ""]:
        """The instant at which the interval's noise and jumps are applied."""
        return self.start if self.euler else self.start + self.length / 2


class Posts(NamedTuple):
    """What an observer sees of one interval.

    Attributes:
        counts: Each user's number of posts.
        shown: The sum of the states that they showed. It is 0 where posts show none.
    """

    counts: Float[Array, " users *paths"]
    shown: Float[Array, " users *paths"]


class Kick(NamedTuple):
    """The stochastic increment `∫ g dw + ∫ h dN` of one step, and the new hidden state."""

    change: Columns
    hidden: PyTree
    score: Float[Array, " paths"]
    """For the score function gradient: the sum of `numerics.poisson.score` over the counts."""
    posts: Posts | None = None
    """Needed only if the step is `observed`."""


class Spikes(NamedTuple):
    """The variance of x within a step, from jumps that fade faster than the step resolves."""

    spread: Callable[[Vector], Vector]
    """For some weights, the integral of `Σ_i weight_i variance_i` that each user's event adds."""
    shares: Float[Array, " scales"]
    """Roughly, each time scale's part in it."""
    duration: Float[Array, ""]
    error: Vector
    """The relative error of `spread`, which leaves out that neighbours' spikes overlap."""


class Level(NamedTuple):
    """A part of x that the model gives in closed form over a flow, in place of `rest`."""

    start: Float[Array, "#users #paths"]
    mean: Float[Array, "#users #paths"]
    end: Float[Array, "#users #paths"]
    scales: tuple[Columns, ...]
    """The mean excitation of each scale but the first, for a policy that observes them."""
    spikes: Spikes | None = None


class Pace(NamedTuple):
    """How fast a model moves, from which the rollout chooses its steps. 0 where not known."""

    rate: float = 0.0
    """The fastest rate of the guided state, which a step must resolve."""
    burst_decay: float = 0.0
    """The decay of the events' excitation, which a step need not resolve."""
    branching: float = 0.0
    """Roughly, the children of one event."""
    calm_step: float = 0.0
    """The longest step in which the children of its own events can wait for the next step."""


class Operator(Protocol):
    """A network, or the expectation of a random one. `Network` documents the methods."""

    def __matmul__(self, x: Array, /) -> Array: ...
    def transposed(self, y: Array, /) -> Array: ...
    def diagonal(self) -> Vector: ...
    def spread(self, gain: Vector, /) -> Vector: ...
    def dense_spread(self, gain: Array, pulled: Array, /) -> Vector: ...


class Terms(NamedTuple):
    """The coefficients of linear dynamics at one time.

    In a unit of time, user j's events move the state along column j of the network. The amount has
    mean `slope_j x_j + level_j` and variance `quadratic_j x_j² + linear_j x_j + constant_j`.
    """

    slope: PerUser = 0.0
    level: PerUser = 0.0
    quadratic: PerUser = 0.0
    linear: PerUser = 0.0
    constant: PerUser = 0.0
    diffusion: PerUser = 0.0
    """The variance that the Wiener noise adds in a unit of time."""


class Bursts(NamedTuple):
    """How events cluster: their intensity is its mean plus `Σ_k y_k`.

    Each y_k starts at 0, and obeys `dy_k = −decay_k y_k dt + network_k (dN − intensity dt)`.
    """

    networks: tuple[Operator, ...]
    decays: tuple[Float[Array, ""], ...]
    intensity: Callable[[Time], Vector]
    """The mean."""
    closed: bool
    """Whether every event sends 1 along the network, so that x and y are jointly linear."""


class Scales(NamedTuple):
    """A state that holds, beside what the control moves, the excitation of further time scales."""

    kernel: "Kernel"
    initial: Float[Array, "scales-1 users"]


class LinearDynamics(NamedTuple):
    """`dx = d rest + (drift + u) dt + noise + events through the network`.

    The drift is the model's own, which must be `c(t) − decay x + coupling x`.
    """

    decay: Float[Array, " #users"]
    network: Callable[[Time], Operator]
    terms: Callable[[Time], Terms]
    transient: Float[ArrayLike, ""] = 0.0
    """The rate at which the terms settle after the start."""
    converged: Bool[ArrayLike, ""] = True
    """Whether the terms could be computed."""
    presence: Callable[[Time], Vector] | None = None
    """Each user's chance of having been born, 0 or 1 at the start. The terms are a born user's."""
    bursts: Bursts | None = None
    """None if the terms hold all the variance of the events."""
    scales: Scales | None = None
    """If the state has several. The decay and the network are then the first's."""
    floor: bool = False
    """Whether the state is held at 0 or above, and its events only raise it."""
    coupling: Network | None = None
    """How the users' states pull on each other between events."""


class Coefficients(NamedTuple):
    """`dx = drift dt + diffuse(dw) + jump(dN)` at one time and state. Both maps are linear."""

    drift: Vector
    diffuse: Callable[[Float[Array, " sources"]], Vector]
    sources: int
    jump: Callable[[Float[Array, " kinds"]], Vector]
    intensity: Float[Array, " kinds"]


class Description(NamedTuple):
    """What a model is made of, for the code that fits, samples, tracks and reports it."""

    state: Literal["opinion", "activity", "state"] = "state"
    """What x is, in a report's words."""
    network: Network | None = None
    """The network through which events move x."""
    activity: "Hawkes | None" = None
    """The process that the posts follow. Where x is its intensity, `opinion` is None."""
    opinion: "Opinion | None" = None
    growth: "Growing | None" = None
    """The wrapper that adds users and links to `guided`."""
    varying: tuple[Varying, ...] = ()
    """The parameters that may change with time."""

    @property
    def guided(self) -> "Opinion | Hawkes | None":
        """The model whose state is x, without any growth."""
        return self.activity if self.opinion is None else self.opinion


class Model(eqx.Module):
    """A controlled jump-diffusion: `dx = (f(t, x) + u) dt + g dw + h dN`.

    A subclass gives `users`, `drift`, `kick` and `intensity`, and can then be simulated,
    differentiated and trained on. Every other method adds a trait that a model need not have, is
    derived from these, or refuses.
    """

    @property
    @abc.abstractmethod
    def users(self) -> int:
        """The length of the state."""

    @abc.abstractmethod
    def drift(self, t: Time, x: Vector) -> Vector:
        """f, for one path."""

    @abc.abstractmethod
    def kick(self, hidden: PyTree, x: Columns, step: Step) -> Kick:
        """Draw `∫ g dw + ∫ h dN` over one step, for a batch of paths."""

    @abc.abstractmethod
    def intensity(self, hidden: PyTree, t: Time, x: Columns) -> Columns:
        """λ, the rate of events, for a policy that observes it."""

    # Traits. By default a model has none of them.

    def begin(self, x: Columns, horizon: Time, noise: Noise) -> PyTree:
        """The hidden state at time 0: whatever `kick` needs to remember besides x."""
        return None

    def rest(self, t: Time) -> PerUser:
        """A base level b(t) whose changes pass straight to the state, as `dx = db + …`."""
        return 0.0

    def level(self, hidden: PyTree, start: Time, end: Time, euler: bool) -> Level | None:
        """The part of x that the drift does not act on, where it differs from path to path."""
        return None

    def confine(self, x: Columns) -> Columns:
        """The projection of x on the states that the model allows."""
        return x

    def presence(self, hidden: PyTree, t: Time) -> Float[Array, "#users #paths"] | float:
        """1 for users who exist at t, and so move, cost and can be controlled; else 0."""
        return 1.0

    def pace(self, horizon: float) -> Pace:
        """The model's fastest rates, from the parameters that `jit` does not hide."""
        return Pace()

    def check(self, horizon: float) -> None:
        """Raise `InputError` if the model cannot run over this horizon."""

    def describe(self) -> Description:
        """The model's parts. By default, only the last network among its fields."""
        parts = jax.tree.leaves(self, is_leaf=lambda part: isinstance(part, Network))
        return Description(network=next((p for p in parts[::-1] if isinstance(p, Network)), None))

    # Derived, or refused.

    def guarded(self) -> Self:
        """The same model, refusing derivatives in rates of exactly 0: see `zero_rates`."""

        def is_part(part: object) -> bool:
            return isinstance(part, Model) and part is not self

        return jax.tree.map(lambda p: p.guarded() if is_part(p) else p, self, is_leaf=is_part)

    def observed(self, intensity: Vector) -> Self:
        """The model whose hidden intensity starts at this one, for a receding horizon."""
        opinion = self.describe().opinion
        if opinion is None:
            return self
        activity = opinion.activity.starting_at(intensity)
        return eqx.tree_at(lambda model: model.describe().activity, self, activity)

    def linear_dynamics(self, start: Time, end: Time, nodes: int) -> LinearDynamics:
        """The coefficients of the Riccati equation from start to end, on `nodes` times."""
        raise InputError(
            f"solve cannot establish that the drift and the jumps of a {type(self).__name__} are "
            "linear in the state, as it gives no linear_dynamics. If they are, pose them as an "
            "Opinion, which takes averaging and a decay for each user. If not, use jsdectrl.train."
        )

    def coefficients(self, horizon: Time) -> Callable[[Time, Vector], Coefficients]:
        """f, g, h and λ, for the infinitesimal generator. By default from `linear_dynamics`."""
        dynamics = self.linear_dynamics(0.0, horizon, _COEFFICIENT_NODES)
        if dynamics.scales is not None:
            raise InputError(
                "An intensity of several time scales has no generator in x alone: its state "
                "includes each scale's excitation. Take that of a model with one scale."
            )

        def at_state(t: Time, x: Vector) -> Coefficients:
            terms, network = dynamics.terms(t), dynamics.network(t)
            # Events of one size at one rate have mean `rate size` and variance `rate size²`.
            mean = terms.slope * x + terms.level
            variance = (terms.quadratic * x + terms.linear) * x + terms.constant
            size = jnp.where(mean == 0, 1, variance / jnp.where(mean == 0, 1, mean))
            carried = jax.jacfwd(lambda t: jnp.asarray(self.rest(t)))(jnp.asarray(t, float))
            return Coefficients(
                self.drift(t, x) + carried,
                lambda dw: jnp.sqrt(terms.diffusion) * dw,
                self.users,
                lambda counts: network @ (size * counts),
                mean / size,
            )

        return at_state


def column(values: ArrayLike) -> Float[Array, "#users 1"]:
    """A per-user parameter, shaped to act on `Columns`."""
    return jnp.asarray(values)[..., None]
