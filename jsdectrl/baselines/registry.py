"""Every method, by the name that commands and scenarios use."""

from collections.abc import Callable

from jaxtyping import PRNGKeyArray

from jsdectrl.baselines import cross_entropy, finite_difference, greedy, slant, value_iteration
from jsdectrl.control.solve import solve
from jsdectrl.model.checks import check_choice
from jsdectrl.model.policy import Policy, as_policy
from jsdectrl.model.problem import Problem
from jsdectrl.progress import Progress, silent

_METHODS: dict[str, Callable[[Problem, PRNGKeyArray, Progress], Policy]] = {
    "hjb": lambda problem, key, progress: solve(problem).policy,
    "value_iteration": lambda problem, key, progress: value_iteration(problem),
    "cross_entropy": lambda problem, key, progress: cross_entropy(
        problem, key=key, progress=progress
    ),
    "finite_difference": lambda problem, key, progress: finite_difference(
        problem, key=key, progress=progress
    ),
    "greedy": lambda problem, key, progress: greedy(problem, key=key, progress=progress),
    "slant": lambda problem, key, progress: slant(problem),
    "idle": lambda problem, key, progress: as_policy(None),
}
NAMES = tuple(_METHODS)
BASELINES = tuple(name for name in NAMES if name not in ("hjb", "idle"))


def make_policy(
    name: str, problem: Problem, key: PRNGKeyArray, progress: Progress = silent
) -> Policy:
    """The policy of the method with this name, at its default options."""
    check_choice("A method", name, NAMES)
    return _METHODS[name](problem, key, progress)
