"""Greedy: push whenever a checkpoint finds the state cost too high."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jsdectrl.baselines.searched import Evaluator, Searched
from jsdectrl.control.scales import cost_slope, user_scales
from jsdectrl.control.solve import hjb_policy
from jsdectrl.model.objectives import Objective
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Bounds, Problem, check_problem
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time
from jsdectrl.numerics.curves import quadrature
from jsdectrl.progress import Progress, silent
from jsdectrl.simulation.batches import run_paths

_STRENGTHS = 2.0 ** np.arange(-2, 3)
_FINER_STRENGTHS = 2.0 ** np.linspace(-2, 2, 32)
_FACTORS = range(1, 6)
_CHECKPOINTS = range(1, 101)
_SOME_CHECKPOINTS = 1, 3, 10, 30, 100
_FINALISTS = 8
_NODES = 48


class _Decision(NamedTuple):
    checkpoint: Float[Array, ""]
    pushing: Bool[Array, ""]


class ThresholdPolicy(Policy):
    """`u = −push ∇φ(x)` from a checkpoint at which φ is over its threshold to the next; else 0.

    Called directly, with no memory, it takes the present time as a checkpoint.

    Attributes:
        objective: Whose state cost φ it watches.
        times: From 0 to the horizon.
        threshold: At each of the times.
        push: For each user.
        checkpoints: How many there are, evenly spaced from time 0.
        bounds: The lowest and the highest control, or None.
    """

    objective: Objective
    times: Float[Array, " times"]
    threshold: Float[Array, " times"]
    push: Vector
    checkpoints: Float[Array, ""]
    bounds: Bounds | None

    def __call__(self, t: Time, x: Vector) -> Vector:
        x = jnp.asarray(x, float)
        return self.act(self.observe(self.begin(x, x), t, x, x), t, x)

    def begin(self, x: Vector, intensity: Vector) -> _Decision:
        return _Decision(jnp.array(-jnp.inf), jnp.array(False))

    def observe(self, memory: _Decision, t: Time, x: Vector, intensity: Vector) -> _Decision:
        checkpoint = jnp.floor(t / self.times[-1] * self.checkpoints)
        high = self.objective.state_cost(t, x).sum() > jnp.interp(t, self.times, self.threshold)
        return _Decision(
            checkpoint, jnp.where(checkpoint > memory.checkpoint, high, memory.pushing)
        )

    def act(self, memory: _Decision, t: Time, x: Vector) -> Vector:
        u = jnp.where(memory.pushing, -self.push * cost_slope(self.objective, t, x), 0)
        return u if self.bounds is None else jnp.clip(u, *self.bounds)


class _Rules(eqx.Module):
    """Called with a strength, k and n, it gives a policy."""

    unit: ThresholdPolicy

    def __call__(self, parameters: Float[Array, "3"]) -> ThresholdPolicy:
        unit, (strength, factor, checkpoints) = self.unit, parameters
        # k times the reference, in a form that is above it for a negative cost too.
        threshold = unit.threshold + (factor - 1) * jnp.abs(unit.threshold)
        push = strength * unit.push
        return replace(unit, threshold=threshold, push=push, checkpoints=checkpoints)


def greedy(
    problem: Problem,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    steps: int | None = None,
    progress: Progress = silent,
) -> Searched:
    """At n checkpoints, switch a fixed rule on if the state cost is over k times the optimal one's.

    The rule pushes each user down the slope of its state cost. Its strength, k from 1 to 5 and n
    from 1 to 100 are chosen by simulation: on a coarse grid, then one at a time in full.

    Args:
        problem: A linear model with `Track` or `Maximize`. It is solved, for the optimal cost.
        key: For the noise of the rollouts.
        paths: For each candidate. By default from 64 for a few users to 1 for thousands.
        steps: The number of time steps, as in `simulate`.
        progress: Called as `progress(stage, done, total)`.
    """
    check_problem(problem)
    evaluator = Evaluator(problem, key, paths, steps)
    progress("Greedy", 0, 4)
    rules = _Rules(_unit_rule(problem, evaluator))
    held, spent = [np.array([0.0, 1, 1])], [0]

    def choose(*choices: object) -> np.ndarray:
        progress("Greedy", len(held), 4)
        candidates = np.array(list(product(*map(np.atleast_1d, choices))), float)  # pyright: ignore
        ranked = candidates[np.argsort(evaluator.costs(rules, candidates), kind="stable")]
        held.append(ranked[0])
        spent.append(evaluator.spent)
        return ranked[:_FINALISTS]

    coarse = choose(_STRENGTHS, _FACTORS, _SOME_CHECKPOINTS)
    strength, factor, _ = held[-1]
    timed = choose(strength, factor, _CHECKPOINTS)
    tuned = choose(strength * _FINER_STRENGTHS, factor, held[-1][2])
    found = evaluator.cheapest(rules, np.r_[held, coarse[1:], timed[1:], tuned[1:]], spent)
    progress("Greedy", 4, 4)
    return found


def _unit_rule(problem: Problem, evaluator: Evaluator) -> ThresholdPolicy:
    """The rule of natural strength, whose threshold is the optimal policy's mean state cost."""
    watched = eqx.tree_at(lambda p: p.objective.running, problem, jnp.ones_like(problem.horizon))
    paths = 4 * evaluator.paths
    optimal = run_paths(
        watched, hjb_policy(problem), evaluator.next_key(), paths, evaluator.resolution
    )
    evaluator.spent += paths
    reference = optimal.running_state_cost.mean(axis=0) / optimal.durations
    once = jnp.ones_like(problem.horizon)
    push = _time_averaged_push(problem)
    return ThresholdPolicy(problem.objective, optimal.times, reference, push, once, problem.bounds)


@eqx.filter_jit
def _time_averaged_push(problem: Problem) -> Vector:
    scales = user_scales(problem, _NODES)
    return jnp.sum(quadrature(scales.times)[:, None] * scales.push, axis=0) / problem.horizon
