"""One small neural network that all users share."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jsdectrl.control.training.frame import Frame, Frozen, cost_slope, measure_frame, or_one, size
from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_count, as_key
from jsdectrl.model.network import Network
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time

_SIGNALS = 8
_TRAITS = 4
_WAVES = 4
_NODES = 32


class Surroundings(Frozen):
    """What the neural network is told of a problem.

    Attributes:
        problem: For its drift and its cost.
        frame: Its units.
        network: Scaled so that a typical row sums to 1; or None.
        traits: Each user's incoming and outgoing weight, unit of control and weight in the cost.
    """

    problem: Problem
    frame: Frame
    network: Network | None
    traits: Float[Array, "traits users"]


class NeuralPolicy(Policy):
    """`u_i = net(what user i sees)`, for `train`. It starts at u = 0.

    All users share the net, so its size does not depend on their number, and `on` moves it to
    another problem. A user sees the time; its own state, drift and slope of the state cost; the
    states of those it hears; the states and slopes of those who hear it; the mean and the spread of
    all states; and how strongly it is connected and weighted.

    Args:
        problem: The problem that it is for.
        key: For the first weights.
        width: The number of units in each of the two hidden layers.
        network: Who hears whom. By default the model's influence, or else its last network.
    """

    first: Float[Array, "width inputs"]
    second: Float[Array, "width width+1"]
    last: Float[Array, " width+inputs"]
    surroundings: Surroundings

    def __init__(
        self, problem: Problem, *, key: PRNGKeyArray, width: int = 16, network: Any = None
    ) -> None:
        self.surroundings = _survey(problem, network)
        width, inputs = as_count("width", width), _SIGNALS + _TRAITS + _WAVES
        weights = jax.random.normal(as_key(key), (width, inputs + width + 1))
        self.first, self.second = (
            weights[:, :inputs] / inputs**0.5,
            weights[:, inputs:] / width**0.5,
        )
        self.last = jnp.zeros(width + inputs)

    def on(self, problem: Problem, *, network: Any = None) -> Self:
        """The same net for another problem, of any number of users."""
        return eqx.tree_at(lambda policy: policy.surroundings, self, _survey(problem, network))

    def __call__(self, t: Time, x: Vector) -> Vector:
        frame, width = self.surroundings.frame, len(self.first)
        clock = jnp.interp(t, frame.times, jnp.linspace(0, jnp.pi, _NODES))
        waves = jnp.broadcast_to(jnp.cos(np.arange(_WAVES) * clock)[:, None], (_WAVES, len(x)))
        seen = jnp.concatenate([self._signals(t, x), self.surroundings.traits, waves]).T
        hidden = _bend(seen @ self.first.T)
        hidden = _bend(hidden @ self.second[:, 1:].T + self.second[:, 0])
        # The inputs also skip the layers, so that a linear policy is soon learned.
        return frame.control * (hidden @ self.last[:width] + seen @ self.last[width:]) / 2

    def _signals(self, t: Time, x: Vector) -> Float[Array, "signals users"]:
        problem, frame, network = (
            self.surroundings.problem,
            self.surroundings.frame,
            self.surroundings.network,
        )
        state = frame.scaled(x)
        slope, drift = cost_slope(problem, t, x) / frame.slope, problem.model.drift(t, x)
        near = [0.0] * 3
        if network is not None:
            near = [network @ state, network.transposed(state), network.transposed(slope)]
        # The root keeps a hub's sums within the range of the others'.
        near = [total / (1 + total**2) ** 0.25 for total in near]
        crowd = state.mean(), jnp.sqrt(state.var() + 1e-6)
        return jnp.stack(jnp.broadcast_arrays(state, slope, drift / frame.speed, *near, *crowd))


def _bend(z: Array) -> Array:
    """The shape of tanh, at a fraction of its cost."""
    return z * jax.lax.rsqrt(1 + z * z)


def _survey(problem: Problem, network: Any) -> Surroundings:
    check_problem(problem)
    if network is None:
        parts = getattr(problem.model, "influence", problem.model)
        parts = jax.tree.leaves(parts, is_leaf=lambda part: isinstance(part, Network))
        network = next((part for part in reversed(parts) if isinstance(part, Network)), None)
    elif (network := Network(network)).users != problem.users:
        raise InputError(
            f"network has {network.users} users and the problem has {problem.users}. "
            "Build both over the same users."
        )
    frame = measure_frame(problem, _NODES)
    return Surroundings(
        problem, frame, *_describe(network, frame.control, problem.objective.weights)
    )


@eqx.filter_jit
def _describe(
    network: Network | None, control: Vector, weights: Array
) -> tuple[Network | None, Float[Array, "traits users"]]:
    incoming = outgoing = ones = jnp.ones_like(control)
    if network is not None:
        strength = network.with_weights(jnp.abs(network.weights))
        incoming, outgoing = strength @ ones, strength.transposed(ones)
        network = network.with_weights(network.weights / or_one(incoming.mean()))
    traits = incoming, outgoing, control, weights * ones
    return network, jnp.stack(
        [jnp.log2(0.25 + trait / or_one(size(trait))) for trait in traits]
    ) / 2
