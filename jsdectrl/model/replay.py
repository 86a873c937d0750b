"""Posts that are known in advance."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jsdectrl.errors import InputError
from jsdectrl.model.activity import Activity, Listener, MeanIntensity
from jsdectrl.model.checks import concrete
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes import Hawkes
from jsdectrl.model.process import Columns, Pace, Step, Vector, column
from jsdectrl.model.schedule import Schedule, Time, at


class Replay(Activity):
    """Given posts, with the intensity `λ_i(t) = η_i + Σ B[i, j] exp(−ω₁ (t − t_j))` they cause.

    As the activity of an `Opinion`, it makes `simulate` play these posts on every path, and `solve`
    plan for their λ(t) over the whole horizon. That is Algorithm 1 of the paper. **It sees the
    future**, so its policy is for comparison only.

    Args:
        source: The process that turns posts into an intensity.
        events: The posts. The start of their window is time 0.
        slots: Room for this many posts. Replays with the same room share their compiled code.
    """

    source: Hawkes
    times: Float[Array, " slots"]
    authors: Int[Array, " slots"]
    window: Float[Array, ""]

    def __init__(self, source: Hawkes, events: Events, *, slots: int = 0) -> None:
        if not isinstance(source, Hawkes) or not isinstance(events, Events):
            raise InputError(
                f"Replay takes a Hawkes and Events, not {type(source).__name__} and "
                f"{type(events).__name__}. Draw events with sample_events."
            )
        if events.population > source.users:
            raise InputError(
                f"The events have {events.population} users and the source has {source.users}. "
                "Give events of the same users."
            )
        spare = 0, max(slots - len(events), 0)
        self.source, self.window = source, jnp.asarray(events.horizon - events.start, dtype=float)
        # A spare slot has an author beyond the last user, whom the sums over authors drop.
        self.times = jnp.asarray(np.pad(events.times - events.start, spare), dtype=float)
        self.authors = jnp.asarray(np.pad(events.users, spare, constant_values=source.users))

    @property
    def users(self) -> int:
        """The number of users."""
        return self.source.users

    def begin_posting(self, paths: int) -> Columns:
        return jnp.broadcast_to(column(self.source.initial_excess(0.0)), (self.users, paths))

    def post(
        self,
        memory: Columns,
        step: Step,
        hear: Callable[[Listener, Columns], Listener],
        listener: Listener,
    ) -> tuple[Columns, Listener, Float[Array, " paths"]]:
        # By number, since comparing with rounded ends could play a post twice or never.
        parts, number = step.generations, jnp.round(step.start / step.length)
        places = jnp.maximum(jnp.ceil(self.times / step.length * parts) - 1, 0) - number * parts

        def hear_part(part: Array, listener: Listener) -> Listener:
            counts = self._by_author(jnp.where(places == part, 1.0, 0.0))
            return hear(listener, jnp.broadcast_to(column(counts), memory.shape))

        decay, ages = self.source.decay, jnp.maximum(step.start + step.length - self.times, 0)
        left = self._by_author(
            jnp.where((places >= 0) & (places < parts), jnp.exp(-decay * ages), 0)
        )
        memory = memory * jnp.exp(-decay * step.length) + column(self.source.excitation @ left)
        return memory, jax.lax.fori_loop(0, parts, hear_part, listener), jnp.zeros(memory.shape[1])

    def posting_rate(self, memory: Columns, t: Time) -> Columns:
        return jnp.maximum(column(at(self.source.base, t)) + memory, 0)

    def mean_intensity(self, start: Time, end: Time, nodes: int) -> MeanIntensity:
        # Means over cells keep the area of a burst that is shorter than a cell.
        source, edges = self.source, jnp.linspace(start, end, nodes + 1)

        def area(cell: tuple[Array, Array]) -> Vector:
            def faded(born: ArrayLike) -> Array:
                first, last = (jnp.maximum(edge - born, 0) for edge in cell)
                return -jnp.exp(-source.decay * first) * jnp.expm1(source.decay * (first - last))

            caused = source.excitation @ self._by_author(faded(self.times))
            return (caused + source.initial_excess(0.0) * faded(0.0)) / source.decay

        means = jax.lax.map(area, (edges[:-1], edges[1:])) / (edges[1] - edges[0])
        excess = Schedule((edges[:-1] + edges[1:]) / 2, means)
        return MeanIntensity(lambda t: at(source.base, t) + excess(t), 0.0, True)

    def posting_pace(self, horizon: float) -> tuple[Pace, ArrayLike]:
        return self.source.posting_pace(horizon)

    def change_rate(self, horizon: float) -> float:
        return self.source.change_rate(horizon)

    def check(self, horizon: float) -> None:
        window = concrete(self.window)
        if window is not None and horizon > window * (1 + 1e-6):
            raise InputError(
                f"The events cover a time of {window:g}, and the horizon is {horizon:g}. "
                "Give events of the whole horizon, or shorten it."
            )

    def starting_at(self, intensity: Vector) -> Self:
        return self

    def _by_author(self, amounts: Float[Array, " slots"]) -> Vector:
        return jax.ops.segment_sum(amounts, self.authors, self.users)
