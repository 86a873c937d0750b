"""A time step of a Hawkes process whose intensity x is guided.

The jumps of a scale that the step resolves, and at whose decay the control fades, land in x and
flow with it. Any other scale's excitation is held level from kick to kick, at its mean over a step,
and so is the base rate. So the mean of x is right however fast a scale is. The variance that
this levels out is given apart, as `Spikes`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jsdectrl.model.hawkes.base_rate import BaseRate
from jsdectrl.model.hawkes.generations import Excitation, Timing, draw_generations
from jsdectrl.model.hawkes.kernel import Kernel, Matches
from jsdectrl.model.process import Columns, Kick, Level, Posts, Spikes, Step, column
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.relaxation import phi

# The most decays in a step that resolves a scale. Not round, so that no usual step lies on it.
RESOLVED = 0.2718


class Held(NamedTuple):
    """The hidden state: the excitation that x holds level."""

    excitation: Excitation
    length: Float[Array, ""]
    """That of the last step."""
    matches: Matches

    @property
    def initial(self) -> Bool[Array, ""]:
        """Whether no step has been taken."""
        return self.length < 0


def begin(
    base: BaseRate, kernel: Kernel, further: Float[Array, "scales-1 users"], x: Columns
) -> Held:
    """The first scale takes what the base rate and the further scales leave of x."""
    others = [jnp.broadcast_to(column(row), x.shape) for row in further]
    scales = x - column(base(0.0)) - sum(others), *others
    return Held(Excitation.starting(kernel, scales), -jnp.ones(()), kernel.matches())


def level(base: BaseRate, kernel: Kernel, held: Held, start: Time, end: Time, euler: bool) -> Level:
    """The base rate and the held excitation over one flow."""
    scales, length = _scales(kernel, held, end, euler), jnp.asarray(end - start)
    first, last = (column(base(t)) + sum(scales) for t in (start, end))
    if euler:
        return Level(first, first, last, scales[1:])
    means = [
        jnp.where(held.initial, phi(scale.decay * length, 1), 1) * z
        for scale, z in zip(kernel.scales, scales, strict=True)
    ]
    span = jnp.where(length > 0, length, 1)
    rate = jnp.where(length > 0, base.integral(start, span) / span, base(start))
    return Level(first, column(rate) + sum(means), last, tuple(means[1:]), _spikes(kernel, held))


def kick(base: BaseRate, kernel: Kernel, held: Held, x: Columns, step: Step) -> Kick:
    """Draw a step's posts. What the flows have added to x acts as more base rate."""
    old = _scales(kernel, held, step.time, step.euler)
    flowed = x - column(base(step.time)) - sum(old)
    rate = base(step.time) * step.length if step.euler else base.integral(step.start, step.length)
    timings = [Timing.of(scale.decay, step) for scale in kernel.scales]
    resolved = step.euler | (kernel.scales[0].decay * step.length <= RESOLVED)
    # A jump that lands whole at the middle of the step has half of the step before it.
    timings[0] = timings[0]._replace(
        kept=jnp.where(resolved, 1, timings[0].kept),
        due=jnp.where(resolved, step.time - step.start, timings[0].due),
    )
    immigrants, excitation = (
        column(rate) + flowed * step.length,
        held.excitation._replace(scales=old),
    )
    none = jnp.zeros_like(x)
    excitation, counts, score = draw_generations(
        kernel,
        timings,
        excitation,
        immigrants,
        step,
        lambda total, counts: None if total is None else total + counts,
        none if step.observed else None,
    )
    new = excitation.scales
    kept = excitation._replace(scales=(jnp.where(resolved, 0, new[0]), *new[1:]))
    held = held._replace(excitation=kept, length=step.length)
    posts = None if counts is None else Posts(counts, none)
    return Kick(sum(new) - sum(old), held, score, posts)  # pyright: ignore


def _spikes(kernel: Kernel, held: Held) -> Spikes:
    """Two jumps of 1 overlap by `1 / (ω_k + ω_m)`, and by less once each is held level."""
    decays = kernel.decays
    z = decays * jnp.maximum(held.length, 0)
    lost = 1 - jnp.outer(phi(z, 1), phi(z, 1)) / phi(z[:, None] + z, 1)
    lost = lost.at[0, 0].multiply(z[0] > RESOLVED)
    overlap, ones = lost / (decays[:, None] + decays), jnp.ones(len(held.excitation.overdue))
    scales = list(zip(kernel.scales, jnp.diag(lost) / decays, strict=True))
    # A post's own descendants prolong its spike.
    own = jnp.minimum(sum(share * scale.diagonal() for scale, share in scales), 0.99)
    children = sum(share * scale.transposed(ones) for scale, share in scales)
    sizes = jnp.stack([share * scale.spread(ones).sum() for scale, share in scales]) + 1e-30
    return Spikes(
        lambda weights: kernel.spread(held.matches, overlap[..., None] * weights) / (1 - own),
        sizes / sizes.sum(),
        jnp.sum(sizes / decays) / sizes.sum(),
        (children - own) / (2 - 2 * jnp.minimum(jnp.mean(children), 0.99)),
    )


def _scales(kernel: Kernel, held: Held, kick_time: Time, euler: bool) -> tuple[Columns, ...]:
    """The held excitation. The first scale's flows with x if the first step resolves it."""
    first, *others = held.excitation.scales
    resolved = euler | (kernel.scales[0].decay * 2 * kick_time <= RESOLVED)
    return jnp.where(held.initial & resolved, 0, first), *others
