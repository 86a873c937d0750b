"""Every method, by the name that commands and scenarios use."""

from collections.abc import Callable

from jaxtyping import PRNGKeyArray

from jsdectrl.baselines import cross_entropy, finite_difference, greedy, slant, value_iteration
from jsdectrl.control.solve import hjb_policy
from jsdectrl.model.checks import check_choice
from jsdectrl.model.policy import Policy, as_policy
from jsdectrl.model.problem import Problem
from jsdectrl.progress import Progress, silent

_PLANNED: dict[str, Callable[[Problem], Policy]] = {
    "hjb": lambda problem: hjb_policy(problem),
    "value_iteration": value_iteration,
    "slant": slant,
    "idle": lambda problem: as_policy(None),
}
_SEARCHED = {method.__name__: method for method in (cross_entropy, finite_difference, greedy)}
NAMES = "hjb", "value_iteration", *_SEARCHED, "slant", "idle"
BASELINES = tuple(name for name in NAMES if name not in ("hjb", "idle"))


def make_policy(
    name: str, problem: Problem, key: PRNGKeyArray, progress: Progress = silent
) -> Policy:
    """The policy of the method with this name, at its default options."""
    check_choice("A method", name, NAMES)
    if name in _SEARCHED:
        return _SEARCHED[name](problem, key=key, progress=progress)
    return _PLANNED[name](problem)
