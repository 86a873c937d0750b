"""Find a policy by gradient descent through the simulator."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jsdectrl.control.policies.linear import LinearPolicy
from jsdectrl.control.scales import Frozen
from jsdectrl.control.solve import hjb_policy
from jsdectrl.control.training.affine_policy import AffinePolicy
from jsdectrl.control.training.warm_start import warm_started
from jsdectrl.errors import InputError, SolveError
from jsdectrl.model.checks import as_count, as_key, check_choice
from jsdectrl.model.policy import Policy, PolicyLike, as_policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.progress import Progress, silent
from jsdectrl.simulation.batches import run_paths
from jsdectrl.simulation.grid import Resolution
from jsdectrl.simulation.resolution import choose_resolution, refined
from jsdectrl.simulation.risk import Risk, check_risk
from jsdectrl.simulation.simulate import simulate

_ADAM = optax.adam(0.03, b2=0.99)
_ITERATIONS_A_CHECK = 20
_CHECK_PATHS_A_PATH = 8
# A check shows progress if it gains this share of all that training has gained.
_LEAST_PROGRESS = 1e-3

Costs = Float[np.ndarray, " paths"]
Trainable = Policy | Callable[..., Array]


@dataclass(frozen=True, eq=False)
class Training:
    """The result of `train`.

    Attributes:
        policy: The policy of the best check, of the type that was given unless it was warm-started.
        cost: Its mean cost, on noise that neither trained nor chose it.
        stderr: The standard error of that cost.
        iterations: The number of iterations done at each check, from 0.
        costs: The mean cost at each check.
        converged: Whether training stopped for want of progress, not of iterations.
    """

    policy: Trainable
    cost: float
    stderr: float
    iterations: Int[np.ndarray, " checks"]
    costs: Float[np.ndarray, " checks"]
    converged: bool


def train(
    problem: Problem,
    policy: Trainable,
    *,
    key: PRNGKeyArray,
    warm_start: PolicyLike | Literal["hjb"] = None,
    optimizer: optax.GradientTransformation | None = None,
    iterations: int = 1000,
    patience: int = 6,
    paths: int = 32,
    steps: int | None = None,
    risk: Risk | None = None,
    progress: Progress = silent,
) -> Training:
    """Lower a policy's expected cost by stochastic gradient descent, for any model and cost.

    The gradient is pathwise, with a score-function term for the law of the events. Every iteration
    draws new paths. Every 20, the policy is checked on eight times as many held-out paths. Steps
    shrink toward the last iteration, and by half at each check without progress.

    Args:
        problem: What to guide.
        policy: An `AffinePolicy`, a `NeuralPolicy`, a `RecurrentPolicy` or any Equinox module
            `(t, x) -> u`, whose floating-point arrays are trained. A solution's policy gets an
            affine correction.
        key: The noise of training and of the checks.
        warm_start: "hjb" or a policy to start from, to which `policy` then learns a correction.
        optimizer: Any optax optimizer that needs only gradients. By default Adam (Kingma and Ba,
            2015) at 0.03. The cost is divided by its size at the start.
        iterations: The most iterations.
        patience: Training stops after this many checks without progress.
        paths: The paths in an iteration.
        steps: The number of time steps, as in `simulate`.
        risk: `MeanVariance` or `CVaR`, to lower in place of the mean. The result's costs are then
            that measure.
        progress: Told of each iteration.

    Raises:
        SolveError: If the cost at the start is not finite, or the gradient keeps being so.
    """
    check_problem(problem)
    iterations, patience = as_count("iterations", iterations), as_count("patience", patience)
    paths, resolution = as_count("paths", paths, 2), choose_resolution(problem, steps)
    check_risk(risk, paths)
    training_key, check_key, final_key = jax.random.split(as_key(key), 3)
    optimizer = _ADAM if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be like optax.adam(0.01), not {optimizer!r:.60}.")
    parameters, fixed = _split(_first_policy(problem, policy, warm_start))
    resolution = refined(problem, as_policy(eqx.combine(parameters, fixed)), resolution)

    def measured(costs: Array) -> Costs:
        return np.asarray(costs if risk is None else risk(costs), float)

    def check(parameters: PyTree, key: PRNGKeyArray) -> Costs:
        whole, many = as_policy(eqx.combine(parameters, fixed)), _CHECK_PATHS_A_PATH * paths
        return measured(run_paths(problem, whole, key, many, resolution).cost)

    least = check(parameters, check_key)
    if not np.isfinite(least).all():
        raise SolveError(
            "The cost is not finite before training: the state diverges, or the policy returns "
            "NaN. Give a warm start that holds the state, or shorten the horizon."
        )
    unit = jnp.asarray(np.abs(least).mean() or 1.0, dtype=float)
    best, state = parameters, optimizer.init(parameters)
    history, setbacks, usable = {0: least.mean()}, 0, False
    for done in range(1, iterations + 1):
        noise = jax.random.fold_in(training_key, done)
        gradient = _gradient(parameters, fixed, problem, noise, paths, resolution, unit, risk)
        step_size = jnp.asarray(math.cos(math.pi / 2 * (done - 1) / iterations) ** 2 / 2**setbacks)
        parameters, state, finite = _update(optimizer, parameters, state, gradient, step_size)
        usable = bool(finite) or usable
        progress("Training", done, iterations)
        if done % _ITERATIONS_A_CHECK and done < iterations:
            continue
        _check_moved(usable, gradient, first=len(history) == 1)
        costs, usable = check(parameters, check_key), False
        history[done] = costs.mean()
        setbacks += not _is_progress(least - costs, history[0] - least.mean())
        if costs.mean() < least.mean():
            best, least = parameters, costs
        elif not np.isfinite(costs).all():
            parameters, state = best, optimizer.init(best)
        if setbacks == patience:
            break
    # The trained policy may need finer steps than the first, or have learned to exploit them.
    trained, many = eqx.combine(best, fixed), _CHECK_PATHS_A_PATH * paths
    result = simulate(problem, trained, key=final_key, paths=many, steps=resolution)
    final = measured(result.cost)
    return Training(
        trained,
        float(final.mean()),
        float(final.std(ddof=1) / len(final) ** 0.5),
        np.array(list(history)),
        np.array(list(history.values())),
        converged=setbacks == patience,
    )


def _first_policy(problem: Problem, policy: Trainable, warm_start: PolicyLike | str) -> Trainable:
    if isinstance(policy, LinearPolicy) and warm_start is None:
        policy, warm_start = AffinePolicy(problem), policy
    if not callable(policy) or not jax.tree.leaves(_split(policy)[0]):
        raise InputError(
            f"The policy, a {type(policy).__name__}, has nothing to train. Give an AffinePolicy, a "
            "NeuralPolicy, or an Equinox module (t, x) -> u that holds its parameters as arrays."
        )
    if warm_start is None:
        return policy
    if isinstance(warm_start, str):
        check_choice("warm_start", warm_start, ("hjb",))
        warm_start = hjb_policy(problem)
    start: Policy = as_policy(warm_start, problem.users)
    if start.sees_future:
        raise InputError("A policy that sees the future cannot be a warm start. Use another.")
    if any(part.sees_posts or part.stochastic for part in (start, as_policy(policy))):
        raise InputError(
            "A warm start cannot hold a policy that is stochastic or sees only posts. Leave "
            "warm_start out."
        )
    return warm_started(start, as_policy(policy), problem.initial_state)


def _split(policy: Trainable) -> tuple[PyTree, PyTree]:
    """The arrays to train, and the rest."""
    trained = jax.tree.map(eqx.is_inexact_array, policy, is_leaf=lambda x: isinstance(x, Frozen))
    return eqx.partition(policy, trained)


@eqx.filter_jit
@eqx.filter_grad
def _gradient(
    parameters: PyTree,
    fixed: PyTree,
    problem: Problem,
    key: PRNGKeyArray,
    paths: int,
    resolution: Resolution,
    unit: Float[Array, ""],
    risk: Risk | None,
) -> Float[Array, ""]:
    policy = as_policy(eqx.combine(parameters, fixed))
    result = run_paths(problem, policy, key, paths, resolution)
    return (result.cost.mean() if risk is None else result.mean_of(risk)) / unit


@eqx.filter_jit
def _update(
    optimizer: optax.GradientTransformation,
    parameters: PyTree,
    state: optax.OptState,
    gradient: PyTree,
    step_size: Float[Array, ""],
) -> tuple[PyTree, optax.OptState, Bool[Array, ""]]:
    """One step, or none if the gradient is not finite."""
    updates, following = optimizer.update(gradient, state, parameters)
    moved = optax.apply_updates(parameters, optax.tree.scale(step_size, updates))
    finite = jnp.isfinite(optax.tree.norm(gradient))
    return *optax.tree.where(finite, (moved, following), (parameters, state)), finite


def _check_moved(usable: bool, gradient: PyTree, first: bool) -> None:
    if not usable:
        raise SolveError(
            "The gradient is not finite. Look in the policy, the model and the cost for a root, a "
            "norm or a logarithm at 0, or lower the learning rate."
        )
    if first and not any(np.any(part) for part in jax.tree.leaves(gradient)):
        raise SolveError(
            "The gradient is exactly 0, so training cannot move the policy. Check that its arrays "
            "reach the control smoothly, that it starts within the bounds, and that the cost "
            "depends on a controlled user."
        )


def _is_progress(gains: Costs, gained: float) -> bool:
    """Whether a gain, path by path, is more than noise and worth having."""
    if not np.isfinite(gains).all():
        return False
    return gains.mean() > max(gains.std(ddof=1) / len(gains) ** 0.5, _LEAST_PROGRESS * gained)
