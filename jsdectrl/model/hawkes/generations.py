"""Hawkes counts on a time grid, right whether excitation lasts many steps or a sliver of one.

An event of user j has Poisson(B[i, j] / ω) children at each user i. A step draws its events
generation by generation: the share of the children that is due within the step forms the next
generation, and the rest waits for later steps. Children still due after the last generation come
first thing in the next step, so every event has exactly the right number.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.model.process import Columns, Step
from jsdectrl.numerics.noise import Noise
from jsdectrl.numerics.poisson import poisson, score
from jsdectrl.numerics.relaxation import phi

Listener = TypeVar("Listener")


class Excitation(NamedTuple):
    """The intensity above the base rate, in two parts."""

    settled: Columns
    """From earlier generations, at the start of the step."""
    fresh: Columns
    """From the last generation drawn, before any decay."""
    kept: Float[Array, ""]
    """The share of `fresh` that is left at the start of the step."""

    @property
    def total(self) -> Columns:
        """The intensity above the base rate."""
        return self.settled + self.kept * self.fresh


def draw_generations(
    excitation: Excitation,
    base: Float[Array, "#users #paths"],
    excite: Callable[[Columns], Columns],
    decay: Float[Array, ""],
    step: Step,
    hear: Callable[[Listener, Columns], Listener],
    listener: Listener,
) -> tuple[Excitation, Listener, Float[Array, " paths"]]:
    """Draw one step. `excite` maps counts to jumps of the intensity."""
    z, total = decay * step.length, excitation.total
    if step.euler:
        kept, due, settled = jnp.ones_like(z), jnp.zeros_like(z), (1 - z) * total
        mean = (base + total) * step.length
    else:
        kept, due, settled = phi(z, 1), step.length * phi(z, 2), jnp.exp(-z) * total
        mean = (base + kept * total) * step.length + due * excitation.fresh

    def draw(mean: Array, noise: Noise, listener: Listener) -> tuple[Array, Listener, Array]:
        mean = jnp.where(mean < 0, 0, mean)
        counts = poisson(noise, mean)
        return excite(counts), hear(listener, counts), score(counts, mean)

    def next_generation(state: tuple, number: Array) -> tuple[tuple, Array]:
        settled, fresh, listener = state
        children, listener, scored = draw(due * fresh, step.noise.fork(number), listener)
        # This is 0. No score sees children whose mean is 0, so their derivative waits a step.
        unseen = jnp.where(fresh == 0, decay * due * fresh, 0)
        return (settled + kept * fresh + unseen, children, listener), scored

    fresh, listener, scored = draw(mean, step.noise, listener)
    if step.generations > 1:
        (settled, fresh, listener), scores = jax.lax.scan(
            next_generation, (settled, fresh, listener), jnp.arange(1, step.generations)
        )
        scored = scored + scores.sum(axis=0)
    return Excitation(settled, fresh, kept), listener, scored
