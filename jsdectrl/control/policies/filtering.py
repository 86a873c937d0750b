"""A filter of the posts, followed by a policy of the state: certainty equivalence."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.control.solve import hjb_policy
from jsdectrl.errors import InputError
from jsdectrl.learning.opinion.kalman import Belief
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.policy import Policy, PolicyLike, PostsPolicy, as_policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Posts, Vector, column
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.relaxation import phi
from jsdectrl.simulation.flow import flow


class _Estimate(NamedTuple):
    time: Float[Array, ""]
    mean: Vector
    variance: Vector
    further: tuple[Vector, ...]
    """For an intensity, the excitation of each time scale but the first."""


class FilterPolicy(PostsPolicy):
    """Estimates the state from the posts, and gives the estimate to a policy of the state.

    This is the live `Controller`'s method, in a form that `simulate` and `compare` take. Opinions
    get a Kalman filter for each user, and an intensity follows from its posts. It knows x0.

    Args:
        problem: One of an `Opinion` or a `Hawkes`.
        policy: A policy `(t, x)` with no memory. By default the HJB policy.
    """

    problem: Problem
    policy: Policy

    def __init__(self, problem: Problem, policy: PolicyLike = None) -> None:
        check_problem(problem)
        if problem.model.describe().guided is not problem.model:
            raise InputError(
                f"There is no filter for a {type(problem.model).__name__}, only for an Opinion and "
                "a Hawkes. Train a RecurrentPolicy."
            )
        self.problem = problem
        self.policy = hjb_policy(problem) if policy is None else as_policy(policy, problem.users)

    def start(self) -> _Estimate:
        x0, parts = self.problem.initial_state, self.problem.model.describe()
        of_activity = parts.opinion is None and parts.activity
        further = tuple(of_activity.initial_excitation(0.0)[1:]) if of_activity else ()
        return _Estimate(jnp.zeros((), x0.dtype), x0, 0 * x0, further)

    def control(self, memory: _Estimate, t: Time) -> Vector:
        return self._control(t, self._predicted(memory, t).mean, memory.further)

    def update(self, memory: _Estimate, t: Time, posts: Posts) -> _Estimate:
        parts, estimate = self.problem.model.describe(), self._predicted(memory, t)
        if parts.opinion is not None:
            return self._with_opinions(parts.opinion, estimate, t - memory.time, posts)
        assert parts.activity is not None
        return _with_excitation(parts.activity, estimate, t - memory.time, posts)

    def _control(self, t: Time, x: Vector, further: tuple[Vector, ...]) -> Vector:
        seen = self.policy.begin(x, x)
        seen = self.policy.with_scales(seen, further) if further else seen
        return self.problem.admissible(self.policy.act(seen, t, x) + jnp.zeros_like(x))

    def _predicted(self, old: _Estimate, t: Time) -> _Estimate:
        """The mean after drift and control. Further time scales are held, as a step holds them."""
        model, middle, held = self.problem.model, (old.time + t) / 2, sum(old.further)
        moved, _, _ = flow(
            lambda x: column(model.drift(middle, x[:, 0] - held)),
            lambda x: column(self._control(middle, x[:, 0], old.further)),
            column(old.mean),
            t - old.time,
        )
        mean = model.confine(moved + column(model.rest(t) - model.rest(old.time)))[:, 0]
        return old._replace(time=jnp.asarray(t, mean.dtype), mean=mean)

    def _with_opinions(self, model: Opinion, old: _Estimate, age: Time, posts: Posts) -> _Estimate:
        ones, counts = jnp.ones_like(old.mean), jnp.maximum(posts.counts, 1)
        decay = model.decay * ones + (model.averaging @ ones if model.averaging else 0)
        variance = old.variance * jnp.exp(-2 * decay * age)
        variance += model.noise**2 * age * phi(2 * decay * age, 1)
        noise = self.problem.measurement_noise
        noise = (0.0 if noise is None else noise**2) / counts + 1e-6 * variance + 1e-12
        seen = Belief.of(deviation=old.mean, variance=variance)  # pyright: ignore
        seen = seen.updated(posts.shown / counts - old.mean, noise)  # pyright: ignore
        mean = jnp.where(posts.counts > 0, seen.deviation, old.mean)
        variance = jnp.where(posts.counts > 0, seen.variance, variance)
        if model.content == "count":
            return old._replace(mean=mean + model.influence @ posts.counts, variance=variance)
        squares = model.influence.with_weights(model.influence.weights**2)
        return old._replace(
            mean=mean + model.influence @ (posts.counts * mean),
            variance=variance + squares @ (posts.counts**2 * variance),
        )


def _with_excitation(model: Hawkes, old: _Estimate, age: Time, posts: Posts) -> _Estimate:
    first, *others = model.kernel.scales
    further = tuple(
        scale.fade(age) * z + phi(scale.decay * age, 1) * (scale @ posts.counts)
        for scale, z in zip(others, old.further, strict=True)
    )
    mean = old.mean + first @ posts.counts + sum(further) - sum(old.further)
    return old._replace(mean=mean, further=further)
