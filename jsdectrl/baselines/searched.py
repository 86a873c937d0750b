"""A policy together with the record of the search that found it."""

from jaxtyping import Array, Float, Int, PyTree

from jsdectrl.model.policy import Policy
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time


class Searched(Policy):
    """A policy that was found by trial, and its learning curve.

    Attributes:
        policy: The policy itself.
        rollouts: At each point of the curve, the rollouts spent so far. A rollout is one path of
            one candidate. The last entry is the whole search's.
        costs: At each point, the mean total cost of the policy then held, all on the same paths.
            The first entry is that of no control.
    """

    policy: Policy
    rollouts: Int[Array, " points"]
    costs: Float[Array, " points"]

    def __call__(self, t: Time, x: Vector) -> Vector:
        return self.policy(t, x)

    def begin(self, x: Vector, intensity: Vector) -> PyTree:
        return self.policy.begin(x, intensity)

    def observe(self, memory: PyTree, t: Time, x: Vector, intensity: Vector) -> PyTree:
        return self.policy.observe(memory, t, x, intensity)

    def act(self, memory: PyTree, t: Time, x: Vector) -> Vector:
        return self.policy.act(memory, t, x)
