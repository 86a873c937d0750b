"""The multivariate Hawkes process (Hawkes, 1971): posts that raise the rate of later posts."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdectrl.errors import InputError
from jsdectrl.model.checks import Numbers, as_array, as_per_user, as_scalar, concrete
from jsdectrl.model.hawkes.base_rate import BaseRate, as_base_rate
from jsdectrl.model.hawkes.generations import Excitation, Listener, draw_generations
from jsdectrl.model.hawkes.kernel import Kernel, Scale
from jsdectrl.model.hawkes.mean_intensity import Growth, MeanIntensity, mean_intensity
from jsdectrl.model.network import Network, NetworkLike
from jsdectrl.model.process import (
    Columns,
    Description,
    Kick,
    LinearDynamics,
    Model,
    Pace,
    Step,
    Terms,
    Vector,
    column,
)
from jsdectrl.model.schedule import (
    Schedule,
    Time,
    Varying,
    VaryingLike,
    as_varying,
    check_course,
    sampled,
)
from jsdectrl.model.zero_rates import guard
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.poisson import poisson, score
from jsdectrl.numerics.radius import rough_radius, spectral_radius


class Hawkes(Model):
    """`dλ = dη + ω₁ (η − λ) dt + B dN`, where user i posts with intensity `λ_i`.

    The same as `λ_i(t) = η_i + Σ B[i, j] exp(−ω₁ (t − t_j))` over earlier posts. As the model of a
    `Problem`, its intensity is guided, and is floored at 0.

    Args:
        base: η: a number, one for each user, a `Schedule` or a function of time.
        excitation: B, with no negative entry. The kernel is not normalised: one post of j causes
            `B[i, j] / ω₁` posts of i.
        decay: ω₁.
        initial: λ(0), if it is not η. A `Problem` that guides the intensity starts from its `x0`.
    """

    base: Varying
    excitation: Network
    decay: Float[Array, ""]
    initial: Float[Array, " #users"] | None

    def __init__(
        self,
        base: VaryingLike,
        excitation: NetworkLike,
        decay: Numbers = 1.0,
        *,
        initial: Numbers | None = None,
    ) -> None:
        self.excitation = Network(excitation)
        as_array("excitation", self.excitation.weights, "not negative")
        users = self.excitation.users
        self.base = as_varying("base", base, users, "not negative")
        self.decay = as_scalar("decay", decay, "positive")
        self.initial = (
            None if initial is None else as_per_user("initial", initial, users, "not negative")
        )

    @property
    def users(self) -> int:
        """The number of users."""
        return self.excitation.users

    @property
    def kernel(self) -> Kernel:
        """The excitation that a post causes, as a function of its age."""
        return Kernel((Scale(self.excitation, self.decay),))

    @property
    def base_rate(self) -> BaseRate:
        """η, with its integral and its ceiling."""
        return as_base_rate(self.base)

    @property
    def branching_ratio(self) -> float:
        """The spectral radius of `B / ω₁`. From 1 on, the process explodes."""
        return self.kernel.branching_ratio()

    def check(self, horizon: float) -> None:
        check_course("base", self.base, horizon, "not negative")
        matrix, decay = self.excitation.visible(), concrete(self.decay)
        if matrix is None or decay is None:
            return
        if min(matrix.sum(axis=0).max(), matrix.sum(axis=1).max()) < decay:
            return
        if (
            spectral_radius(matrix, 0.05) >= decay
            and (ratio := spectral_radius(matrix) / decay) >= 1
        ):
            raise InputError(
                f"The activity is explosive: its branching ratio, radius(excitation) / decay, is "
                f"{ratio:.3g}. Lower the excitation or raise the decay until it is below 1."
            )

    def describe(self) -> Description:
        return Description("activity", self.excitation, self, varying=(self.base,))

    def guarded(self) -> Self:
        """The same process, refusing the derivatives that a base rate of 0 would hide."""

        def parts(hawkes: Any) -> tuple[Any, Array]:
            base = hawkes.base.values if isinstance(hawkes.base, Schedule) else hawkes.base
            return base, hawkes.excitation.weights

        base, weights = parts(self)
        if callable(base):
            return self
        never = (base == 0).all(axis=0) if isinstance(self.base, Schedule) else base == 0
        unheard = (weights == 0) & jnp.broadcast_to(never, self.users)[self.excitation.pattern.rows]
        guarded = guard("base", base, base == 0), guard("excitation", weights, unheard)
        return eqx.tree_at(parts, self, guarded)

    def initial_excess(self, start: Time) -> Vector:
        """`λ − η` at the start."""
        excess = 0.0 if self.initial is None else self.initial - self.base_rate(start)
        return jnp.broadcast_to(excess, self.users)

    # As the source of another model's posts.

    def begin_posting(self, paths: int) -> Excitation:
        """The excitation of each path at time 0."""
        nothing = jnp.zeros((self.users, paths))
        return Excitation(nothing + column(self.initial_excess(0.0)), nothing, jnp.ones(()))

    def post(
        self,
        memory: Excitation,
        step: Step,
        hear: Callable[[Listener, Columns], Listener],
        listener: Listener,
    ) -> tuple[Excitation, Listener, Float[Array, " paths"]]:
        """Draw a step's posts and pass their counts to `hear`, earlier generations first.

        Returns the new excitation, the listener after hearing them, and the score of the counts.
        """
        base = column(self.base_rate(step.time))
        excite = self.excitation.__matmul__
        return draw_generations(memory, base, excite, self.decay, step, hear, listener)

    def posting_rate(self, memory: Excitation, t: Time) -> Columns:
        """The intensity of each path."""
        return jnp.maximum(column(self.base_rate(t)) + memory.total, 0)

    def mean_intensity(
        self, start: Time, end: Time, nodes: int, growth: Growth | None = None
    ) -> MeanIntensity:
        """λ̄(t) from start to end, computed on a grid of `nodes` times."""
        excess = self.initial_excess(start)
        return mean_intensity(self.base_rate, self.kernel, excess, (start, end), nodes, growth)

    def posting_pace(self, horizon: float) -> tuple[Pace, ArrayLike]:
        """How the posts cluster, and roughly how high their rate is for each user."""
        matrix, decay = self.excitation.visible(), concrete(self.decay)
        course = sampled(self.base, horizon, 17)
        rates = base = np.broadcast_to(0.0 if course is None else course.max(axis=0), self.users)
        branching = 0.5
        if matrix is not None and decay is not None:
            branching = min(rough_radius(matrix) / float(decay), 0.99)
            rates = base + matrix @ base / (decay * (1 - branching) + 1 / horizon)
        burst_decay = 0.0 if decay is None else float(decay)
        return Pace(0.0, burst_decay, branching), rates

    def starting_at(self, intensity: Vector) -> Self:
        """The same process, from another intensity at the start."""
        return eqx.tree_at(lambda h: h.initial, self, intensity, is_leaf=lambda leaf: leaf is None)

    # As a guided model, whose state is the intensity.

    def rest(self, t: Time) -> Float[Array, " #users"]:
        return self.base_rate(t)

    def drift(self, t: Time, x: Vector) -> Vector:
        return self.decay * (self.rest(t) - x)

    def begin(self, x: Columns, horizon: Time, noise: Noise) -> Columns:
        return jnp.zeros_like(x)

    def kick(self, hidden: Columns, x: Columns, step: Step) -> Kick:
        # Half of a step's own jumps precede its middle. The last step's stand in for them.
        mean = (x if step.euler else x + hidden / 2) * step.length
        counts = poisson(step.noise, mean)
        change = self.excitation @ counts
        return Kick(change, change, score(counts, mean))

    def confine(self, x: Columns) -> Columns:
        return jnp.where(x < 0, 0, x)

    def intensity(self, hidden: Columns, t: Time, x: Columns) -> Columns:
        return x

    def pace(self, horizon: float) -> Pace:
        posting, _ = self.posting_pace(horizon)
        return Pace(posting.burst_decay * (1 + posting.branching))

    def linear_dynamics(self, start: Time, end: Time, nodes: int) -> LinearDynamics:
        terms = Terms(slope=1.0, linear=1.0)
        return LinearDynamics(self.decay, lambda t: self.excitation, lambda t: terms)
