"""A task, and the score of a policy on it."""

import json
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Literal, TypedDict

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import stdtrit

from jsdectrl.errors import InputError
from jsdectrl.experiments.comparison import evaluation_key
from jsdectrl.model.checks import as_count, as_key, check_choice
from jsdectrl.model.policy import PolicyLike, as_policy, is_idle
from jsdectrl.model.problem import Problem
from jsdectrl.simulation.environment import Environment
from jsdectrl.simulation.simulate import simulate
from jsdectrl.tasks.problems import TASKS

REFERENCES = Path(__file__).with_name("references.json")
_USER_PATHS, _FEWEST_PATHS, _MOST_PATHS = 2**16, 8, 1024


class Score(TypedDict):
    """0 for no control and 1 for the task's `best` cost, with a 90% interval.

    Attributes:
        stderr: Of the score, from the simulation and from the task's own two costs.
        cost: The policy's mean total cost.
    """

    mean: float
    low: float
    high: float
    stderr: float
    cost: float


@dataclass(frozen=True)
class Task:
    """What `load` returns. Costs are totals over the users.

    Attributes:
        name: With its version.
        description: In a few words.
        observe: What a controller may see: "state" or "posts".
        idle: The cost of no control.
        best: The least cost that is known.
        exact: Whether that is the optimum. If not, a score may pass 1.
        lower_bound: A cost that no policy can beat.
        largest_control: A control that the best policy hardly exceeds. Gymnasium's action 1 is it.
    """

    name: str
    description: str
    observe: Literal["state", "posts"]
    idle: float
    best: float
    exact: bool
    lower_bound: float
    largest_control: float
    _errors: tuple[float, float] = field(repr=False)
    _substeps: int = field(repr=False)

    @cached_property
    def problem(self) -> Problem:
        """The problem."""
        return TASKS[self.name].build()

    @cached_property
    def environment(self) -> Environment:
        """The problem as episodes of 100 actions."""
        return Environment(self.problem, self.observe, substeps=self._substeps)

    def score(self, policy: PolicyLike, *, key: PRNGKeyArray, paths: int | None = None) -> Score:
        """Simulate a policy, and place its cost between `idle` and `best`.

        Args:
            policy: As in `simulate`. Where `observe` is "posts", a `PostsPolicy` or None.
            key: The noise comes from a branch of it on which nothing is trained.
            paths: By default from 1,024 down to 8, as users grow.
        """
        policy = as_policy(policy, self.problem.users)
        if policy.sees_future or not (
            self.observe == "state" or policy.sees_posts or is_idle(policy)
        ):
            raise InputError(
                f"{self.name} shows a controller only the {self.observe} so far, and this policy "
                "would see more. For posts, give a PostsPolicy such as FilterPolicy(task.problem)."
            )
        paths = default_paths(self.problem) if paths is None else as_count("paths", paths, 2)
        result = simulate(self.problem, policy, key=evaluation_key(as_key(key)), paths=paths)
        return self.score_costs(np.asarray(result.cost))

    def score_costs(self, costs: np.ndarray) -> Score:
        """The score of some episodes' total costs, which are minus their returns."""
        costs, gap = np.asarray(costs, np.float64), self.idle - self.best
        if costs.ndim != 1 or len(costs) < 2:
            raise InputError("Give a flat list with the total costs of two episodes or more.")
        mean, (of_idle, of_best) = float(self.idle - costs.mean()) / gap, self._errors
        errors = costs.std(ddof=1) / len(costs) ** 0.5, (1 - mean) * of_idle, mean * of_best
        stderr = float(np.linalg.norm(errors)) / gap
        margin = float(stdtrit(len(costs) - 1, 0.95)) * stderr
        return Score(
            mean=mean,
            low=mean - margin,
            high=mean + margin,
            stderr=stderr,
            cost=float(costs.mean()),
        )


def default_paths(problem: Problem) -> int:
    """Fewer as users grow: a sum over many users varies little from path to path."""
    return 2 ** int(np.log2(np.clip(_USER_PATHS / problem.users, _FEWEST_PATHS, _MOST_PATHS)))


def names() -> tuple[str, ...]:
    """Those of all tasks."""
    return tuple(TASKS)


def load(name: str) -> Task:
    """The task of this name. Without a version, the name is that of the first."""
    name = f"{name}-v1" if f"{name}-v1" in TASKS else name
    check_choice("A task", name, names())
    found = dict(_references()[name])
    private = {"_errors": tuple(found.pop("errors")), "_substeps": found.pop("substeps")}
    return Task(name, TASKS[name].description, TASKS[name].observe, **found, **private)


@cache
def _references() -> dict[str, dict]:
    return json.loads(REFERENCES.read_text("utf-8"))
