"""One small neural network that all users share."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jsdectrl.control.scales import Frozen, Units, cost_slope, or_one, policy_units, rms
from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_count, as_key
from jsdectrl.model.network import Network, NetworkLike
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time

_STATE_FEATURES = 8
_USER_FEATURES = 4
_COSINES = 4
_NODES = 32


class ProblemFeatures(Frozen):
    """The inputs of the neural network that depend on the problem, and not on the state.

    Attributes:
        problem: For its drift and its cost.
        frame: Its units.
        network: Scaled so that a typical row sums to 1; or None.
        traits: Each user's incoming and outgoing weight, unit of control and weight in the cost.
    """

    problem: Problem
    frame: Units
    network: Network | None
    traits: Float[Array, "traits users"]

    def at(self, t: Time) -> Float[Array, "features users"]:
        """The traits, and cosines of the time."""
        clock = jnp.interp(t, self.frame.times, jnp.linspace(0, jnp.pi, _NODES))
        cosines = jnp.cos(np.arange(_COSINES) * clock)[:, None]
        return jnp.concatenate([self.traits, cosines + 0 * self.traits[0]])


class NeuralPolicy(Policy):
    """`u_i = net(what user i sees)`, for `train`. It starts at u = 0.

    All users share the net, so its size does not depend on their number, and `on` moves it to
    another problem. A user sees the time; its own state, drift and slope of the state cost; the
    states of its sources; the states and slopes of its followers; the mean and the deviation of
    all states; and how strongly it is connected and weighted.

    Args:
        problem: The problem that it is for.
        key: For the first weights.
        width: The number of units in each of the two hidden layers.
        network: Who affects whom. By default the one through which events move the state.
    """

    first: Float[Array, "width inputs"]
    second: Float[Array, "width width+1"]
    last: Float[Array, " width+inputs"]
    surroundings: ProblemFeatures

    def __init__(
        self,
        problem: Problem,
        *,
        key: PRNGKeyArray,
        width: int = 16,
        network: NetworkLike | None = None,
    ) -> None:
        self.surroundings = problem_features(problem, network)
        width, inputs = as_count("width", width), _STATE_FEATURES + _USER_FEATURES + _COSINES
        weights = jax.random.normal(as_key(key), (width, inputs + width + 1))
        self.first, self.second = (
            weights[:, :inputs] / inputs**0.5,
            weights[:, inputs:] / width**0.5,
        )
        self.last = jnp.zeros(width + inputs)

    def on(self, problem: Problem, *, network: NetworkLike | None = None) -> Self:
        """The same net for another problem, of any number of users."""
        return eqx.tree_at(
            lambda policy: policy.surroundings, self, problem_features(problem, network)
        )

    def __call__(self, t: Time, x: Vector) -> Vector:
        frame, width = self.surroundings.frame, len(self.first)
        seen = jnp.concatenate([self._state_features(t, x), self.surroundings.at(t)]).T
        hidden = soft_sign(seen @ self.first.T)
        hidden = soft_sign(hidden @ self.second[:, 1:].T + self.second[:, 0])
        # The inputs also skip the layers, so that a linear policy is soon learned.
        return frame.control * (hidden @ self.last[:width] + seen @ self.last[width:]) / 2

    def _state_features(self, t: Time, x: Vector) -> Float[Array, "features users"]:
        given = self.surroundings
        problem, frame, network = given.problem, given.frame, given.network
        state = frame.scaled(x)
        slope, drift = cost_slope(problem.objective, t, x) / frame.slope, problem.model.drift(t, x)
        near = [0.0] * 3
        if network is not None:
            near = [network @ state, network.transposed(state), network.transposed(slope)]
        # The root keeps a hub's sums within the range of the others'.
        near = [total / (1 + total**2) ** 0.25 for total in near]
        moments = state.mean(), jnp.sqrt(state.var() + 1e-6)
        return jnp.stack(jnp.broadcast_arrays(state, slope, drift / frame.speed, *near, *moments))


def soft_sign(z: Array) -> Array:
    """`z / √(1 + z²)`: the shape of tanh, at a fraction of its cost."""
    return z * jax.lax.rsqrt(1 + z * z)


def problem_features(problem: Problem, network: NetworkLike | None) -> ProblemFeatures:
    """Those of a problem, on this network or on the model's own."""
    check_problem(problem)
    if network is None:
        network = problem.model.describe().network
    elif (network := Network(network)).users != problem.users:
        raise InputError(
            f"network has {network.users} users and the problem has {problem.users}. "
            "Build both over the same users."
        )
    frame = policy_units(problem, _NODES)
    return ProblemFeatures(
        problem, frame, *_network_and_traits(network, frame.control, problem.objective.weights)
    )


@eqx.filter_jit
def _network_and_traits(
    network: Network | None, control: Vector, weights: Array
) -> tuple[Network | None, Float[Array, "traits users"]]:
    incoming = outgoing = ones = jnp.ones_like(control)
    if network is not None:
        strength = network.with_weights(jnp.abs(network.weights))
        incoming, outgoing = strength @ ones, strength.transposed(ones)
        network = network.with_weights(network.weights / or_one(incoming.mean()))
    traits = incoming, outgoing, control, weights * ones
    return network, jnp.stack([jnp.log2(0.25 + trait / or_one(rms(trait))) for trait in traits]) / 2
