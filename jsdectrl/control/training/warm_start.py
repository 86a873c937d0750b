"""Training that starts from a policy that is already good."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jsdectrl.control.scales import Frozen
from jsdectrl.model.policy import Policy
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time


class Start(Frozen):
    """The policy from which training started."""

    policy: Policy


class Corrected(Policy):
    """A residual policy: `u = start(t, x) + share × correction(t, x)`, with the start frozen."""

    start: Start
    correction: Policy
    share: Float[Array, ""]

    def __call__(self, t: Time, x: Vector) -> Vector:
        return self.start.policy(t, x) + self.share * self.correction(t, x)

    def begin(self, x: Vector, intensity: Vector) -> PyTree:
        return self.start.policy.begin(x, intensity), self.correction.begin(x, intensity)

    def observe(self, memory: PyTree, t: Time, x: Vector, intensity: Vector) -> PyTree:
        return (
            self.start.policy.observe(memory[0], t, x, intensity),
            self.correction.observe(memory[1], t, x, intensity),
        )

    def act(self, memory: PyTree, t: Time, x: Vector) -> Vector:
        change = self.correction.act(memory[1], t, x)
        return self.start.policy.act(memory[0], t, x) + self.share * change


def warm_started(start: Policy, correction: Policy, x0: Vector) -> Corrected:
    """A policy that acts as `start` does until it is trained."""
    # A correction that is 0 needs its full share, or neither would get a gradient.
    first = correction.act(correction.begin(x0, jnp.ones_like(x0)), jnp.zeros(()), x0)
    return Corrected(Start(start), correction, jnp.all(first == 0).astype(float))
