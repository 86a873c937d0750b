"""The multivariate Hawkes process (Hawkes, 1971): posts that raise the rate of later posts."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jsdectrl.model.checks import Numbers, concrete
from jsdectrl.model.hawkes import guided
from jsdectrl.model.hawkes.arguments import as_community, as_initial, as_scales, check_stable
from jsdectrl.model.hawkes.base_rate import BaseRate, as_base_rate
from jsdectrl.model.hawkes.generations import (
    Excitation,
    Receiver,
    Timing,
    calm_step,
    draw_generations,
)
from jsdectrl.model.hawkes.kernel import Community, Kernel, Scale
from jsdectrl.model.hawkes.mean_intensity import Growth, MeanIntensity, mean_intensity
from jsdectrl.model.network import Network, NetworkLike
from jsdectrl.model.process import (
    Columns,
    Description,
    Kick,
    Level,
    LinearDynamics,
    Model,
    Pace,
    Scales,
    Step,
    Terms,
    Vector,
    column,
)
from jsdectrl.model.schedule import (
    Time,
    Varying,
    VaryingLike,
    as_varying,
    check_course,
    sampled,
)
from jsdectrl.model.zero_rates import guard
from jsdectrl.numerics.host import namespace, rows_of
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.radius import rough_radius


class Hawkes(Model):
    """`dλ = dη + ω₁ (η − λ) dt + B dN`, where user i posts with intensity `λ_i`.

    The same as `λ_i(t) = η_i + Σ B[i, j] exp(−ω₁ (t − t_j))` over earlier posts, or with several
    time scales a sum of such terms. As the model of a `Problem`, its intensity is guided, and is
    floored at 0.

    Args:
        base: η: a number, one for each user, a `Schedule`, a `Drift` or a function of time.
        excitation: B, with no negative entry. The kernel is not normalised: one post of j causes
            `B[i, j] / ω₁` posts of i. For several time scales, a list of one B for each.
        decay: ω₁, or a list of one for each scale. The first scale is the dominant one: the
            attributes `excitation` and `decay` are its, and a control fades at its decay.
        initial: λ(0), if it is not η. What it has over η is the first scale's. Or one row for each
            scale, with its excitation at time 0. A `Problem` that guides the intensity starts from
            its `x0`, and takes only the further scales' rows from here.
        community: A pair `(receive, send)`, each with one row for each scale. It adds
            `receive[k, i] send[k, j]` to every `B_k[i, j]`, in O(users).

    Attributes:
        further: The network and the decay of each scale after the first, or None.
    """

    base: Varying
    excitation: Network
    decay: Float[Array, ""]
    initial: Float[Array, " #users"] | Float[Array, "scales users"] | None
    further: tuple[tuple[Network, Float[Array, ""]], ...] | None
    community: tuple[Float[Array, "scales users"], Float[Array, "scales users"]] | None

    def __init__(
        self,
        base: VaryingLike,
        excitation: NetworkLike | Sequence[NetworkLike],
        decay: Numbers = 1.0,
        *,
        initial: Numbers | None = None,
        community: tuple[Numbers, Numbers] | None = None,
    ) -> None:
        scales = as_scales(excitation, decay)
        (self.excitation, self.decay), self.further = scales[0], scales[1:] or None
        shape = len(scales), self.excitation.users
        self.base = as_varying("base", base, shape[1], "not negative")
        self.initial = None if initial is None else as_initial(initial, shape)
        self.community = None if community is None else as_community(community, shape)

    @property
    def users(self) -> int:
        """The number of users."""
        return self.excitation.users

    @property
    def kernel(self) -> Kernel:
        """The excitation that a post causes, as a function of its age."""
        scales = [(self.excitation, self.decay), *(self.further or ())]
        rows = [None] * len(scales)
        if self.community is not None:
            rows = map(Community, *map(rows_of, self.community))
        return Kernel(tuple(Scale(*scale, row) for scale, row in zip(scales, rows, strict=True)))

    @property
    def base_rate(self) -> BaseRate:
        """η, with its integral and its ceiling."""
        return as_base_rate(self.base)

    @property
    def branching_ratio(self) -> float:
        """The spectral radius of `Σ_k B_k / ω_k`. From 1 on, the process explodes."""
        return self.kernel.branching_ratio()

    def arguments(self) -> dict[str, Any]:
        """The keywords that build an equal process."""
        found = {key: getattr(self, key) for key in ("base", "excitation", "decay", "initial")}
        if self.further:
            networks, decays, _ = map(list, zip(*self.kernel.scales, strict=True))
            found |= {"excitation": networks, "decay": decays}
        return found if self.community is None else found | {"community": self.community}

    def check(self, horizon: float) -> None:
        check_course("base", self.base, horizon, "not negative")
        check_stable(self.kernel)

    def describe(self) -> Description:
        return Description("activity", self.excitation, self, varying=(self.base,))

    def guarded(self) -> Self:
        """The same process, refusing the derivatives that a base rate of 0 would hide."""
        base, never = self.base_rate.guarded()
        if never is None:
            return self
        silent = jnp.broadcast_to(never, self.users)

        def weights(hawkes: Hawkes) -> list[Array]:
            return [
                hawkes.excitation.weights,
                *(network.weights for network, _ in hawkes.further or ()),
            ]

        networks = [
            guard(
                "excitation", network.weights, (network.weights == 0) & silent[network.pattern.rows]
            )
            for network, *_ in self.kernel.scales
        ]
        return eqx.tree_at(lambda h: [h.base, *weights(h)], self, [base, *networks])

    def initial_excitation(self, start: Time) -> Float[Array, "scales users"]:
        """Each scale's part of `λ − η` at the start."""
        if self.initial is not None and self.initial.ndim == 2:
            return self.initial
        excess = 0.0 if self.initial is None else self.initial - self.base_rate(start)
        xp, further = namespace(excess, self.decay), len(self.further or ())
        return xp.pad(xp.zeros((1, self.users)) + excess, ((0, further), (0, 0)))

    def initial_excess(self, start: Time) -> Vector:
        """`λ − η` at the start."""
        return self.initial_excitation(start).sum(axis=0)

    # As the source of another model's posts.

    def begin_posting(self, paths: int) -> Excitation:
        """The excitation of each path at time 0."""
        rows = jnp.repeat(column(self.initial_excitation(0.0)), paths, axis=2)
        return Excitation.starting(self.kernel, tuple(rows))

    def post(
        self,
        memory: Excitation,
        step: Step,
        receive: Callable[[Receiver, Columns], Receiver],
        receiver: Receiver,
    ) -> tuple[Excitation, Receiver, Float[Array, " paths"]]:
        """Draw a step's posts and pass their counts to `receive`, earlier generations first.

        Returns the new excitation, the receiver after the last counts, and the score of the counts.
        """
        base, kernel = self.base_rate, self.kernel
        rate = (
            base(step.time) * step.length if step.euler else base.integral(step.start, step.length)
        )
        timings = [Timing.of(scale.decay, step) for scale in kernel.scales]
        return draw_generations(kernel, timings, memory, column(rate), step, receive, receiver)

    def posting_rate(self, memory: Excitation, t: Time) -> Columns:
        """The intensity of each path."""
        return jnp.maximum(column(self.base_rate(t)) + sum(memory.scales), 0)

    def mean_intensity(
        self, start: Time, end: Time, nodes: int, growth: Growth | None = None
    ) -> MeanIntensity:
        """λ̄(t) from start to end, computed on a grid of `nodes` times."""
        excess = self.initial_excitation(start)
        return mean_intensity(self.base_rate, self.kernel, excess, (start, end), nodes, growth)

    def posting_pace(self, horizon: float) -> tuple[Pace, ArrayLike]:
        """How the posts cluster, and roughly how high their rate is for each user."""
        kernel, course = self.kernel.visible(), sampled(self.base, horizon, 17)
        base = np.broadcast_to(0.0 if course is None else course.max(axis=0), self.users)
        if kernel is None:
            return Pace(0.0, float(concrete(self.decay) or 0), 0.5), base
        branching = min(rough_radius(kernel.offspring, self.users), 0.99)
        excited = (s @ base / (s.decay * (1 - branching) + 1 / horizon) for s in kernel.scales)
        fastest = max(float(scale.decay) for scale in kernel.scales)
        return Pace(0.0, fastest, branching, calm_step(kernel, self.users)), sum(excited, base)

    def starting_at(self, intensity: Vector) -> Self:
        """The same process, with another `initial`."""
        return eqx.tree_at(lambda h: h.initial, self, intensity, is_leaf=lambda leaf: leaf is None)

    # As a guided model, whose state is the intensity.

    def rest(self, t: Time) -> Float[Array, " #users"]:
        return self.base_rate(t)

    def drift(self, t: Time, x: Vector) -> Vector:
        return self.decay * (self.rest(t) - x)

    def begin(self, x: Columns, horizon: Time, noise: Noise) -> guided.Held:
        return guided.begin(self.base_rate, self.kernel, self.initial_excitation(0.0)[1:], x)

    def level(self, hidden: guided.Held, start: Time, end: Time, euler: bool) -> Level:
        return guided.level(self.base_rate, self.kernel, hidden, start, end, euler)

    def kick(self, hidden: guided.Held, x: Columns, step: Step) -> Kick:
        return guided.kick(self.base_rate, self.kernel, hidden, x, step)

    def confine(self, x: Columns) -> Columns:
        return namespace(x).where(x < 0, 0, x)

    def intensity(self, hidden: guided.Held, t: Time, x: Columns) -> Columns:
        return x

    def pace(self, horizon: float) -> Pace:
        posting, _ = self.posting_pace(horizon)
        decay = float(concrete(self.decay) or 0)
        return posting._replace(rate=decay * (1 + posting.branching), branching=0.0)

    def linear_dynamics(self, start: Time, end: Time, nodes: int) -> LinearDynamics:
        terms, kernel = Terms(slope=1.0, linear=1.0), self.kernel
        scales = Scales(kernel, self.initial_excitation(start)[1:]) if self.further else None
        return LinearDynamics(
            self.decay,
            lambda t: kernel.scales[0],
            lambda t: terms,
            scales=scales,
            floor=True,
        )
