"""One case of a scenario: its settings, and the problem and the policies that they describe."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jsdectrl.control.campaigns.budget import meet_budget
from jsdectrl.control.campaigns.selection import choose_users
from jsdectrl.control.policies.foresight import check_foreseeable, foresee
from jsdectrl.control.policies.replanning import replan
from jsdectrl.control.training.affine_policy import AffinePolicy
from jsdectrl.control.training.neural_policy import NeuralPolicy
from jsdectrl.control.training.train import train
from jsdectrl.io.scenarios.problems import build_problem
from jsdectrl.io.scenarios.sources import Arguments, Sources, own_faults
from jsdectrl.io.scenarios.tables import Best, Settings
from jsdectrl.io.scenarios.values import Population, at_key
from jsdectrl.model.network import Network
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.progress import Progress, silent


@dataclass(frozen=True)
class Case:
    """One problem of a scenario.

    Attributes:
        name: The file, and the values that set this case apart.
        swept: Those values, by key.
        settings: The file's tables, with those values in place.
    """

    name: str
    swept: Mapping[str, Any]
    settings: Settings
    sources: Sources

    @property
    def ids(self) -> tuple[str, ...] | None:
        """The users' ids, if they come from an edge file."""
        ids = self._networks()[0].ids
        return None if ids is None else tuple(ids)

    @property
    def key(self) -> PRNGKeyArray:
        """The seed, for JAX."""
        return jax.random.key(self.settings.seed)

    @property
    def is_direct(self) -> bool:
        """Whether `draft` is the whole problem."""
        table = self.settings.problem
        return table.budget is None and not isinstance(table.controlled, Best)

    def draft(self) -> Problem:
        """The problem, checked, before its best users are chosen and its budget is met."""
        with at_key(self.name), own_faults():
            arguments = Arguments(self.sources, *self._networks(), self.settings.parameters)
            return build_problem(self.settings, arguments)

    def problem(self, progress: Progress = silent) -> Problem:
        """The problem. This runs any Python file that the scenario names."""
        problem, table = self.draft(), self.settings.problem

        def within_budget(problem: Problem) -> Problem:
            if table.budget is None:
                return problem
            with at_key(f"{self.name}: problem.budget"):
                return meet_budget(problem, table.budget, key=self.key, progress=progress)

        if isinstance(table.controlled, Best):
            # Who is best depends on the price, and the price on who is controlled.
            priced = within_budget(problem)
            with at_key(f"{self.name}: problem.controlled"):
                chosen = choose_users(priced, table.controlled.best, progress=progress)
            parts = priced.model, priced.objective, priced.x0, priced.horizon
            problem = Problem(*parts, chosen, bounds=priced.bounds)
        return within_budget(problem)

    def check_policies(self, problem: Problem) -> None:
        """Refuse, before any work, a policy that the problem cannot have."""
        if "foresight" in self.settings.run.policies:
            with at_key(f"{self.name}: run.policies"):
                check_foreseeable(problem)

    def policies(self, problem: Problem, progress: Progress = silent) -> dict[str, Policy | str]:
        """What `compare` takes: the policies that it cannot build itself, and the others' names."""
        run, start = self.settings.run, None if self.settings.beyond_hjb else "hjb"

        def trained(policy: Policy) -> Policy:
            options = {"iterations": run.iterations, "steps": run.steps, "progress": progress}
            return train(problem, policy, key=self.key, warm_start=start, **options).policy

        makers = {
            "replan": lambda: replan(problem, run.plans),
            "foresight": lambda: foresee(problem),
            "linear": lambda: trained(AffinePolicy(problem)),
            "neural": lambda: trained(NeuralPolicy(problem, key=self.key)),
        }
        return {name: makers[name]() if name in makers else name for name in run.policies}

    def _networks(self) -> tuple[Population, dict[str, Network]]:
        settings = self.settings
        return self.sources.networks(
            tuple(settings.networks.items()), settings.users, settings.seed
        )
