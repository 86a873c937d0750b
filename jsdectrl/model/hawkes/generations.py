"""Hawkes counts on a time grid, right whether excitation lasts many steps or a sliver of one.

In the branching representation (Hawkes and Oakes, 1974), a post of user j has Poisson(B[i, j] / ω)
children at each user i. A step draws its posts generation by generation: the children that are due
within the step form the next generation, and the rest are left to the excitation. A burst goes on
until it dies out, or until almost none of it is expected to be left. That rest comes first thing in
the next step, so every post has exactly the right number of children.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jsdectrl.model.hawkes.kernel import Kernel, Scale
from jsdectrl.model.process import Columns, Step
from jsdectrl.numerics.host import namespace
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.poisson import poisson, score
from jsdectrl.numerics.relaxation import phi
from jsdectrl.numerics.repeat import repeat

Receiver = TypeVar("Receiver")
Scalar = Float[Array, ""]
PerPath = Float[Array, " paths"]

# After g generations, a post may have this many descendants left over, divided by g.
_POSTPONED = 0.05
# Enough for a branching ratio of 0.999. It ends a burst of an explosive process that `jit` hid.
_MOST_GENERATIONS = 2**14


class Excitation(NamedTuple):
    """What the posts so far leave to later steps."""

    scales: tuple[Columns, ...]
    """Each scale's part of the intensity, at the start of the next step."""
    overdue: Columns
    """The mean number of children that were due in the last step, and were not drawn in it."""
    radii: tuple[Scalar, ...]
    """Roughly, the spectral radius of each scale's B."""

    @classmethod
    def starting(cls, kernel: Kernel, scales: tuple[Columns, ...]) -> "Excitation":
        """That of a process with no post yet."""
        radii = tuple(_radius(scale, jnp.ones(len(scales[0]))) for scale in kernel.scales)
        return cls(scales, jnp.zeros_like(scales[0]), jax.lax.stop_gradient(radii))


class Timing(NamedTuple):
    """How one scale's excitation fares over a step."""

    faded: ArrayLike
    """The share of it that is left at the end."""
    exposure: ArrayLike
    """Its integral over the step, for a height of 1 at the start."""
    kept: ArrayLike
    """The share of a jump within the step that is left at the end."""
    due: ArrayLike
    """The integral of such a jump until the end."""

    @classmethod
    def of(cls, decay: Scalar, step: Step) -> "Timing":
        """For posts that are spread evenly over the step."""
        z, length = decay * step.length, step.length
        if step.euler:
            return cls(1 - z, length, 1.0, 0.0)
        kept = phi(z, 1)
        return cls(jnp.exp(-z), length * kept, kept, length * phi(z, 2))


class _Burst(NamedTuple):
    scales: tuple[Columns, ...]
    due: Columns
    """The mean of the next generation."""
    receiver: PyTree


def draw_generations(
    kernel: Kernel,
    timings: list[Timing],
    excitation: Excitation,
    immigrants: Float[Array, "#users #paths"],
    step: Step,
    receive: Callable[[Receiver, Columns], Receiver],
    receiver: Receiver,
) -> tuple[Excitation, Receiver, PerPath]:
    """Draw one step's posts, given the mean number of immigrants, and pass on each generation.

    Returns the new excitation, the receiver after the last counts, and the score of the counts.
    """

    def draw(due: Columns, noise: Noise) -> tuple[Columns, PerPath]:
        mean = step.present * jnp.where(due < 0, 0, due)
        counts = poisson(noise, mean)
        return counts, score(counts, mean)

    def after(counts: Columns, scales: tuple[Columns, ...], receiver: Receiver) -> _Burst:
        jumps = [scale @ counts for scale in kernel.scales]
        scales = tuple(z + t.kept * j for z, t, j in zip(scales, timings, jumps, strict=True))
        return _Burst(scales, _weighted(dues, jumps), receive(receiver, counts))

    def next_generation(state: tuple) -> tuple:
        old, scored, descendants, drawn, _ = state
        counts, more = draw(old.due, step.noise.fork(drawn))
        new = after(counts, old.scales, old.receiver)
        # A path whose burst is over must not depend on the others in its batch.
        alive = jnp.matmul(jnp.ones(len(counts)), old.due, precision="highest") > 0
        receiver = jax.tree.map(lambda a, b: jnp.where(alive, a, b), new.receiver, old.receiver)
        # This adds 0. No score sees children whose mean is 0, so their derivative waits.
        new = new._replace(due=new.due + jnp.where(old.due == 0, old.due, 0), receiver=receiver)
        later = _weighted(dues, [scale.transposed(descendants) for scale in kernel.scales])
        later = jax.lax.stop_gradient(later)
        left = later.max() ** 2 / descendants.max()
        again = (counts.max() > 0) & _matters(left, drawn + 1)
        return new, scored + more, later, drawn + 1, again

    dues = [timing.due for timing in timings]
    excited = _weighted([timing.exposure for timing in timings], excitation.scales)
    counts, scored = draw(immigrants + excited + excitation.overdue, step.noise)
    faded: Any = tuple(t.faded * z for t, z in zip(timings, excitation.scales, strict=True))
    burst = after(counts, faded, receiver)
    if step.bursts and not step.euler:
        again = _matters(_weighted(dues, excitation.radii), jnp.array(1))
        state = burst, scored, jnp.ones(len(counts)), jnp.array(1), again
        burst, scored = repeat(lambda state: state[-1], next_generation, state)[:2]
    return excitation._replace(scales=burst.scales, overdue=burst.due), burst.receiver, scored


def calm_step(kernel: Kernel, users: int) -> float:
    """The longest step that takes one generation, for a kernel in NumPy."""
    radii = [_radius(scale, np.ones(users)) for scale in kernel.scales]
    return float(2 * _POSTPONED / sum(radii)) if any(radii) else np.inf


def _radius(scale: Scale, ones: Any) -> Scalar:
    """From a post's mean number of children, or the most that one has in its fourth generation."""
    descendants = children = scale.transposed(ones) / scale.decay
    for _ in range(3):
        descendants = scale.transposed(descendants) / scale.decay
    return scale.decay * namespace(ones).maximum(children.mean(), descendants.max() ** 0.25)


def _matters(descendants: Scalar, generations: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether to draw a further generation, in which a post may expect so many descendants."""
    return (descendants * generations > _POSTPONED) & (generations < _MOST_GENERATIONS)


def _weighted(weights: list[ArrayLike], values: list[Array] | tuple[Array, ...]) -> Array:
    first, *others = (weight * value for weight, value in zip(weights, values, strict=True))
    return sum(others, first)  # pyright: ignore
